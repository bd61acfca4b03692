"""Learned feedback: ONNX models, and two functions as a scheme."""

import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
from networks import save_model, sign_model

import fddsim
from fddsim.base.errors import InputError
from fddsim.phy.vectors import chordal, unit
from support import gaussian

# On white noise, these toy models do better under other options.
pytestmark = pytest.mark.filterwarnings("ignore:onnx.* has an SGCS")

H = gaussian(1, 5, 3, 4)
CELL = {"array.columns": 2, "array.rows": 1, "carrier.subbands": 3, "scheduler.max_users": 2}
CELL |= {"slots": 40, "channel.users": 4}


def signs(h):
    return np.sign(h.real) + 1j * np.sign(h.imag)


def through(scheme, h=H):
    return fddsim.decode(fddsim.encode(h, scheme, array="2x1"))


@pytest.fixture
def model(tmp_path):
    return tmp_path / "My Model"


def test_a_model_is_sound_has_layers_and_survives_a_lossy_uplink(model):
    scheme = sign_model(model, [3, 4, 2])
    fddsim.check_scheme(scheme, array="2x1", subbands=3, payloads=20)
    assert fddsim.audit(f"{scheme},rank=2", array="2x1", subbands=3)["bits"] == 1 + 2 * 24
    summary = fddsim.run(fddsim.load_scenario("lossy", CELL | {"feedback.scheme": scheme}))
    assert min(summary.reports_lost, summary.reports_used) > 0
    assert summary.feedback_bits == 24 * summary.reports_sent
    assert 0.1 < summary.distortion < 0.45  # Signs alone keep 2/pi of a Gaussian's power.


@pytest.mark.parametrize(
    ("options", "shape", "order", "batch"),
    [
        ("", [3, 4, 2], (0, 1, 2), "user"),
        ("", [3, 8], (0, 1, 2), 1),
        ("", [1, 24], (0, 1, 2), 7),
        (",layout=complex-antenna-subband", [2, 4, 3], (2, 1, 0), "user"),
        (",layout=antenna-complex-subband", [8, 3], (1, 2, 0), "user"),
    ],
)
def test_the_bits_are_in_the_models_order(model, options, shape, order, batch):
    scheme = sign_model(model, shape, batch) + options
    expected = (np.stack([H[0].real, H[0].imag], -1) > 0).transpose(order).ravel()
    assert fddsim.parse_scheme(scheme, "2x1", 3).encode(H)[0]["csi"].tolist() == expected.tolist()
    np.testing.assert_allclose(through(scheme), unit(signs(H)))


def test_angle_delay_images_with_an_offset(model):
    scheme = sign_model(model, [2, 4, 3], centre=0.5)
    found = through(f"{scheme},layout=complex-angle-delay,offset=0.5,gains=true,conjugate=true")
    np.testing.assert_allclose(found, unit(np.fft.fft2(signs(np.fft.ifft2(H.conj()))).conj()))


def test_latent_values_are_quantised_to_the_centres_of_equal_cells(model):
    scheme = sign_model(model, [3, 4, 2], raw=True)
    parts = (2 * unit(H)).view(float).clip(-0.99, 0.99)
    expected = unit((np.floor(4 * parts) + 0.5).view(complex))
    np.testing.assert_allclose(through(f"{scheme},latent_bits=3,scale=2"), expected)
    assert chordal(H, through(f"{scheme},latent_bits=12")).max() < 1e-6


def test_a_decoder_that_takes_any_number_of_bits(model):
    scheme = sign_model(model, [3, 4, 2])
    nodes = [("Sub", "half"), ("Pad", "pads"), ("Slice", "start", "stop", "axis")]
    sizes = {"pads": [0, 0, 0, 24], "start": [0], "stop": [24], "axis": [1]}
    save_model(model / "decoder.onnx", ["user", "bits"], nodes, half=np.float32(0.5), **sizes)
    np.testing.assert_allclose(through(f"{scheme},bits=16"), unit(signs(H) * [[1], [1], [0]]))


def with_missing_weights(folder):
    loaded = onnx.load(folder / "decoder.onnx")
    tensor = loaded.graph.initializer.pop(0)
    onnx.external_data_helper.set_external_data(tensor, "weights.bin")
    loaded.graph.node.insert(0, onnx.helper.make_node("Constant", [], [tensor.name], value=tensor))
    (folder / "decoder.onnx").write_bytes(loaded.SerializeToString())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: sign_model(f, [5, 4, 2]), "", "shape [3, 4, 2] for each user"),
        (lambda f: sign_model(f, [2, 3, 4]), "", "such as layout=complex-subband-antenna"),
        (lambda f: sign_model(f, [3, 4, 2], raw=True), "", "bits of 0 and 1"),
        (lambda f: save_model(f / "decoder.onnx", ["u", 20], [("Relu",)]), "", "report holds 24"),
        (
            lambda f: save_model(f / "decoder.onnx", ["u", 24], [("Reshape", "s")], s=[-1, 4, 6]),
            "",
            "the output of decoder.onnx",
        ),
        (with_missing_weights, "", "external file"),
        (lambda f: (f / "encoder.onnx").write_text("weights"), "", "not an ONNX model"),
        (lambda f: (f / "encoder.onnx").write_text(""), "", "cannot load encoder.onnx"),
        (lambda f: (f / "decoder.onnx").unlink(), "", "there is no file"),
        (print, ",layout=subband-antenna", "expected a layout"),
        (print, ",latent_bits=20", "1 to 16, or 32"),
        (print, ",delays=2", "a layout with delay"),
        (print, ",split=x", "need no cutting"),
        (print, ",bits=30", "gives 24 bits"),
    ],
)
def test_a_faulty_model_is_refused_before_any_work(model, change, options, message):
    scheme = sign_model(model, [3, 4, 2])
    change(model)
    with pytest.raises(InputError) as refusal:
        fddsim.parse_scheme(scheme + options, "2x1", 3)
    assert message in str(refusal.value)


def test_without_onnxruntime_the_cure_is_named(cli, model, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert "pip install onnxruntime" in cli("audit", sign_model(model, [25, 32, 2])).refusal


def test_reports_need_the_weights_that_made_them(cli):
    np.save("h.npy", H)
    scheme = sign_model(Path("Signs"), [3, 4, 2])
    assert cli("encode", "h.npy", "--array", "2x1", "--scheme", scheme, "-o", "r.jsonl").code == 0
    Path("Signs").rename("moved")
    assert cli("decode", "r.jsonl", "--codebook", "moved", "-o", "g.npy").code == 0
    np.testing.assert_allclose(np.load("g.npy"), unit(signs(H)), atol=1e-6)
    sign_model(Path("Signs"), [3, 4, 2], centre=0.1)
    assert "checksum" in cli("decode", "r.jsonl", "-o", "other.npy").refusal


def test_two_functions_are_a_scheme():
    def encode(channels):
        assert channels.any(axis=(1, 2)).all()
        return channels.view(float).reshape(len(channels), -1) > 0

    def decode(bits):
        return (7 * (bits - 0.5)).view(complex).reshape(len(bits), -1, 4)

    fddsim.register_functions("two-functions", encode, decode)
    np.testing.assert_allclose(through("two-functions"), unit(signs(H)))
    assert np.isfinite(through("two-functions", 0 * H)).all()
    assert (
        fddsim.run(
            fddsim.load_scenario("lossy", CELL | {"feedback.scheme": "two-functions"})
        ).sum_se
        > 1
    )
    for fault, message in [
        (lambda h: h.real[:, 0], "bits of 0 and 1"),
        (lambda h: [[1] * (n + 1) for n in range(len(h))], "the same length"),
    ]:
        fddsim.register_functions("two-functions", fault, decode)
        with pytest.raises(InputError, match=message):
            fddsim.parse_scheme("two-functions", "2x1", 3)
