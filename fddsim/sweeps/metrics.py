"""The summary's figures as tables and plots name them.

Every numeric field of the summary is a column of a sweep's table, and a study can name it. One
line here gives it a name and a unit, and puts it on every sweep's page.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from fddsim.base.errors import unknown
from fddsim.sim.summary import GroupSummary, Summary


@dataclass(frozen=True)
class Metric:
    """A column of the table, times `scale`, and over the column `per` if there is one."""

    column: str
    name: str
    unit: str
    scale: float = 1.0
    per: str | None = None
    highest: float = math.inf
    lowest: float = 0.0
    short: str = ""
    """The name in a narrow table, if it needs another."""

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def heading(self) -> str:
        return self.short or self.title

    @property
    def phrase(self) -> str:
        """The name within a sentence."""
        is_acronym = self.name[:2].isupper()
        return self.name if is_acronym else self.name[0].lower() + self.name[1:]

    def of(self, row: Mapping[str, Any]) -> float | None:
        part, whole = row.get(self.column), row.get(self.per) if self.per else 1
        return None if part is None or not whole else float(self.scale * part / whole)


THROUGHPUT = Metric("throughput_mbps", "Cell throughput", "Mbit/s", short="Cell (Mbit/s)")
EDGE = Metric("p5_throughput_mbps", "5th-percentile user", "Mbit/s", short="5% user (Mbit/s)")
UPT = Metric("upt_mean_mbps", "Mean UPT", "Mbit/s")
UPT_EDGE = Metric("upt_p5_mbps", "5th-percentile UPT", "Mbit/s", short="5% UPT (Mbit/s)")
FILES = Metric("file_throughput_mbps", "File throughput", "Mbit/s")
UTILISATION = Metric("utilisation", "Utilisation", "%", 100, highest=100, short="RU (%)")
BITS = Metric("bits_per_report", "Report size", "bits", short="Bits")
REPORTED_SGCS = Metric("eigenvector_sgcs", "SGCS as reported", "", highest=1, short="SGCS")
SGCS = Metric("sgcs", "SGCS in use", "", highest=1, short="SGCS")
FIRST_LAYER = Metric("first_layer_sgcs", "SGCS in use, first layer", "", highest=1, short="SGCS")
UPLINK = Metric("uplink_kbps", "Uplink bit rate", "kbit/s", short="Uplink (kbit/s)")
DISTORTION = Metric("distortion", "CSI distortion", "", highest=1)
SPECTRAL_EFFICIENCY = Metric("sum_se", "Spectral efficiency", "bit/s/Hz")
RANK = Metric("rank", "Rank", "layers per user")
BLER = Metric("bler", "Block errors", "% of first tries", 100, highest=100)
FAIRNESS = Metric("jain_index", "Jain's index", "0 to 1", highest=1)
OF_FILES = (
    UPT,
    UPT_EDGE,
    Metric("upt_p50_mbps", "Median UPT", "Mbit/s"),
    UTILISATION,
    FILES,
    Metric("file_delay_ms", "File delay", "ms"),
    Metric("upt_files", "Files after the warm-up", "in a run"),
    Metric("upt_unfinished_files", "Unfinished files", "in a run"),
)
OF_ANY_TRAFFIC = (
    THROUGHPUT,
    EDGE,
    REPORTED_SGCS,
    SGCS,
    FIRST_LAYER,
    DISTORTION,
    SPECTRAL_EFFICIENCY,
    FAIRNESS,
    Metric("streams_per_subband", "Streams", "per subband"),
    RANK,
    Metric("csi_age", "CSI age", "slots"),
    BLER,
    Metric("csi_rs_nmse_db", "CSI-RS estimation error", "dB", lowest=-math.inf),
    Metric("overhead", "Downlink overhead", "%", 100, highest=100),
    BITS,
    UPLINK,
    Metric("uplink_res_per_report", "Uplink resource elements", "per report", short="REs"),
    Metric("uplink_share", "Share of the uplink taken by CSI", "%", 100, short="Uplink (%)"),
    Metric("report_bler", "Report errors", "%", 100, highest=100),
    Metric("reports_lost", "Reports lost", "% of sent", 100, "reports_sent", 100),
    Metric("reports_rejected", "Reports rejected", "% of sent", 100, "reports_sent", 100),
)
_ON_REQUEST = (
    Metric("p5_se", "5th-percentile user", "bit/s/Hz"),
    Metric("report_share", "Share of the uplink taken by reports", "%", 100, short="Reports (%)"),
    Metric("srs_share", "Share of the uplink taken by SRS", "%", 100, short="SRS (%)"),
)
"""These are on a page only if its study plots them."""
_BY_COLUMN = {metric.column: metric for metric in OF_FILES + OF_ANY_TRAFFIC + _ON_REQUEST}


def metric_of(column: str) -> Metric:
    """The metric of a column. One that has no line above goes by the column's name.

    >>> metric_of("sum_se").title, metric_of("cqi_bits").title
    ('Spectral efficiency (bit/s/Hz)', 'cqi_bits')
    """
    return _BY_COLUMN.get(column) or Metric(column, column, "", lowest=-math.inf)


def check_figure(name: str, groups: Iterable[str] = (), keys: Iterable[str] = ()) -> None:
    """Refuse a `name` that is no numeric field of the summary or of `groups`, nor in `keys`."""
    known = [*keys, *_numeric(Summary)]
    known += [f"groups.{group}.{field}" for group in groups for field in _numeric(GroupSummary)]
    if name not in known:
        raise unknown("figure", name, known)


def _numeric(record: type) -> list[str]:
    numbers = (int, float, int | None, float | None)
    return [field.name for field in fields(record) if field.type in numbers]
