"""CSI-RS, CSI-IM, DMRS and their overhead, against closed forms and published tables."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fddsim
from fddsim.air.csi_rs import IdealCsiRs, ReferenceSignals
from fddsim.air.decoder import ShannonDecoder
from fddsim.air.downlink import DmrsEstimation, Downlink
from fddsim.base.errors import InputError, InputWarning
from fddsim.channel.source import serving_links
from fddsim.messages.control import BLOCK, Pdsch
from fddsim.messages.reference_signals import DmrsPattern, Listeners
from fddsim.phy.estimators import ESTIMATORS, Pilots, estimate, pilot_prbs
from fddsim.phy.link_tables import ShannonLink
from fddsim.phy.panel import Panel
from fddsim.sim.channels import open_network
from runs import INSTANT, QUIET, on_file, run, simulate
from support import gaussian

pytestmark = pytest.mark.filterwarnings(QUIET)

BAND = {"carrier.bandwidth_mhz": 9.36, "carrier.subbands": 52}
RAYLEIGH = {"channel.model": "rayleigh", "channel.users": 32, "slots": 2} | BAND | INSTANT
SITE = {"network.sites": 1, "array.element": "sector", "channel.users": 3, "link.snr_db": None}
ALL_ON = {"pilots.estimator": "lmmse", "pilots.receiver": "dmrs", "link.overhead": "signals"}


def decibels(ratio):
    return 10 * np.log10(ratio)


def wiener_nmse(spread_ns, density, snr):
    """1 - trace(C (R + I / s)^-1 C^H) / outputs on 52 PRBs, with pilots from PRB 0."""
    prbs = np.arange(52)
    full = 1 / (1 + 2j * np.pi * spread_ns * 1e-9 * 180e3 * (prbs[:, None] - prbs))
    cross = full[:, :: round(1 / density)]
    inverse = np.linalg.inv(cross[:: round(1 / density)] + np.eye(cross.shape[1]) / snr)
    return 1 - np.trace(cross @ inverse @ cross.conj().T).real / 52


def test_the_closed_form_gives_the_published_errors():
    found = [decibels(wiener_nmse(*case)) for case in [(100, 1, 1), (300, 1 / 8, 100)]]
    assert found == pytest.approx([-10.5, -6.8], abs=0.05)


@pytest.mark.parametrize("spread_ns", [100, 300])
@pytest.mark.parametrize("density", [1, 1 / 2, 1 / 4, 1 / 8])
def test_lmmse_comes_within_0_3_db_of_the_filter_that_knows_the_delay_profile(spread_ns, density):
    keys = RAYLEIGH | {"channel.delay_spread_ns": spread_ns, "pilots.csi_rs_density": density}
    for snr_db in -10, 0, 10, 20:
        found = run(keys | {"pilots.estimator": "lmmse", "feedback.measurement_snr_db": snr_db})
        best = decibels(wiener_nmse(spread_ns, density, 10 ** (snr_db / 10)))
        assert found.csi_rs_nmse_db == pytest.approx(best, abs=0.3)


def test_a_coarse_channel_is_sampled_at_every_pilot():
    keys = RAYLEIGH | {"channel.delay_spread_ns": 300, "carrier.subbands": 13}
    found = run(keys | {"pilots.estimator": "lmmse", "feedback.measurement_snr_db": 10})
    assert found.csi_rs_nmse_db == pytest.approx(decibels(wiener_nmse(300, 1, 10)), abs=0.3)


@pytest.mark.parametrize(
    ("keys", "energy_db"),
    [
        ({}, 0),
        ({"pilots.csi_rs_boost_db": 0}, -6.02),
        ({"pilots.cdm_length": 2}, -6.04),
        ({"array.columns": 16, "array.rows": 4}, -6.04),
    ],
)
def test_least_squares_errs_by_a_ports_own_snr(keys, energy_db):
    found = run(RAYLEIGH | keys | {"pilots.estimator": "ls", "link.snr_db": 25})
    ports = 128 if "array.rows" in keys else 32
    assert found.csi_rs_nmse_db == pytest.approx(-25 + decibels(ports) - energy_db, abs=0.1)


@pytest.mark.parametrize(("snr_db", "sgcs"), [(0, 0.516), (10, 0.912)])
def test_white_error_leaves_the_closed_forms_sgcs(snr_db, sgcs):
    keys = {"pilots.estimator": "ls", "feedback.measurement_snr_db": snr_db}
    assert run(RAYLEIGH | keys).eigenvector_sgcs == pytest.approx(sgcs, abs=0.008)


@pytest.mark.parametrize("keys", [{}, SITE, {"channel.model": "cdl-c"}, {"channel.drift": True}])
def test_the_pilots_meet_the_same_channel_as_the_data(keys):
    scenario = fddsim.load_scenario("default", {"channel.users": 3, "channel.speed_kmh": 60} | keys)
    coarse, fine = (open_network(scenario.replace({"carrier.points": n})) for n in (1, 4))
    offsets_hz, ues = ((np.arange(100) + 0.5) / 100 - 0.5) * 18e6, np.array([0, 2])
    found = coarse.resampler(offsets_hz[3::7])(9, ues, serving_links(coarse, 9, ues))
    expected = serving_links(fine, 9, ues)[:, :, 3::7]
    assert np.abs(found - expected).max() < 2e-3 * np.abs(expected).max()


def test_sparse_pilots_alias_long_delays_however_strong_they_are():
    keys = {"channel.model": "cdl-c", "pilots.estimator": "lmmse", "link.snr_db": 70, "slots": 2}
    keys |= BAND | {"carrier.subbands": 26, "pilots.csi_rs_density": 1 / 8}
    short, long = (run(keys | {"channel.delay_spread_ns": ns}).csi_rs_nmse_db for ns in (30, 1000))
    assert short < -20
    assert long > -6


def test_a_ues_pilots_suffer_its_neighbours_data():
    simulation = simulate(
        SITE | {"pilots.estimator": "ls", "channel.ue_antennas": 2, "carrier.subbands": 5}
    )
    setup, errors = simulation.setup, []
    for result in simulation:
        errors += [error for _, error, _ in result.sgcs.estimated]
    assert errors[0] * setup.snr == pytest.approx(1, rel=0.2)  # Nobody transmits before slot 4.
    loaded = decibels(np.mean(errors[2:], axis=0) * setup.snr / (1 + setup.interference))
    assert np.median(setup.interference) > 10
    assert abs(np.median(loaded)) < 2


@pytest.mark.parametrize("scheme", ["perfect", "type1"])
@pytest.mark.parametrize("estimator", ["ls", "lmmse"])
def test_the_cqi_is_that_of_the_true_channel_without_a_second_look(scheme, estimator):
    keys = {"feedback.scheme": scheme, "feedback.delay": 0, "pilots.estimator": estimator}
    keys |= {"link.snr_db": 12, "slots": 1, "channel.users": 60, "carrier.subbands": 13}
    simulation = simulate(keys)
    simulation.step()
    csi, setup = simulation.stations.store.csi, simulation.setup
    truth = serving_links(setup.channel, 0, np.arange(60))[:, 0]
    real = setup.snr[:, None] * np.abs(np.vecdot(csi.estimates[:, 0], truth)) ** 2
    # A CQI rounds down, by 1 dB on average. The raw estimate would be up to 9 dB too hopeful.
    assert -2.5 < np.mean(decibels(csi.snr / real)) < 0.5


class Interfered:
    """One UE in a sector, whose channel and interference are drawn once for 512 subbands."""

    sectors, links, port_power = 2, np.array([[0, 1]]), np.ones((1, 2))

    def __init__(self, rx, interference):
        self.shape = 1, 2, rx, 512, 4
        self.h = gaussian(rx, *self.shape).astype(np.complex64)
        self.h *= np.float32([1, interference])[:, None, None, None] / np.abs(self.h[0, 0]).std()

    def at(self, slot, needed):
        return self.h

    def air(self, snr, dmrs=None):
        return Downlink(self, np.array([snr]), 512, 4, ShannonDecoder(ShannonLink(), 1, None), dmrs)

    def pdsch(self, layers):
        streams, blocks = np.full((2, 512, 4), -1), np.zeros(1, BLOCK)
        streams[0, :, :layers], blocks[0] = 0, (np.inf, 0, 0, layers, 1, 0)
        beams = np.tile(np.eye(4, dtype=np.complex64), (2, 512, 1, 1))
        return Pdsch(np.arange(2), streams, beams, np.ones((2, 512)), blocks)

    def sinrs(self, air, slot, layers=1):
        """[subband, layer]. The other sector sends two streams, to a UE that is not looked at."""
        air.transmit(slot, self.pdsch(layers))
        return air._values[0, : 512 * layers].reshape(512, layers).copy()


@pytest.mark.parametrize(
    ("rx", "samples", "loss_db"), [(2, 16, 0.26), (4, 8, 1.76), (4, 16, 0.84), (4, 48, 0.27)]
)
def test_a_sampled_covariance_loses_what_reed_mallett_and_brennan_found(rx, samples, loss_db):
    link = Interfered(rx, 3)
    air = link.air(10.0, DmrsEstimation(np.full(5, 1e12), np.full(5, samples), link, 1))
    ideal = link.sinrs(link.air(10.0), 0)
    kept = np.mean([link.sinrs(air, slot) / ideal for slot in range(40)])
    assert -decibels(kept) == pytest.approx(loss_db, abs=0.05)


@pytest.mark.parametrize(("rx", "layers"), [(1, 1), (4, 1), (4, 2), (4, 4)])
def test_estimated_layers_cost_one_plus_layers_over_the_processing_gain(rx, layers):
    link = Interfered(rx, 0)
    air = link.air(1e7, DmrsEstimation(np.full(5, 8.0), np.full(5, 10**9), link, 1))
    ideal = link.sinrs(link.air(1e7), 0, layers)
    loss = np.mean([ideal / link.sinrs(air, slot, layers) for slot in range(20)])
    assert decibels(loss) == pytest.approx(decibels(1 + layers / 8), abs=0.05)


@pytest.mark.parametrize(
    ("rx", "samples", "bias_db"), [(2, 16, 0.58), (4, 16, 1.25), (4, 48, 0.38)]
)
def test_csi_im_is_unbiased_and_makes_the_sinr_seem_higher(rx, samples, bias_db):
    covariance = np.eye(rx) + 50 * np.ones((rx, rx))
    air = Interfered(rx, 1).air(1.0)
    air.interference = lambda slot, ues: np.tile(covariance, (len(ues), 512, 1, 1))
    signals, nobody = (
        ReferenceSignals(None, air, IdealCsiRs(None, None, 1), samples, 1),
        np.zeros(0, int),
    )
    seen = signals.receive(0, Listeners(nobody, np.arange(60))).csi_im
    wanted = gaussian(0, rx)
    sinrs = [np.vecdot(wanted, np.linalg.inv(q) @ wanted).real.mean() for q in (seen, covariance)]
    assert seen.mean(axis=(0, 1)) == pytest.approx(covariance, rel=0.02)
    assert decibels(sinrs[0] / sinrs[1]) == pytest.approx(bias_db, abs=0.05)


@pytest.mark.parametrize(
    ("kind", "enhanced", "expected"),
    [
        (1, False, [6, 12, 24, 24]),
        (2, False, [4, 8, 12, 16, 24]),
        (1, True, [6, 6, 12, 12, 24, 24]),
        (2, True, [4, 4, 8, 8, 12, 16, 24]),
    ],
)
def test_dmrs_takes_the_standards_resource_elements(kind, enhanced, expected):
    pattern, layers = DmrsPattern(kind, enhanced), [2, 4, 6, 8, 12, 16, 24][: len(expected)]
    assert pattern.ports == layers[-1]
    assert [pattern.resource_elements(n) for n in layers] == expected


@pytest.mark.parametrize(
    ("prbs", "layers", "nmse_db"), [(2, 4, -20.6), (2, 8, -23.3), (4, 4, -21.9), (4, 8, -24.5)]
)
def test_dmrs_filters_as_well_as_the_published_trial(prbs, layers, nmse_db):
    gain = DmrsPattern(1, prg_prbs=prbs).processing_gain(layers, 15e3)
    assert -decibels(1 + 10 * gain) == pytest.approx(nmse_db, abs=0.1)


@pytest.mark.parametrize(
    ("keys", "taken"),
    [
        ({}, 24 + 4 + 36 / 5),
        ({"pilots.csi_rs_density": 0.5, "feedback.csi_rs_period": 10}, 24 + 4 + 20 / 10),
        ({"array.columns": 16, "array.rows": 4, "link.control_symbols": 1}, 12 + 4 + 132 / 5),
        ({"scheduler.max_users": 6, "pilots.dmrs_occasions": 2}, 24 + 24 + 36 / 5),
        ({"groups.a": {"share": 0.5, "feedback": {"subband_period": 2}}}, 24 + 4 + 36 * 0.6),
    ],
)
def test_the_overhead_counts_control_csi_rs_csi_im_and_the_dmrs_of_the_layers_sent(keys, taken):
    keys = INSTANT | {"scheduler.max_users": 1, "scheduler.policy": "round-robin"} | keys
    counted, free = run(keys | {"link.overhead": "signals"}), run(keys)
    assert counted.overhead == pytest.approx(1 - (168 - 2.6 - taken) / 180)
    assert counted.throughput_mbps == pytest.approx((1 - counted.overhead) * free.throughput_mbps)
    assert free.overhead == 0


def test_the_scheduler_weighs_a_layers_dmrs():
    keys = INSTANT | {"channel.users": 16, "scheduler.max_users": 12, "link.snr_db": 8}
    keys |= {"pilots.dmrs_occasions": 2}

    def odd_share(overhead):
        sent = [one.decisions.pdsch.streams for one in simulate(keys | {"link.overhead": overhead})]
        return np.mean([(streams >= 0).sum(axis=2) % 2 for streams in sent])

    # An odd layer opens a CDM group, and an even one comes free.
    assert odd_share("signals") < odd_share(0) / 2


def test_dmrs_ports_limit_the_layers():
    keys = INSTANT | {"channel.users": 20, "scheduler.max_users": 16, "slots": 3}
    keys |= {"scheduler.policy": "round-robin", "pilots.receiver": "dmrs"}
    assert run(keys).streams_per_subband == 12
    assert run(keys | {"pilots.dmrs_enhanced": True}).streams_per_subband == 16
    with pytest.warns(InputWarning, match="DMRS has 8 ports"):
        assert (
            run(keys | {"pilots.dmrs_type": 1, "scheduler.max_layers": 16}).streams_per_subband == 8
        )


def test_the_receiver_loss_follows_the_receiver_unless_it_is_given():
    scenario = fddsim.load_scenario("imt2020", {"pilots.receiver": "dmrs"})
    assert scenario.link.receiver_loss_db == 0.3
    assert scenario.replace({"pilots.receiver": "ideal"}).link.receiver_loss_db == 1.1
    assert scenario.replace({"link.receiver_loss_db": 0.7}).link.receiver_loss_db == 0.7
    with pytest.warns(InputWarning, match="Leave it out"):
        run({"pilots.receiver": "dmrs", "link.rate": "mcs", "link.receiver_loss_db": 1.1})


def test_the_receiver_loss_follows_the_antennas_of_a_file(tmp_path):
    channels = np.random.default_rng(0).standard_normal((3, 4, 5, 64)).view(complex)
    keys = on_file(tmp_path, channels, "user,rx,")
    simulation = simulate(keys | {"pilots.receiver": "dmrs", "link.rate": "mcs"})
    assert simulation.setup.link.receiver_loss_db == 0.3


def test_with_all_pilots_on_a_tenth_of_first_transmissions_fail_on_any_number_of_cores():
    keys = SITE | ALL_ON | {"link.rate": "mcs", "slots": 300, "warmup_slots": 100}
    keys |= {"channel.ue_antennas": 4, "feedback.max_rank": 2, "feedback.scheme": "etype2"}
    found = run(keys, cores=2)
    assert found.bler == pytest.approx(0.1, abs=0.03)
    assert run(keys, cores=1) == found


def test_staggered_reports_share_one_csi_rs():
    simulation = simulate(ALL_ON | {"feedback.stagger": True, "slots": 20})
    results = list(simulation)
    assert [one.slot for one in results if one.sgcs.estimated] == [0, 5, 10, 15]
    assert all(one.sent for one in results)


@pytest.mark.parametrize("scheme", ["sdt", "sdp", "etype2-doppler"])
def test_predictors_and_encoders_work_on_estimates(scheme):
    keys = {"feedback.scheme": scheme, "feedback.predictor": "doppler", "channel.speed_kmh": 30}
    keys |= {"slots": 120, "warmup_slots": 80, "channel.users": 4, "pilots.estimator": "lmmse"}
    weak, strong = (run(keys | {"feedback.measurement_snr_db": snr}).sgcs for snr in (-20, 20))
    assert strong > weak + 0.1


def test_a_files_frequencies_share_the_pilots_energy(tmp_path):
    keys = on_file(tmp_path, gaussian(0, 20, 25, 32)) | {"pilots.estimator": "ls", "slots": 2}
    keys |= {"feedback.measurement_snr_db": 0}
    with pytest.warns(InputWarning, match="25 frequencies for 100 pilots"):
        assert run(keys).csi_rs_nmse_db == pytest.approx(-6, abs=0.1)
    assert run(keys | {"pilots.csi_rs_density": 0.25}).csi_rs_nmse_db == pytest.approx(0, abs=0.1)


def some_pilots(noise=0.5):
    channel = gaussian(0, 3, 2, 1, 32).repeat(40, axis=2)
    scale = np.sqrt(np.mean(np.abs(channel) ** 2))
    samples = (channel / scale + np.sqrt(noise) * gaussian(1, *channel.shape) / scale).astype("F")
    prbs = np.arange(40.0)
    pilots = Pilots(samples, np.full((3, 1, 1, 1), noise), prbs, prbs[::4], Panel())
    return pilots, channel[:, :, ::4] / scale


@pytest.mark.parametrize(
    "estimator",
    [
        lambda pilots: pilots.samples,
        lambda pilots: pilots.samples / (1 + pilots.noise),
        lambda pilots: (pilots.samples, pilots.noise),
        lambda pilots: (pilots.samples.mean(axis=2, keepdims=True).repeat(10, axis=2), 0.5 / 40),
    ],
)
def test_any_estimators_output_becomes_the_channel_plus_noise_of_a_known_variance(estimator):
    pilots, truth = some_pilots()
    with ESTIMATORS.lending("mine", estimator):
        channel, gain, noise = estimate("mine", pilots)
    unbiased = channel / gain[:, None, None, None]
    assert np.vdot(truth, unbiased).real / np.vdot(truth, truth).real == pytest.approx(1, abs=0.05)
    assert noise.mean() == pytest.approx(np.mean(np.abs(unbiased - truth) ** 2), rel=0.2)


def test_a_registered_estimator_that_returns_the_samples_is_least_squares():
    fddsim.register_estimator("raw", lambda pilots: pilots.samples)
    raw, ls = (run({"pilots.estimator": name}) for name in ("raw", "ls"))
    assert raw.csi_rs_nmse_db == pytest.approx(ls.csi_rs_nmse_db)
    assert raw.throughput_mbps == pytest.approx(ls.throughput_mbps, rel=1e-3)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (lambda pilots: pilots.samples[0], "where complex numbers"),
        (lambda pilots: None, "where complex numbers"),
        (lambda pilots: pilots.samples * np.nan, "not finite"),
        (lambda pilots: (pilots.samples, -1.0), "error variance"),
        (lambda pilots: (pilots.samples, np.ones(7)), "error variance"),
    ],
)
def test_a_faulty_estimator_is_named(estimator, message):
    with ESTIMATORS.lending("mine", estimator), pytest.raises(InputError, match=message):
        estimate("mine", some_pilots()[0])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pilots.estimator": "mmse"}, "lmmse"),
        ({"pilots.csi_rs_density": 0}, "csi_rs_density"),
        ({"link.overhead": "pilots"}, 'or "signals"'),
        ({"pilots.cdm_length": 8, "array.columns": 3}, "does not divide"),
        (
            {"link.overhead": "signals", "array.columns": 64, "feedback.subband_period": 1},
            "no room for data",
        ),
    ],
)
def test_contradictions_are_refused_with_their_cure(keys, message):
    with pytest.raises(InputError, match=message):
        run(keys | {"feedback.scheme": "perfect"})


@pytest.mark.parametrize("keys", [{"pilots.csi_rs_density": 0.25}, {"array.columns": 5}])
def test_what_nr_lacks_is_run_with_a_note(keys):
    with pytest.warns(InputWarning, match="NR's Release 19 has no CSI-RS"):
        assert run(keys | INSTANT | {"pilots.estimator": "ls", "slots": 2}).throughput_mbps > 0
    with warnings.catch_warnings(action="error"):
        run({"pilots.estimator": "ls", "pilots.csi_rs_density": 0.5, "slots": 10})


@pytest.mark.parametrize(
    ("key", "value", "cure"),
    [
        ("pilots.csi_rs_boost_db", 0, {"pilots.estimator": "lmmse"}),
        ("pilots.dmrs_type", 1, {"pilots.receiver": "dmrs"}),
        ("link.control_symbols", 3, {"link.overhead": "signals"}),
    ],
)
def test_a_key_without_effect_is_named_with_the_key_that_gives_it_one(key, value, cure):
    scenario = fddsim.load_scenario("default", {key: value, "channel.users": 2})
    with pytest.warns(InputWarning, match=f"{key} has no effect.*Set {next(iter(cure))}"):
        fddsim.Simulation(scenario)
    with warnings.catch_warnings(action="error"):
        fddsim.Simulation(scenario.replace(cure))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 275), st.sampled_from([1, 1 / 2, 1 / 3, 1 / 8, 1 / 64]), st.integers(1, 60))
def test_pilots_fill_the_band_and_one_lies_on_the_first_point(prbs, density, points):
    wanted = ((np.arange(points) + 0.5) / points - 0.5) * prbs
    places = pilot_prbs(prbs, density, wanted)
    assert abs(len(places) - prbs * density) < 1
    assert np.abs(places).max() <= prbs / 2 + 1e-6
    assert np.abs(places - wanted[0]).min() < 1e-6


def test_evaluate_scores_an_estimator_and_the_schemes_behind_it():
    channels = 1e-7 * gaussian(0, 40, 1, 32).repeat(16, axis=1)
    ls, perfect = fddsim.evaluate(channels, "perfect", pilot_snr_db=10, estimator="ls")
    assert (ls.scheme, ls.nmse_db) == ("estimator:ls", pytest.approx(-10, abs=0.1))
    assert perfect.sgcs == pytest.approx(0.912, abs=0.005)
    (flat,) = fddsim.evaluate(channels, pilot_snr_db=0, pilot_density=0.5)
    assert flat.nmse_db == pytest.approx(-decibels(1 + 8), abs=0.3)
    with pytest.raises(InputError, match="--pilot-snr"):
        fddsim.evaluate(channels, "perfect", estimator="ls")


def test_the_user_may_move_the_memory_limit(monkeypatch):
    monkeypatch.setenv("FDDSIM_MEMORY_GIB", "0.1")
    with pytest.raises(InputError, match="FDDSIM_MEMORY_GIB=1 or more"):
        fddsim.Simulation("7ghz")
    monkeypatch.setenv("FDDSIM_MEMORY_GIB", "much")
    with pytest.raises(InputError, match="number of GiB"):
        fddsim.Simulation("7ghz")
    monkeypatch.setenv("FDDSIM_MEMORY_GIB", "64")
    large = fddsim.load_scenario("7ghz-256", {"network.sites": 19, "channel.users": 30})
    fddsim.sim.setup.check_scenario(large)
