"""`srs`, `projections` and the CSI-RS ports of `etype2-ps`."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import fddsim
from fddsim.bs.port_precoder import port_precoder
from fddsim.phy.angle_delay import angle_delay_grid
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import chordal
from fddsim.schemes.codec import new_codec
from fddsim.sim.uplink_channel import duplex_of
from support import gaussian, multipath

PANEL = Panel(4, 2)
GRID = angle_delay_grid(PANEL, 5)


def known(users, seed=0):
    """SRS that has shown a few strong cells, and the covariance [ue, 40, 40] that they mean."""
    power = np.random.default_rng(seed).random((users, GRID.cells)) ** 60 + 1e-4
    power /= power.sum(axis=1, keepdims=True)
    delay, column, row = np.indices(GRID.shape).reshape(3, -1, 1)
    s, c, r = np.indices((5, 4, 2)).reshape(3, -1)
    waves = np.exp(2j * np.pi * (-s * delay / 10 + c * column / 8 + r * row / 4))
    heard = {"power": power.reshape(-1, *GRID.shape).astype("f4"), "soundings": np.ones(users, int)}
    return replace(GRID.without_srs(users), **heard), (waves.T * power[:, None]) @ waves.conj()


def drawn(covariance, seed=1):
    parts = gaussian(seed, len(covariance), 2, 40) @ np.linalg.cholesky(covariance).swapaxes(1, 2)
    return GRID.join(parts.reshape(-1, 2, 5, 8))


@pytest.mark.parametrize("basis", ["named", "fixed"])
def test_projections_decodes_as_the_textbook_s_lmmse_estimator(basis):
    scheme = fddsim.parse_scheme(f"projections:symbols=12,basis={basis}", PANEL, 5)
    codec, (srs, covariance) = new_codec(scheme.codebook), known(1)
    [values] = map(codec.read_basis, codec.name_basis(srs))
    assert bool(values) == (basis == "named")
    # The encoder is linear, so its matrix follows from the channels with one entry.
    encoder = scheme.new_encoder(scheme.codebook)
    entries = GRID.join(np.eye(80, dtype=complex).reshape(80, 2, 5, 8))
    matrix = np.array([one["symbols"][0] for one in encoder.encode(entries, [values] * 80)]).T
    assert np.allclose(matrix @ matrix.conj().T, np.eye(12), atol=2e-3)
    received, both = gaussian(2, 1, 1, 12), np.kron(np.eye(2), covariance[0])
    seen = matrix @ both @ matrix.conj().T
    noisy = seen + 0.2 * np.trace(seen).real / 12 * np.eye(12)
    expected = both @ matrix.conj().T @ np.linalg.solve(noisy, received[0, 0])
    decoded = codec.estimate([values], fddsim.UplinkInput(received, np.array([0.2]), srs))
    assert chordal(GRID.join(expected.reshape(2, 5, 8)), decoded.estimates[0, 0, 0]).max() < 1e-5


@pytest.mark.parametrize("noise", [0.01, 1.0])
def test_projections_expects_about_the_error_that_it_makes(noise):
    scheme = fddsim.parse_scheme("projections:symbols=12", PANEL, 5)
    codec, (srs, covariance) = new_codec(scheme.codebook), known(200)
    bases, channel = [*map(codec.read_basis, codec.name_basis(srs))], drawn(covariance)
    symbols = scheme.encode_with_symbols(channel, bases)[1] + noise**0.5 * gaussian(3, 200, 1, 12)
    decoded = codec.estimate(bases, fddsim.UplinkInput(symbols, np.full(200, noise), srs))
    made = chordal(channel, decoded.estimates[:, 0, 0]).mean()
    assert decoded.error.mean() == pytest.approx(made, abs=0.06)


def test_projections_finds_a_few_paths_before_any_srs():
    channel = multipath(0, 20, 13, paths=3)
    [result] = fddsim.evaluate(channel, "projections", uplink=0 * channel, uplink_snr_db=20)
    assert result.basis_bits is None
    assert result.sgcs > 0.7  # 48 of the 416 entries hold 0.12 of the power.


def test_srs_on_equal_carriers_gives_the_eigenvectors_and_filters_noise():
    channel = multipath(0, 32, 13).reshape(8, 1, 4, 13, 32)
    keys = {"uplink": channel, "duplex": fddsim.Duplex(1)}
    [clean] = fddsim.evaluate(channel, "srs:rank=4", srs_snr_db=70, **keys)
    assert (clean.bits, min(clean.sgcs_by_layer) > 0.999) == (2, True)
    one = channel[:, 0, 0]
    [noisy] = fddsim.evaluate(one, "srs", uplink=one, srs_snr_db=0, duplex=fddsim.Duplex(1))
    assert noisy.sgcs > 0.8  # The noisy samples themselves give 0.52.


def test_srs_across_a_gap_gives_the_covariance_s_eigenvectors_and_nothing_unsounded():
    srs, covariance = known(2)
    polarisation = np.array([[0.5, 0.3j], [-0.3j, 0.5]])
    srs = replace(srs, polarisation=np.array([polarisation] * 2), soundings=np.array([1, 0]))
    codec = new_codec(fddsim.parse_scheme("srs:rank=3", PANEL, 5).codebook)
    heard = fddsim.UplinkInput(np.zeros((2, 3, 0)), np.zeros(2), srs)
    decoded = codec.estimate([{"RI": 1}] * 2, heard)
    values, vectors = np.linalg.eigh(np.kron(polarisation, covariance[0, :8, :8]))
    assert chordal(vectors.T[[-1, -2], None], decoded.estimates[0, 0, :2]).max() < 1e-5
    assert decoded.error[0, 0] == pytest.approx(1 - values[-1] / values.sum(), abs=1e-4)
    assert not decoded.estimates[0, 0, 2].any()
    assert not decoded.estimates[1].any()


def test_ports_with_one_weight_each_gather_what_the_eigenvectors_do():
    srs, covariance = known(3)
    codebook = fddsim.parse_scheme("etype2-ps:ports=8,combination=2", PANEL, 5).codebook
    ports = port_precoder(srs, codebook, PANEL).weights.reshape(3, 40, 4) / 5**0.5
    assert np.allclose(ports.conj().swapaxes(1, 2) @ ports, np.eye(4), atol=1e-4)
    gathered = np.einsum("uip,uij,ujp->u", ports, covariance, ports.conj()).real
    assert (gathered > 0.98 * np.linalg.eigvalsh(covariance)[:, -4:].sum(axis=1)).all()


def test_a_precoder_on_the_ports_reaches_the_ue_as_its_undone_estimate_does():
    codebook = fddsim.parse_scheme("etype2-ps:ports=8,combination=5", PANEL, 5).codebook
    precoder = port_precoder(known(3)[0], codebook, PANEL)
    channel, reported = gaussian(0, 3, 4, 10, 16), gaussian(1, 3, 1, 5, 8)
    on_ports = np.vecdot(reported.repeat(2, axis=2), precoder.to_ports(channel))
    on_antennas = np.vecdot(precoder.to_antennas(reported).repeat(2, axis=2), channel)
    factors = (on_ports / on_antennas).reshape(3, 4, 5, 2)
    assert np.allclose(factors, abs(factors[:, :1, :, :1]), rtol=1e-3)


@cache
def dense_urban():
    keys = {"network.sites": 1, "channel.users": 8, "carrier.points": 1, "carrier.slot_ms": 20}
    scenario = fddsim.load_scenario("dense-urban", keys | {"slots": 6, "warmup_slots": 0})
    down, up = (fddsim.generate_channels(scenario, time=True, uplink=way) for way in (False, True))
    return down[:, -1:], {"uplink": up, "duplex": duplex_of(scenario), "uplink_snr_db": 18}


def test_srs_saves_resource_elements_in_dense_urban_and_another_user_s_srs_does_not():
    down, keys = dense_urban()
    ps = [f"etype2-ps:{options}" for options in ("combination=3", "combination=6", "release=16")]
    schemes = ["etype2:combination=6", "projections:symbols=28", *ps]
    etype2, own, *selection = fddsim.evaluate(down, schemes, **keys)
    assert own.resource_elements < 0.55 * etype2.resource_elements
    assert min(one.sgcs for one in (own, *selection)) > etype2.sgcs - 0.03
    wrong = keys | {"uplink": np.roll(keys["uplink"], 1, 0)}
    assert all(one.sgcs < 0.7 for one in fddsim.evaluate(down, schemes[1:3], **wrong))


@pytest.mark.parametrize(
    ("scheme", "array", "subbands"),
    [
        ("projections:rank=2,max_rank=4", "8x2", 13),
        ("projections:basis=fixed,rank=2", "16x4", 5),
        ("projections:symbols=3", "3x1x1", 1),
        ("projections:symbols=2", "1x1", 4),
        ("srs:rank=4", "2x1", 1),
        ("srs", "5x3x1", 2),
    ],
)
def test_the_schemes_are_sound_on_any_panel(scheme, array, subbands):
    fddsim.check_scheme(scheme, array=array, subbands=subbands, payloads=10)


def test_the_commands_export_a_pair_and_evaluate_it(cli):
    keys = ["--set", "carrier.subbands=6", "--users", "20"]
    advice = cli("channels", *keys, "-o", "down.npy", "--uplink", "up.npy").err
    flags = advice.partition("Evaluate with: ")[2].splitlines()[0].split()
    schemes = ["--scheme", "projections:symbols=24", "srs", "type1", "etype2-ps"]
    table = cli("evaluate", "down.npy", *schemes, *flags, "--plot", "p.png").out
    assert "Resource elements" in table
    low, high = (
        cli("evaluate", "down.npy", *schemes, *flags, "--uplink-snr", snr, "--json").json
        for snr in (0, 20)
    )
    assert low[0]["sgcs"] < high[0]["sgcs"] - 0.1
    assert low[2]["resource_elements"] > high[2]["resource_elements"]
    assert (low[0]["basis_bits"], low[1]["sgcs"]) == (120, high[1]["sgcs"])
    [ideal] = cli("evaluate", "down.npy", "--scheme", "perfect", "--uplink-snr", 0, "--json").json
    assert ideal["resource_elements"] is None
    assert "--uplink FILE" in cli("evaluate", "down.npy", "--scheme", "srs").refusal
    np.save("few.npy", np.load("up.npy")[:5])
    assert "same 20 users" in cli("evaluate", "down.npy", *schemes, "--uplink", "few.npy").refusal
    assert "0.5 to 2" in cli("evaluate", "down.npy", *schemes, "--carrier-ratio", 1900).refusal
    assert "same name" in cli("channels", "-o", "a.npy", "--uplink", "a.npy").refusal
    assert "each polarisation" in cli("audit", "projections:symbols=7").refusal
