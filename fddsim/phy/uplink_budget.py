"""The uplink's link budget: power control, combining over the array, and channel estimation.

Every function broadcasts. The coupling loss is from the UE's antenna to one port of the base
station, with antenna gains. An SINR is linear and per resource element (RE).
"""

import numpy as np

from fddsim.phy.vectors import Numbers, Real

MAX_POWER_DBM = 23.0
"""Power class 3."""
NOISE_FIGURE_DB = 5.0
"""The base station's, as RAN1 assumes it."""
P0_DBM, PATH_LOSS_SHARE = -80.0, 0.8
"""PUSCH's open-loop power control for UMa, as in TR 38.858."""
INTERFERENCE_DB = 10.0
"""The rise over thermal noise: the most that IMT-2020's evaluations allow on average."""
PILOTS = 48
"""The REs that a channel estimate averages: two DMRS symbols on two PRBs."""

_THERMAL_DBM_PER_HZ = -174.0


def transmit_power_dbm(
    coupling_loss_db: Numbers,
    prbs: Numbers,
    spacing_khz: float = 15,
    *,
    p0_dbm: Numbers = P0_DBM,
    path_loss_share: float = PATH_LOSS_SHARE,
    offset_db: Numbers = 0,
    max_power_dbm: float = MAX_POWER_DBM,
) -> Real:
    """A UE's power over all its PRBs (TS 38.213 7.1.1 and 7.2.1).

    `path_loss_share` is the standard's alpha, which is 1 on PUCCH. `offset_db` is the sum of the
    closed-loop, format and transport-format terms.

    >>> transmit_power_dbm(np.array([100, 140]), 10).tolist()
    [10.0, 23.0]
    """
    bandwidth_db = 10 * np.log10(np.multiply(prbs, spacing_khz / 15))
    wanted = bandwidth_db + np.multiply(coupling_loss_db, path_loss_share) + p0_dbm + offset_db
    power: Real = np.minimum(wanted, max_power_dbm)
    return power


def pucch_rate_offset_db(bits: Numbers, res: Numbers) -> Real:
    """PUCCH's Δ_TF, for so many `bits` with their CRC on so many REs (TS 38.213 7.2.1)."""
    per_re = np.divide(bits, res)
    offset: Real = 10 * np.log10(
        np.where(np.greater(bits, 11), 2 ** (2.4 * per_re) - 1, 6 * per_re)
    )
    return offset


def prb_noise_dbm(spacing_khz: float = 15, noise_figure_db: float = NOISE_FIGURE_DB) -> float:
    """The noise in one PRB at one port.

    >>> round(prb_noise_dbm(), 1)
    -116.4
    """
    return float(_THERMAL_DBM_PER_HZ + 10 * np.log10(12e3 * spacing_khz) + noise_figure_db)


def port_snr(
    power_dbm: Numbers, prbs: Numbers, coupling_loss_db: Numbers, noise_dbm: float
) -> Real:
    """A UE's power at one port, against the noise `noise_dbm` in a PRB.

    The rise over thermal noise is 1 plus the sum of these over the UEs that interfere on a PRB.
    """
    snr: Real = 10 ** ((np.subtract(power_dbm, coupling_loss_db) - noise_dbm) / 10) / prbs
    return snr


def combined_sinr(snr: Numbers, ports: int, rise: Numbers) -> Real:
    """The SINR after maximum-ratio combining, from the mean `port_snr` and the linear `rise`.

    The interference is taken as white, which denies the array any rejection of it.
    """
    sinr: Real = np.multiply(snr, ports) / rise
    return sinr


def after_estimation(sinr: Numbers, ports: int, pilots: Numbers = PILOTS) -> Real:
    """What is left of a `combined_sinr` when each port's channel is the mean of `pilots` REs.

    It is sinr / (1 + 1/pilots + ports / (pilots * sinr)), and is the Es/N0 that the code meets.
    """
    ideal, count = np.asarray(sinr, float), np.asarray(pilots)
    left: Real = count * ideal**2 / ((count + 1) * ideal + ports)
    return left


def before_estimation(snr: Numbers, ports: int, pilots: Numbers = PILOTS) -> Real:
    """The `combined_sinr` that leaves `snr`: the inverse of `after_estimation`."""
    left, count = np.asarray(snr, float), np.asarray(pilots)
    half = left * (1 + 1 / count) / 2
    sinr: Real = half + np.sqrt(half**2 + left * ports / count)
    return sinr


def max_coupling_loss_db(
    sinr: Numbers,
    prbs: Numbers,
    ports: int,
    noise_dbm: float,
    interference_db: float = INTERFERENCE_DB,
    power_dbm: float = MAX_POWER_DBM,
) -> Real:
    """The coupling loss at which a UE at `power_dbm` has this `combined_sinr`."""
    lossless = port_snr(power_dbm, prbs, 0, noise_dbm)
    loss: Real = 10 * np.log10(combined_sinr(lossless, ports, 10 ** (interference_db / 10)) / sinr)
    return loss
