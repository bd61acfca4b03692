from itertools import pairwise

import numpy as np
import pytest

from fddsim.offline.evaluation import evaluate
from fddsim.offline.training import pcb_tables
from fddsim.offline.training.gaussian import lloyd_step, nearest_words
from fddsim.schemes.modular.codebook.quantisers import (
    FOLDER,
    SIZES,
    component_table,
    table_name,
)
from support import gaussian, multipath, shared

# Reports in users' files depend on these tables, so they never change. Half of each SHA-256:
CHECKSUMS = {
    "pcb-nl1-nb2": "9a7bf5f5e5fbf62666e8537a42aae1df",
    "pcb-nl1-nb3": "07f7b5560ca54eb7cbdc9f7621462c77",
    "pcb-nl1-nb4": "7558e2af9d6acef13a95006a9aa7fb03",
    "pcb-nl1-nb5": "639060d981b97b05f5b94074a5b682cc",
    "pcb-nl1-nb6": "ca9401f757f059121abd7873724f7bb9",
    "pcb-nl1-nb7": "19d9c9a51ea4653eacbe0905abe09160",
    "pcb-nl2-nb3": "64ad60f464c5dcfa9413ffbc4a911f13",
    "pcb-nl2-nb4": "8d034323d5fab3540127a5f4fa3937cf",
    "pcb-nl2-nb5": "b7369866c63624244453d73af7759abe",
    "pcb-nl2-nb6": "9b00860279afac068361a2bc1bf74a47",
    "pcb-nl2-nb7": "478df514a4f3856144b0cae9efbd8574",
    "pcb-nl2-nb8": "c621283259bba3197ed94f4c1c265ed0",
    "pcb-nl2-nb9": "06676505c2374516ab4efa5bb1cd7a11",
    "pcb-nl2-nb10": "fc83be9bdea4cdbc82afb3956ed12318",
    "pcb-nl2-nb11": "2a364151c81b575bb00c3a53cd95ec88",
    "pcb-nl2-nb12": "5fbd37b949a81328fb95c2816e932112",
    "pcb-nl4-nb5": "0182c14c032bb45fdc154564c749eaf2",
    "pcb-nl4-nb6": "51d0b81812a355a75841b881cd5648e8",
    "pcb-nl4-nb7": "7a36f66c0a80fe4e6d2ed256709c6126",
    "pcb-nl4-nb8": "bd7841081559b9f6bbfeb52299e80892",
    "pcb-nl4-nb9": "8efa304d6e1bf4eaa7ed3f97e6dc92dc",
    "pcb-nl4-nb10": "877cfc6d17c7c057ad9ca6a85de62b21",
    "pcb-nl4-nb11": "0b1a10e91243fce4eed8444065fb51dd",
    "pcb-nl4-nb12": "5a20fe54a7b0844153878d005b9ef355",
}
TABLES = [(length, bits) for length, sizes in SIZES.items() for bits in sizes]
# The least mean squared error of a unit Gaussian with 0 to 4 bits: the Lloyd-Max quantisers.
LLOYD_MAX = [1, 0.3634, 0.1175, 0.03455, 0.009501]


def distortion(table, samples=8000):
    """The mean squared error per entry on CN(0, I)."""
    source = gaussian(5, samples, table.shape[1])
    chosen = table[nearest_words(table.view(float), source.view(float))]
    return np.mean(np.abs(source - chosen) ** 2)


def test_the_shipped_tables_are_the_listed_ones_and_never_change():
    assert {path.stem for path in FOLDER.glob("*.npy")} == set(CHECKSUMS)
    assert {table_name(*t): component_table(*t)[1][:32] for t in TABLES} == CHECKSUMS


@pytest.mark.parametrize(("length", "bits"), TABLES)
def test_a_table_lies_between_the_rate_distortion_bound_and_scalar_quantisers(length, bits):
    table = component_table(length, bits)[0]
    assert np.unique(table, axis=0).shape == (1 << bits, length)
    dimension = 2 * length
    scalar = np.mean([LLOYD_MAX[(bits + part) // dimension] for part in range(dimension)])
    # With one bit a real dimension the scalar quantiser is at or near the best, within noise.
    margin = 1.02 if bits <= dimension <= 4 else 0.97
    assert 2 ** (-bits / length) < distortion(table) < margin * scalar


def test_the_default_table_is_a_fixed_point_of_lloyds_step():
    words = component_table(2, 6)[0].view(float)
    moved = lloyd_step(words, gaussian(1, 200_000, 2).view(float))
    assert np.sqrt(np.mean((moved - words) ** 2)) < 0.01


def test_lloyds_step_takes_means_and_leaves_an_empty_cell_alone():
    words = np.array([[0.0, 0], [4, 0], [50, 50]])
    samples = np.array([[1.0, 1], [-1, 3], [3, 0]])
    assert lloyd_step(words, samples).tolist() == [[0, 2], [3, 0], [50, 50]]


def test_the_maker_finds_the_known_best_four_points(tmp_path, capsys):
    arguments = ["pcb-nl1-nb2", "--out", str(tmp_path)]
    pcb_tables.main(arguments)
    stored = np.load(tmp_path / "pcb-nl1-nb2.npy")
    assert (stored.dtype, stored.shape) == (np.dtype("<i2"), (4, 1, 2))
    # A square of any rotation, whose corners have both parts at E|x| = 1/sqrt(pi).
    assert np.hypot(*stored[:, 0].T) / 4096 == pytest.approx(np.sqrt(2 / np.pi), abs=0.03)
    for again, message in (
        (arguments, "--force"),
        (["pcb-nl3-nb6", *arguments[1:]], "unknown table"),
    ):
        with pytest.raises(SystemExit, match="2"):
            pcb_tables.main(again)
        assert message in capsys.readouterr().err


def test_more_bits_leave_less_subband_distortion_and_pcb_beats_int5():
    schemes = ["swp-int5", "swp-pcb", "swp-pcb:nb=8", "swp-pcb:nb=10"]
    parts = [result.subband_distortion for result in evaluate(multipath(3, 12), schemes)]
    assert all(after < 0.8 * before for before, after in pairwise(parts))


def test_swp_pcb_on_quadriga():
    (result,) = evaluate(shared("channels/quadriga_s25.npy"), "swp-pcb")
    assert result.bits == 656
    assert result.distortion <= 0.160
