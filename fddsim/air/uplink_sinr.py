"""The SINR of what UEs transmit: power control, path loss, fading, and the other sectors' UEs."""

from dataclasses import dataclass

import numpy as np

from fddsim.base.randomness import DrawPool, Purpose, generator_for
from fddsim.messages.control import ServingCells
from fddsim.phy import uplink_budget as budget
from fddsim.phy.vectors import Int, Numbers, Real, reciprocal

_DRAWS = 1024
_DATA_PRBS = 9  # Of a UE that interferes. It matters only for those at full power.
_DMRS_RES_IN_A_PRB = 24


@dataclass(frozen=True)
class PowerControl:
    """PUSCH's and SRS's open loop (TS 38.213 7.1.1 and 7.3.1), and the base station's noise."""

    p0_dbm: float
    alpha: float
    max_power_dbm: float
    spacing_khz: float
    noise_figure_db: float

    def port_snr(self, coupling_loss_db: Real, prbs: Numbers) -> Real:
        """At one port of the serving sector, for UEs that transmit on so many `prbs`."""
        power_dbm = budget.transmit_power_dbm(
            coupling_loss_db,
            prbs,
            self.spacing_khz,
            p0_dbm=self.p0_dbm,
            path_loss_share=self.alpha,
            max_power_dbm=self.max_power_dbm,
        )
        noise_dbm = budget.prb_noise_dbm(self.spacing_khz, self.noise_figure_db)
        return budget.port_snr(power_dbm, prbs, coupling_loss_db, noise_dbm)


class UplinkSinr:
    """Each transmission meets its own draw of fading and of interference.

    `gain` [ue, sector] is the coupling gain to one port, and `fading` [ue, sample] holds values of
    the power over the whole array, with a mean of 1. In a network one UE of every other sector
    interferes, unless `iot_db` fixes the rise over thermal noise.
    """

    def __init__(
        self,
        cells: ServingCells,
        gain: Real,
        fading: Real,
        ports: int,
        control: PowerControl,
        iot_db: float | None,
        seed: int,
    ) -> None:
        self._control, self._ports, self._sector = control, ports, cells.sector
        self.sectors = len(cells.members)
        own = np.maximum(gain[np.arange(len(gain)), cells.sector], 1e-30)
        self.coupling_loss_db: Real = -10 * np.log10(own)
        """[ue]"""
        rng = generator_for(seed, Purpose.UPLINK_SINR)
        level_db = budget.INTERFERENCE_DB if iot_db is None else iot_db
        self.iot: Real = np.full((_DRAWS, self.sectors), 10 ** (level_db / 10))
        """[draw, sector]: noise and interference, over the thermal noise."""
        if iot_db is None and self.sectors > 1:
            sent = control.port_snr(self.coupling_loss_db, _DATA_PRBS) / own
            self.iot = 1 + _interference(cells, sent[:, None] * gain, rng)
        self._fading = fading.T[rng.integers(fading.shape[1], size=_DRAWS)].astype(np.float32)
        self._pool = DrawPool(self.iot, seed, Purpose.UPLINK_SINR)

    def of_reports(self, slot: int, ues: Int, prbs: Int) -> Real:
        """[report]: the Es/N0 after combining and channel estimation, on `prbs` [report]."""
        draws = self._pool.starts(slot, ues, 1)
        relative = self._fading[draws, ues] / self.iot[draws, self._sector[ues]]
        return self._after_receiver(self.coupling_loss_db[ues], prbs, relative)

    def quantile(self, share: float, prbs: Int) -> Real:
        """[ue, each of `prbs`]: the SINR that the `share` of a UE's reports stay under."""
        relative = np.quantile(self._fading / self.iot[:, self._sector], share, axis=0)
        return self._after_receiver(self.coupling_loss_db[:, None], prbs, relative[:, None])

    def of_srs(self, slot: int, ues: Int, prbs: float, sharing: float) -> Real:
        """[ue]: the SINR at one port, where so many UEs of each sector are `sharing` a PRB."""
        iot = self.iot[self._pool.starts(slot, ues, 1), self._sector[ues]]
        return self._control.port_snr(self.coupling_loss_db[ues], prbs) / (1 + (iot - 1) * sharing)

    def _after_receiver(self, coupling_loss_db: Real, prbs: Int, relative: Real) -> Real:
        """`relative` is the fading over the rise of the interference."""
        combined = self._control.port_snr(coupling_loss_db, prbs) * self._ports * relative
        pilots = np.minimum(_DMRS_RES_IN_A_PRB * prbs, budget.PILOTS)
        return np.maximum(budget.after_estimation(combined, self._ports, pilots), 1e-12)


def fading_samples(powers: Real, subbands: int) -> Real:
    """[ue, sample]: the power of each antenna and subband over its mean, from [ue, rx, point].

    FDD's two directions fade independently, but alike, so the downlink's values serve as draws.
    """
    samples = powers.reshape(len(powers), powers.shape[1] * subbands, -1).mean(axis=2)
    mean = samples.mean(axis=1, keepdims=True)
    return np.where(mean > 0, samples * reciprocal(mean), 1)


def _interference(cells: ServingCells, received: Real, rng: np.random.Generator) -> Real:
    """[draw, sector]: the sum of `received` [ue, sector] over one UE of each other sector."""
    total = np.zeros((_DRAWS, len(cells.members)))
    for sector in np.unique(cells.sector).tolist():
        arriving = received[rng.choice(cells.ues_of(sector), _DRAWS)]
        arriving[:, sector] = 0
        total += arriving
    return total
