"""The sections that set up CSI reports and their uplink."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from fddsim.sim.keys.table import Decibels, KeyTable, Slots


class FeedbackSection(KeyTable):
    scheme: str = Field("swp-int5", description="The scheme, as `name[:key=value,...]`.")
    max_rank: int = Field(1, ge=1, le=4, description="The most layers that a UE may ask for.")
    timing: Literal["periodic", "aperiodic"] = Field(
        "periodic",
        description="With `aperiodic`, a UE is triggered when it has data and its CSI is a period "
        "old or was lost.",
    )
    wideband_period: Slots = Field(20, ge=1, description="Slots between wideband reports.")
    subband_period: Slots = Field(
        5, ge=1, description="Slots between subband reports, or a scheme's single reports."
    )
    delay: Slots = Field(4, ge=0, description="Slots from measurement to use.")
    loss: float = Field(0.0, ge=0, le=1, description="The share of reports that never arrive.")
    burst_slots: float | None = Field(
        None, ge=1, description="The mean length of an outage. By default losses are independent."
    )
    bit_error_rate: float = Field(
        0.0, ge=0, le=1, description="The chance that each bit of payload, CQI and CRC flips."
    )
    recovery: Literal["hold", "request", "ack", "stale"] = Field(
        "hold",
        description="What happens after the loss of a report that later ones build on. `ack` is "
        "for a scheme with memory.",
    )
    refresh_period: Slots | None = Field(
        None,
        ge=1,
        description="Slots between the fresh starts of a scheme with memory. By default none with "
        "`request` or `ack`, else 20 subband periods on an uplink that can fail and 400 otherwise.",
    )
    request_loss: float = Field(
        0.0, ge=0, le=1, description="The share of requests and acknowledgements that are lost."
    )
    request_delay: Slots = Field(
        2, ge=1, description="Slots for a request or other order to reach the UE."
    )
    expiry: Slots | None = Field(
        None,
        ge=1,
        description="Slots after its arrival at which CSI is dropped. By default four times the "
        "scheme's longest period, or without `idle_reports` the subband period.",
    )
    budget_bits: int | None = Field(
        None,
        ge=1,
        description="A sector's uplink bits per slot for all reports, with their CQI and CRC.",
    )
    stagger: bool | None = Field(
        None,
        description="Spread the UEs' periodic reports over the period. By default, with a budget "
        "or with `uplink.prbs`.",
    )
    subband_cqi: bool = Field(True, description="Send a CQI for each subband too.")
    cqi_subbands: int | None = Field(
        None,
        ge=1,
        description="The number of subband CQIs, to hold it equal between schemes. By default "
        "each scheme's own.",
    )
    idle_reports: bool = Field(
        True, description="FTP model 3: UEs report while there is no data for them, too."
    )
    measurement_snr_db: Decibels | None = Field(
        None, description="The SNR per antenna of the UE's measurement. By default it is exact."
    )
    whiten: bool = Field(
        True,
        description="The PMI describes the channel after whitening by the measured interference. "
        "With false it describes the plain channel, as in RAN1's data sets.",
    )
    predictor: str = Field(
        "hold",
        description="What a UE reports: `hold` its last measurement, or the channel that "
        "`doppler`, `autoregressive` or a registered predictor expects while the report is used.",
    )
    csi_rs_period: Slots | None = Field(
        None,
        ge=1,
        description="Slots between measurements, or bursts of them. By default the subband period.",
    )
    csi_rs_burst: int = Field(1, ge=1, le=12, description="The measurements in a burst.")
    csi_rs_gap: Slots = Field(1, ge=1, description="Slots between the measurements of a burst.")
    history: int = Field(16, ge=2, le=64, description="The measurements that a predictor is given.")

    @model_validator(mode="after")
    def _bursts_are_possible(self) -> Self:
        least = self.loss / (1 - self.loss) if self.loss < 1 else 0
        if self.burst_slots is not None and self.burst_slots < least:
            raise ValueError(
                f"a loss of {self.loss} needs outages of at least {least:.3g} slots. "
                "Raise feedback.burst_slots."
            )
        return self


class GroupSection(KeyTable):
    share: float = Field(
        ge=0, le=1, description="The share of the UEs in this group. The rest follow `[feedback]`."
    )
    feedback: dict[str, Any] = Field(
        default_factory=dict,
        description="The keys of `[feedback]` in which the group differs, except `budget_bits`.",
    )
