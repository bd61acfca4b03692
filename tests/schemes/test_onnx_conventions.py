"""ONNX models in the conventions of public CSI networks, and the trial that finds wrong options.

Each model is a linear autoencoder, so NumPy gives its right output.
"""

import warnings
from pathlib import Path

import numpy as np
import onnx
import pytest
from networks import save_model, sign_model
from onnx import TensorProto, helper, numpy_helper

import fddsim
from fddsim.base.errors import InputError, InputWarning
from fddsim.phy.vectors import chordal, unit
from fddsim.sweeps.inputs import InputFile
from support import gaussian

ARRAY = "4x1"
RNG = np.random.default_rng(1)
OVER_BAND = np.exp(-2j * np.pi * RNG.uniform(0, 1.5, (424, 4, 1)) * np.arange(8) / 8)
OVER_ARRAY = np.exp(1j * np.pi * RNG.uniform(0.25, 0.5, (424, 4, 1)) * np.arange(8))
ALL = np.einsum("up,ups,upa->usa", gaussian(2, 424, 4), OVER_BAND, OVER_ARRAY)
ALL /= np.linalg.norm(ALL, axis=(1, 2), keepdims=True)
H = ALL[400:]
IMAGE = "layout=complex-angle-delay,gains=true,scale=1.41421356,offset=0.5"


def parts(x, axis=1):
    return np.stack([x.real, x.imag], axis).astype("f4")


def images(h):
    """CsiNet's: [user, 2, angle, delay] of norm 0.5, around 0.5."""
    return 0.5 + 0.5 * parts(np.fft.ifft2(h, norm="ortho").swapaxes(1, 2))


def from_images(x):
    return np.fft.fft2((x[:, 0] - 0.5 + 1j * (x[:, 1] - 0.5)).swapaxes(1, 2), norm="ortho") / 0.5


def linear(x, size=24, gain=1.0, whole=False, signs=False):
    """Save the principal components of `x` as the model `m`. Returns its output for H."""
    flat = x.reshape(len(x), -1)
    mean = flat[:400].mean(axis=0)
    basis = np.linalg.svd(flat[:400] - mean, full_matrices=False)[2][:size]
    latent = (flat - mean) @ basis.T
    back = basis * abs(latent).mean(axis=0)[:, None] if signs else basis / gain
    weights = {"mean": mean, "there": gain * basis.T, "back": back, "sizes": [-1, *x.shape[1:]]}
    encoder = [("Flatten",), ("Sub", "mean"), ("MatMul", "there"), *[("Sign",)] * signs]
    decoder = [("MatMul", "back"), ("Add", "mean"), ("Reshape", "sizes")]
    if whole:
        save_model(Path("m/net.onnx"), ["n", *x.shape[1:]], encoder + decoder, **weights)
    else:
        save_model(Path("m/encoder.onnx"), ["n", *x.shape[1:]], encoder, **weights)
        save_model(Path("m/decoder.onnx"), ["n", size], decoder, **weights)
    sent = np.sign(latent) if signs else gain * latent
    return (sent @ back + mean).reshape(x.shape)[400:]


def sgcs(estimate):
    return 1 - chordal(unit(H), unit(estimate.astype(complex))).mean()


def score(options, model="m"):
    """The evaluation of options that must raise no warning."""
    with warnings.catch_warnings(action="error"):
        return fddsim.evaluate(H, f"onnx:model={model},{options}", array=ARRAY)[0]


def advised(options, cause, model="m"):
    """The evaluation of the scheme that a warning or a refusal advises."""
    with pytest.raises((InputError, InputWarning), match=cause) as said:
        score(options, model)
    return score(str(said.value).rpartition(f"with: onnx:model={model},")[2], model)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_unquantised_latents_give_the_model_s_own_sgcs_and_nmse():
    made = from_images(linear(images(ALL), gain=100))
    result = score(f"{IMAGE},latent_bits=32")
    assert (result.bits, result.sgcs) == (24 * 32, pytest.approx(sgcs(made), abs=1e-5))
    assert result.nmse == pytest.approx((abs(made - H) ** 2).sum() / len(H), rel=1e-3)


def test_a_decoder_of_another_scale_has_no_nmse():
    linear(parts(ALL, 3))
    model = onnx.load("m/decoder.onnx")
    back = next(one for one in model.graph.initializer if one.name == "back")
    back.CopyFrom(numpy_helper.from_array(9 * numpy_helper.to_array(back), "back"))
    onnx.save(model, "m/decoder.onnx")
    assert score("gains=true,latent_bits=32").nmse is None


@pytest.mark.parametrize(
    ("gain", "options", "cause"),
    [
        (100, f"{IMAGE},latent_bits=10", "clipped"),
        (0.01, f"{IMAGE},latent_bits=8", "fits the quantiser's range of -1 to 1 poorly"),
        (100, "layout=complex-subband-antenna,latent_bits=10", "another layout"),
        (1, f"{IMAGE},conjugate=true,latent_bits=32", "seems to expect another"),
        (1, IMAGE.replace(",offset=0.5", ",latent_bits=32"), "offset"),
        (1, "", "in the shape"),
        (1, IMAGE, "bits of 0 and 1"),
    ],
)
def test_wrong_options_lead_to_the_right_score_in_one_step(gain, options, cause):
    right = sgcs(from_images(linear(images(ALL), gain=gain)))
    assert advised(options, cause).sgcs == pytest.approx(right, abs=0.003)


def test_a_forward_dft_to_angles_and_only_the_first_delays():
    made = linear(parts(np.fft.fft(np.fft.ifft(ALL, axis=1)[:, :3], norm="ortho")))
    taps = np.fft.ifft(made[:, 0] + 1j * made[:, 1], norm="ortho")
    right = sgcs(np.fft.fft(taps, 8, axis=1))
    options = "layout=complex-delay-angle,gains=true,latent_bits=32"
    assert score(f"{options},delays=3,angle_dft=forward").sgcs == pytest.approx(right, abs=1e-5)
    assert advised(options, "in the shape").sgcs == pytest.approx(right, abs=0.003)
    assert advised(f"{options},delays=3", "angle_dft").sgcs == pytest.approx(right, abs=0.003)


@pytest.mark.parametrize(("port", "phase"), [(0, "first-port"), (-1, "last-port")])
def test_a_model_that_was_trained_with_a_fixed_phase(port, phase):
    turned = unit(ALL) * np.exp(-1j * np.angle(ALL[..., port, None]))
    right = sgcs(linear(parts(turned, 3), 12, signs=True) @ [1, 1j])
    signs = "latent_bits=1,latent_min=-2,latent_max=2"
    assert score(f"{signs},phase={phase}").sgcs == pytest.approx(right, abs=1e-5)
    assert advised(signs, "depends on the phase").sgcs >= right - 1e-5
    assert advised(f"phase={phase}", "bits of 0 and 1").bits == 12


def test_a_model_that_no_option_mends_is_warned_of_without_advice():
    linear(parts(gaussian(3, 424, 8, 8), 3), 2)
    with pytest.warns(InputWarning, match="a random direction has 0.125. No other"):
        fddsim.evaluate(H, "onnx:model=m,latent_bits=32", array=ARRAY)


def test_a_run_tries_the_model_on_its_own_channels():
    linear(images(ALL), gain=100)
    np.save("h.npy", H)
    keys = {"array.columns": 4, "array.rows": 1, "carrier.subbands": 8, "slots": 2}
    keys |= {"channel.model": "file", "channel.path": "h.npy"}
    keys["feedback.scheme"] = f"onnx:model=m,{IMAGE},latent_bits=8"
    with pytest.warns(InputWarning, match="clipped.*latent_max="):
        fddsim.run(fddsim.load_scenario("default", keys))


@pytest.fixture
def indexed():
    """A model that sends each real value as one of 13 levels, by an int64 index."""
    levels = np.linspace(-0.75, 0.75, 13, dtype="f4")
    nodes = [
        helper.make_node("Unsqueeze", ["x", "last"], ["column"]),
        helper.make_node("Sub", ["column", "levels"], ["gap"]),
        helper.make_node("Abs", ["gap"], ["distance"]),
        helper.make_node("ArgMin", ["distance"], ["/VQ/Index"], axis=-1, keepdims=0),
        helper.make_node("Gather", ["levels", "/VQ/Index"], ["values"]),
        helper.make_node("Shape", ["x"], ["size"]),  # As `x.view(input.size())` is exported.
        helper.make_node("Reshape", ["values", "size"], ["y"]),
    ]
    ends = [[helper.make_tensor_value_info(n, TensorProto.FLOAT, ["n", 8, 8, 2])] for n in "xy"]
    weights = [numpy_helper.from_array(levels, "levels")]
    weights += [numpy_helper.from_array(np.array([-1]), "last")]
    graph = helper.make_graph(nodes, "g", *ends, weights)
    opsets = [helper.make_opsetid("", 17)]
    onnx.save(helper.make_model(graph, ir_version=8, opset_imports=opsets), "vq.onnx")
    return np.round(8 * unit(H).view(float)).clip(-6, 6).view(complex)


def test_indices_are_sent_as_they_are(indexed):
    with pytest.raises(InputError, match="split=/VQ/Index$"):
        score("", "vq.onnx")
    result = score("split=/VQ/Index,latent_bits=4", "vq.onnx")
    assert (result.bits, result.sgcs) == (4 * 128, pytest.approx(sgcs(indexed)))
    assert advised("split=/VQ/Index,latent_bits=3", "do not fit", "vq.onnx").bits == 4 * 128


def test_any_payload_of_indices_or_floats_decodes(indexed):
    linear(parts(ALL, 3))
    for options in "vq.onnx,split=/VQ/Index,latent_bits=4", "m,latent_bits=32":
        fddsim.check_scheme(f"onnx:model={options}", array=ARRAY, subbands=8, payloads=20)


def test_one_graph_is_cut_at_a_named_tensor():
    right = sgcs(from_images(linear(images(ALL), whole=True)))
    for model in "m", "m/net.onnx":
        result = score(f"split=step2,{IMAGE},latent_bits=32", model)
        assert (result.bits, result.sgcs) == (24 * 32, pytest.approx(right, abs=1e-5))
    with pytest.raises(InputError, match="24 values for each user.*split=step2$"):
        score("split=latent")


def test_a_cut_that_the_input_bypasses_is_refused():
    save_model(Path("m/net.onnx"), ["n", 8, 8, 2], [("Relu",), ("Add", "x")])
    with pytest.raises(InputError, match="does not follow from the tensor step0 alone"):
        score("split=step0,latent_bits=32")


def move_weights_out(path, location):
    onnx.save(onnx.load(path), path, save_as_external_data=True, location=location)


@pytest.mark.parametrize("whole", [False, True])
def test_weights_beside_the_model_are_read_and_checksummed(whole):
    right = sgcs(from_images(linear(images(ALL), whole=whole)))
    graph = Path("m/net.onnx" if whole else "m/decoder.onnx")
    move_weights_out(graph, "w.data")
    model, options = (
        graph if whole else Path("m"),
        "split=step2," * whole + f"{IMAGE},latent_bits=32",
    )
    assert score(options, model).sgcs == pytest.approx(right, abs=1e-5)
    fddsim.encode(H, f"onnx:model={model},{options}", array=ARRAY).save("r.jsonl")
    assert sgcs(fddsim.decode("r.jsonl")) == pytest.approx(right, abs=1e-5)

    sent = InputFile.read(model, is_model=True)
    for name, source in sent.copies.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(source.read_bytes())
    assert score(options, sent.digest).sgcs == pytest.approx(right, abs=1e-5)

    Path("m/w.data").write_bytes(b"\0" + Path("m/w.data").read_bytes()[1:-4] + bytes(4))
    assert InputFile.read(model, is_model=True).digest != sent.digest
    with pytest.raises(InputError, match="'w.data'.*checksum"):
        fddsim.decode("r.jsonl")
    Path("m/w.data").write_bytes(b"cut")
    with pytest.raises(InputError, match="too short"):
        score(options, model)


@pytest.mark.parametrize("location", ["../w.data", "ABSOLUTE", "link.data"])
def test_weights_outside_the_model_s_folder_are_refused(location):
    linear(images(ALL))
    move_weights_out("m/decoder.onnx", "w.data")
    outside = Path("m/w.data").rename("w.data").absolute()
    Path("m/link.data").symlink_to(outside)
    model = onnx.load("m/decoder.onnx", load_external_data=False)
    for tensor in model.graph.initializer:
        for entry in tensor.external_data[:1]:
            entry.value = location.replace("ABSOLUTE", str(outside))
    Path("m/decoder.onnx").write_bytes(model.SerializeToString())
    with pytest.raises(InputError, match="outside its folder"):
        score(f"{IMAGE},latent_bits=32")


def test_a_sound_model_of_low_accuracy_gets_no_warning():
    sign_model(Path("m"), [8, 8, 2])
    assert 0.5 < score("").sgcs < 0.9
