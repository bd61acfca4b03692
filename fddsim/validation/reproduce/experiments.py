"""The runs behind the paper's six figures. Each keeps its figures user by user."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import get_args

import numpy as np

from fddsim.base.progress import Progress
from fddsim.messages.fields import bits_for
from fddsim.offline.rates import GroupRates
from fddsim.offline.training.grassmann import lloyd
from fddsim.offline.training.train import ENOUGH_PER_CODEWORD
from fddsim.offline.training.wideband import (
    as_samples,
    eigenvectors,
    measured,
    projection_distortion,
    vector_distortion,
)
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Real
from fddsim.schemes.modular.codebook.structure import Structure, StructureName, split_oversampling
from fddsim.schemes.scheme import parse_scheme
from fddsim.validation.reproduce.measure import Distortions, distortions, rates, subband_bits
from fddsim.validation.reproduce.plan import K, Plan, Users

STRUCTURES: tuple[StructureName, ...] = get_args(StructureName)
QUANTISERS = ("ext2", "int5", "pcb")
SNR_DB = tuple(range(0, 45, 5))
OVERALL = (*(f"indpi-{q}" for q in QUANTISERS), "owp-int5", "owp-pcb", "swp-int5", "swp-pcb")
"""The schemes of the paper's overall distortion figure."""
RATE_SCHEMES = {"ind-ext2": (5, 7), "indpi-ext2": (5, 7), "owp-int5": (2, 6), "swp-int5": (2, 6)}
"""Each scheme's m at 24 and at 28 bits a subband."""

_OVERSAMPLING = [1 << n for n in range(2, 10)]
_LARGEST_TABLE = 1 << 21
_MOST_PER_CODEWORD = 64
_VECTORS_PER_TRAINING_USER = K // 2


@dataclass(frozen=True)
class WidebandPoint:
    """One wideband codebook under one structure."""

    setting: str
    report_bits: int
    """The bits of all the beam indices in a report."""
    vector: Real
    projection: dict[str, Real]
    """By principle: "owp" or "swp"."""


@dataclass(frozen=True)
class SchemePoint:
    """One scheme, and its figures."""

    scheme: str
    distortions: Distortions


@dataclass
class Results:
    """Curves by name. Each maps a number of bits to a point, in rising order."""

    wideband: dict[tuple[str, str], dict[int, WidebandPoint]] = field(default_factory=dict)
    """By structure and "TSODFT" or "DD"; then by the bits of one beam."""
    subband: dict[tuple[str, str], dict[int, SchemePoint]] = field(default_factory=dict)
    """By "ideal" or "OWP" and quantiser; then by bits a subband, the best setting of each size."""
    overall: dict[str, dict[int, SchemePoint]] = field(default_factory=dict)
    """By scheme; then by bits a subband."""
    rates: dict[tuple[str, int], GroupRates] = field(default_factory=dict)
    """By scheme and bits a subband, which is 0 for `perfect`."""
    notes: list[str] = field(default_factory=list)
    """What was left out, and why."""


def run_experiments(
    users: Users, panel: Panel, plan: Plan, seed: int, progress: Progress
) -> Results:
    """Measure every point of the six figures."""
    bench = _Bench(users, panel, plan, seed)
    jobs = list(bench.jobs())
    for done, job in enumerate(jobs, 1):
        job()
        progress(done, len(jobs))
    return bench.finish()


class _Bench:
    def __init__(self, users: Users, panel: Panel, plan: Plan, seed: int) -> None:
        self._users = users
        self._panel = panel
        self._plan = plan
        self._seed = seed
        self._results = Results()
        self._wideband_channel = measured(users.wideband)
        self._samples: Complex = np.empty(0, complex)
        self._measured: dict[str, Distortions] = {}
        self._skipped: dict[str, list[int]] = {}

    def jobs(self) -> Iterator[Callable[[], None]]:
        for structure in (Structure(name, self._panel, K) for name in STRUCTURES):
            yield partial(self._gather_samples, structure)
            yield from (partial(self._wideband, structure, factor) for factor in _OVERSAMPLING)
        # The overall figure has more users, so the subband figure can reuse its runs.
        for name in (*OVERALL, "owp-ext2"):
            yield from (partial(self._overall, name, s) for s in _overall_settings(name))
        for wideband, quantiser in product(("ideal", "OWP"), QUANTISERS):
            for setting in _subband_settings(quantiser):
                yield partial(self._subband, wideband, quantiser, setting)
        yield partial(self._rates, "perfect", "perfect", 0)
        for name, choices in RATE_SCHEMES.items():
            for m, bits in zip(choices, (24, 28), strict=True):
                yield partial(self._rates, name, f"{name}:m={m}", bits)

    def finish(self) -> Results:
        results = self._results
        results.subband = {key: dict(sorted(c.items())) for key, c in results.subband.items()}
        for reason, sizes in self._skipped.items():
            span = f"{sizes[0]}" if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
            results.notes.append(reason.format(f"{span} bits a beam"))
        return results

    def _gather_samples(self, structure: Structure) -> None:
        """Training vectors, of which every structure gets as many where the users suffice."""
        most = self._plan.training_users * _VECTORS_PER_TRAINING_USER
        users = self._users.training[: most // (structure.groups * structure.beams)]
        chunks = np.array_split(users, 1 + len(users) // 1000)
        parts = [as_samples(eigenvectors(structure, measured(chunk))) for chunk in chunks]
        self._samples = np.concatenate(parts)

    def _wideband(self, structure: Structure, oversampling: int) -> None:
        codewords = oversampling * len(structure.tsodft(1, 1))
        bits = bits_for(codewords)
        if codewords * structure.dimension > _LARGEST_TABLE:
            self._skip(f"No {structure.name} codebooks of {{}}: too slow on this array.", bits)
            return
        horizontal, vertical = split_oversampling(self._panel, oversampling)
        table = structure.tsodft(horizontal, vertical)
        self._add_codebook(structure, "TSODFT", f"oversampling={horizontal}x{vertical}", table)

        missing = f"No data-driven {structure.name} codebooks of {{}}: "
        if bits > self._plan.most_trained_bits:
            self._skip(missing + "they take too long to train.", bits)
        elif len(self._samples) < ENOUGH_PER_CODEWORD << bits:
            reason = f"{len(self._samples):,} training vectors are under {ENOUGH_PER_CODEWORD}"
            self._skip(f"{missing}{reason} a codeword.", bits)
        else:
            samples = self._samples[: max(_MOST_PER_CODEWORD << bits, len(self._samples) // 2)]
            rng = np.random.default_rng([self._seed, STRUCTURES.index(structure.name), bits])
            words = lloyd(samples, 1 << bits, rng, self._plan.lloyd_steps).words
            self._add_codebook(structure, "DD", f"{len(samples)} training vectors", words)

    def _skip(self, reason: str, bits: int) -> None:
        self._skipped.setdefault(reason, []).append(bits)

    def _add_codebook(self, structure: Structure, kind: str, setting: str, table: Complex) -> None:
        channel, bits = self._wideband_channel, bits_for(len(table))
        self._results.wideband.setdefault((structure.name, kind), {})[bits] = WidebandPoint(
            setting,
            bits * structure.groups * structure.beams,
            vector_distortion(eigenvectors(structure, channel), table),
            {
                "owp": projection_distortion(structure, channel, table, "owp"),
                "swp": projection_distortion(structure, channel, table, "swp"),
            },
        )

    def _overall(self, name: str, setting: str) -> None:
        bits, point = self._point(f"{name}:{setting}", self._plan.overall_users)
        self._results.overall.setdefault(name, {})[bits] = point

    def _subband(self, wideband: str, quantiser: str, setting: str) -> None:
        text = f"owp-{quantiser}:{setting}" + (",wideband=ideal" if wideband == "ideal" else "")
        bits, point = self._point(text, self._plan.subband_users)
        curve = self._results.subband.setdefault((wideband, quantiser), {})
        rivals = (point, curve.get(bits, point))
        curve[bits] = min(rivals, key=lambda rival: float(rival.distortions.subband.mean()))

    def _point(self, text: str, count: int) -> tuple[int, SchemePoint]:
        users = self._users.distortion[:count]
        scheme = parse_scheme(text, self._panel, users.shape[2])
        if text not in self._measured or len(self._measured[text].overall) < len(users):
            self._measured[text] = distortions(scheme, users)
        return subband_bits(scheme), SchemePoint(text, self._measured[text].of_first(count))

    def _rates(self, name: str, text: str, bits: int) -> None:
        users = self._users.rates
        scheme = parse_scheme(text, self._panel, users.shape[2])
        self._results.rates[name, bits] = rates(scheme, users, SNR_DB)


def _scalar(m: int, strong_bits: int) -> str:
    return f"m={m},strong_bits={strong_bits},weak_bits={strong_bits - 1}"


def _overall_settings(name: str) -> list[str]:
    """The paper's settings: 24, 26, 28, 35, 42 and 49 bits a subband, or 24 to 48 for PCB."""
    if name.endswith("pcb"):
        return [f"nl=2,nb={nb}" for nb in range(6, 13)]
    choices = (5, 6, 7) if name.endswith("ext2") else (2, 4, 6)
    return [_scalar(m, 3) for m in choices] + [_scalar(choices[-1], bits) for bits in (4, 5, 6)]


def _subband_settings(quantiser: str) -> list[str]:
    """The paper's settings, which span 10 to 50 bits a subband."""
    if quantiser == "pcb":
        blocks = [(2, nb) for nb in range(3, 13)] + [(4, nb) for nb in range(5, 13)]
        return [f"nl={nl},nb={nb}" for nl, nb in blocks]
    return [_scalar(m, bits) for bits in (3, 4, 5, 6) for m in range(K)]
