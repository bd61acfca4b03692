"""The groups of a run: each one's feedback keys checked, with its scheme and its UEs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fddsim.base.errors import InputError, InputWarning
from fddsim.messages.cqi import CqiFormat
from fddsim.messages.reference_signals import SYMBOLS, CsiRs
from fddsim.messages.report_config import ReportSizes
from fddsim.phy.vectors import Int
from fddsim.schemes.codec import Codec, new_codec
from fddsim.schemes.report_sizes import least_payloads, report_sizes
from fddsim.schemes.scheme import Scheme, parse_scheme
from fddsim.sim.keys.feedback import FeedbackSection
from fddsim.sim.scenario import Scenario
from fddsim.ue.prediction.predictor import PREDICTORS
from fddsim.ue.prediction.timing import middle_slots

_REFRESH_LOSSY, _REFRESH_CLEAN = 20, 400  # In report periods: see `feedback.refresh_period`.
_Z_PRIME = (1.0, 37), (0.5, 69), (0.25, 140)  # By the slot's length: TS 38.214 Table 5.4-2, Z2'.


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
    on_pipe: bool
    """Whether the uplink is a pipe for bits."""
    has_common_csi_rs: bool
    """Whether it must measure the CSI-RS that all UEs share, and not in any slot that it likes."""

    @cached_property
    def codec(self) -> Codec:
        """For questions about the scheme. Each end has its own."""
        return new_codec(self.scheme.codebook)

    @cached_property
    def sizes(self) -> dict[str, ReportSizes]:
        """Of each kind of report on a physical uplink."""
        return report_sizes(self.scheme, self.cqi)

    @cached_property
    def trigger_slots(self) -> CsiRs | None:
        """For aperiodic reports, the slots in which one may be measured."""
        keys = self.keys
        if keys.timing == "periodic":
            return None
        if self.codec.has_memory:  # Its reports lie whole periods apart.
            return CsiRs(keys.subband_period)
        if self.has_common_csi_rs or keys.csi_rs_period or keys.predictor != "hold":
            return CsiRs(self.csi_rs.period)
        return CsiRs(1)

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
        lossy = keys.loss or keys.bit_error_rate or keys.budget_bits or not self.on_pipe
        return keys.subband_period * (_REFRESH_LOSSY if lossy else _REFRESH_CLEAN)


def groups_of(scenario: Scenario) -> list[Group]:
    """The groups that have a share of the UEs. Raises InputError if keys do not fit together."""
    groups = []
    for name, (share, keys) in scenario.feedback_by_group().items():
        with naming_group(name if name in scenario.groups else None):
            written = parse_scheme(keys.scheme, scenario.array.panel, scenario.carrier.subbands)
            common = scenario.has_real_pilots and written.codebook.csi_rs_ports is None
            keys, on_pipe = _with_least_delay(keys, scenario), scenario.uplink.model == "pipe"
            groups.append(
                Group(name, share, keys, written, _for_run(written, keys), on_pipe, common)
            )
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


def _with_least_delay(keys: FeedbackSection, scenario: Scenario) -> FeedbackSection:
    """An aperiodic report starts Z' symbols after its CSI-RS, and takes a slot to arrive.

    The trigger comes at least a slot before that CSI-RS, which meets Z too.
    """
    symbols = next((z for ms, z in _Z_PRIME if scenario.carrier.slot_ms >= ms), _Z_PRIME[-1][1])
    least = -(-symbols // SYMBOLS) + 1
    if keys.timing == "periodic" or keys.delay >= least:
        return keys
    message = (
        f"feedback.delay is {keys.delay}, and an aperiodic report needs Z' = {symbols} symbols and "
        f"a slot on the air, so {least} is used."
    )
    warnings.warn(message, InputWarning, stacklevel=2)
    return keys.model_copy(update={"delay": least})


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
    if scheme.codebook.csi_rs_ports and (keys.predictor != "hold" or keys.csi_rs_period):
        raise InputError(
            f"{group.written} has a CSI-RS of its own for each report, whose precoder changes. "
            "Leave out feedback.predictor and feedback.csi_rs_period."
        )
    _ = group.csi_rs, group.cqi
    if keys.recovery == "ack" and scheme.codebook.wideband_layout is not None:
        raise InputError(
            f"feedback.recovery is ack, and a subband report of {scheme} cannot say which wideband "
            "report it builds on. Use request."
        )
    _ = group.rank_limit
