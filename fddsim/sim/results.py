"""From a finished run's totals to its summary and its table of users."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from fddsim.bs.agent import BaseStations
from fddsim.messages.reference_signals import SYMBOLS
from fddsim.messages.uci_grant import RES_IN_A_PRB
from fddsim.phy.vectors import Bool, Real, reciprocal
from fddsim.sim.scenario import Scenario
from fddsim.sim.slot_result import Fate
from fddsim.sim.summary import GroupSummary, Summary
from fddsim.sim.totals import Totals
from fddsim.sim.traffic import File, Traffic


def summarise(
    totals: Totals, slots: int, stations: BaseStations, traffic: Traffic, unacknowledged: float
) -> Summary:
    """The figures of the first `slots`. Rates and means leave out the warm-up, and counts do not.

    UEs have received `unacknowledged` bits that their base stations do not yet know of.
    """
    setup, scenario = totals.setup, totals.setup.scenario
    carrier, sectors = scenario.carrier, setup.channel.sectors
    counts = Counter({name: round(float(values.sum())) for name, values in totals.counts.items()})
    files = [*totals.files, *traffic.unfinished(slots)]
    shared = _figures(totals, slots, files, np.ones(setup.users, bool))
    mbps, width_mhz = user_mbps(totals, slots), carrier.channel_mhz or carrier.bandwidth_mhz
    subbands = sectors * max(slots - scenario.warmup_slots, 1) * carrier.subbands
    measured = [file for file in files if file.arrival_slot >= scenario.warmup_slots]
    delays = [file.delay_ms for file in measured if file.finished]
    snr = setup.snr * setup.channel.mean_power
    srs_share = totals.srs_symbols * carrier.subbands / (subbands * SYMBOLS)
    report_share = shared["report_share"]
    return Summary(
        **shared,
        scheme=" + ".join(dict.fromkeys(str(group.written) for group in setup.groups)),
        slots=slots,
        warmup_slots=scenario.warmup_slots,
        sectors=sectors,
        snr_source=setup.snr_source,
        sum_se=shared["throughput_mbps"] / width_mhz,
        user_throughput_mbps=mbps.tolist(),
        user_snr_db=[round(float(10 * np.log10(one)), 6) if one > 0 else None for one in snr],
        p5_se=shared["p5_throughput_mbps"] / width_mhz,
        jain_index=_ratio(float(mbps.sum()) ** 2, len(mbps) * float(mbps @ mbps)),
        utilisation=totals.subbands_in_use / subbands,
        overhead=_overhead(totals),
        uplink_share=None if report_share is None else report_share + srs_share,
        srs_share=srs_share,
        basis_bits=sum(aid.basis_bits for aid in stations.aids if aid),
        streams_per_subband=float(totals.sums["streams"].sum()) / subbands,
        distortion=None if shared["sgcs"] is None else 1 - shared["sgcs"],
        feedback_bits=counts["payload_bits"],
        cqi_bits=counts["cqi_bits"],
        crc_bits=counts["crc_bits"],
        protocol_bits=counts["blocks"] if scenario.link.rate == "mcs" else 0,
        omitted_bits=counts["omitted_bits"],
        reports_sent=counts["sent"],
        reports_used=counts[Fate.USED],
        reports_lost=counts[Fate.LOST],
        reports_rejected=counts[Fate.REJECTED],
        reports_in_flight=counts["sent"] - sum(counts[fate] for fate in Fate),
        reports_corrupted=counts["corrupted"],
        wideband_requests=sum(granter.requests for granter in stations.granters),
        users_without_csi=len(totals.without_csi()),
        **_traffic_bytes(stations, traffic, float(totals.counts["bits"].sum()), unacknowledged),
        files_arrived=len(files),
        files_completed=len(totals.files),
        file_throughput_mbps=_ratio(sum(file.throughput_mbps for file in measured), len(measured)),
        file_delay_ms=_ratio(sum(delays), len(delays)),
        groups=_group_summaries(totals, slots, files) if scenario.groups else {},
    )


def _group_summaries(totals: Totals, slots: int, files: list[File]) -> dict[str, GroupSummary]:
    setup, summaries = totals.setup, {}
    for index, group in enumerate(setup.groups):
        figures = _figures(totals, slots, files, setup.group == index)
        mean = figures["throughput_mbps"] * setup.channel.sectors / figures["users"]
        summaries[group.name] = GroupSummary(
            scheme=str(group.written), mean_throughput_mbps=mean, **figures
        )
    return summaries


def _figures(totals: Totals, slots: int, files: list[File], ues: Bool) -> dict[str, Any]:
    """The figures that a group has as well as the whole run, over the UEs marked in `ues`."""
    scenario, sectors = totals.setup.scenario, totals.setup.channel.sectors
    sums: dict[str, float] = defaultdict(float)
    sums.update({name: float(values[ues].sum()) for name, values in totals.sums.items()})
    mbps, uses_mcs = user_mbps(totals, slots)[ues], scenario.link.rate == "mcs"
    uplink_bits = sums["payload_bits"] + sums["cqi_bits"] + sums["crc_bits"]
    own = [file for file in files if ues[file.ue] and file.arrival_slot >= scenario.warmup_slots]
    if scenario.traffic.model == "ftp1":  # Each file has a user of its own.
        upt = np.array([file.throughput_mbps for file in own])
    else:
        upt = user_upt(totals, own).compressed()
    p5, p50 = np.percentile(upt, [5, 50]).tolist() if len(upt) else (None, None)
    on_pusch, measured = scenario.uplink.model != "pipe", max(slots - scenario.warmup_slots, 1)
    uplink_res = sectors * measured * scenario.carrier.prbs * RES_IN_A_PRB
    nmse = user_nmse(totals)[ues].compressed()
    return {
        "users": len(mbps),
        "csi_rs_nmse_db": 10 * math.log10(nmse.mean()) if nmse.any() else None,
        "throughput_mbps": float(mbps.sum() / sectors),
        "p5_throughput_mbps": float(np.percentile(mbps, 5)),
        "rank": _ratio(sums["layers"], sums["blocks"]),
        "reported_rank": _ratio(sums["reported_rank"], sums["reports"]),
        "eigenvector_sgcs": _ratio(sums["eigenvector_sgcs"], sums["eigenvector_reports"]),
        "sgcs": _ratio(sums["sgcs"], sums["sgcs_streams"]),
        "first_layer_sgcs": _ratio(sums["first_layer_sgcs"], sums["first_layer_streams"]),
        "csi_age": _ratio(sums["age"], sums["streams"]),
        "bler": _ratio(sums["first_failures"], sums["first_blocks"]) if uses_mcs else None,
        "bits_per_report": _ratio(sums["payload_bits"], sums["reports"]),
        "uplink_kbps": uplink_bits / (_measured_ms(scenario, slots) * sectors),
        "report_bler": _ratio(sums["failed"], sums["transmitted"]),
        "uplink_res_per_report": _ratio(sums["resource_elements"], sums["reports"] * on_pusch),
        "report_share": _ratio(sums["resource_elements"], uplink_res * on_pusch),
        "papr_db": _ratio(sums["papr_db"], sums["analog_reports"]),
        "upt_mean_mbps": _ratio(upt.sum(), len(upt)),
        "upt_p5_mbps": p5,
        "upt_p50_mbps": p50,
        "upt_files": len(own),
        "upt_unfinished_files": sum(not file.finished for file in own),
    }


def user_mbps(totals: Totals, slots: int) -> Real:
    """[ue]: the delivered rate from the warm-up's end to the end of the first `slots`."""
    return totals.sums["bits"] / _measured_ms(totals.setup.scenario, slots) / 1e3


def user_nmse(totals: Totals) -> np.ma.MaskedArray[Any, Any]:
    """[ue]: the power of the CSI-RS estimates' error over that of the channel."""
    error, level = totals.sums["estimation_error"], totals.sums["estimated_power"]
    return np.ma.array(error * reciprocal(level), mask=level == 0)


def user_upt(totals: Totals, files: list[File]) -> np.ma.MaskedArray[Any, Any]:
    """[ue]: user-perceived throughput, as in TR 36.889 annex A: the mean over a UE's files."""
    setup = totals.setup
    measured = [file for file in files if file.arrival_slot >= setup.scenario.warmup_slots]
    ues = np.array([file.ue for file in measured], np.int64)
    total = np.bincount(ues, [file.throughput_mbps for file in measured], setup.users)
    upt: np.ma.MaskedArray[Any, Any] = np.ma.array(total, float) / np.bincount(
        ues, None, setup.users
    )
    return upt


def user_columns(totals: Totals, slots: int, files: list[File]) -> dict[str, Any]:
    """The columns of the table of users, each [ue]. Those that are not known are left out."""
    setup, channel, layout = totals.setup, totals.setup.channel, totals.setup.channel.layout
    sector, ues = setup.cells.sector, np.arange(setup.users)
    port_power = channel.port_power[ues, sector]
    columns: dict[str, Any] = {
        "ue": ues,
        "snr_db": 10 * np.ma.log10(setup.snr * channel.mean_power),
        "geometry_db": 10 * np.ma.log10(setup.snr * port_power / (1 + setup.interference)),
        "throughput_mbps": user_mbps(totals, slots),
        "upt_mbps": user_upt(totals, files),
        "csi_rs_nmse_db": 10 * np.ma.log10(user_nmse(totals)),
    }
    sums, on_pusch = totals.sums, setup.scenario.uplink.model != "pipe"
    columns["report_bler"] = np.ma.array(sums["failed"]) / sums["transmitted"]
    columns["uplink_sinr_db"] = np.ma.array(sums["uplink_sinr_db"]) / sums["uplink_sinrs"]
    if on_pusch:
        columns["uplink_res_per_report"] = np.ma.array(sums["resource_elements"]) / sums["reports"]
    if setup.scenario.groups:
        columns["group"] = [setup.groups[index].name for index in setup.group]
    if on_pusch:
        columns["coupling_loss_db"] = setup.uplink_sinr.coupling_loss_db
    elif channel.path_gain_db is not None:
        columns["coupling_loss_db"] = -channel.path_gain_db - 10 * np.ma.log10(port_power)
    if layout is not None:
        columns["x_m"], columns["y_m"] = layout.users_m.T
        columns["site_x_m"], columns["site_y_m"] = layout.sites_m[layout.sector_site[sector]].T
        columns["bearing_deg"], columns["indoor"] = layout.sector_deg[sector], layout.indoor
        columns["los"], columns["speed_kmh"] = layout.los, layout.speed_kmh
    elif setup.file is None:
        columns["speed_kmh"] = np.full(setup.users, setup.scenario.channel.speed_kmh)
    return columns


def _overhead(totals: Totals) -> float:
    setup, overhead = totals.setup, totals.setup.scenario.link.overhead
    if overhead != "signals" and not any(map(setup.pilots.precoded_symbols, setup.groups)):
        return overhead
    symbols = _ratio(totals.data_symbols, totals.subbands_in_use) or float(setup.pilots.symbols[1])
    return 1 - symbols / setup.scenario.carrier.symbols


def _measured_ms(scenario: Scenario, slots: int) -> float:
    return max(slots - scenario.warmup_slots, 1) * scenario.carrier.slot_ms


def _traffic_bytes(
    stations: BaseStations, traffic: Traffic, delivered: float, unacknowledged: float
) -> dict[str, Any]:
    """Where the bytes are. Each is counted where it lies, so their sum is a real check."""
    buffers = stations.buffers
    left_queues, in_flight = stations.adapter.accounts(unacknowledged)
    queued = float(buffers.waiting.sum()) - left_queues + traffic.held_back_bits
    bits = {
        "offered": buffers.taken + left_queues if buffers.full else traffic.offered_bits,
        "delivered": delivered,
        "dropped": buffers.dropped,
        "in_flight": in_flight,
        "queued": 0.0 if buffers.full else queued,
    }
    return {f"bytes_{name}": round(amount / 8) for name, amount in bits.items()}


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None
