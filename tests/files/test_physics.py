"""The check of a reading against physics: what it catches, what it leaves alone, and its hints."""

import shlex

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mistakes import MISTAKES, follow, is_clean, parts, right, trial

import fddsim
from fddsim.base.errors import InputWarning
from fddsim.channel.files import ReadOptions, open_channels
from fddsim.phy.panel import Panel
from support import gaussian, multipath, shared


def test_misses_and_false_alarms_are_rare(tmp_path):
    """`make validate` measures the same on many more cases."""
    path = tmp_path / "h.npy"
    slow = ("offset", "guards", "parts_as_ports", "polar", "any_axes", "flattened")
    seeds = {kind: range(500, 502 if kind.__name__ in slow else 505) for kind in MISTAKES}
    outcomes = {(k.__name__, n): trial(k, n, path) for k in MISTAKES for n in seeds[k]}
    missed = [case for case, (messages, clean) in outcomes.items() if not clean or messages[1:]]
    alarms = [seed for seed in range(500, 556) if trial(right, seed, path)[0]]
    assert len(missed) < 0.02 * len(outcomes), missed
    assert len(alarms) < 0.02 * 56, alarms


@settings(max_examples=10)
@given(
    st.permutations(range(3)),
    st.sampled_from(["npy", "v7"]),
    st.sampled_from([None, "user,subband,antenna", "antenna,subband,user", "rx,antenna", "sionna"]),
    st.sampled_from(["8x2", "16x2", "4x2"]),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
def test_any_hint_leads_to_the_clean_array(save, order, kind, axes, array, mistakes):
    """Each hint is accepted by the loader, whichever wrong flags and mistakes came together."""
    h = fddsim.generate_channels(
        fddsim.Scenario(carrier={"subbands": 14, "bandwidth_mhz": 3}), users=18
    )
    stored = h = h / h.std(axis=(1, 2), keepdims=True)
    as_taps, quadriga, as_parts = mistakes
    if quadriga:
        stored = stored.reshape(18, 14, 2, 16).swapaxes(2, 3).reshape(h.shape)
    stored = (np.fft.ifft(stored, axis=1) if as_taps else stored).transpose(order)
    stored = 0.5 + 0.05 * parts(stored) if as_parts else stored
    messages, found = follow(save(kind, H=stored), {"axes": axes, "panel": Panel.parse(array)})
    assert is_clean(found, h), messages
    assert len(messages) <= 2


def follow_command(cli, words):
    """Run a command, and once more with the flags of its message if it has one."""
    outcome = cli(*words)
    told = [line for line in outcome.err.splitlines() if line.startswith(("warning", "error"))]
    if told:
        outcome = cli(*words, *shlex.split("--" + told[0].rpartition(": --")[2]))
    assert (outcome.code, "warning" in outcome.err) == (0, False), outcome.err
    return outcome


@pytest.mark.parametrize(
    "name",
    """csinet_64_antennas csinet_csv deepmimo_32x32 eigen_12x64 eigen_flat_768
    fft_order_subcarriers naic_126x128 nr_cdl_path_gains nr_estimate_slot_mean null_subcarriers
    offset_subcarriers one_file_per_user sionna_rt_cfr sionna_time_channel taps_32T4R_v73
    wired_antenna_order""".split(),  # noqa: SIM905
)
def test_files_that_users_brought(cli, name):
    folder = shared(f"channels/brought/{name}")
    _, _, file, *flags = shlex.split((folder / "cmd.txt").read_text().partition("--scheme")[0])
    follow_command(cli, ["inspect", folder / file, *flags, "-o", "clean.npy", "--force"])
    found, clean = np.load("clean.npy"), np.load(folder / "clean.npy")
    assert found.shape == clean.shape
    assert np.linalg.norm(found - clean) < 1e-3 * np.linalg.norm(clean)


@pytest.mark.parametrize(
    "name", ["quadriga_s25", "quadriga_moving", "quadriga_drifting", "sionna_s30"]
)
def test_outside_channels_are_quiet_until_they_are_reordered(save, name):
    path = shared(f"channels/{name}.npy")
    assert open_channels(path, ReadOptions()).doubt is None
    h = np.load(path)[:16]
    grid = h.reshape(*h.shape[:-1], 2, 8, 2)
    for order, axes in {"quadriga": (-2, -1, -3), "row,pol,column": (-1, -3, -2)}.items():
        stored = np.moveaxis(grid, axes, (-3, -2, -1)).reshape(h.shape)
        assert (
            open_channels(save("npy", H=stored), ReadOptions()).advice.flags
            == f"--port-order {order}"
        )


def test_a_ray_tracers_neighbours_are_not_taken_for_frequencies(save):
    rng = np.random.default_rng(1)
    place, subband, port = np.ogrid[:200, :24, :32]
    h = sum(
        gaussian(rng, 1)
        * np.exp(
            2j
            * np.pi
            * (
                rng.uniform(-0.5, 0.5) * place
                - rng.uniform(0, 0.3) * subband
                + (rng.uniform(-0.3, 0.3) + place / 1000) * port
            )
        )
        for _ in range(4)
    )
    h[:70] = 0
    assert open_channels(save("npy", H=h), ReadOptions(Panel(32, 1, 1))).doubt is None


def test_each_users_own_scaling_and_rows_of_stacked_users(save):
    h = multipath(1, 20, 12)
    values = parts(h) - parts(h).min(axis=(1, 2, 3), keepdims=True)
    scaled = values / values.max(axis=(1, 2, 3), keepdims=True)
    messages, found = follow(save("npy", H=scaled), {})
    assert messages[0].endswith("--offset per-user")
    assert fddsim.evaluate(h, estimate=found)[0].sgcs > 0.98
    messages, found = follow(save("npy", H=h.reshape(-1, 32)), {})
    assert messages[0].endswith('--axes "user*subband=12,antenna"')
    assert is_clean(found, h)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda h: h[..., np.random.default_rng(1).permutation(32)], "as a list of numbers"),
        (np.abs, "its values are real"),
        (lambda h: np.abs(h) + 1j * np.angle(h), "magnitude + j phase"),
    ],
)
def test_a_fault_that_no_flag_mends_gets_a_warning_without_flags(save, mistake, message):
    h = fddsim.generate_channels(fddsim.Scenario(), users=32)
    channels = open_channels(
        save("npy", H=mistake(h / h.std(axis=(1, 2), keepdims=True))), ReadOptions()
    )
    assert message in channels.doubt
    assert channels.advice.flags == ""


def test_python_and_scenarios_warn_with_a_cure_of_their_own(cli):
    h = np.fft.ifft(multipath(2, 16, 25), axis=1)
    np.save("taps.npy", h)
    keys = {"slots": 8, "channel.model": "file", "channel.path": "taps.npy"}
    for call, cure in [
        (lambda: fddsim.load_channels("taps.npy"), "--axes"),
        (lambda: fddsim.encode(h, "perfect"), "--axes"),
        (lambda: fddsim.run(fddsim.load_scenario("default", keys)), "--set channel.axes"),
    ]:
        with pytest.warns(InputWarning, match=f"{cure}.user,delay,antenna$"):
            call()
    follow_command(cli, ["run", *(f"--set={key}={value}" for key, value in keys.items())])


def test_a_single_polarised_array_is_told_how_to_use_an_nr_scheme(cli):
    np.save("h.npy", multipath(3, 16, 13, 32, 1, 1))
    command = ["evaluate", "h.npy", "--array", "32x1x1", "--scheme", "type1"]
    assert "both see the same beams" in cli(*command).refusal
    follow_command(cli, command)
