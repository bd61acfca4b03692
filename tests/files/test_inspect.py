"""`fddsim inspect` and the warning about port order."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest

from fddsim.base.errors import InputWarning
from fddsim.base.limits import LIMITS
from fddsim.channel.files import ReadOptions, open_channels, wrap_channels
from fddsim.offline.inspection import angle_delay_powers, inspect_channels
from fddsim.phy.panel import Panel
from support import ROOT, gaussian, multipath, shared

NR = ("pol", "column", "row")


def reordered(h, order):
    grid = h.reshape(*h.shape[:2], 2, 8, 2)
    return grid.transpose(0, 1, *(2 + NR.index(name) for name in order)).reshape(h.shape)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_statistics_with_a_closed_form(scale):
    h = np.zeros((3, 4, 32), complex)
    h[:, [0, 2], 0], h[:, [1, 3], 0], h[:, [1, 3], 1] = 1, 0.6j, 0.8
    h *= np.sqrt(32) * np.array([1, 10, 1000])[:, None, None] * scale
    found = inspect_channels(wrap_channels(h, Panel()))
    expected = np.array([0, 20, 60]) + 20 * np.log10(scale)
    assert list(found["power_db"].values()) == pytest.approx(expected, abs=1e-9)
    assert found["eigenvalues"] == pytest.approx([0.8, 0.2, 0, 0])
    assert found["frequency_correlation"] == pytest.approx({"1": 0.6, "2": 1})


def test_odd_users_are_listed_even_across_pieces(cli, save, monkeypatch):
    monkeypatch.setattr("fddsim.channel.files.channel_set.CHUNK_BYTES", 1)
    h = gaussian(1, 9, 2, 3, 32)
    h[5], h[8], h[7, 1], h[[2, 3]], h[4, 1, 0, 0], h[6, 0] = h[1], h[1], h[1, 1], 0, np.nan, np.inf
    path = save("npy", H=h)
    found = cli("inspect", path, "--json").json
    assert found["duplicate_users"] == {"count": 2, "users": [5, 8], "of": [1, 1]}
    assert found["zero_users"] == {"count": 2, "users": [2, 3]}
    assert found["non_finite_users"] == {"count": 2, "users": [4, 6]}
    assert re.search(r"Duplicate users +5 = 1, 8 = 1\n", cli("inspect", path).out)


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_file_without_a_usable_user(cli, save, value):
    path = save("npy", H=np.full((2, 1, 32), value, complex))
    assert cli("inspect", path, "--json").json["power_db"]["median"] is None
    assert re.search(r"Power per port +none", cli("inspect", path).out)


def test_the_clean_array_is_written_once_and_needs_no_option(cli, save):
    h = multipath(2, 8, 6)
    path = save("v7.3", H=reordered(h, ("column", "row", "pol")).T[None], fc=1.0)
    command = "inspect", path, "--axes", "rx,antenna,subband,user", "--port-order", "quadriga"
    outcome = cli(*command, "-o", "clean.npy", "--json")
    read = [outcome.json[key] for key in ("format", "variable", "shape", "port_order", "users")]
    assert read == ["MATLAB v7.3", "H", [1, 32, 6, 8], "quadriga", 8]
    assert "note: took H" in outcome.err
    assert "warning" not in outcome.err
    assert "--force" in cli(*command[:4], "-o", "clean.npy").refusal
    np.testing.assert_array_equal(np.load("clean.npy"), h)
    assert cli("inspect", "clean.npy").err == ""
    assert "input file" in cli("inspect", "clean.npy", "-o", "clean.npy", "--force").refusal
    np.testing.assert_array_equal(np.load("clean.npy"), h)


@pytest.mark.parametrize(
    ("shape", "written"),
    [((2, 1, 1, 3, 32), (2, 3, 32)), ((2, 4, 1, 3, 32), (2, 4, 3, 32)), ((2, 1, 2, 3, 32),) * 2],
)
def test_the_clean_array_has_the_shortest_order(cli, save, shape, written):
    h = gaussian(3, *shape)
    cli("inspect", save("npy", H=h), "-o", "clean.npy")
    np.testing.assert_array_equal(np.load("clean.npy"), h.reshape(written))


@pytest.mark.parametrize("order", list(itertools.permutations(NR)))
def test_the_right_port_order_is_named_whatever_was_given(save, order):
    path = save("npy", H=1e-7 * reordered(multipath(4, 24, 8), order))
    name = {NR: "nr", ("column", "row", "pol"): "quadriga"}.get(order, ",".join(order))
    for given in itertools.permutations(NR):
        channels = open_channels(path, ReadOptions(port_order=",".join(given)))
        assert inspect_channels(channels)["better_port_order"] == (None if given == order else name)


def test_no_port_order_is_offered_where_it_would_be_refused(cli, save):
    h = reordered(multipath(5, 32), ("column", "row", "pol")).reshape(32, 25, 2, 8, 2)
    command = "inspect", save("npy", H=h), "--axes", "user,subband,pol,column,row"
    assert cli(*command).err == ""
    assert "Leave out --port-order" in cli(*command, "--port-order", "quadriga").refusal


def test_the_warning_gives_the_option():
    channels = wrap_channels(reordered(multipath(5, 32), ("column", "row", "pol")), Panel(), True)
    with pytest.warns(InputWarning, match="--port-order quadriga"):
        channels.warn()


@pytest.mark.parametrize("panel", [Panel(), Panel(4, 4), Panel(2, 1), Panel(16, 1, 1)])
def test_right_and_unstructured_files_stay_quiet(save, panel):
    sizes = panel.columns, panel.rows, panel.polarisations
    for seed, (users, subbands) in enumerate(itertools.product((1, 4, 40), (1, 8))):
        for h in (
            gaussian(seed, users, subbands, panel.ports),
            multipath(seed, users, subbands, *sizes),
        ):
            assert open_channels(save("npy", H=h), ReadOptions(panel)).doubt is None


def test_a_plane_wave_is_one_spot_at_its_angle_and_delay(cli, save):
    subband, column = np.arange(10)[:, None], np.arange(32) // 2 % 8
    h = np.exp(2j * np.pi * (0.25 * column - 0.2 * subband))[None] * np.array([0, 1])[:, None, None]
    users, (image,) = angle_delay_powers(wrap_channels(h, Panel()), 6)
    assert (users, np.unravel_index(image.argmax(), image.shape)) == ([1], (20 + 8, 16 + 8))
    assert cli("inspect", save("npy", H=h), "--plot", "h.svg").code == 0
    assert "User 1" in Path("h.svg").read_text()
    assert "no user to draw" in cli("inspect", save("npy", H=0 * h), "--plot", "0.png").refusal


def test_the_verdict_comes_first_and_no_word_is_split_at_80_columns(cli, save, monkeypatch):
    path = save("npy", H=np.fft.ifftshift(multipath(1, 16, 24), axes=1)).name
    wide = cli("inspect", path).out
    assert wide.startswith("16 users, 24 subbands, 32 ports.\nThis reading does not look like")
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    narrow = re.sub(r"\x1b\[\d+m", "", cli("inspect", path).out)
    assert max(map(len, narrow.splitlines())) <= 80
    assert narrow.split() == wide.split()


def test_quadrigas_file_leads_to_its_options(cli):
    path = shared("channels/as-saved/small_v7.mat")
    assert re.search(
        r"\[1, 32, 30, 8\].*--axes rx,antenna,subband,user", cli("inspect", path).refusal
    )
    assert "--port-order quadriga" in cli("inspect", path, "--axes", "rx,antenna,subband,user").err


def test_the_docs_list_every_limit():
    page = (ROOT / "docs/reference/channel-files.md").read_text(encoding="utf-8")
    for what, amount in LIMITS.items():
        assert f"| {what} | {amount:,}" in page
