"""What the antennas at both ends make of a ray (TR 38.901 clauses 7.1 and 7.3)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fddsim.base.errors import InputError
from fddsim.channel.generated import UplinkBand, check_name, check_range
from fddsim.channel.tr38901.rays import Rays, phasor
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Real, power

ELEMENTS = ("omni", "sector")
UE_ANTENNAS = (1, 2, 4)


@dataclass(frozen=True)
class Antennas:
    """The base station's panel, which faces +x, and the UE's `rx` antennas.

    `panel` is the grid of ports. Each port drives `port_columns` by `port_rows` elements, whose
    spacings are in wavelengths. A ray's coefficient (7.5-22) at a port is its entry in `gains`
    for the port's polarisation times its entry in `steering` for the port's place.
    """

    panel: Panel
    element: str = "omni"
    tilt_deg: float = 0.0
    rx: int = 1
    column_spacing: float = 0.5
    row_spacing: float = 0.5
    port_columns: int = 1
    port_rows: int = 1
    electrical_tilt_deg: float = 0.0
    ue_spacing: float = 0.5

    def __post_init__(self) -> None:
        check_name("element", self.element, ELEMENTS)
        check_range("tilt_deg", self.tilt_deg, -90, 90)
        if self.rx not in UE_ANTENNAS:
            raise InputError(
                f"expected 1, 2 or 4 UE antennas for TR 38.901's models, got {self.rx}. "
                "Use one of these."
            )

    def on_uplink(self, band: UplinkBand) -> "Antennas":
        """The same hardware at the uplink's wavelength. A port's tilt stays where it is."""
        names = "column_spacing", "row_spacing", "ue_spacing"
        spacings = {name: getattr(self, name) * band.ratio for name in names}
        return replace(self, rx=band.antennas, **spacings)

    def gains(self, rays: Rays, bearing_deg: Real) -> Complex:
        """[user, ray, rx, polarisation] at time 0, for UEs that face `bearing_deg` [user]."""
        aod, zod, aoa, zoa = rays.angles
        fields = self.fields(aod, zod)
        result = np.empty((*aod.shape, self.rx, len(fields)), np.complex64)
        # A vertical UE antenna takes the theta field, and a horizontal one the phi field.
        for antenna, (theta, phi) in enumerate(rays.coupling[: self.rx]):
            for polarisation, field in enumerate(fields):
                result[..., antenna, polarisation] = theta * field[0] + phi * field[1]
        if self.rx == 4:
            bearing = np.radians(bearing_deg).astype(np.float32)[:, None]
            aside = phasor(np.sin(zoa) * np.sin(aoa - bearing) * self.ue_spacing)
            np.multiply(result[:, :, :2], aside[..., None, None], out=result[:, :, 2:])
        return result

    def steering(self, rays: Rays) -> Complex:
        """[user, ray, place]: the phase at each port of one polarisation."""
        _, y, z = self._direction(*rays.angles[:2])
        # Columns run along +y, and rows downwards.
        across = phasor(y * (self.column_spacing * self.port_columns))
        down = phasor(z * -(self.row_spacing * self.port_rows))
        result = np.empty((self.panel.columns, self.panel.rows, *y.shape), np.complex64)
        result[0, 0] = 1
        for row in range(1, self.panel.rows):  # Products cost less than exponentials.
            np.multiply(result[0, row - 1], down, out=result[0, row])
        for column in range(1, self.panel.columns):
            np.multiply(result[column - 1], across, out=result[column])
        return np.ascontiguousarray(result.reshape(-1, *y.shape).transpose(1, 2, 0))

    def port_power(self, rays: Rays) -> Real:
        """[user]: port 0's |h|^2, summed over rays and averaged over UE antennas, as RSRP is."""
        field = self.fields(*rays.angles[:2])[0]
        received = [theta * field[0] + phi * field[1] for theta, phi in rays.coupling[: self.rx]]
        result: Real = np.mean([power(each) for each in received], axis=0)
        return result

    def fields(self, azimuth: Real, zenith: Real) -> Real:
        """[polarisation, theta or phi, user, ray]: a port's field in directions [user, ray]."""
        slants = np.array([-np.pi / 4, np.pi / 4] if self.panel.polarisations == 2 else [0])
        turn = slants.astype(np.float32)[:, None, None]
        if self.tilt_deg:
            cos_tilt, sin_tilt = self._tilt
            along = cos_tilt * np.sin(zenith) - sin_tilt * np.cos(zenith) * np.cos(azimuth)
            turn = turn + np.arctan2(sin_tilt * np.sin(azimuth), along)
        fields: Real = np.stack([np.cos(turn), np.sin(turn)], axis=1)  # 7.3-4, -5, 7.1-11, -15
        if self.element == "omni" and self.port_columns == self.port_rows == 1:
            return fields
        return fields * self._amplitude(*self._direction(azimuth, zenith))

    @property
    def _tilt(self) -> tuple[float, float]:
        return math.cos(math.radians(self.tilt_deg)), math.sin(math.radians(self.tilt_deg))

    def _direction(self, azimuth: Real, zenith: Real) -> tuple[Real, Real, Real]:
        """The unit vector in the panel's own axes (7.1-7, 7.1-8)."""
        cos_tilt, sin_tilt = self._tilt
        up, level = np.cos(zenith), np.sin(zenith)
        ahead, aside = level * np.cos(azimuth), level * np.sin(azimuth)
        return cos_tilt * ahead - sin_tilt * up, aside, sin_tilt * ahead + cos_tilt * up

    def _amplitude(self, x: Real, y: Real, z: Real) -> Real:
        """The element's pattern times the pattern of the port's weights (7.3-1)."""
        aim = -math.sin(math.radians(self.electrical_tilt_deg))
        amplitude = array_factor(self.port_rows, self.row_spacing * (z - aim))
        if self.port_columns > 1:
            amplitude *= array_factor(self.port_columns, self.column_spacing * y)
        if self.element == "sector":
            local = np.arctan2(y, x) * (180 / np.pi), np.arccos(np.clip(z, -1, 1)) * (180 / np.pi)
            amplitude *= np.exp(sector_gain_db(*local) * (math.log(10) / 20))
        return amplitude


def sector_gain_db(azimuth_deg: Real, zenith_deg: Real) -> Real:
    """The element of Table 7.3-1 in dBi, in the panel's own axes."""
    result: Real = 8 - np.minimum(30, 12 * ((zenith_deg - 90) ** 2 + azimuth_deg**2) / 65**2)
    return result


def array_factor(elements: int, cycles: Real) -> Real:
    """The field of a line of elements of unit total power, each `cycles` ahead of the last.

    Seen from the line's middle it is real: sin(K x) / (sqrt(K) sin x) with x = pi cycles. The
    recurrence of Chebyshev's polynomials gives that without a division by zero.

    >>> array_factor(4, np.array([0, 0.125])).round(3).tolist()
    [2.0, 1.307]
    """
    twice_cos = 2 * np.cos(np.pi * cycles)
    before, now = np.zeros_like(cycles), np.full_like(cycles, elements**-0.5)
    for _ in range(elements - 1):
        before, now = now, twice_cos * now - before
    return now
