"""Builds a run's agents and links from its scenario."""

import numpy as np

from fddsim.air.csi_rs import IdealCsiRs, NoisyCsiRs, ReferenceSignals
from fddsim.air.decoder import DECODERS
from fddsim.air.downlink import DmrsEstimation, Downlink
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
from fddsim.ue.measurement import (
    ChannelEstimator,
    CsiMeasurer,
    InterferenceFilter,
    PredictingMeasurer,
)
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
    scenario, layers = setup.scenario, setup.pilots.max_layers
    config = StationConfig(
        cells=setup.cells,
        reports=configs,
        cqi_offset_db=first_cqi_offset_db(_snr_on_connection(setup), setup.link.cqi_sinr[-1]),
        link=setup.link,
        symbols=setup.pilots.symbols,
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
    built, estimator, panel = [], None, setup.scenario.array.panel
    if setup.pilot_grid is not None:
        places = setup.pilot_grid.prbs, setup.pilots.points_prbs
        rsrp = setup.channel.mean_power / panel.ports
        estimator = ChannelEstimator(setup.scenario.pilots.estimator, *places, panel, rsrp)
    for group, config in zip(setup.groups, configs, strict=True):
        search = group.scheme.new_rank_search()
        calculator = CqiCalculator(search.codec.codebook, group.cqi, setup.link, setup.snr)
        may_omit = group.keys.budget_bits is not None
        reporter = CsiReporter(search, calculator, may_omit, group.keys.whiten)
        measurer = _measurer(setup, group, config, connected)
        built.append(UeGroup(config, estimator, measurer, reporter, group.scheme.thread_safe))
    return built


def downlink(setup: Setup) -> Downlink:
    """The air between all sectors and all UEs."""
    rng = generator_for(setup.scenario.seed, Purpose.BLOCK_ERRORS)
    decoder = DECODERS[type(setup.link)](setup.link, setup.users, rng)
    scenario, plan, dmrs = setup.scenario, setup.pilots, None
    if scenario.pilots.receiver == "dmrs":
        spacing_hz = scenario.carrier.spacing_hz
        gain = np.array([plan.dmrs.processing_gain(n, spacing_hz) for n in plan.dmrs_layers])
        samples = np.array([plan.dmrs.samples(n) for n in plan.dmrs_layers])
        dmrs = DmrsEstimation(gain, samples, setup.channel, scenario.seed)
    subbands = scenario.carrier.subbands
    return Downlink(setup.channel, setup.snr, subbands, plan.max_layers, decoder, dmrs)


def reference_signals(setup: Setup, air: Downlink) -> list[ReferenceSignals]:
    """What each group's UEs receive of CSI-RS and CSI-IM."""
    seed, plan, channel, grid = setup.scenario.seed, setup.pilots, setup.channel, setup.pilot_grid
    signals = []
    for group in setup.groups:
        fixed_snr_db = group.keys.measurement_snr_db
        csi_rs = (
            IdealCsiRs(channel, fixed_snr_db, seed)
            if grid is None
            else NoisyCsiRs(channel, grid, setup.snr * plan.csi_rs.energy, fixed_snr_db, seed)
        )
        signals.append(ReferenceSignals(air, csi_rs, plan.csi_im_samples, seed))
    return signals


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
    coloured = setup.pilots.is_estimated and keys.measurement_snr_db is None
    own_slots = not setup.pilots.is_common or config.schedule.is_aligned
    if keys.predictor == "hold" and keys.csi_rs_period is None and own_slots:
        return CsiMeasurer(interference, group.horizons, coloured)
    depth = 1 if keys.predictor == "hold" else keys.history
    size = 8 * setup.users * depth * int(np.prod(setup.channel.shape[2:]))
    check_limit("bytes in memory", size, "Lower feedback.history.")
    offsets = np.zeros(setup.users, np.int64)
    offsets[config.ues] = 0 if setup.pilots.is_common else config.schedule.offsets
    history = Measurements(
        group.csi_rs, config.ues, offsets, depth, connected, setup.channel.shape[2:]
    )
    panel = group.scheme.panel
    return PredictingMeasurer(
        interference, group.horizons, coloured, history, keys.predictor, panel
    )


def _snr_on_connection(setup: Setup) -> Real:
    """[ue]: the SNR with an ideal beam and combiner, from what can be known in slot 0.

    It is 0 where other sectors outweigh the noise, as the SINR then depends on their load.
    """
    channel, mean_power = setup.channel, setup.channel.mean_power
    if channel.is_trace and setup.snr_source != "fixed":
        first = serving_links(channel, 0, np.arange(setup.users))
        mean_power = power(first.astype(np.complex128)).mean(axis=(1, 2))
    return np.where(setup.interference < 1, setup.snr * mean_power * channel.shape[2], 0)
