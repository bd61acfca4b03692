"""Builds a run's agents and links from its scenario."""

import numpy as np

from fddsim.air.csi_rs import IdealSignals
from fddsim.air.decoder import DECODERS
from fddsim.air.downlink import Downlink
from fddsim.air.uplink import LossProcess, PipeUplink, UplinkModel
from fddsim.base.limits import check_limit
from fddsim.base.randomness import Purpose, generator_for
from fddsim.bs.agent import BaseStations, StationConfig
from fddsim.bs.report_grants import first_cqi_offset_db
from fddsim.channel.source import serving_links
from fddsim.messages.report_config import Recovery, ReportConfig, ReportSchedule
from fddsim.phy.vectors import Bool, Real, power
from fddsim.schemes.codec import new_codec
from fddsim.sim.groups import Group
from fddsim.sim.setup import Setup
from fddsim.sim.traffic import FileTraffic, NewUserTraffic, Traffic
from fddsim.ue.agent import UeGroup
from fddsim.ue.cqi import CqiCalculator
from fddsim.ue.measurement import CsiMeasurer, InterferenceFilter, PredictingMeasurer
from fddsim.ue.prediction.measurements import Measurements
from fddsim.ue.reporter import CsiReporter

_EXPIRY_PERIODS = 4  # CSI outlasts three lost reports in a row.


def report_configs(setup: Setup) -> list[ReportConfig]:
    """What both ends agree, for each group."""
    configs = []
    for index, group in enumerate(setup.groups):
        keys, ues = group.keys, setup.ues_of(index)
        has_wideband = group.scheme.codebook.wideband_layout is not None
        wideband_period = keys.wideband_period if has_wideband else None
        staggered = keys.budget_bits is not None if keys.stagger is None else keys.stagger
        turns = setup.cells.in_sector[ues] if staggered else np.zeros_like(ues)
        traffic = setup.scenario.traffic.model
        idle_reports = traffic == "full-buffer" or (traffic == "ftp" and keys.idle_reports)
        # CSI left from a UE's last file lets the next start sooner, so no scheme keeps it longer.
        longest = max(keys.subband_period, (wideband_period or 0) if idle_reports else 0)
        configs.append(
            ReportConfig(
                ues=ues,
                cqi=group.cqi,
                max_rank=group.rank_limit,
                schedule=ReportSchedule(keys.subband_period, wideband_period, turns),
                delay=keys.delay,
                grant_delay=keys.request_delay,
                expiry=keys.expiry or _EXPIRY_PERIODS * longest,
                recovery=Recovery(
                    keys.recovery, group.refresh_slots, keys.delay + keys.request_delay
                ),
                idle_reports=idle_reports,
                lead=0 if keys.predictor == "hold" else int(group.horizons[0]),
            )
        )
    return configs


def base_stations(setup: Setup, configs: list[ReportConfig]) -> BaseStations:
    """The base stations, with codebooks that share no state with a UE's."""
    scenario, layers = setup.scenario, setup.max_layers
    config = StationConfig(
        cells=setup.cells,
        reports=configs,
        cqi_offset_db=first_cqi_offset_db(_snr_on_connection(setup), setup.link.cqi_sinr[-1]),
        link=setup.link,
        symbols=np.full(layers + 1, scenario.carrier.symbols * (1 - scenario.link.overhead)),
        full_buffer=scenario.traffic.model == "full-buffer",
        policy=scenario.scheduler.policy,
        precoder=scenario.scheduler.precoder,
        adaptation=scenario.link.adaptation,
        rank_for_load=scenario.scheduler.rank_for_load,
        max_users=min(scenario.scheduler.max_users, layers),
        window=scenario.scheduler.window,
        bler_target=scenario.link.bler_target,
        max_transmissions=scenario.link.max_transmissions,
        thread_safe=all(group.scheme.thread_safe for group in setup.groups),
    )
    codecs = [
        new_codec(group.scheme.new_codebook(), first_use=report.delay - report.lead)
        for group, report in zip(setup.groups, configs, strict=True)
    ]
    return BaseStations(config, codecs)


def ue_groups(setup: Setup, configs: list[ReportConfig], connected: Bool) -> list[UeGroup]:
    """The UEs' signal processing, for each group. Only those `connected` [ue] measure."""
    built = []
    for group, config in zip(setup.groups, configs, strict=True):
        search = group.scheme.new_rank_search()
        calculator = CqiCalculator(search.codec.codebook, group.cqi, setup.link, setup.snr)
        may_omit = group.keys.budget_bits is not None
        reporter = CsiReporter(search, calculator, may_omit, group.keys.whiten)
        measurer = _measurer(setup, group, config, connected)
        built.append(UeGroup(config, measurer, reporter, group.scheme.thread_safe))
    return built


def downlink(setup: Setup) -> Downlink:
    """The air between all sectors and all UEs."""
    rng = generator_for(setup.scenario.seed, Purpose.BLOCK_ERRORS)
    decoder = DECODERS[type(setup.link)](setup.link, setup.users, rng)
    subbands = setup.scenario.carrier.subbands
    return Downlink(setup.channel, setup.snr, subbands, setup.max_layers, decoder)


def reference_signals(setup: Setup, air: Downlink) -> list[IdealSignals]:
    """What each group's UEs receive of CSI-RS and CSI-IM."""
    seed = setup.scenario.seed
    return [IdealSignals(setup.channel, air, g.keys.measurement_snr_db, seed) for g in setup.groups]


def uplink(setup: Setup) -> UplinkModel:
    """What carries the reports."""
    scenario = setup.scenario
    frames = [group.scheme.codebook.frames(group.cqi) for group in setup.groups]
    rng = generator_for(scenario.seed, Purpose.LOSS)
    return PipeUplink(
        sector=setup.cells.sector,
        frames=[frames[group] for group in setup.group],
        budget_bits=scenario.feedback.budget_bits,
        losses=LossProcess(setup.by_ue("loss"), setup.by_ue("burst_slots"), rng),
        bit_error_rate=setup.by_ue("bit_error_rate"),
        seed=scenario.seed,
    )


def traffic(setup: Setup) -> Traffic:
    """The data that arrives for the UEs."""
    scenario, keys = setup.scenario, setup.scenario.traffic
    if keys.model == "full-buffer":
        return Traffic(setup.users)
    rng = generator_for(scenario.seed, Purpose.TRAFFIC)
    files = keys.file_bytes, keys.files_per_second, scenario.carrier.slot_ms, rng
    if keys.model == "ftp":
        return FileTraffic(setup.users, *files)
    last_report = (setup.by_ue("request_delay") + setup.by_ue("delay")).max()
    return NewUserTraffic(setup.cells, *files, pause=setup.harq_delay + int(last_report) + 1)


def _measurer(setup: Setup, group: Group, config: ReportConfig, connected: Bool) -> CsiMeasurer:
    keys = group.keys
    interference = InterferenceFilter(setup.users, _EXPIRY_PERIODS * keys.subband_period)
    if keys.predictor == "hold" and keys.csi_rs_period is None:
        return CsiMeasurer(interference, group.horizons)
    depth = 1 if keys.predictor == "hold" else keys.history
    size = 8 * setup.users * depth * int(np.prod(setup.channel.shape[2:]))
    check_limit("bytes in memory", size, "Lower feedback.history.")
    offsets = np.zeros(setup.users, np.int64)
    offsets[config.ues] = config.schedule.offsets
    history = Measurements(
        group.csi_rs, config.ues, offsets, depth, connected, setup.channel.shape[2:]
    )
    panel = group.scheme.panel
    return PredictingMeasurer(interference, group.horizons, history, keys.predictor, panel)


def _snr_on_connection(setup: Setup) -> Real:
    """[ue]: the SNR with an ideal beam and combiner, from what can be known in slot 0.

    It is 0 where other sectors outweigh the noise, as the SINR then depends on their load.
    """
    channel, mean_power = setup.channel, setup.channel.mean_power
    if channel.is_trace and setup.snr_source != "fixed":
        first = serving_links(channel, 0, np.arange(setup.users))
        mean_power = power(first.astype(np.complex128)).mean(axis=(1, 2))
    return np.where(setup.interference < 1, setup.snr * mean_power * channel.shape[2], 0)
