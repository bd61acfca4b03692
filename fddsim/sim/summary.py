"""The figures that a run comes to."""

from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

from fddsim.base.errors import InputError
from fddsim.base.tabular import Tabular

if TYPE_CHECKING:
    from fddsim.sim.logs import LogTables


@dataclass(frozen=True)
class GroupSummary:
    """The figures of one group of UEs. Those without a comment are as in the run's Summary."""

    scheme: str
    users: int
    throughput_mbps: float
    """The group's part of a sector's mean data rate."""
    mean_throughput_mbps: float
    """The mean data rate of one of its UEs."""
    p5_throughput_mbps: float
    rank: float | None
    reported_rank: float | None
    eigenvector_sgcs: float | None
    sgcs: float | None
    first_layer_sgcs: float | None
    csi_age: float | None
    bler: float | None
    bits_per_report: float | None
    uplink_kbps: float
    upt_mean_mbps: float | None
    upt_p5_mbps: float | None
    upt_p50_mbps: float | None
    upt_files: int
    upt_unfinished_files: int
    csi_rs_nmse_db: float | None
    report_bler: float | None
    uplink_res_per_report: float | None
    report_share: float | None
    papr_db: float | None

    def __getitem__(self, name: str) -> Any:
        """A figure by its name, as in `summary.json`."""
        return vars(self)[name]


@dataclass(frozen=True)
class Summary(Tabular):
    """A run's result. A mean over nothing, such as `bler` with Shannon rates, is None.

    Rates and means leave out the warm-up. Counts of bits, reports, bytes and files do not.
    """

    scheme: str
    """The feedback scheme, or those of all groups."""
    slots: int
    """The slots simulated, the warm-up included."""
    users: int
    """The users of all sectors."""
    snr_source: str
    """`fixed` if every user had one SNR, or `link budget`."""
    sum_se: float
    """A sector's mean bit/s/Hz, over `carrier.channel_mhz`."""
    throughput_mbps: float
    """A sector's mean delivered data rate."""
    user_throughput_mbps: list[float]
    """Each user's delivered data rate."""
    user_snr_db: list[float | None]
    """Each user's SNR, with all the power and an ideal beam."""
    p5_throughput_mbps: float
    """The 5th percentile of the users' throughputs. Under FTP, use `upt_p5_mbps` instead."""
    jain_index: float | None
    """Jain's fairness index of the users' throughputs."""
    streams_per_subband: float
    """The mean number of layers on a subband, over all its users."""
    distortion: float | None
    """The mean squared chordal distance of the CSI in use: 1 - `sgcs`."""
    csi_age: float | None
    """The mean slots from measurement to use, over streams."""
    bler: float | None
    """The share of first transmissions that failed."""
    feedback_bits: int
    """The payload bits sent."""
    cqi_bits: int
    """The CQI bits sent."""
    crc_bits: int
    """The CRC bits sent."""
    protocol_bits: int
    """The other uplink bits: one HARQ acknowledgement for each block. Reports carry no tag."""
    omitted_bits: int
    """The payload bits that were left out for want of room on the uplink."""
    uplink_kbps: float
    """A sector's mean rate of payload, CQI and CRC bits."""
    reports_sent: int
    """The reports made: those used, lost, rejected and in flight."""
    reports_used: int
    """The reports that the base station took in."""
    reports_lost: int
    """The reports that never arrived."""
    reports_rejected: int
    """The reports that arrived and were not used."""
    reports_in_flight: int
    """The reports due to arrive after the last slot."""
    reports_corrupted: int
    """The used reports with bit errors that no check caught."""
    wideband_requests: int
    """The requests sent on the downlink for a new wideband report."""
    bytes_offered: int
    """The traffic: the bytes delivered, dropped, in flight and queued."""
    bytes_delivered: int
    """The bytes that UEs received."""
    bytes_dropped: int
    """The full-buffer bytes whose block failed every attempt."""
    bytes_in_flight: int
    """The bytes of failed blocks that HARQ has not finished with."""
    bytes_queued: int
    """The bytes of files still waiting at the base station."""
    files_arrived: int
    """The FTP files that reached the base station."""
    files_completed: int
    """The FTP files received whole."""
    file_throughput_mbps: float | None
    """The mean over files of bits over delay. An unfinished file counts with its bits so far."""
    file_delay_ms: float | None
    """The mean time from a completed file's arrival to its last byte."""
    warmup_slots: int = 0
    """The first slots, which rates and means leave out."""
    sectors: int = 1
    """The sectors of all sites."""
    utilisation: float | None = None
    """The share of subbands in use, over slots and sectors."""
    upt_mean_mbps: float | None = None
    """FTP: the mean over users of user-perceived throughput, which is the mean over their files."""
    upt_p5_mbps: float | None = None
    """FTP: its 5th percentile."""
    upt_p50_mbps: float | None = None
    """FTP: its median."""
    p5_se: float | None = None
    """`p5_throughput_mbps` in bit/s/Hz, over `carrier.channel_mhz`."""
    rank: float | None = None
    """The mean layers of a transport block."""
    reported_rank: float | None = None
    """The mean rank that reports ask for."""
    sgcs: float | None = None
    """The mean SGCS of each stream's CSI against its whitened channel at the time of use."""
    first_layer_sgcs: float | None = None
    """The same for first layers alone, which does not depend on the mix of ranks."""
    bits_per_report: float | None = None
    """The mean payload of a report, with its share of the wideband reports."""
    users_without_csi: int = 0
    """The users that sent reports and never had one used."""
    eigenvector_sgcs: float | None = None
    """RAN1's SGCS: of each report's first layer, against the plain channel when it was measured."""
    upt_files: int = 0
    """FTP: the files that the UPT figures rest on, which are those that came after the warm-up."""
    upt_unfinished_files: int = 0
    """FTP: how many of those were still open at the end."""
    csi_rs_nmse_db: float | None = None
    """The error of UEs' channel estimates over the channel's power, as a linear mean over UEs."""
    overhead: float | None = None
    """The share of the symbols that carry no data, on the subbands in use."""
    report_bler: float | None = None
    """The share of transmitted reports of which any part was lost or arrived wrong."""
    uplink_res_per_report: float | None = None
    """PUSCH: a report's resource elements, with CQI, CRC and its share of the wideband reports."""
    uplink_share: float | None = None
    """PUSCH: the share of the uplink that CSI takes, which is `report_share` plus `srs_share`."""
    report_share: float | None = None
    """PUSCH: the share of the uplink that reports take."""
    srs_share: float | None = None
    """The share of the uplink that SRS takes."""
    papr_db: float | None = None
    """The mean peak-to-average power ratio of an analog report's symbols."""
    basis_bits: int = 0
    """The downlink bits with which base stations named a basis to UEs."""
    groups: dict[str, GroupSummary] = field(default_factory=dict)
    """The figures of each of `[groups]`, and under `default` those of the other UEs."""

    def __post_init__(self) -> None:
        stored = {name: one for name, one in self.groups.items() if isinstance(one, dict)}
        self.groups.update({name: GroupSummary(**one) for name, one in stored.items()})

    @property
    def logs(self) -> "LogTables":
        """The run's logs as tables, if it was run with `logs=True` or a `trace`."""
        if "_logs" not in vars(self):
            raise InputError("this run kept no logs. Run it with logs=True, or with trace=UE.")
        tables: LogTables = vars(self)["_logs"]
        return tables

    def with_logs(self, logs: "LogTables") -> "Summary":
        """The same figures, with `logs`, which take no part in comparisons."""
        object.__setattr__(summary := replace(self), "_logs", logs)
        return summary

    def table_rows(self) -> list[dict[str, Any]]:
        """One row, of the figures that are not lists. A group's are named groups.NAME.FIGURE."""
        figures = asdict(self)
        for name, group in figures.pop("groups").items():
            figures |= {f"groups.{name}.{key}": value for key, value in group.items()}
        return [{key: value for key, value in figures.items() if not isinstance(value, list)}]
