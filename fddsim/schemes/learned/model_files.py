"""The files of an ONNX model, and cutting one graph into an encoder and a decoder.

Nothing outside the model's folder is ever opened. fddsim reads the weights that lie beside a model
itself, and gives onnxruntime a model that refers to no file.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit

ENCODER, DECODER, WHOLE = "encoder.onnx", "decoder.onnx", "model.onnx"
_FILE_OPERATORS = ("EPContext", "Snpe")  # onnxruntime's own, which load compiled code by name.
_SHAPE_OPERATORS = ("Shape", "Size")


def library(name: str) -> Any:
    """The module onnx or onnxruntime."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            "it needs onnxruntime and onnx, which make up fddsim's extra [onnx]. "
            "Run: pip install onnxruntime onnx"
        ) from None


def graph_files(model: Path) -> dict[str, Path]:
    """The graphs at `model` by their role: ENCODER and DECODER, or else WHOLE."""
    if model.is_file() and model.name not in (ENCODER, DECODER):
        return {WHOLE: model}
    found = sorted(model.glob("*.onnx")) if model.is_dir() else []
    if len(found) == 1 and found[0].name not in (ENCODER, DECODER):
        return {WHOLE: found[0]}
    if model.is_file():
        raise InputError(f"{model} is half of a model. Give model= its folder.")
    for name in ENCODER, DECODER:
        if not (model / name).is_file():
            raise InputError(
                f"there is no file {model / name if model.is_dir() else model}. Give model= a "
                f"folder with {ENCODER} and {DECODER}, or one .onnx file that holds both."
            )
    return {name: model / name for name in (ENCODER, DECODER)}


def model_members(model: Path) -> dict[str, Path]:
    """Every file that `model` is read from, by its name in a folder that could stand in for it."""
    members = {}
    for role, path in graph_files(model).items():
        members[role] = path
        members |= {name: _beside(path, name) for name in _weight_files(_bytes(path), path.name)}
    return members


@dataclass(frozen=True)
class ModelFile:
    """The content of an ONNX file, and of the files of weights that it names."""

    name: str
    content: bytes
    weights: tuple[tuple[str, bytes], ...]

    @classmethod
    def read(cls, path: Path) -> "ModelFile":
        content = _bytes(path)
        names = _weight_files(content, path.name)
        return cls(path.name, content, tuple((n, _bytes(_beside(path, n))) for n in names))

    def checksums(self, role: str) -> dict[str, str]:
        """The SHA-256 of each file, with the graph's under its `role`."""
        files = ((role, self.content), *self.weights)
        return {name: hashlib.sha256(content).hexdigest() for name, content in files}

    def load(self) -> Any:
        """The ModelProto, with all its weights inside."""
        model, weights = _parse(self.content, self.name), dict(self.weights)
        for tensor, place in list(_external_tensors(model)):
            content, start, length = weights[place["location"]], place["offset"], place["length"]
            stop = len(content) if length is None else start + length
            if not 0 <= start <= stop <= len(content):
                raise InputError(
                    f"{place['location']} is too short for the weights of {self.name}. "
                    "Copy or export both again."
                )
            tensor.raw_data = content[start:stop]
            tensor.ClearField("external_data")
            tensor.ClearField("data_location")
        return model


def _bytes(path: Path) -> bytes:
    check_limit("bytes in memory", 2 * path.stat().st_size, f"Is {path} the right file?")
    return path.read_bytes()


def _parse(content: bytes, name: str) -> Any:
    onnx = library("onnx")
    try:
        return onnx.load_model_from_string(content)
    except Exception:
        raise InputError(
            f"{name} is not an ONNX model, or is cut short. Export it again."
        ) from None


@lru_cache(8)
def _weight_files(content: bytes, name: str) -> tuple[str, ...]:
    model = _parse(content, name)
    if any(getattr(part, "op_type", None) in _FILE_OPERATORS for part in _parts(model)):
        raise InputError(
            f"{name} loads compiled code from an external file, which fddsim never runs. "
            "Export it with standard operators."
        )
    return tuple(sorted({place["location"] for _, place in _external_tensors(model)}))


def _external_tensors(model: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each tensor that lies in another file, with its location, offset and length."""
    tensor_type = library("onnx").TensorProto
    for part in _parts(model):
        if isinstance(part, tensor_type) and (part.data_location or part.external_data):
            entries = {entry.key: entry.value for entry in part.external_data}
            try:
                length = int(entries["length"]) if "length" in entries else None
                place = {"offset": int(entries.get("offset", 0)), "length": length}
            except ValueError:
                raise InputError(f"the tensor {part.name} is damaged. Export it again.") from None
            yield part, place | {"location": entries.get("location", "")}


def _beside(graph: Path, name: str) -> Path:
    """The file of weights `name`, which must lie in the folder of `graph`, behind any link too."""
    path, parts = graph.parent / name, Path(name).parts
    is_relative = not Path(name).is_absolute() and ".." not in parts
    if is_relative and not path.is_file():
        raise InputError(
            f"{graph.name} keeps its weights in the external file {name}, which is not beside it. "
            "Copy that file too."
        )
    if not is_relative or not path.resolve().is_relative_to(graph.parent.resolve()):
        raise InputError(
            f"{graph.name} refers to the external file {name}, which lies outside its folder. "
            "fddsim reads weights only from there: export or copy them into it."
        )
    return path


def _parts(message: Any) -> Iterator[Any]:
    """A protocol buffer and every message inside it: subgraphs, functions and attributes too."""
    yield message
    for field, value in message.ListFields():
        if field.message_type is not None:
            for inner in [value] if hasattr(value, "ListFields") else value:
                yield from _parts(inner)


class Graph:
    """One graph from a channel to its reconstruction, and the places where it can be cut."""

    def __init__(self, model: Any) -> None:
        self._model, graph = model, model.graph
        weights = {tensor.name for tensor in graph.initializer}
        self._inputs = [one for one in graph.input if one.name not in weights]
        self._nodes = list(graph.node)
        self._makers = {name: n for n, node in enumerate(self._nodes) for name in node.output}
        # The branches and loops inside a node may read any tensor of the outer graph.
        self._reads = [
            {name for part in _parts(node) if hasattr(part, "op_type") for name in part.input}
            for node in self._nodes
        ]

    @cached_property
    def activations(self) -> list[str]:
        """The inner tensors whose values depend on the input, in the order they are computed."""
        return [name for name in self._depending_on_input() if name in self._makers]

    def output_after(self, cut: str) -> str | None:
        """The graph's first output that depends on the input through `cut` and no other way."""
        bypassing, depending = self._depending_on_input(cut), set(self.activations)
        outputs = (one.name for one in self._model.graph.output)
        return next(
            (n for n in outputs if n in depending and n not in bypassing and n != cut), None
        )

    def up_to(self, outputs: list[str]) -> Any:
        """The model that computes `outputs` from the input."""
        return self._extract(outputs, None)

    def after(self, cut: str, element_type: int) -> Any:
        """The model from the tensor `cut` on, which is its first input.

        An exported graph often asks its input for the size of the batch. Then that input remains,
        as a second one whose values do not matter.
        """
        start = library("onnx").helper.make_tensor_value_info(cut, element_type, None)
        return self._extract([self.output_after(cut) or ""], start)

    def _depending_on_input(self, cut: str | None = None) -> dict[str, None]:
        found = dict.fromkeys(one.name for one in self._inputs)
        for node, reads in zip(self._nodes, self._reads, strict=True):
            if node.op_type not in _SHAPE_OPERATORS and any(name in found for name in reads):
                found |= dict.fromkeys(name for name in node.output if name and name != cut)
        return found

    def _extract(self, outputs: list[str], start: Any) -> Any:
        onnx = library("onnx")
        needed, waiting, kept = set(), list(outputs), set()
        while waiting:
            if (name := waiting.pop()) in needed:
                continue
            needed.add(name)
            if name in self._makers and (start is None or name != start.name):
                kept.add(self._makers[name])
                waiting += self._reads[self._makers[name]]
        model = onnx.ModelProto()
        model.CopyFrom(self._model)
        for field in "node", "input", "output", "value_info", "initializer":
            model.graph.ClearField(field)
        graph = model.graph
        graph.node.extend(self._nodes[number] for number in sorted(kept))
        for node in graph.node if start is not None else ():
            # A node with several outputs may still be needed for the shape of another.
            node.output[:] = [f"{n}_unused" if n == start.name else n for n in node.output]
        graph.input.extend([start] if start is not None else [])
        graph.input.extend(one for one in self._inputs if one.name in needed)
        graph.output.extend(onnx.ValueInfoProto(name=name) for name in outputs)
        graph.initializer.extend(one for one in self._model.graph.initializer if one.name in needed)
        return model
