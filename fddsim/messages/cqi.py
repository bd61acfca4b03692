"""The CQI fields: 4 wideband bits and 2 for each subband (TS 38.214 5.2.2.1)."""

from collections.abc import Sequence

import numpy as np
from bitarray import bitarray

from fddsim.messages.fields import Field
from fddsim.messages.layout import Layout
from fddsim.vectors import Int

_OFFSETS = np.array([0, 1, 2, -1])
"""Table 5.2.2.1-1. The last two stand for "2 or more" and "-1 or less"."""


class CqiFormat:
    """CQI for `subbands` subbands, `share` of which share a value. `share=None` is wideband."""

    def __init__(self, subbands: int, share: int | None) -> None:
        self.subbands = subbands
        self.share = share
        self.groups = 0 if share is None else -(-subbands // share)
        members = np.arange(subbands)[:, None] // (share or 1) == np.arange(self.groups)
        self.means = members / members.sum(axis=0)
        """[subband, group]: the weights that average subbands into their groups."""
        self.layout = Layout(
            [
                Field("wideband_cqi", 4, about="TS 38.214 Table 5.2.2.1-2 or -3"),
                Field("subband_cqi", 2, count=self.groups, about="TS 38.214 Table 5.2.2.1-1"),
            ]
        )
        self.bits = self.layout.lengths(self.layout.complete({}))[-1]

    def pack(self, wideband: Int, groups: Int) -> list[bitarray]:
        """The fields for CQI indices `wideband` [user] and `groups` [user, group]."""
        codes = np.clip(groups - wideband[:, None], -1, 2) & 3
        return [
            self.layout.pack({"wideband_cqi": index, "subband_cqi": row})
            for index, row in zip(wideband.tolist(), codes, strict=True)
        ]

    def parse(self, fields: Sequence[bitarray]) -> Int:
        """The CQI index [user, subband] that the fields give. Every bit pattern has a meaning."""
        reports = [self.layout.parse(bits) for bits in fields]
        wideband = np.array([[report["wideband_cqi"]] for report in reports])
        if self.share is None:
            return np.repeat(wideband, self.subbands, axis=1)
        indices = wideband + _OFFSETS[np.array([report["subband_cqi"] for report in reports])]
        return np.repeat(np.clip(indices, 0, 15), self.share, axis=1)[:, : self.subbands]
