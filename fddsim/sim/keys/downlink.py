"""The sections that decide what the base station sends."""

from typing import Literal

from pydantic import Field

from fddsim.sim.keys.table import Decibels, KeyTable, Slots


class LinkSection(KeyTable):
    snr_db: Decibels | None = Field(
        None,
        description="Every user's SNR. Without it UMa and UMi use a link budget, and others 20 dB.",
    )
    power_dbm: Decibels | None = Field(
        None,
        description="Link budget: by default 49 (UMa) or 44 (UMi). Giving it puts a file's own "
        "gains in a link budget.",
    )
    noise_figure_db: float = Field(9.0, ge=0, le=100, description="Link budget: the UE's.")
    rate: Literal["shannon", "mcs"] = Field(
        "shannon", description="log2(1 + SINR), or link adaptation with block errors and HARQ."
    )
    overhead: float = Field(0.0, ge=0, lt=1, description="The share of symbols that carry no data.")
    receiver_loss_db: float = Field(
        1.1, ge=0, le=20, description="MCS: the SINR that a real receiver needs above an ideal one."
    )
    mcs_table: int = Field(
        2, ge=1, le=2, description="NR's CQI and MCS tables: 1 up to 64QAM, 2 up to 256QAM."
    )
    adaptation: Literal["bayesian", "olla"] = Field(
        "bayesian",
        description="The outer loop: one that learns each UE's CQI offset and multi-user leakage, "
        "or the textbook one, which has an offset alone.",
    )
    bler_target: float = Field(
        0.1, gt=0, le=0.5, description="MCS: the outer loop's aim for first transmissions."
    )
    harq_delay: int = Field(
        4, ge=1, le=1000, description="MCS: slots from a block to its acknowledgement."
    )
    max_transmissions: int = Field(
        4, ge=1, le=100, description="MCS: attempts at a block; 1 turns HARQ off."
    )


class SchedulerSection(KeyTable):
    policy: str = Field(
        "proportional-fair", description="Or `max-rate`, `round-robin`, or a registered name."
    )
    max_users: int = Field(4, ge=1, le=64, description="The most users on one subband.")
    max_layers: int | None = Field(
        None, ge=1, le=64, description="The most layers on one subband, over all its users."
    )
    precoder: str = Field(
        "zf", description="Zero-forcing, `rzf` for regularised zero-forcing, or a registered name."
    )
    rank_for_load: bool = Field(
        True,
        description="UEs choose their rank for the SINR that the sector's load leaves them. With "
        "false they choose it as if they were served alone.",
    )
    window: Slots = Field(100, ge=1, description="Slots over which a user's rate is averaged.")


class TrafficSection(KeyTable):
    model: Literal["full-buffer", "ftp", "ftp1"] = Field(
        "full-buffer",
        description="Endless data; 3GPP's FTP model 3, in which users stay; or its FTP model 1, "
        "in which each file brings a new user.",
    )
    file_bytes: int = Field(500_000, ge=1, le=1 << 40, description="FTP: the size of each file.")
    files_per_second: float = Field(
        1.0,
        ge=0,
        le=10_000,
        description="FTP: the Poisson arrival rate of a user (`ftp`) or a sector (`ftp1`).",
    )
