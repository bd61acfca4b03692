"""The sections that decide the true channels."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    Strict,
    model_validator,
)

from fddsim.base.limits import LIMITS
from fddsim.phy.angle_delay import USUAL_RATIO
from fddsim.phy.panel import Panel
from fddsim.sim.keys.channel_file import FileKeys
from fddsim.sim.keys.table import KeyTable, expecting

_Spread = Annotated[float, Field(ge=0, le=1e9)]
_Spreads = Annotated[
    _Spread | Annotated[tuple[Annotated[_Spread, Strict()], ...], Field(min_length=1)],
    expecting("nanoseconds from 0 to 1e9, or a list of them"),
]
_Direction = Annotated[float, Field(ge=-180, le=180)]
_Directions = Annotated[
    _Direction | Annotated[tuple[Annotated[_Direction, Strict()], ...], Field(min_length=1)],
    expecting("degrees from -180 to 180, or a list of them"),
]
_Interferers = Annotated[
    Annotated[int, Field(ge=0)] | Literal["all"], expecting('a count of 0 or more, or "all"')
]


class ArraySection(KeyTable):
    columns: int = Field(8, ge=1, description="Columns of ports.")
    rows: int = Field(2, ge=1, description="Rows of ports.")
    polarisations: int = Field(2, ge=1, le=2, description="1, or 2 for slants of ±45°.")
    element: Literal["omni", "sector"] = Field(
        "omni", description="TR 38.901: the element pattern; `sector` is 65° wide, with 8 dBi."
    )
    tilt_deg: float = Field(0.0, ge=-90, le=90, description="TR 38.901: mechanical downtilt.")
    column_spacing: float = Field(
        0.5, gt=0, le=100, description="TR 38.901: between columns of elements, in wavelengths."
    )
    row_spacing: float = Field(
        0.5, gt=0, le=100, description="TR 38.901: between rows of elements, in wavelengths."
    )
    port_columns: int = Field(
        1, ge=1, le=64, description="TR 38.901: the columns of elements that one port drives."
    )
    port_rows: int = Field(
        1, ge=1, le=64, description="TR 38.901: the rows of elements that one port drives."
    )
    electrical_tilt_deg: float = Field(
        0.0, ge=-90, le=90, description="TR 38.901: how far down a port's rows are steered."
    )
    calibration_db: float | None = Field(
        None,
        ge=0,
        le=20,
        description="The standard deviation of each port's gain error on the uplink. By default "
        "0.35, and 0 on equal carriers or with an uplink file.",
    )
    calibration_deg: float | None = Field(
        None, ge=0, le=360, description="The same for its phase error. By default 5, or 0."
    )

    @property
    def panel(self) -> Panel:
        return Panel(self.columns, self.rows, self.polarisations)


class CarrierSection(KeyTable):
    frequency_ghz: float = Field(1.84, gt=0, le=1000, description="The downlink carrier.")
    uplink_ghz: float | None = Field(
        None,
        gt=0,
        le=1000,
        description="The uplink carrier. By default 0.9 of the downlink's. Equal carriers give "
        "full reciprocity.",
    )
    bandwidth_mhz: float = Field(18.0, ge=0.001, le=1e5, description="The band that carries data.")
    subbands: int = Field(25, ge=1, le=LIMITS["subbands"], description="Equal parts of the band.")
    points: int = Field(
        1, ge=1, le=64, description="Frequencies in each subband at which the channel is sampled."
    )
    channel_mhz: float | None = Field(
        None,
        ge=0.001,
        le=1e5,
        description="The width, guard bands included, that bit/s/Hz are counted over. By default "
        "`bandwidth_mhz`.",
    )
    slot_ms: float = Field(1.0, ge=0.001, le=1000, description="The length of a slot.")

    @model_validator(mode="after")
    def _channel_holds_band(self) -> Self:
        if self.channel_mhz is not None and self.channel_mhz < self.bandwidth_mhz:
            raise ValueError(
                f"channel_mhz is {self.channel_mhz:g}, less than the {self.bandwidth_mhz:g} of "
                "bandwidth_mhz that it must hold. Raise it, or leave it out."
            )
        return self

    @model_validator(mode="after")
    def _carriers_are_paired(self) -> Self:
        if not 0.5 <= self.ratio <= 2:
            raise ValueError(
                f"uplink_ghz is {self.uplink_ghz:g}, and the two directions share their paths only "
                f"within a factor of 2 of frequency_ghz, {self.frequency_ghz:g}. Give it in GHz, "
                "or leave it out."
            )
        return self

    @property
    def ratio(self) -> float:
        """The uplink's carrier over the downlink's."""
        return USUAL_RATIO if self.uplink_ghz is None else self.uplink_ghz / self.frequency_ghz

    @property
    def frequencies(self) -> int:
        """The equally spaced samples of the band. Those of one subband are adjacent."""
        return self.subbands * self.points

    @property
    def spacing_hz(self) -> float:
        """The subcarrier spacing, which NR ties to the slot's length."""
        return 15e3 / self.slot_ms

    @property
    def prbs(self) -> int:
        """The resource blocks of 12 subcarriers that the band holds."""
        return max(round(self.bandwidth_mhz * 1e6 / (12 * self.spacing_hz)), 1)

    @property
    def symbols(self) -> float:
        """The symbols of one subband in one slot, with no overhead."""
        return self.bandwidth_mhz * 1e3 * self.slot_ms / self.subbands


class NetworkSection(KeyTable):
    sites: Literal[1, 7, 19] | None = Field(
        None, description="Sites of three sectors, for UMa or UMi. By default there is one cell."
    )
    spacing_m: float | None = Field(
        None, gt=0, le=1e6, description="Between sites. By default 500 (UMa) or 200 (UMi)."
    )
    wrap_around: bool = Field(True, description="A user sees the nearest copy of each site.")
    interferers: _Interferers = Field(
        8,
        description="The strongest other sectors, which reach a user through fading channels. "
        "The rest are noise that follows their load.",
    )


class _ModelKeys(KeyTable):
    model: Literal[
        "uma", "umi", "cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e", "rayleigh", "file"
    ] = Field("uma", description="Where the true channels come from.")
    users: int | None = Field(
        None,
        ge=1,
        le=LIMITS["users"],
        description="16 by default. In a network, the mean per sector. For a file, the first so "
        "many, and by default all.",
    )
    ue_antennas: int | None = Field(
        None, ge=1, le=4, description="1, 2 or 4. By default 1, or as many as the file has."
    )
    speed_kmh: float = Field(3.0, ge=0, le=2000, description="Every user's speed; not for a file.")
    outdoor_speed_kmh: float | None = Field(
        None, ge=0, le=2000, description="UMa, UMi: outdoors, in place of `speed_kmh`."
    )
    drift: bool = Field(False, description="UMa, UMi: paths drift as users move and turn.")
    turn_radius_m: float = Field(
        20.0, ge=1, description="With `drift`: the radius of the tightest turn that a user takes."
    )
    release: Literal[16, 19] = Field(16, description="UMa, UMi: whose parameters of TR 38.901.")
    condition: Literal["los", "nlos"] | None = Field(
        None, description="UMa, UMi: by default drawn from the LOS probability."
    )
    clusters: int | None = Field(None, ge=1, description="UMa, UMi: by default the table's.")
    indoor: float = Field(0.8, ge=0, le=1, description="UMa, UMi: the share of users indoors.")
    min_distance_m: float | None = Field(None, gt=0, description="By default 35 (UMa) or 10 (UMi).")
    max_distance_m: float | None = Field(
        None, gt=0, description="By default 250 (UMa) or 100 (UMi), and in a network no limit."
    )
    penetration: Literal["legacy", "low", "high", "mixed"] | None = Field(
        None, description="UMa, UMi: the walls. By default `legacy` up to 6 GHz, and `low` above."
    )
    high_loss: float = Field(
        0.2, ge=0, le=1, description="With `mixed` walls: the share that are `high`, not `low`."
    )
    in_car: float = Field(
        0.0, ge=0, le=1, description="UMa, UMi: the share of outdoor users with a car's loss."
    )
    redraw_powers: bool = Field(
        False, description="TR 38.901: the uplink has cluster powers of its own."
    )
    delay_spread_ns: _Spreads | None = Field(
        None,
        description="CDL: 100 by default, or a list that users take in turn. Rayleigh: 0 is flat, "
        "and by default frequencies are independent.",
    )
    direction_deg: _Directions | None = Field(
        None,
        description="CDL: a user's azimuth from the boresight, or a list that users take in turn. "
        "By default drawn from -60 to 60.",
    )


class ChannelSection(FileKeys, _ModelKeys):
    @model_validator(mode="after")
    def _file_has_path(self) -> Self:
        if self.model == "file" and self.path is None:
            raise ValueError('model = "file" needs a file. Set channel.path.')
        if self.path is not None and "model" not in self.model_fields_set:
            raise ValueError('a path is read only with model = "file". Set channel.model.')
        return self
