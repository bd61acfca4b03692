"""Analog reports: the power limit, the noise, plug-ins, ONNX pairs and report files."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from networks import sign_model
from onnx import TensorProto, helper, numpy_helper

import fddsim
from fddsim.phy.vectors import chordal
from fddsim.schemes.codec import new_codec
from support import GOLDEN, gaussian, multipath

HEARD = []


class Forwarded(fddsim.UplinkCodebook):
    def __init__(self, options, panel, subbands):
        super().__init__(panel, subbands)
        self.symbols = subbands * panel.ports

    def estimate(self, reports, uplink):
        HEARD.append(uplink)
        return uplink.symbols.reshape(len(reports), self.subbands, -1), 1 - 1 / (1 + uplink.noise)


class Forward(fddsim.Encoder):
    def __init__(self, options, codebook):
        self._scale = options.scale

    def encode(self, channel, wideband):
        return [{"symbols": self._scale * user.ravel()} for user in channel]


class Options(fddsim.SchemeOptions):
    scale: float = 1.0


def register(name, codebook=Forwarded, encoder=Forward):
    fddsim.register_scheme(name, codebook=codebook, encoder=encoder, options=Options)
    return name


FORWARD = register("forward")


@pytest.mark.parametrize("snr_db", [-5, 10])
def test_a_forwarded_channel_has_the_sgcs_of_white_noise_at_any_scale(snr_db):
    schemes = [f"{FORWARD}:scale={scale}" for scale in (1, 1e-200, 1e200)]
    HEARD.clear()
    results = fddsim.evaluate(multipath(0, 100, 4), schemes, uplink_snr_db=snr_db)
    noise = 10 ** (-snr_db / 10)
    assert results[0].sgcs == pytest.approx((1 + noise / 32) / (1 + noise), abs=0.01)
    assert (results[0].symbols, results[0].resource_elements, results[0].bits) == (128, 128, 0)
    for heard in HEARD:
        assert np.allclose(heard.symbols, HEARD[0].symbols)
        assert np.allclose(heard.noise, noise)
        assert heard.srs is None


def test_the_peak_to_average_ratio_is_that_of_the_symbols():
    one_port = np.tile(np.eye(32)[3] + 0j, (4, 2, 1))
    flat, peaked = (fddsim.evaluate(h, FORWARD)[0] for h in (one_port * 0 + 1, one_port))
    assert (flat.papr_db, peaked.papr_db) == pytest.approx((0, 10 * np.log10(32)), abs=1e-6)


class WithSign(Forwarded):
    layout = fddsim.Layout([fddsim.Field("sign", 1)])


class Signed(Forward):
    def encode(self, channel, wideband):
        return [report | {"sign": 1} for report in super().encode(channel, wideband)]


@pytest.mark.parametrize(
    ("name", "bits"), [(FORWARD, 0), (register("signed", WithSign, Signed), 1)]
)
def test_a_run_s_steps_carry_a_one_layer_scheme_at_every_rank(name, bits):
    scheme = fddsim.parse_scheme(name, subbands=3).at_rank(3, 3)
    channel = gaussian(0, 2, 1, 3, 3, 32) * np.array([9, 1, 0.1])[:, None, None]
    search, station = scheme.new_rank_search(), new_codec(scheme.new_codebook())
    for found in search.candidates(channel, [{}, {}], None, np.array([3, 3])):
        rank = found.rank
        assert chordal(channel[:, :, :rank], found.estimates).max() < 1e-12
        sent = search.codec.pack(found.reports, np.full(2, rank))
        assert len(sent.payloads[0]) == 2 + bits * rank
        assert np.count_nonzero(sent.symbols[0]) == station.symbols(rank) == 96 * rank
        assert np.allclose((abs(sent.symbols[:, :rank]) ** 2).mean(axis=2), 1)
        reports = [station.layouts["csi"].parse(payload) for payload in sent.payloads]
        decoded = station.estimate(reports, fddsim.UplinkInput(sent.symbols + 1e-9, np.ones(2)))
        assert chordal(channel[:, :, :rank], decoded.estimates[:, :, :rank]).max() < 1e-9
        assert not decoded.estimates[:, :, rank:].any()
        assert decoded.error[0].tolist() == [0.5] * rank + [1] * (3 - rank)


LEAK = {}


class Leaking(Forward):
    def encode(self, channel, wideband):
        LEAK["channel"] = channel
        return super().encode(channel, wideband)


class Peeking(Forwarded):
    def estimate(self, reports, uplink):
        return LEAK.get("channel", np.ones((len(reports), self.subbands, 32)))


class DividesByNoise(Forwarded):
    def estimate(self, reports, uplink):
        with np.errstate(all="ignore"):
            return super().estimate(reports, uplink)[0] / uplink.noise[:, None, None]


class TrustsSrs(Forwarded):
    needs_srs = True

    def estimate(self, reports, uplink):
        with np.errstate(all="ignore"):
            return super().estimate(reports, uplink)[0] / uplink.srs.soundings[:, None, None]


class TooFew(Forward):
    def encode(self, channel, wideband):
        return [{"symbols": user[0]} for user in channel]


class BatchMean(Forward):
    def encode(self, channel, wideband):
        return super().encode(channel + 0.01 * channel.mean(axis=0), wideband)


@pytest.mark.filterwarnings("ignore::fddsim.base.errors.InputWarning")
@pytest.mark.parametrize(
    ("codebook", "encoder", "fault"),
    [
        (Peeking, Leaking, "shared state"),
        (DividesByNoise, Forward, "noisy symbols"),
        (TrustsSrs, Forward, "users without SRS"),
        (Forwarded, TooFew, "96 finite numbers"),
        (Forwarded, BatchMean, "other users in the batch"),
    ],
)
def test_the_checks_find_a_faulty_scheme(codebook, encoder, fault, monkeypatch):
    in_this_process = SimpleNamespace(is_built_in=lambda name: True)  # It saves a second each.
    monkeypatch.setattr("fddsim.schemes.isolation.SCHEMES", in_this_process)
    with pytest.raises(fddsim.InputError, match=fault):
        fddsim.check_scheme(register("faulty", codebook, encoder), subbands=3, payloads=4)


def test_a_sound_plug_in_passes_the_checks_in_another_process():
    fddsim.check_scheme("signed:rank=2", subbands=3, payloads=20)


def test_report_files_keep_symbols_and_their_noise(cli):
    np.save("h.npy", channel := multipath(0, 3, 2))
    assert cli("encode", "h.npy", "--scheme", FORWARD, "-o", "r.jsonl").code == 0
    assert chordal(channel, fddsim.decode("r.jsonl")).max() < 1e-12
    header, *lines = map(json.loads, Path("r.jsonl").read_text().splitlines())
    assert (header["version"], header["symbols"], lines[0]["noise"]) == (2, 64, 0)

    def decode(**changes):
        line = {key: value for key, value in (lines[0] | changes).items() if value is not None}
        Path("x.jsonl").write_text(f"{json.dumps(header)}\n{json.dumps(line)}\n")
        return cli("decode", "x.jsonl", "-o", "x.npy", "--force")

    assert decode(noise=0.25).code == 0
    assert HEARD[-1].noise.tolist() == [0.25]
    assert "expected [1, 64] symbols" in decode(symbols=None).refusal
    assert "got [1, 1] symbols" in decode(symbols=[[1, 2]]).refusal
    assert "variance" in decode(noise=-1).refusal
    for bad in "text", [[1]], [[1, 2], [3]], [[float("nan")] * 128], {"a": 1}:
        assert "real and imaginary parts" in decode(symbols=bad).refusal


def test_the_stored_file_of_symbols_still_decodes():
    assert (
        chordal(multipath(0, 2, 2, 2, 1), fddsim.decode(GOLDEN / "reports-v2/analog.jsonl")).max()
        < 1e-9
    )


def test_what_needs_srs_is_audited_but_not_decoded_from_a_file(cli):
    fddsim.encode(multipath(0, 3, 13), "projections").save("r.jsonl")
    assert cli("audit", "r.jsonl", "--json").json["messages"] == 3
    assert "SRS" in cli("decode", "r.jsonl", "-o", "x.npy").refusal
    assert "48 analog symbols" in cli("audit", "projections").out


def test_an_onnx_pair_sends_its_latent_values_as_symbols(tmp_path):
    scheme = sign_model(tmp_path / "m", [4, 32, 2], raw=True) + ",analog=true"
    own, plain = fddsim.evaluate(multipath(0, 8, 4), [scheme, FORWARD], uplink_snr_db=3)
    assert (own.symbols, own.sgcs) == (128, pytest.approx(plain.sgcs, abs=1e-5))
    fddsim.check_scheme(scheme, subbands=4, payloads=4)


def srs_decoder(folder, name="srs_channel"):
    """A decoder that gives back its input `name`, and `noise` as its error."""
    shapes = {"x": ["n", 256], "noise": ["n", 1], name: ["n", 4, 32, 2]}
    graph = helper.make_graph(
        [
            helper.make_node("Mul", [name, "two"], ["y"]),
            helper.make_node("Abs", ["noise"], ["error"]),
        ],
        "decoder",
        [helper.make_tensor_value_info(n, TensorProto.FLOAT, shape) for n, shape in shapes.items()],
        [helper.make_tensor_value_info(n, TensorProto.FLOAT, None) for n in ("y", "error")],
        [numpy_helper.from_array(np.float32(2), "two")],
    )
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    onnx.save(model, folder / "decoder.onnx")


def test_an_onnx_decoder_asks_for_srs_by_naming_an_input(tmp_path):
    scheme = sign_model(tmp_path / "m", [4, 32, 2])
    srs_decoder(tmp_path / "m")
    down, up = multipath(0, 8, 4), multipath(1, 8, 4)
    [result] = fddsim.evaluate(down, scheme, uplink=up, srs_snr_db=100)
    assert (result.bits, result.sgcs) == (256, pytest.approx(1 - chordal(down, up).mean(), 1e-3))
    with pytest.raises(fddsim.InputError, match="--uplink FILE"):
        fddsim.evaluate(down, scheme)
    parsed = fddsim.parse_scheme(scheme, subbands=4)
    srs = fddsim.phy.angle_delay.angle_delay_grid(parsed.panel, 4).without_srs(8)
    heard = fddsim.UplinkInput(np.zeros((8, 1, 0)), np.full(8, 0.25), srs)
    assert (new_codec(parsed.codebook).estimate(parsed.search(down), heard).error == 0.25).all()
    srs_decoder(tmp_path / "m", "uplink")
    with pytest.raises(fddsim.InputError, match="must be named noise, srs_power, srs_channel"):
        fddsim.parse_scheme(scheme, subbands=4)
