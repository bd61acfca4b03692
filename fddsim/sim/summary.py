"""The figures that a run comes to."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Summary:
    """A run's result. A mean over nothing, such as `bler` with Shannon rates, is None."""

    scheme: str
    """The feedback scheme."""
    slots: int
    """The slots simulated."""
    users: int
    """The users in the cell."""
    snr_source: str
    """`fixed` if every user had one SNR, or `link budget`."""
    sum_se: float
    """The cell's bit/s/Hz, as a mean over slots and subbands."""
    throughput_mbps: float
    """The cell's delivered data rate."""
    user_throughput_mbps: list[float]
    """Each user's delivered data rate."""
    user_snr_db: list[float | None]
    """Each user's SNR, with all the power and an ideal beam."""
    p5_throughput_mbps: float
    """The 5th percentile of the users' throughputs."""
    jain_index: float | None
    """Jain's fairness index of the users' throughputs."""
    streams_per_subband: float
    """The mean number of users served on a subband."""
    distortion: float | None
    """The mean squared chordal distance of each stream's CSI from its channel at that time."""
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
    """The payload bits that the uplink budget left out."""
    uplink_kbps: float
    """The cell's rate of payload, CQI and CRC bits."""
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
    """The mean over completed files of size divided by delay."""
    file_delay_ms: float | None
    """The mean time from a completed file's arrival to its last byte."""
