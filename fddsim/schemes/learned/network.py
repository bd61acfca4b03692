"""One ONNX file as a function, run by onnxruntime. Nothing outside the file is ever opened."""

import hashlib
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit

MODEL_FILES = ("encoder.onnx", "decoder.onnx")
_TYPES = {"float": "float32", "double": "float64"}
_FILE_OPERATORS = ("EPContext", "Snpe")  # onnxruntime's own, which load compiled code by name.
_QUIET = 4


class Network:
    """A model with one input, whose first axis counts users. Only its first output is used."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        if not path.is_file():
            raise InputError(
                f"there is no file {path}. Give model= a folder with {' and '.join(MODEL_FILES)}."
            )
        check_limit("bytes in memory", 2 * path.stat().st_size, f"Is {path} the right file?")
        content = path.read_bytes()
        self.checksum = hashlib.sha256(content).hexdigest()
        self._session = _session(content, self.name)
        inputs = self._session.get_inputs()
        if len(inputs) != 1 or not inputs[0].shape:
            raise InputError(
                f"expected {self.name} to have one input, with the users on its first axis, got "
                f"{[(one.name, one.shape) for one in inputs]}. Export it so."
            )
        self._input, self._output = inputs[0].name, self._session.get_outputs()[0].name
        kind = inputs[0].type.removeprefix("tensor(").removesuffix(")")
        self._type = _TYPES.get(kind, kind)
        batch, *sizes = (size if isinstance(size, int) else None for size in inputs[0].shape)
        self._batch = batch or 1
        self.shape: list[int | None] = sizes
        """One user's input, with None for a size that is free."""

    def __call__(self, inputs: NDArray[Any]) -> NDArray[Any]:
        """[user, ...] of `inputs` [user, ...], one by one so that no user affects another."""
        try:
            batches = np.repeat(inputs.astype(self._type)[:, None], self._batch, axis=1)
            outputs = [self._session.run([self._output], {self._input: x})[0] for x in batches]
            results = np.array(outputs, np.float64)
        except Exception as error:  # onnxruntime's errors share no base class.
            raise InputError(
                f"{self.name} failed on an input of shape {list(inputs.shape[1:])} for each user: "
                f"{_short(error)}. Check the array, the subbands and the option layout."
            ) from None
        if results.shape[1:2] != (self._batch,):
            raise InputError(
                f"expected the users on the first axis of {self.name}'s output, got the shape "
                f"{list(results.shape[1:])} for {self._batch}. Export it so."
            )
        return results[:, 0]


@lru_cache(8)
def _session(content: bytes, name: str) -> Any:
    try:
        import onnx
        import onnxruntime
    except ImportError:
        raise InputError(
            "it needs onnxruntime and onnx, which make up fddsim's extra [onnx]. "
            "Run: pip install onnxruntime onnx"
        ) from None
    try:
        model = onnx.load_model_from_string(content)
    except Exception:
        raise InputError(
            f"{name} is not an ONNX model, or is cut short. Export it again."
        ) from None
    for part in _parts(model):
        external = isinstance(part, onnx.TensorProto) and (part.data_location or part.external_data)
        if external or (isinstance(part, onnx.NodeProto) and part.op_type in _FILE_OPERATORS):
            raise InputError(
                f"{name} refers to an external file, and fddsim reads only the model itself. "
                "Export it with its weights inside, as external_data=False does in PyTorch."
            )
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = settings.inter_op_num_threads = 1
    settings.log_severity_level = _QUIET
    try:
        return onnxruntime.InferenceSession(content, settings, ["CPUExecutionProvider"])
    except Exception as error:
        raise InputError(
            f"onnxruntime cannot load {name}: {_short(error)}. Export it with standard operators, "
            "or upgrade onnxruntime."
        ) from None


def _parts(message: Any) -> Iterator[Any]:
    """A protocol buffer and every message inside it: subgraphs, functions and attributes too."""
    yield message
    for field, value in message.ListFields():
        if field.message_type is not None:
            for inner in [value] if hasattr(value, "ListFields") else value:
                yield from _parts(inner)


def _short(error: Exception) -> str:
    return " ".join(str(error).split())[:200].rstrip(".")
