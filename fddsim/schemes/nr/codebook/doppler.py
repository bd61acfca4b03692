"""Release 18's enhanced Type II codebook for predicted PMI (TS 38.214 5.2.2.2.10 and 11a)."""

from collections.abc import Sequence
from typing import Any

from fddsim.base.errors import InputError
from fddsim.messages.cqi import CqiFormat
from fddsim.messages.cqi_fields import CqiFields
from fddsim.messages.fields import Field, Values
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Int
from fddsim.schemes.nr.codebook.base import BesidePmi
from fddsim.schemes.nr.codebook.coefficients import Coefficients
from fddsim.schemes.nr.codebook.etype2 import EnhancedType2Codebook
from fddsim.schemes.nr.codebook.etype2_parameters import DOPPLER


class DopplerCodebook(EnhancedType2Codebook):
    """Enhanced Type II over N4 intervals, with two Doppler vectors for each layer.

    `td_cqi` is the CQI option in time. With "2", each group ends in its share of the second CQI
    (TS 38.212 Table 6.3.2.1.2-5F), which has subband values if `subband_cqi` is set.
    """

    _RI_TABLE = "6.3.2.1.2-8B"
    _WIDTHS = "6.3.2.1.2-1C"
    _COMBINATIONS = DOPPLER

    def __init__(
        self,
        panel: Panel,
        subbands: int,
        *,
        n4: int = 4,
        d: int = 1,
        td_cqi: str = "1-1",
        subband_cqi: bool = True,
        **options: Any,
    ) -> None:
        if n4 == 1 and td_cqi != "1-1":
            raise InputError(
                f"TS 38.214 5.2.1.4.2 allows only td_cqi=1-1 with n4=1, got {td_cqi}. "
                "Leave td_cqi out, or raise n4."
            )
        self.intervals, self.interval_slots = n4, d
        options_in_time = {"1-1": [[0]], "1-2": [[0, n4 * d - 1]], "2": [[0], [n4 // 2 * d]]}
        self.cqi_slots = options_in_time[td_cqi]
        super().__init__(panel, subbands, **options)
        if td_cqi == "2":
            about = "wideband CQI of the window's second half (TS 38.212 Table 6.3.2.1.2-5F)"
            self.second_cqi = CqiFields(self.cqi_format(subband_cqi), about)
        self.notes = [*self.notes, f"N4 = {n4} and Q = {self.vectors}."]

    def reports(self, rotations: Int, beams: Int, chosen: Coefficients) -> list[Values]:
        """A second CQI is 0, out of range, until a UE that knows its SINR fills it in."""
        blank: Values = {}
        for group in range(3):
            for field in self._group_end(group):
                field.fill(blank)
        return [values | blank for values in super().reports(rotations, beams, chosen)]

    def beside_pmi(self, report: Values, cqi: CqiFormat) -> BesidePmi:
        ends = {f"part 2 group {group}": self._group_end(group) for group in range(3)}
        second = {section: field.size({}) for section, end in ends.items() for field in end}
        return BesidePmi(second_cqi=second, in_payload=sum(second.values()))

    def _group_end(self, group: int) -> Sequence[Field]:
        return () if self.second_cqi is None else [self.second_cqi.fields[group]]
