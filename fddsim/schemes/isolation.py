"""A decoder in another process, where nothing that an encoder leaves behind can reach it."""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fddsim.base.errors import InputWarning
from fddsim.phy.vectors import Complex
from fddsim.schemes.definition import SCHEMES
from fddsim.schemes.scheme import Payloads, Scheme

_PATIENCE_SECONDS = 300


def _read_bits(payloads: list[Payloads], scheme: Scheme) -> Complex:
    return scheme.decode(payloads)


@contextmanager
def decode_apart(
    fresh: Callable[[], Scheme], read: Callable[[Any, Scheme], Complex] = _read_bits
) -> Iterator[Callable[[Any], Complex | None]]:
    """Yield a function that does `read` in a new process. It gives None if the decoder raises.

    That process gets the scheme's code as it was on entry. If it cannot run, which is no fault of
    the scheme, a fresh decoder in this process stands in, with a warning. One always stands in
    for a built-in scheme, whose golden payloads are decoded without an encoder.
    """
    from fddsim.base.pickling import pickle_whole

    name = fresh().name
    if SCHEMES.is_built_in(name):
        yield lambda payloads: read(payloads, fresh())
        return
    try:
        code, obstacle = pickle_whole((name, SCHEMES.get(name), fresh, read)), ""
    except Exception as error:
        code, obstacle = b"", f"its code cannot be sent there ({error})"

    def decode(payloads: Any) -> Complex | None:
        try:
            if obstacle:
                raise ChildProcessError(obstacle)
            return _decode_in_child(code, payloads)
        except OSError as error:
            message = (
                f"'{name}' could not be decoded in another process: {error}. State that its "
                "encoder and decoder share may go unnoticed."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
            return read(payloads, fresh())

    yield decode


def _decode_in_child(code: bytes, payloads: Any) -> Complex | None:
    search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    with tempfile.TemporaryDirectory(prefix="fddsim-") as scratch:
        question, answer = Path(scratch, "question"), Path(scratch, "answer")
        question.write_bytes(pickle.dumps((code, payloads)))
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-m", __name__, question, answer],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                env=os.environ | {"PYTHONPATH": search_path},
                timeout=_PATIENCE_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise ChildProcessError(f"that process took over {_PATIENCE_SECONDS} s") from None
        if child.returncode or not answer.exists():
            last = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise ChildProcessError(
                f"that process ended with code {child.returncode} {last}".strip()
            )
        estimate: Complex | None = pickle.loads(answer.read_bytes())
        return estimate


def _serve(question: str, answer: str) -> None:
    code, payloads = pickle.loads(Path(question).read_bytes())
    name, definition, fresh, read = pickle.loads(code)
    with SCHEMES.lending(name, definition):
        scheme = fresh()
        try:
            estimate = read(payloads, scheme)
        except Exception:
            estimate = None
    Path(answer).write_bytes(pickle.dumps(estimate))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
