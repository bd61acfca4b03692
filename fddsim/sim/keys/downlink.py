"""The sections that decide what the base station sends."""

import math
from typing import Annotated, Literal

from pydantic import Field

from fddsim.sim.keys.table import Decibels, KeyTable, Slots, expecting

WHOLE_RECEIVER_LOSS_DB = 1.1


def loss_beyond_dmrs_db(antennas: int) -> float:
    """What is left of the whole receiver loss once a typical DMRS's two losses are taken out.

    With type 1, two symbols and PRGs of 2 PRBs, a layer loses 0.22 dB to its estimated channel. A
    covariance from those M = 24 samples keeps (M - N + 2) / (M + 1) of the SINR on N `antennas`.

    >>> [loss_beyond_dmrs_db(antennas) for antennas in (1, 2, 4)]
    [0.9, 0.7, 0.3]
    """
    return round(WHOLE_RECEIVER_LOSS_DB - 0.22 + 10 * math.log10((26 - antennas) / 25), 1)


_Overhead = Annotated[
    Annotated[float, Field(ge=0, lt=1)] | Literal["signals"],
    expecting('a share from 0 to below 1, or "signals"'),
]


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
    overhead: _Overhead = Field(
        0.0,
        description="The share of symbols that carry no data, or `signals` to count it from the "
        "cyclic prefix, the control symbols and the pilots in use.",
    )
    control_symbols: int = Field(
        2, ge=0, le=3, description="With `signals`: the symbols of a slot that PDCCH takes."
    )
    receiver_loss_db: float = Field(
        WHOLE_RECEIVER_LOSS_DB,
        ge=0,
        le=20,
        description="MCS: the SINR that a real receiver needs above an ideal one. With a `dmrs` "
        "receiver, which models part of that, the default is 0.9, 0.7 or 0.3 for 1, 2 or 4 "
        "antennas.",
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


class PilotsSection(KeyTable):
    estimator: str = Field(
        "ideal",
        description="How UEs learn their channel: exactly, or from CSI-RS by `ls`, `lmmse` or a "
        "registered estimator.",
    )
    csi_rs_density: float = Field(
        1.0, ge=1 / 64, le=1, description="The pilots of a port in each PRB: 1, 0.5, 0.25 or 0.125."
    )
    csi_rs_boost_db: float = Field(
        6.0,
        ge=-30,
        le=30,
        description="How far a port's amplifier may pass its share of the power on CSI-RS.",
    )
    cdm_length: Literal[1, 2, 4, 8] | None = Field(
        None,
        description="The CSI-RS ports that share resource elements by codes. By default the most "
        "that NR allows.",
    )
    csi_im: Literal["ideal", "sampled"] | None = Field(
        None,
        description="The interference covariance for CQI: exact, or from 4 resource elements of "
        "each PRB. By default `sampled` unless the estimator is `ideal`.",
    )
    receiver: Literal["ideal", "dmrs"] = Field(
        "ideal",
        description="With `dmrs`, the combiner comes from an estimated channel and covariance.",
    )
    dmrs_type: Literal[1, 2] = Field(2, description="Type 1 has 8 ports, and type 2 has 12.")
    dmrs_enhanced: bool = Field(False, description="Release 18's DMRS, with twice the ports.")
    dmrs_occasions: int = Field(1, ge=1, le=2, description="How often DMRS is sent in a slot.")
    prg_prbs: Literal[2, 4] = Field(4, description="The PRBs over which a UE filters DMRS.")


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
