"""The uplink channel: what it shares with the downlink, and what it draws anew."""

import numpy as np
import pytest
from scipy.special import j0

import fddsim
from fddsim.channel.source import serving_links
from fddsim.phy.vectors import chordal, unit
from fddsim.sim.channels import CellChannels, open_network
from fddsim.sim.uplink_channel import open_uplink
from support import gaussian, multipath

EXACT = {"array.calibration_db": 0, "array.calibration_deg": 0}
NETWORK = {"network.sites": 1, "array.element": "sector", "channel.users": 2}
MODELS = [
    {},
    {"channel.condition": "los", "channel.drift": True, "channel.ue_antennas": 4},
    {"channel.model": "cdl-d"},
    {"channel.model": "rayleigh", "channel.delay_spread_ns": 100},
    NETWORK | {"channel.ue_antennas": 2, "channel.outdoor_speed_kmh": 30},
]


def scenario(keys):
    return fddsim.load_scenario("default", {"slots": 50, "channel.users": 5, "seed": 3} | keys)


def pair(keys, slot=0, **options):
    """The downlink and the uplink [ue, antenna, frequency, port]."""
    network = open_network(one := scenario(keys))
    ues = np.arange(network.shape[0])
    uplink = open_uplink(one, network, **options).at(slot, ues)
    return serving_links(network, slot, ues), uplink


@pytest.mark.parametrize("keys", MODELS)
def test_equal_carriers_give_the_downlink_itself(keys):
    downlink, uplink = pair(keys | {"carrier.uplink_ghz": 1.84}, slot=37)
    assert abs(uplink - downlink).max() < 1e-3 * abs(downlink).max()


@pytest.mark.parametrize("keys", MODELS)
def test_a_ue_s_uplink_depends_on_nothing_else_that_is_asked_and_leaves_the_downlink(keys):
    downlink, uplink = pair(keys, slot=9, frequencies=50)
    network = open_network(one := scenario(keys))
    assert np.array_equal(serving_links(network, 9, np.arange(len(uplink))), downlink)
    other = open_uplink(one, network, 50)
    other.at(2, np.array([0, 3]))
    assert uplink.shape[1:] == (downlink.shape[1], 50, 32)
    assert np.allclose(other.at(9, np.array([3, 1])), uplink[[3, 1]], atol=1e-4)


def test_a_network_s_run_and_its_export_have_the_same_uplink():
    _, uplink = pair(NETWORK)
    exported = fddsim.generate_channels(scenario(NETWORK), uplink=True)
    gain = 10 ** (open_network(scenario(NETWORK)).path_gain_db / 20)
    assert np.allclose(exported / gain[:, None, None], uplink[:, 0], atol=1e-4)


def delay_profile(channel):
    powers = (abs(np.fft.ifft(channel)) ** 2).sum(axis=(1, 2))
    return powers / powers.sum(axis=1, keepdims=True)


def test_the_directions_share_their_power_over_delay_and_not_their_phases():
    keys = {"channel.users": 150, "channel.condition": "nlos", "channel.ue_antennas": 4}
    downlink, uplink = pair(keys)
    _, redrawn = pair(keys | {"channel.redraw_powers": True})
    flat = [one.reshape(150, -1) for one in (downlink, uplink)]
    assert abs(np.vecdot(*map(unit, flat)).mean()) < 0.05
    profiles = [delay_profile(one.swapaxes(2, 3)) for one in (downlink, uplink, redrawn)]
    shared, own = (abs(profiles[0] - one).sum(axis=1).mean() for one in profiles[1:])
    assert 1.3 * shared < own < abs(profiles[0] - np.roll(profiles[0], 1, 0)).sum(axis=1).mean()
    # The path loss has 20 log10 of the carrier, and new cluster powers keep their total.
    for one in uplink, redrawn:
        assert (abs(one) ** 2).mean() / (abs(downlink) ** 2).mean() == pytest.approx(1 / 0.81, 0.05)


def test_the_array_is_smaller_in_uplink_wavelengths():
    keys = {"channel.model": "cdl-e", "channel.direction_deg": 50, "channel.users": 40}
    steps = []
    for channel in pair(keys | EXACT | {"carrier.uplink_ghz": 0.8 * 1.84}):
        columns = channel.reshape(-1, 8, 2)
        steps.append(np.angle(np.vdot(columns[:, :-1], columns[:, 1:])))
    assert steps[1] / steps[0] == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("model", ["uma", "rayleigh"])
def test_the_uplink_fades_at_its_own_carrier(model):
    keys = {"channel.model": model, "channel.users": 200, "carrier.subbands": 2}
    keys |= {"channel.speed_kmh": 60, "carrier.uplink_ghz": 0.92}
    one = scenario(keys | ({"channel.condition": "nlos"} if model == "uma" else {}))
    cell = CellChannels(one, 50)
    uplink = open_uplink(one, cell).block(0, 5)
    downlink = cell.source.block(0, 3)
    # At half the carrier, it takes twice as long to change as much.
    late, early = (np.vdot(x[0], x[-1]).real / np.vdot(x[0], x[0]).real for x in (uplink, downlink))
    assert late == pytest.approx(early, abs=0.03)
    assert early == pytest.approx(j0(2 * np.pi * 2e-3 * 60 / 3.6 * 1.84e9 / 3e8), abs=0.07)


def test_calibration_errors_cost_a_beam_what_theory_says_and_belong_to_a_sector():
    keys = NETWORK | {"network.sites": 7}
    network = open_network(one := scenario(keys))
    errors = open_uplink(one, network).calibration
    assert len(np.unique(errors[:, 0])) == len(np.unique(network.links[:, 0]))
    kept = np.exp(-((0.1151 * 0.35) ** 2) - np.radians(5) ** 2)
    assert chordal(errors, np.ones(32, complex)).mean() == pytest.approx((1 - kept) * 31 / 32, 0.15)
    assert np.allclose(pair(keys)[1], pair(keys | EXACT)[1] * errors[:, None, None], atol=1e-5)


@pytest.mark.filterwarnings("ignore::fddsim.base.errors.InputWarning")
def test_files_give_both_directions_of_each_user_s_serving_cell(tmp_path):
    strength = np.array([[1, 9], [9, 1], [1, 9]])[:, :, None, None]
    down, up = multipath(0, 6).reshape(3, 2, 25, 32) * strength, gaussian(1, 3, 2, 25, 32)
    np.savez(tmp_path / "both.npz", down=down, Up=up)
    (tmp_path / "s.toml").write_text(
        '[channel]\nmodel = "file"\npath = "both.npz"\nvariable = "down"\n'
        'axes = "user,cell,subband,antenna"\nuplink_path = "both.npz"\nuplink_variable = "Up"\n'
    )
    one = fddsim.load_scenario(tmp_path / "s.toml")
    uplink = open_uplink(one, open_network(one)).at(4, np.arange(3))
    assert np.allclose(uplink[:, 0], up[range(3), [1, 0, 1]], atol=1e-6)
    with pytest.raises(fddsim.InputError, match=r"Set channel\.uplink_path"):
        open_uplink(one.replace({"channel.uplink_path": None}), open_network(one))
    np.save(tmp_path / "few.npy", up[:2])
    few = {"channel.uplink_path": tmp_path / "few.npy", "channel.variable": None}
    np.save(tmp_path / "down.npy", down)
    one = one.replace(
        few | {"channel.uplink_variable": None, "channel.path": tmp_path / "down.npy"}
    )
    assert len(one.input_files()) == 2
    with pytest.raises(fddsim.InputError, match="expected the 3 users"):
        open_uplink(one, open_network(one))


def test_a_carrier_in_the_wrong_unit_is_refused():
    with pytest.raises(fddsim.InputError, match="Give it in GHz"):
        scenario({"carrier.uplink_ghz": 900})
