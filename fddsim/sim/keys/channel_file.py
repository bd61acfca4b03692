"""The keys of `[channel]` that read a file."""

from typing import Literal

from pydantic import Field

from fddsim.sim.keys.table import KeyTable


class FileKeys(KeyTable):
    path: str | None = Field(None, description="File: the channel file.")
    variable: str | None = Field(None, description="File: as `--variable`.")
    uplink_path: str | None = Field(
        None, description="File: the same users' uplink channels, which are read in the same way."
    )
    uplink_variable: str | None = Field(
        None, description="File: the variable that holds them. By default `variable`."
    )
    axes: str | None = Field(None, description="File: as `--axes`.")
    port_order: str | None = Field(None, description="File: as `--port-order`.")
    offset: float | str | None = Field(None, description="File: as `--offset`.")
    subcarrier_order: Literal["rising", "fft"] | None = Field(
        None, description="File: as `--subcarrier-order`. By default rising."
    )
    nulls: Literal["keep", "drop"] | None = Field(
        None, description="File: as `--nulls`. By default they are kept."
    )
    carrier_ghz: float | None = Field(None, description="File: as `--carrier-ghz`.")
    step_ms: float | None = Field(
        None, gt=0, description="File: the time between its steps. By default one slot."
    )
    loop: bool = Field(False, description="File: repeat a trace that is shorter than the run.")
