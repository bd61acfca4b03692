"""Files with several base stations, along the axis `cell`."""

import numpy as np
import pytest

import fddsim
from fddsim.base.errors import InputError, InputWarning
from fddsim.channel.files import ReadOptions, open_channels
from support import gaussian, multipath

USERS, CELLS = 12, 3
SERVING = np.arange(USERS) % CELLS
GAINS = np.where(SERVING[:, None] == np.arange(CELLS), 1e-5, 1e-7)
GAINS[::2, 0] *= SERVING[::2] == 0
LINKS = multipath(1, USERS * CELLS, 13).reshape(USERS, CELLS, 13, 32) * GAINS[..., None, None]
SERVED = LINKS[np.arange(USERS), SERVING]
AXES = "user,cell,subband,antenna"
BAND = {"subbands": 13, "bandwidth_mhz": 18}
OFFSETS_HZ = ((np.arange(13) + 0.5) / 13 - 0.5) * 18e6


def all_links(path, **options):
    channels = open_channels(path, ReadOptions(**options))
    assert (channels.cells, channels.doubt) == (CELLS, None)
    return np.stack([channels.of_cell(cell).read()[:, 0, 0] for cell in range(CELLS)], axis=1)


@pytest.mark.parametrize(
    ("axes", "stored"),
    [
        (AXES, LINKS),
        ("bs,user,rx,antenna,subcarrier", LINKS.transpose(1, 0, 3, 2)[:, :, None]),
        ("antenna,subband,cell,user", LINKS.T),
        ("user,subband,cell*antenna", LINKS.swapaxes(1, 2).reshape(USERS, 13, -1)),
        (
            "batch,user,rx,cell,antenna,time,frequency",
            LINKS.swapaxes(2, 3).reshape(2, 6, 1, CELLS, 32, 1, 13),
        ),
    ],
)
def test_each_cell_keeps_its_gains_and_zero_links_raise_no_doubt(save, axes, stored):
    np.testing.assert_array_equal(all_links(save("npy", H=stored), axes=axes), LINKS)


def test_a_file_without_the_axis_has_one_cell(save):
    channels = open_channels(save("npy", H=SERVED), ReadOptions())
    assert channels.cells == 1
    assert channels.of_cell(0) is channels


def test_a_folder_may_hold_a_file_for_each_cell(tmp_path):
    for cell in range(CELLS):
        np.save(tmp_path / f"bs{cell}.npy", LINKS[:, cell])
    np.testing.assert_array_equal(all_links(tmp_path, axes="cell,user,subband,antenna"), LINKS)


def test_paths_of_several_cells(save, matlab_kind):
    gains = multipath(2, USERS * CELLS * 4, 1, paths=1).reshape(USERS, CELLS, 4, 32)
    gains[0, 1, 3] = 0
    delays = np.abs(gaussian(3, USERS, CELLS, 4)) * 3e-7
    expected = np.einsum(
        "ucpa,ucps->ucsa", gains, np.exp(-2j * np.pi * delays[..., None] * OFFSETS_HZ)
    )
    sionna = save("npz", a=gains.swapaxes(2, 3)[:, None, ..., None], tau=delays)
    with pytest.raises(InputError, match="3 base stations.*: --axes user,rx,cell,antenna,path,t"):
        all_links(sionna, **BAND)
    np.testing.assert_allclose(
        all_links(sionna, axes="user,rx,cell,antenna,path,time", **BAND), expected
    )

    def link(user, cell):
        used = gains[user, cell].any(axis=1)
        return {"coeff": gains[user, cell, used].T, "delay": delays[user, cell, used][None]}

    nested = [[link(user, cell) for user in range(USERS)] for cell in range(CELLS)]
    found = all_links(save(matlab_kind, bs=nested), axes="cell,user,antenna,path", **BAND)
    np.testing.assert_allclose(found, expected)


def test_the_check_against_physics_sees_through_the_cells(save):
    ports = np.arange(32).reshape(2, 8, 2).transpose(1, 2, 0).ravel()
    channels = open_channels(save("npy", H=LINKS[..., ports]), ReadOptions(axes=AXES))
    assert channels.advice.flags == "--port-order quadriga"


def test_offline_work_takes_the_strongest_cell_and_says_so(cli):
    np.save("links.npy", LINKS)
    np.save("served.npy", SERVED)
    with pytest.warns(InputWarning, match="3 cells.*strongest"):
        np.testing.assert_array_equal(fddsim.load_channels("links.npy", axes=AXES), SERVED)
    scheme = "--scheme", "type1", "--json"
    outcome = cli("evaluate", "links.npy", "--axes", AXES, *scheme)
    assert "strongest" in outcome.err
    assert outcome.json == cli("evaluate", "served.npy", *scheme).json
    shown = cli("inspect", "links.npy", "--axes", AXES, "--json")
    assert (shown.json["cells"], shown.json["zero_users"]["count"]) == (CELLS, 0)
    assert "strongest" in shown.err


def test_an_estimate_of_all_links_is_scored_on_the_true_serving_cells(cli):
    np.save("links.npy", LINKS)
    np.save("estimate.npy", LINKS / np.maximum(GAINS, 1e-9)[..., None, None] ** 2)
    found = cli("evaluate", "links.npy", "--axes", AXES, "--estimate", "estimate.npy", "--json")
    assert found.json[0]["sgcs"] == pytest.approx(1)


def test_nan_on_a_weak_link_is_refused_with_its_cell(cli):
    broken = LINKS.copy()
    broken[1, 2, 0, 0] = np.nan
    np.save("links.npy", broken)
    refusal = cli("evaluate", "links.npy", "--axes", AXES, "--scheme", "perfect").refusal
    assert "(cell 2) holds NaN at user 1" in refusal


@pytest.mark.parametrize(
    ("stored", "flags"),
    [
        (LINKS, []),
        (LINKS.transpose(1, 0, 3, 2)[:, :, None], []),
        (LINKS, ["--axes", "user,_,subband,antenna"]),
        (LINKS.swapaxes(2, 3)[None, :, None, :, :, None], []),
    ],
)
def test_several_base_stations_without_the_name_get_a_hint(cli, stored, flags):
    np.save("links.npy", stored)
    said = cli("inspect", "links.npy", *flags).err
    assert "base stations" in said
    assert "cell" in said
