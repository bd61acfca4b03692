"""What `evaluate` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import InitVar, asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fddsim.base.outputs import atomic_file
from fddsim.base.tabular import Tabular
from fddsim.base.text_files import user_path
from fddsim.offline.scores import Columns


@dataclass(frozen=True)
class Evaluation(Tabular):
    """One scheme's means over users. A figure that does not apply to the scheme is None."""

    scheme: str
    bits: float | None
    """The mean payload per user. None for ideal feedback, which has no finite size."""
    distortion: float
    """The mean squared chordal distance."""
    sgcs: float
    """The mean squared generalised cosine similarity over all layers: 1 - distortion."""
    projection_distortion: float | None
    """The part of the distortion that lies outside the wideband basis."""
    subband_distortion: float | None
    """The rest, which subband quantisation adds."""
    se: dict[str, float]
    """From SNR in dB to bit/s/Hz per user, zero-forcing to consecutive groups of four."""
    se_bound: dict[str, float] | None
    """The paper's lower bound on `se`."""
    sgcs_by_layer: list[float | None] = field(default_factory=list)
    """The SGCS of each layer, strongest first. None for a layer that no channel has."""
    cosine: float | None = None
    """The mean of the cosine itself, which is CsiNet's rho."""
    nmse: float | None = None
    """The mean of each user's |h - estimate|^2 / |h|^2, where the scale is kept."""
    nmse_db: float | None = None
    """`nmse` in dB. None also for an exact estimate."""
    users: int = 0
    """The users who were scored."""
    zero_users: int = 0
    """The users who were left out, because their channels are zero."""
    symbols: int | None = None
    """The analog symbols of a report, over all its layers."""
    papr_db: float | None = None
    """The mean over reports of the highest symbol's power against their mean power, in dB."""
    resource_elements: float | None = None
    """With an uplink SNR: the symbols, and the fewest that carry the bits with 10% of errors. CQI
    is left out. None also where no number is enough."""
    basis_bits: int | None = None
    """The size of the downlink message that names a basis."""
    columns: InitVar[Columns | None] = None

    def __post_init__(self, columns: Columns | None) -> None:
        # Not a field, so that `asdict` of a result stays plain JSON.
        vars(self)["_columns"] = columns or {}

    @property
    def per_user(self) -> Columns:
        """Arrays over the scored users: user, bits, sgcs, sgcs_layer1 and on, cosine and nmse.

        NaN stands for a figure that does not apply.
        """
        columns: Columns = vars(self)["_columns"]
        return columns

    def table_rows(self) -> Sequence[Mapping[str, Any]]:
        """One row, with a column for each layer and SNR."""
        row = {key: getattr(self, key) for key in ("scheme", "bits", "sgcs")}
        if len(self.sgcs_by_layer) > 1:
            row |= {f"sgcs_layer{n}": sgcs for n, sgcs in enumerate(self.sgcs_by_layer, 1)}
        row |= {k: v for k, v in asdict(self).items() if isinstance(v, int | float)}
        return [row | {f"se_{snr}db": rate for snr, rate in self.se.items()}]


class Evaluations(Tabular, list[Evaluation]):
    """A list with one Evaluation for each scheme, which a notebook shows as a table."""

    def table_rows(self) -> Sequence[Mapping[str, Any]]:
        """A row for each scheme."""
        return [row for result in self for row in result.table_rows()]

    def write_per_user(self, path: str | Path) -> None:
        """Write every `per_user` as one Parquet file, with a row for each scheme and user."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        tables = []
        for result in self:
            columns = {"scheme": pa.repeat(result.scheme, result.users)}
            columns |= {k: pa.array(v, mask=np.isnan(v)) for k, v in result.per_user.items()}
            tables.append(pa.table(columns))
        table = pa.concat_tables(tables, promote_options="default")
        with atomic_file(user_path(path)) as draft:
            marks = {"format": "fddsim-per-user", "version": "1"}
            pq.write_table(table.replace_schema_metadata(marks), draft)
