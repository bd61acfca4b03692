"""A scenario's pilots: where they lie, what they cost, and what does not fit together."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fddsim.air.csi_rs import PilotGrid
from fddsim.base.errors import InputError, InputWarning
from fddsim.channel.source import Channel, subband_offsets_hz
from fddsim.messages.reference_signals import (
    CSI_IM_RES,
    SUBCARRIERS,
    SYMBOLS,
    TRACKING_AND_SYNC_RES,
    CsiRsPattern,
    DmrsPattern,
)
from fddsim.phy.estimators import ESTIMATORS, IDEAL, pilot_prbs
from fddsim.phy.vectors import Int, Real
from fddsim.sim.groups import Group
from fddsim.sim.keys.downlink import WHOLE_RECEIVER_LOSS_DB
from fddsim.sim.scenario import Scenario

_LEAST_SUBBAND_PRBS = 4  # As in NR. A UE pools its CSI-IM over at least so many.
_SYMBOLS_IN_A_PRB = 180  # In a slot, by time and bandwidth: 168 and their cyclic prefix.
_LONGEST_PATTERN = 100_000  # Slots over which CSI-RS of several periods is counted.
_CSI_RS_POWER_KEYS = {"csi_rs_boost_db", "cdm_length"}
_DMRS_KEYS = {"dmrs_type", "dmrs_enhanced", "dmrs_occasions", "prg_prbs"}


@dataclass(frozen=True)
class PilotPlan:
    """The reference signals that a scenario sends for its `groups`."""

    scenario: Scenario
    groups: Sequence[Group]

    @property
    def is_estimated(self) -> bool:
        """Whether UEs estimate their channels from CSI-RS."""
        return self.scenario.pilots.estimator != IDEAL

    @property
    def is_counted(self) -> bool:
        """Whether the overhead is counted from the signals."""
        return self.scenario.link.overhead == "signals"

    @property
    def has_dmrs(self) -> bool:
        """Whether DMRS is estimated from, or paid for."""
        return self.is_counted or self.scenario.pilots.receiver == "dmrs"

    @cached_property
    def csi_rs(self) -> CsiRsPattern:
        """The CSI-RS that all of a sector's UEs share."""
        keys, ports = self.scenario.pilots, self.scenario.array.panel.ports
        return CsiRsPattern(ports, keys.csi_rs_density, keys.csi_rs_boost_db, keys.cdm_length)

    @cached_property
    def dmrs(self) -> DmrsPattern:
        """The DMRS of the data."""
        keys = self.scenario.pilots
        return DmrsPattern(keys.dmrs_type, keys.dmrs_enhanced, keys.dmrs_occasions, keys.prg_prbs)

    @cached_property
    def max_layers(self) -> int:
        """The most streams on a subband."""
        scenario, scheduler = self.scenario, self.scenario.scheduler
        most = scheduler.max_users * max(group.keys.max_rank for group in self.groups)
        most = min(most, scheduler.max_layers or most, scenario.array.panel.ports)
        return min(most, self.dmrs.ports) if self.has_dmrs else most

    @cached_property
    def dmrs_layers(self) -> list[int]:
        """[streams]: the layers that DMRS is sent for. A fixed overhead has paid for the most."""
        most = self.max_layers
        return [max(streams, 1) if self.is_counted else most for streams in range(most + 1)]

    @cached_property
    def symbols(self) -> Real:
        """[streams]: a layer's data resource elements on one subband, by the streams on it."""
        carrier, link = self.scenario.carrier, self.scenario.link
        if link.overhead != "signals":
            return np.full(self.max_layers + 1, carrier.symbols * (1 - link.overhead))
        dmrs = np.array([self.dmrs.resource_elements(layers) for layers in self.dmrs_layers])
        data = SUBCARRIERS * (SYMBOLS - link.control_symbols) - TRACKING_AND_SYNC_RES - dmrs
        data -= (
            self._occasions * self.csi_rs.resource_elements + _occasions(self.groups) * CSI_IM_RES
        )
        symbols: Real = data * (carrier.symbols / _SYMBOLS_IN_A_PRB)
        return symbols

    def precoded_symbols(self, group: Group) -> float:
        """What one CSI-RS that is precoded for a UE of `group` takes of a subband's `symbols`."""
        pilots = (group.scheme.codebook.csi_rs_ports or 0) * self.csi_rs.density
        return pilots * self.scenario.carrier.symbols / _SYMBOLS_IN_A_PRB

    @property
    def csi_im_samples(self) -> int | None:
        """Of one subband, or None for an exact covariance."""
        keys, carrier = self.scenario.pilots, self.scenario.carrier
        if keys.csi_im == "ideal" or (keys.csi_im is None and not self.is_estimated):
            return None
        return round(CSI_IM_RES * max(carrier.prbs / carrier.subbands, _LEAST_SUBBAND_PRBS))

    @cached_property
    def points_prbs(self) -> Real:
        """[point]: where the channel is sampled, from the centre of the band."""
        return subband_offsets_hz(self.scenario.carrier.frequencies, self.scenario.carrier.prbs)

    def grid(self, channel: Channel, group: Group) -> PilotGrid:
        """The samples of `group`'s CSI-RS on `channel`."""
        carrier, points, codebook = self.scenario.carrier, self.points_prbs, group.scheme.codebook
        prbs, ports = pilot_prbs(carrier.prbs, self.csi_rs.density, points), codebook.panel.ports
        offsets_hz = prbs * carrier.bandwidth_mhz * 1e6 / carrier.prbs
        precoded = codebook.csi_rs_ports is not None  # Such ports are defined at the points alone.
        if not precoded and (resample := channel.resampler(offsets_hz)) is not None:
            return PilotGrid(prbs, self._subbands(prbs), ports, resample, 1.0)
        # The channel exists only at its points. Those nearest to the pilots get the pilots' energy.
        step = max(round(len(points) / len(prbs)), 1)
        own, pilots = points[::step], len(prbs) / len(points[::step])
        if pilots > 1.5 and not precoded:
            _warn(
                f"the channel has {len(points)} frequencies for {len(prbs)} pilots, so each stands "
                "for the mean of its pilots, and longer delays than they resolve cannot alias. "
                "Give a finer channel, with carrier.points."
            )
        return PilotGrid(
            own, self._subbands(own), ports, lambda _, __, links: links[:, :, ::step], pilots
        )

    def warn_of_precoded(self, group: Group, users: int) -> None:
        """Say so if the precoded CSI-RS of so many `users` of one sector leaves it little room."""
        share = users * self.precoded_symbols(group) / group.keys.subband_period / self.symbols[1]
        if share > 0.5 and self.scenario.traffic.model == "full-buffer":
            _warn(
                f"the precoded CSI-RS of {users} UEs takes {min(share, 1):.0%} of a sector's room "
                f"for data. Give {group.written} fewer ports, or lower pilots.csi_rs_density."
            )

    def check(self) -> None:
        """Refuse keys that contradict each other."""
        scenario, pattern = self.scenario, self.csi_rs
        if self.is_estimated:
            ESTIMATORS.get(scenario.pilots.estimator)
        if pattern.ports % (pattern.cdm_length or 1):
            raise InputError(
                f"pilots.cdm_length is {pattern.cdm_length}, which does not divide the array's "
                f"{pattern.ports} ports. Lower it, or leave it out."
            )
        if self.is_counted and self.symbols.min() <= 0:
            raise InputError(
                f"CSI-RS of {pattern.ports} ports at density {pattern.density:g}, every "
                f"{1 / self._occasions:.3g} slots, leaves no room for data. Lower "
                "pilots.csi_rs_density, or raise feedback.csi_rs_period."
            )

    def warn(self) -> None:
        """Note what NR does not have, and keys that do not do what they may seem to."""
        scenario, ports = self.scenario, self.dmrs.ports
        if scenario.has_real_pilots and (lacking := self.csi_rs.beyond_nr()):
            _warn(f"note that NR's Release 19 has no {lacking}. It is simulated all the same.")
        if not self.is_estimated and self.csi_rs.density < 1:
            _warn(
                "pilots.csi_rs_density costs no accuracy while pilots.estimator is ideal. Set that "
                "key to lmmse."
            )
        for section, keys, in_use, cure in (
            ("pilots", _CSI_RS_POWER_KEYS, self.is_estimated, 'pilots.estimator = "lmmse"'),
            ("pilots", _DMRS_KEYS, self.has_dmrs, 'pilots.receiver = "dmrs"'),
            ("link", {"control_symbols"}, self.is_counted, 'link.overhead = "signals"'),
        ):
            given = getattr(scenario, section).model_dump(include=keys, exclude_defaults=True)
            for key in () if in_use else given:
                _warn(f"{section}.{key} has no effect in this scenario. Set {cure}.")
        if (scenario.scheduler.max_layers or 0) > ports == self.max_layers:
            cure = "" if scenario.pilots.dmrs_enhanced else " Set pilots.dmrs_enhanced for more."
            _warn(
                f"scheduler.max_layers is {scenario.scheduler.max_layers}, and DMRS has {ports} "
                f"ports, so a subband has at most {ports} layers.{cure}"
            )
        doubled = scenario.link.receiver_loss_db >= WHOLE_RECEIVER_LOSS_DB
        if scenario.pilots.receiver == "dmrs" and scenario.link.rate == "mcs" and doubled:
            _warn(
                f"link.receiver_loss_db is {scenario.link.receiver_loss_db:g}, which includes the "
                "estimation loss that the dmrs receiver now models. Leave it out."
            )

    @cached_property
    def _occasions(self) -> float:
        """The share of slots that hold the common CSI-RS."""
        return _occasions([group for group in self.groups if group.has_common_csi_rs])

    def _subbands(self, prbs: Real) -> Int:
        carrier = self.scenario.carrier
        subbands: Int = ((prbs / carrier.prbs + 0.5) * carrier.subbands).astype(np.int64)
        return subbands.clip(0, carrier.subbands - 1)


def _occasions(groups: Sequence[Group]) -> float:
    """The share of slots in which any of `groups` measures."""
    timings = [group.csi_rs for group in groups]
    slots = np.arange(min(math.lcm(*(one.period for one in timings)), _LONGEST_PATTERN))
    return len({slot for one in timings for slot in one.occurs(slots).tolist()}) / len(slots)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)
