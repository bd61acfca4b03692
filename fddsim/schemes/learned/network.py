"""An ONNX model as two functions, an encoder and a decoder, run by onnxruntime."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fddsim.base.errors import InputError, unknown
from fddsim.schemes.learned.model_files import (
    DECODER,
    ENCODER,
    WHOLE,
    Graph,
    ModelFile,
    graph_files,
    library,
)

UPLINK_INPUTS = ("noise", "srs_power", "srs_channel")
_TYPES = {"float": "float32", "double": "float64"}
_QUIET = 4
_CUTS_TRIED = 200


class Network:
    """A graph whose input and first output have the users on their first axis."""

    def __init__(self, model: Any, name: str, offered: Sequence[str] = ()) -> None:
        """Further inputs may follow the first, if their names are among the `offered`."""
        self.name = name
        self._session = _session(model, name)
        inputs = self._session.get_inputs()
        self.further: list[str] = [one.name for one in inputs[1:]]
        if not inputs or not inputs[0].shape or not set(self.further) <= set(offered):
            others = f" Further ones must be named {', '.join(offered)}." if offered else ""
            raise InputError(
                f"expected {name} to have one input, with the users on its first axis, got "
                f"{[(one.name, one.shape) for one in inputs]}. Export it so.{others}"
            )
        self._ranks = [len(one.shape) for one in inputs]
        self.output_names = [one.name for one in self._session.get_outputs()]
        batch, *sizes = (size if isinstance(size, int) else None for size in inputs[0].shape)
        self.batch = batch or 1
        self.shape: list[int | None] = sizes
        """One user's input, with None for a size that is free."""

    def __call__(self, *inputs: NDArray[Any], output: int = 0) -> NDArray[Any]:
        """[user, ...] of `inputs` [user, ...], one by one so that no user affects another."""
        users = zip(*inputs, strict=True)
        outputs = np.array([self.outputs(*one, first_only=not output)[output] for one in users])
        if outputs.shape[1:2] != (self.batch,):
            raise InputError(
                f"expected the users on the first axis of {self.name}'s output, got the shape "
                f"{list(outputs.shape[1:])} for {self.batch}. Export it so."
            )
        return outputs[:, 0]

    def outputs(self, *user: NDArray[Any], first_only: bool = False) -> list[Any]:
        """The graph's outputs for a batch that is filled with copies of one user's inputs."""
        batches = [np.repeat(np.asarray(one)[None], self.batch, 0) for one in user]
        # One number for each user may come as a column.
        columns = zip(batches, self._ranks, strict=True)
        inputs = [one.reshape(-1, *[1] * (n - 1)) if one.ndim == 1 else one for one, n in columns]
        return _run(self._session, inputs, first_only, self.name)


class Model(ABC):
    """The two halves of a model. `input_shape` is one user's, with None for a free size."""

    input_shape: list[int | None]
    encoder_name, decoder_name = ENCODER, DECODER
    checksums: dict[str, str]
    further_inputs: Sequence[str] = ()
    """Those of UPLINK_INPUTS that the decoder takes."""

    def expected_error(self, latent: NDArray[Any], *further: NDArray[Any]) -> NDArray[Any] | None:
        """The decoder's output "error" [user, ...], if it has one."""
        return None

    @abstractmethod
    def encode(self, tensors: NDArray[Any]) -> NDArray[Any]:
        """The latent values [user, value], in the encoder's own number type."""

    @abstractmethod
    def decode(
        self, latent: NDArray[Any], input_shape: list[int], *further: NDArray[Any]
    ) -> NDArray[Any]:
        """The decoder's output [user, ...] for `latent` [user, value] and its `further_inputs`."""


class _Pair(Model):
    """An encoder and a decoder in two files."""

    def __init__(self, encoder: ModelFile, decoder: ModelFile) -> None:
        self._encoder = Network(encoder.load(), ENCODER)
        self._decoder = Network(decoder.load(), DECODER, UPLINK_INPUTS)
        self.further_inputs = self._decoder.further
        self.input_shape = self._encoder.shape
        self.checksums = encoder.checksums(ENCODER) | decoder.checksums(DECODER)

    def encode(self, tensors: NDArray[Any]) -> NDArray[Any]:
        return self._encoder(tensors).reshape(len(tensors), -1)

    def decode(
        self, latent: NDArray[Any], input_shape: list[int], *further: NDArray[Any]
    ) -> NDArray[Any]:
        return self._decoder(self._shaped(latent), *further)

    def expected_error(self, latent: NDArray[Any], *further: NDArray[Any]) -> NDArray[Any] | None:
        names = self._decoder.output_names
        if "error" not in names[1:]:
            return None
        return self._decoder(self._shaped(latent), *further, output=names.index("error"))

    def _shaped(self, latent: NDArray[Any]) -> NDArray[Any]:
        declared, values = self._decoder.shape, latent.shape[1]
        fixed = math.prod(filter(None, declared))
        if declared.count(None) > 1 or (values % fixed if None in declared else values != fixed):
            raise InputError(
                f"{DECODER} takes {[size or 'any' for size in declared]} values for each user, "
                f"and a report holds {values}. Use an encoder, a decoder and options that belong "
                "together."
            )
        return latent.reshape(-1, *(size or values // fixed for size in declared))


class _CutGraph(Model):
    """One graph, cut at the tensor `split`."""

    def __init__(self, file: ModelFile, split: str) -> None:
        model = file.load()
        graph = Graph(model)
        if split not in graph.activations:
            raise InputError(
                str(unknown(f"tensor of {file.name}", split, graph.activations)).split(" Known")[0]
                + _where_to_cut(model, file.name)
            )
        if graph.output_after(split) is None:
            raise InputError(
                f"the output of {file.name} does not follow from the tensor {split} alone."
                + _where_to_cut(model, file.name)
            )
        self.encoder_name = f"{file.name} up to {split}"
        self.decoder_name = f"{file.name} after {split}"
        self._encoder = Network(graph.up_to([split]), self.encoder_name)
        self._graph, self._split = graph, split
        self._decoders: dict[tuple[int, ...], tuple[Any, tuple[int, ...]]] = {}
        self.input_shape, self.checksums = self._encoder.shape, file.checksums(WHOLE)

    def encode(self, tensors: NDArray[Any]) -> NDArray[Any]:
        # Inside a graph, the users may share their axis with others. They come first in it.
        outputs = (self._encoder.outputs(user)[0] for user in tensors)
        return np.array([output.reshape(self._encoder.batch, -1)[0] for output in outputs])

    def decode(
        self, latent: NDArray[Any], input_shape: list[int], *further: NDArray[Any]
    ) -> NDArray[Any]:
        batch = self._encoder.batch
        session, shape = self._decoder(tuple(input_shape))
        if latent.shape[1] * batch != math.prod(shape):
            raise InputError(f"{self.decoder_name} takes all of that tensor. Leave out bits=.")
        zeros = np.zeros((batch, *input_shape))
        batches = (np.tile(user, batch).reshape(shape) for user in latent)
        return np.array([_run(session, [z, zeros], True, self.decoder_name)[0][0] for z in batches])

    def _decoder(self, input_shape: tuple[int, ...]) -> tuple[Any, tuple[int, ...]]:
        """The decoder's session and the shape of its input, which one run of the encoder shows."""
        if input_shape not in self._decoders:
            example = self._encoder.outputs(np.ones(input_shape))[0]
            kind = library("onnx").helper.np_dtype_to_tensor_dtype(example.dtype)
            session = _session(self._graph.after(self._split, kind), self.decoder_name)
            self._decoders[input_shape] = session, example.shape
        return self._decoders[input_shape]


def open_model(path: Path, split: str | None) -> Model:
    """The model in a folder of two files, or in one file that is cut at the tensor `split`."""
    library("onnxruntime")
    files = graph_files(path)
    if WHOLE not in files and split is not None:
        raise InputError(
            f"{path} holds {ENCODER} and {DECODER}, which need no cutting. Leave out split=, or "
            "give model= the one file to cut."
        )
    return _opened(tuple(map(ModelFile.read, files.values())), split)


@lru_cache(4)
def _opened(files: tuple[ModelFile, ...], split: str | None) -> Model:
    if len(files) == 2:
        return _Pair(*files)
    if split is None:
        raise InputError(
            f"{files[0].name} is one graph, which must be cut into an encoder and a decoder."
            + _where_to_cut(files[0].load(), files[0].name)
        )
    return _CutGraph(files[0], split)


def _where_to_cut(model: Any, name: str) -> str:
    """A sentence that names the narrowest tensor through which all of the input passes."""
    graph, values = Graph(model), {}
    with suppress(InputError):
        network = Network(graph.up_to(graph.activations), name)
        example = np.random.default_rng(0).random([size or 32 for size in network.shape])
        values = dict(zip(graph.activations, network.outputs(example), strict=True))
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    narrowest = sorted(arrays, key=lambda name: arrays[name].size)[:_CUTS_TRIED]
    cuts = [name for name in narrowest if graph.output_after(name)]
    if not cuts:
        return " Name the tensor that the UE sends with split=TENSOR."
    cuts = [name for name in cuts if arrays[name].size == arrays[cuts[0]].size]
    # If the graph quantises, the cut belongs after that, where the values are whole numbers.
    whole = [name for name in cuts if not (arrays[name].astype(float) % 1).any()]
    best = (whole or cuts[::-1])[0]
    others = ", ".join([name for name in cuts if name != best][:4])
    return (
        f" Its narrowest tensor has {arrays[best].size // network.batch:,} values for each user"
        f"{f', as {others} have too' * bool(others)}. Cut it there with split={best}"
    )


def _session(model: Any, name: str) -> Any:
    onnxruntime = library("onnxruntime")
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = settings.inter_op_num_threads = 1
    settings.log_severity_level = _QUIET
    try:
        content = model.SerializeToString()
        return onnxruntime.InferenceSession(content, settings, ["CPUExecutionProvider"])
    except Exception as error:
        raise InputError(
            f"onnxruntime cannot load {name}: {_short(error)}. Export it with standard operators, "
            "or upgrade onnxruntime."
        ) from None


def _run(session: Any, inputs: list[NDArray[Any]], first_only: bool, name: str) -> list[Any]:
    """The session's outputs. `inputs` are converted to its types, and spare ones are left out."""
    try:
        feed = {}
        for declared, values in zip(session.get_inputs(), inputs, strict=False):
            kind = declared.type.removeprefix("tensor(").removesuffix(")")
            with np.errstate(all="ignore"):
                feed[declared.name] = values.astype(_TYPES.get(kind, kind))
        wanted = [session.get_outputs()[0].name] if first_only else None
        outputs: list[Any] = session.run(wanted, feed)
    except Exception as error:  # onnxruntime's errors share no base class.
        raise InputError(
            f"{name} failed on an input of shape {list(inputs[0].shape[1:])} for each user: "
            f"{_short(error)}. Check the array, the subbands and the option layout."
        ) from None
    return outputs


def _short(error: Exception) -> str:
    return " ".join(str(error).split())[:200].rstrip(".")
