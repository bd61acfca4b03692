"""Ray tracers' lists of paths: the carrier's phase, and delays under other names."""

import shlex

import numpy as np
import pytest

import fddsim
from fddsim.base.errors import InputWarning
from support import gaussian

CARRIER_HZ = 3.5e9
OFFSETS_HZ = ((np.arange(13) + 0.5) / 13 - 0.5) * 18e6
FLAGS = ["--array", "16x1x1", "--subbands", "13", "--bandwidth-mhz", "18"]
OPTIONS = {"array": "16x1x1", "subbands": 13, "bandwidth_mhz": 18}
RNG = np.random.default_rng(5)
GAIN = gaussian(1, 20, 1, 6) * 0.7 ** np.arange(6)
DELAY = np.sort(RNG.uniform(1e-7, 6e-7, (20, 1, 6)))
SINE = RNG.uniform(-0.8, 0.8, (20, 1, 1)) + RNG.normal(0, 0.1, (20, 1, 6))
TAU = DELAY - np.arange(16)[:, None] * SINE / (2 * CARRIER_HZ)  # [user, antenna, path]
RAW = np.broadcast_to(GAIN, TAU.shape)
BASEBAND = RAW * np.exp(-2j * np.pi * CARRIER_HZ * TAU)


def response(gains, delays):
    return (gains[:, None] * np.exp(-2j * np.pi * OFFSETS_HZ[:, None, None] * delays[:, None])).sum(
        -1
    )


def save_as_sionna(gains, **more):
    np.savez("rays.npz", a=gains[:, None, None, ..., None], tau=TAU[:, None, None], **more)


def after_the_hint(cli, path, *flags):
    hint = cli("inspect", path, *FLAGS, *flags).err.rpartition("with: ")[2]
    outcome = cli("inspect", path, *FLAGS, *flags, *shlex.split(hint), "-o", "clean.npy")
    assert "warning" not in outcome.err
    return np.load("clean.npy")


def test_paths_without_the_carrier_s_phase_are_warned_of_and_mended(cli):
    save_as_sionna(RAW)
    with pytest.warns(InputWarning, match="lack the carrier's phase.*--carrier-ghz"):
        fddsim.load_channels("rays.npz", **OPTIONS)
    found = fddsim.load_channels("rays.npz", carrier_ghz=3.5, **OPTIONS)
    np.testing.assert_allclose(found, response(BASEBAND, TAU), atol=1e-9)


@pytest.mark.parametrize("stated", [{"frequency": 3.5e9}, {"fc_GHz": 3.5}, {"carrier_mhz": 3500}])
def test_the_hint_gives_the_carrier_that_the_file_states(cli, stated):
    save_as_sionna(RAW, **stated)
    np.testing.assert_allclose(after_the_hint(cli, "rays.npz"), response(BASEBAND, TAU), atol=1e-9)


def test_baseband_paths_get_a_warning_only_if_the_phase_is_added_twice(cli):
    save_as_sionna(BASEBAND)
    assert "warning" not in cli("inspect", "rays.npz", *FLAGS).err
    twice = cli("inspect", "rays.npz", *FLAGS, "--carrier-ghz", "3.5")
    assert "Leave out --carrier-ghz" in twice.err


def test_a_scenario_takes_the_carrier_as_a_key(cli):
    save_as_sionna(RAW)
    keys = {"channel.model": "file", "channel.path": "rays.npz", "carrier.subbands": 13}
    keys |= {"array.columns": 16, "array.rows": 1, "array.polarisations": 1}
    scenario = fddsim.load_scenario("default", keys | {"carrier.bandwidth_mhz": 18})
    with pytest.warns(InputWarning, match="channel.carrier_ghz"):
        fddsim.generate_channels(scenario)
    found = fddsim.generate_channels(scenario.replace({"channel.carrier_ghz": 3.5}))
    np.testing.assert_allclose(found, response(BASEBAND, TAU), atol=1e-5)


@pytest.mark.parametrize(("name", "delay"), [("channel", "delay"), ("H", "ToA")])
@pytest.mark.parametrize("flags", [[], ["--axes", "user,rx,antenna,delay"], ["--variable", "NAME"]])
def test_the_hint_for_paths_beside_their_delays_reads_them_rightly(cli, name, delay, flags):
    gains, padded = BASEBAND.copy(), DELAY[:, 0].copy()
    gains[::3, :, -1], padded[::3, -1] = 0, np.nan
    np.savez("paths.npz", **{name: gains[:, None], delay: padded})
    found = after_the_hint(cli, "paths.npz", *(flag.replace("NAME", name) for flag in flags))
    np.testing.assert_allclose(found, response(gains, DELAY))


def test_paths_without_delays_get_no_flags_that_read_them_as_taps(cli):
    np.save("paths.npy", BASEBAND[:, None] * 0.3 ** np.arange(6))
    refusal = cli("inspect", "paths.npy", *FLAGS).refusal
    assert "Save their delays" in refusal
    assert "with: --" not in refusal


def test_a_response_beside_delays_of_its_size_is_still_a_response(cli):
    delays = np.tile(DELAY[:, 0], 3)[:, :13]
    np.savez("both.npz", channel=response(BASEBAND, DELAY / 5), delay=delays)
    outcome = cli("inspect", "both.npz", *FLAGS)
    assert (outcome.code, "warning" in outcome.err) == (0, False)


def test_the_hint_keeps_an_array_that_fits(cli):
    h = response(BASEBAND, DELAY)
    np.save("uplink.npy", h.swapaxes(1, 2)[:, :, None])
    np.testing.assert_allclose(after_the_hint(cli, "uplink.npy"), h)
