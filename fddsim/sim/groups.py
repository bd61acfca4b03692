"""The groups of a run: each one's feedback keys checked, with its scheme and its UEs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fddsim.base.errors import InputError, InputWarning
from fddsim.messages.cqi import CqiFormat
from fddsim.phy.vectors import Int
from fddsim.schemes.report_sizes import least_payloads
from fddsim.schemes.scheme import Scheme, parse_scheme
from fddsim.schemes.uplink import needs_uplink_channel, uplink_codebook
from fddsim.sim.keys.feedback import FeedbackSection
from fddsim.sim.scenario import Scenario
from fddsim.ue.prediction.predictor import PREDICTORS
from fddsim.ue.prediction.timing import CsiRs, middle_slots

_REFRESH_LOSSY, _REFRESH_CLEAN = 20, 400  # In report periods: see `feedback.refresh_period`.


@dataclass(frozen=True)
class Group:
    """One report configuration of a scenario, and the share of the UEs that has it."""

    name: str
    share: float
    keys: FeedbackSection
    written: Scheme
    """The scheme as the scenario writes it."""
    scheme: Scheme
    """At the highest rank that a UE may ask for, with the options that follow from the run."""

    @cached_property
    def cqi(self) -> CqiFormat:
        """The CQI fields of a report."""
        keys, scheme = self.keys, self.scheme
        own = scheme.codebook.cqi_format(keys.subband_cqi)
        if not keys.subband_cqi or keys.cqi_subbands is None or keys.cqi_subbands == own.groups:
            return own
        if keys.cqi_subbands > scheme.subbands:
            raise InputError(
                f"feedback.cqi_subbands is {keys.cqi_subbands}, and the carrier has "
                f"{scheme.subbands} subbands. Lower it."
            )
        return CqiFormat.in_groups(scheme.subbands, keys.cqi_subbands)

    @cached_property
    def csi_rs(self) -> CsiRs:
        """When the UEs measure."""
        keys = self.keys
        try:
            period = keys.csi_rs_period or keys.subband_period
            return CsiRs(period, keys.csi_rs_burst, keys.csi_rs_gap)
        except InputError as error:
            raise InputError(f"feedback.csi_rs_burst: {error}") from None

    @cached_property
    def horizons(self) -> Int:
        """How far after a report's slot lie its intervals, and then the slots of its CQIs."""
        delay, book = self.keys.delay, self.scheme.codebook
        last = delay + self.keys.subband_period - 1
        middles = middle_slots(delay, book.intervals, book.interval_slots, last)
        return np.array([*middles, *(delay + slot for slots in book.cqi_slots for slot in slots)])

    @cached_property
    def rank_limit(self) -> int:
        """The highest rank whose reports, cut to their shortest, fit `feedback.budget_bits`."""
        budget = self.keys.budget_bits
        if budget is None:
            return self.keys.max_rank
        frames = self.scheme.codebook.frames(self.cqi)
        needs = {
            rank: max(frames[kind].size(bits) for kind, bits in sizes.items())
            for rank, sizes in least_payloads(self.scheme).items()
        }
        too_large = [rank for rank, bits in needs.items() if bits > budget]
        if not too_large:
            return self.keys.max_rank
        rank = min(too_large)
        if rank == min(needs):
            raise InputError(
                f"feedback.budget_bits is {budget}, and a report of {self.scheme} takes at least "
                f"{needs[rank]} with its CQI and CRC. Raise it, or use a smaller scheme."
            )
        message = (
            f"feedback.budget_bits is {budget}, and a report of rank {rank} needs {needs[rank]}, "
            f"so UEs are restricted to rank {rank - 1}. Raise it, or lower feedback.max_rank."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return rank - 1

    @property
    def refresh_slots(self) -> int | None:
        """The slots between the fresh starts of a scheme with memory, if there are any."""
        keys = self.keys
        if keys.refresh_period is not None or keys.recovery in ("request", "ack"):
            return keys.refresh_period
        lossy = keys.loss or keys.bit_error_rate or keys.budget_bits
        return keys.subband_period * (_REFRESH_LOSSY if lossy else _REFRESH_CLEAN)


def groups_of(scenario: Scenario) -> list[Group]:
    """The groups that have a share of the UEs. Raises InputError if keys do not fit together."""
    groups = []
    for name, (share, keys) in scenario.feedback_by_group().items():
        with naming_group(name if name in scenario.groups else None):
            written = parse_scheme(keys.scheme, scenario.array.panel, scenario.carrier.subbands)
            groups.append(Group(name, share, keys, written, _for_run(written, keys)))
            _check(groups[-1])
    return groups


@contextmanager
def naming_group(name: str | None) -> Iterator[None]:
    """Let an InputError of the block say which group's keys it is about."""
    try:
        yield
    except InputError as error:
        if name is None:
            raise
        raise InputError(f"in [groups.{name}]: {error}") from None


def assign_groups(shares: list[float], sector: Int) -> Int:
    """[ue]: each UE's group. Taken sector by sector, every stretch of UEs has about the `shares`.

    >>> assign_groups([0.25, 0.75], np.zeros(8, int)).tolist()
    [1, 0, 1, 1, 1, 0, 1, 1]
    """
    group, counts = np.zeros(len(sector), np.int64), np.zeros(len(shares))
    if len(shares) > 1:
        for done, ue in enumerate(np.argsort(sector, kind="stable"), 1):
            group[ue] = np.argmax(np.round(np.multiply(shares, done) - counts, 9))
            counts[group[ue]] += 1
    return group


def _for_run(scheme: Scheme, keys: FeedbackSection) -> Scheme:
    scheme = replace(scheme, period=keys.subband_period)
    if (settle := getattr(scheme.options, "settled_for_run", None)) is not None:
        scheme = replace(scheme, options=settle(keys.subband_period, keys.subband_cqi))
    layers, rank = scheme.codebook.layers, keys.max_rank
    if scheme.has_fixed_layers:
        if layers != rank:
            raise InputError(
                f"{scheme} always describes {layers} layers, and feedback.max_rank is {rank}. "
                f"Set that key to {layers}."
            )
        return scheme
    if layers > rank:
        raise InputError(
            f"in a run each UE chooses its rank, from rank 1 up to feedback.max_rank. Set that key "
            f"to {layers}, and leave the rank out of {scheme}."
        )
    if rank == 1:
        return scheme
    try:
        ranked = scheme.at_rank(rank, max(rank, getattr(scheme.codebook, "max_rank", 1)))
        _ = ranked.codebook
    except InputError as error:
        raise InputError(
            f"feedback.max_rank is {rank}, past the limit of {scheme}, so lower it. {error}"
        ) from None
    return ranked


def _check(group: Group) -> None:
    keys, scheme = group.keys, group.scheme
    PREDICTORS.get(keys.predictor)
    if uplink_codebook(scheme.codebook) or needs_uplink_channel(scheme.codebook):
        raise InputError(
            f"{scheme} needs analog symbols or SRS, which runs do not have. Compare it with "
            "`fddsim evaluate`."
        )
    _ = group.csi_rs, group.cqi
    if keys.recovery == "ack" and scheme.codebook.wideband_layout is not None:
        raise InputError(
            f"feedback.recovery is ack, and a subband report of {scheme} cannot say which wideband "
            "report it builds on. Use request."
        )
    _ = group.rank_limit
