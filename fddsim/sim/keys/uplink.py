"""The sections that set up what UEs transmit."""

from typing import Literal

from pydantic import Field

from fddsim.phy import uplink_budget as budget
from fddsim.sim.keys.table import Decibels, KeyTable, Slots


class UplinkSection(KeyTable):
    model: Literal["pipe", "nr", "coded"] = Field(
        "pipe",
        description="What carries reports: a pipe for bits; PUSCH resources with error curves; or "
        "the same with the real code through noise.",
    )
    snr_db: Decibels | None = Field(
        None,
        description="One SNR for all reports, after combining and channel estimation. By default "
        "each UE has its own, from power control.",
    )
    prbs: int | None = Field(
        None,
        ge=1,
        le=275,
        description="A fixed allocation for each report. By default a report takes only the "
        "resource elements that it needs, as beside uplink data.",
    )
    max_share: float = Field(
        1.0, gt=0, le=1, description="The most of a sector's uplink that reports may be granted."
    )
    bler_target: float = Field(
        0.01, ge=1e-4, le=0.5, description="The error that each part's code rate is chosen for."
    )
    iot_db: float | None = Field(
        None,
        ge=0,
        le=100,
        description="Noise and interference over thermal noise. By default 10 in one cell, and in "
        "a network what one UE of every other sector gives.",
    )
    p0_dbm: float = Field(
        budget.P0_DBM, ge=-202, le=24, description="Power control: P0, for a PRB of 180 kHz."
    )
    alpha: float = Field(
        budget.PATH_LOSS_SHARE,
        ge=0,
        le=1,
        description="Power control: the share of the coupling loss that a UE makes up for.",
    )
    max_power_dbm: Decibels = Field(budget.MAX_POWER_DBM, description="A UE's full power.")
    noise_figure_db: float = Field(
        budget.NOISE_FIGURE_DB, ge=0, le=100, description="The base station's."
    )


class SrsSection(KeyTable):
    period: Slots | None = Field(
        None, ge=1, description="Slots between a UE's soundings. By default there is no SRS."
    )
    snr_db: Decibels | None = Field(
        None,
        description="One SNR for all soundings, on a port and before filtering. By default each UE "
        "has its own, from power control.",
    )
    hops: int = Field(
        1, ge=1, le=68, description="The parts of the band that a UE sounds in turn, one a period."
    )
    antennas: Literal[1, 2, 4] | None = Field(
        None,
        description="The antennas that a UE sounds by switching. By default all on equal carriers, "
        "and one across a duplex gap.",
    )
    symbols: int = Field(
        6, ge=1, le=14, description="The most symbols of a slot for SRS. Each holds 16 antennas."
    )
