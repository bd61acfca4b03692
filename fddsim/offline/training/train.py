"""Training a data-driven wideband codebook on some users, and checking it on the others."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast, get_args

import numpy as np

from fddsim.base.errors import InputError, InputWarning, unknown
from fddsim.base.limits import check_limit
from fddsim.base.progress import Progress, silent
from fddsim.channel.files import ChannelSet
from fddsim.offline.training.grassmann import MOST_STEPS, lloyd, random_codebook
from fddsim.offline.training.wideband import (
    as_samples,
    eigenvectors,
    measured,
    projection_distortion,
    vector_distortion,
)
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int
from fddsim.schemes.modular.codebook.structure import Structure, StructureName, split_oversampling
from fddsim.schemes.modular.codebook.trained import TrainedCodebook, fingerprints

MOST_BITS = 16
ENOUGH_PER_CODEWORD = 10
"""With fewer training vectors for each codeword, a codebook mostly memorises them."""
_HELD_OUT_SHARE = 0.2
_MOST_HELD_OUT = 2000
_MOST_FINGERPRINTS = 2000
_PLENTY = 200_000
_PLENTY_PER_CODEWORD = 50


@dataclass(frozen=True)
class Score:
    """One codebook on the held-out users."""

    codebook: str
    codewords: int
    distortion: float
    """The mean squared chordal distance from the eigenvectors to their nearest codewords."""
    projection_distortion: float
    """The power outside the basis that SWP picks."""


@dataclass(frozen=True)
class Training:
    """A trained codebook, and how it does beside others on users that it has not seen."""

    codebook: TrainedCodebook
    held_out: list[Score]

    def summary(self) -> dict[str, Any]:
        """Everything but the vectors, for JSON."""
        return {
            "array": str(self.codebook.panel),
            "checksum": self.codebook.checksum,
            **self.codebook.training,
            "held_out": [vars(score) for score in self.held_out],
        }


def check_request(bits: int, structure: str, k: int, seed: int, panel: Panel) -> Structure:
    """The structure to train for. Refuses what no channels could make right."""
    if not 1 <= bits <= MOST_BITS:
        raise InputError(
            f"expected --bits from 1 to {MOST_BITS}, got {bits}. It is the size of one beam's "
            "index: 8 matches the default TSODFT codebook."
        )
    if k < 1:
        raise InputError(f"expected --k of 1 or more, got {k}. The default is 8.")
    if seed < 0:
        raise InputError(f"expected --seed of 0 or more, got {seed}. Use another.")
    if structure.lower() not in get_args(StructureName):
        raise unknown("structure", structure, get_args(StructureName))
    return Structure(cast(StructureName, structure.lower()), panel, k)


def train(
    channels: ChannelSet,
    bits: int,
    *,
    structure: str = "b00b",
    k: int = 8,
    seed: int = 1,
    progress: Progress = silent,
) -> Training:
    """Run Lloyd's algorithm on the wideband eigenvectors of the first time step of `channels`."""
    model = check_request(bits, structure, k, seed, channels.panel)
    size, each = 1 << bits, model.groups * model.beams
    splitting, starting, drawing = np.random.default_rng(seed).spawn(3)
    most = math.ceil(max(_PLENTY, _PLENTY_PER_CODEWORD * size) / each)
    training, held_out, marks = _split(channels, most, splitting)
    _check_enough(len(training) * each, len(training), bits)
    check_limit("bytes in memory", 80 * len(training) * each * model.dimension, "Lower --bits.")
    rivals = _tsodft(model, size) | {"random": random_codebook(size, model.dimension, drawing)}

    parts = []
    for channel in _read(channels, training):
        parts.append(as_samples(eigenvectors(model, channel)))
        progress(0, MOST_STEPS)
    samples = np.concatenate(parts)
    _check_enough(len(samples), len(training), bits)
    if len(samples) < ENOUGH_PER_CODEWORD * size:
        _warn(
            f"{len(samples):,} training vectors are few for {size:,} codewords, so the codebook "
            f"will mostly memorise them. {_cure(len(samples), len(training), bits)}"
        )
    run = lloyd(samples, size, starting, progress=progress)
    if run.unused:
        _warn(
            f"{run.unused:,} of {size:,} codewords are nearest to no training vector, as the "
            "channels hold too few different directions. Lower --bits, or use more varied users."
        )
    record = {
        "bits": bits,
        "structure": model.name,
        "k": k,
        "seed": seed,
        "training_users": len(training),
        "held_out_users": len(held_out),
        "training_vectors": len(samples),
        "refilled_cells": run.refilled,
        "training_distortion": run.history,
    }
    codebook = TrainedCodebook(run.words, channels.panel, record, frozenset(marks))
    tables = {"trained": codebook.table} | rivals
    return Training(codebook, _score(model, tables, _read(channels, held_out)))


def _split(channels: ChannelSet, most: int, rng: np.random.Generator) -> tuple[Int, Int, list[str]]:
    """Up to `most` training users, the held-out users, and the first training users' fingerprints.

    A user who appears twice counts once, and so cannot land on both sides.
    """
    first_seen: dict[str, int] = {}
    start = zero = 0
    for chunk in channels.chunks(slice(1)):
        zero += int(np.count_nonzero(~chunk.any(axis=(1, 2, 3, 4))))
        for user, mark in enumerate(fingerprints(chunk[:, 0])):
            if chunk[user].any():
                first_seen.setdefault(mark, start + user)
        start += len(chunk)
    if len(first_seen) < 2:
        raise InputError(
            "expected 2 or more different users whose channels are not zero, one to train on and "
            f"one to hold out, got {len(first_seen)}. Use more users."
        )
    if zero:
        _warn(f"left out {zero:,} of {channels.users:,} users, whose channels are zero.")
    users, marks = np.array(list(first_seen.values())), list(first_seen)
    order = rng.permutation(len(users))
    count = min(math.ceil(_HELD_OUT_SHARE * len(users)), _MOST_HELD_OUT)
    training = np.sort(order[count : count + most])
    return users[training], users[order[:count]], [marks[i] for i in training[:_MOST_FINGERPRINTS]]


def _read(channels: ChannelSet, users: Int) -> Iterator[Complex]:
    wanted = np.zeros(channels.users, bool)
    wanted[users] = True
    start = 0
    for chunk in channels.chunks(slice(1)):
        chosen = chunk[wanted[start : start + len(chunk)], 0]
        start += len(chunk)
        if len(chosen):
            yield measured(chosen)


def _tsodft(structure: Structure, size: int) -> dict[str, Complex]:
    """The largest TSODFT codebook of up to `size` codewords, if there is one."""
    product = size // len(structure.tsodft(1, 1))
    if not product:
        return {}
    return {"tsodft": structure.tsodft(*split_oversampling(structure.panel, product))}


def _score(
    structure: Structure, tables: dict[str, Complex], chunks: Iterator[Complex]
) -> list[Score]:
    figures: dict[str, list[Complex]] = {name: [] for name in tables}
    for channel in chunks:
        vectors = eigenvectors(structure, channel)
        for name, table in tables.items():
            outside = projection_distortion(structure, channel, table, "swp")
            figures[name].append(np.stack([vector_distortion(vectors, table), outside], axis=1))
    return [
        Score(name, len(table), *np.concatenate(figures[name]).mean(axis=0).tolist())
        for name, table in tables.items()
    ]


def _check_enough(vectors: int, users: int, bits: int) -> None:
    if vectors < 1 << bits:
        raise InputError(
            f"too little training data: expected a vector for each of {1 << bits:,} codewords, got "
            f"{vectors:,} from the {users:,} users not held out. {_cure(vectors, users, bits)}"
        )


def _cure(vectors: int, users: int, bits: int) -> str:
    training = math.ceil((ENOUGH_PER_CODEWORD << bits) * users / max(vectors, 1))
    needed = min(math.ceil(training / (1 - _HELD_OUT_SHARE)), training + _MOST_HELD_OUT)
    fitting = (vectors // ENOUGH_PER_CODEWORD).bit_length() - 1
    fewer = f", or --bits {fitting}" if fitting > 0 else ""
    return f"Use {needed:,} users (from a scenario: --set channel.users={needed}){fewer}."


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
