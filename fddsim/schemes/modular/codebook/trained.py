"""The file that holds a data-driven wideband codebook."""

import base64
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.base.outputs import atomic_file
from fddsim.base.text_files import check_file, check_format, read_lines
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, unit

FORMAT = "fddsim-codebook"
VERSION = 1


@dataclass(frozen=True)
class TrainedCodebook:
    """Unit-norm `vectors` [2^bits, dimension] for `panel`, kept in single precision.

    `training` records how they were made. `users` holds the fingerprints of training users, so
    that an evaluation can tell when it meets them again.
    """

    vectors: Complex
    panel: Panel
    training: dict[str, Any]
    users: frozenset[str]

    @property
    def checksum(self) -> str:
        """The SHA-256 of the vectors as stored, after their count as 8 little-endian bytes."""
        return hashlib.sha256(len(self.vectors).to_bytes(8, "little") + self._stored).hexdigest()

    @property
    def table(self) -> Complex:
        """The codewords that both ends use: the stored ones, normalised in double precision."""
        return unit(self.vectors.astype(np.complex64).astype(np.complex128))

    @property
    def _stored(self) -> bytes:
        return self.vectors.astype("<c8").tobytes()

    def save(self, path: Path) -> None:
        """Write the codebook as JSON, atomically."""
        document = {
            "format": FORMAT,
            "version": VERSION,
            "array": str(self.panel),
            "codewords": len(self.vectors),
            "checksum": self.checksum,
            "training": self.training,
            "users": " ".join(sorted(self.users)),
            "vectors": base64.b64encode(self._stored).decode(),
        }
        with atomic_file(path) as draft:
            draft.write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> "TrainedCodebook":
        """Read a codebook, and refuse one whose vectors do not match their checksum."""
        check_file(path)
        check_limit("bytes in memory", 16 * path.stat().st_size, f"Is {path} the right file?")
        cure = "Make one with `fddsim train`."
        try:
            document = json.loads("".join(read_lines(path)))
        except (ValueError, RecursionError):
            raise InputError(f"{path} is not a trained codebook, or is cut. {cure}") from None
        check_format(document, FORMAT, VERSION, path, cure)
        try:
            vectors = np.frombuffer(base64.b64decode(document["vectors"]), "<c8")
            codebook = cls(
                vectors.reshape(document["codewords"], -1),
                Panel.parse(document["array"]),
                dict(document["training"]),
                frozenset(document["users"].split()),
            )
            intact = codebook.checksum == document["checksum"] and np.isfinite(vectors).all()
        except (KeyError, TypeError, ValueError, AttributeError):
            intact = False
        if not intact:
            raise InputError(
                f"the codebook {path} is damaged: its content does not match its checksum. "
                "Copy it again, or train a new one."
            )
        return codebook


def fingerprints(channel: Complex) -> list[str]:
    """A short hash of each user of `channel` [user, ...], blind to the file's precision."""
    return [hashlib.sha256(user.astype("<c8").tobytes()).hexdigest()[:12] for user in channel]
