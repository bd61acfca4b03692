"""Builds a run's agents and links from its scenario."""

import numpy as np

from fddsim.air.csi_rs import IdealCsiRs, NoisyCsiRs, ReferenceSignals
from fddsim.air.decoder import DECODERS
from fddsim.air.downlink import DmrsEstimation, Downlink
from fddsim.air.pusch import PART_DECODERS, PuschUplink
from fddsim.air.srs import SrsLink
from fddsim.air.uplink import LossProcess, PipeUplink, ReportChannel, UplinkModel
from fddsim.base.limits import check_limit
from fddsim.base.randomness import Purpose, generator_for
from fddsim.bs.agent import BaseStations, StationConfig
from fddsim.bs.report_grants import first_cqi_offset_db
from fddsim.channel.source import serving_links
from fddsim.messages.report_config import Recovery, ReportConfig, ReportSchedule
from fddsim.phy.vectors import Bool, Real, power
from fddsim.schemes.codec import new_codec
from fddsim.schemes.uci_parts import uci_parts
from fddsim.schemes.uplink import needs_uplink_channel
from fddsim.sim.groups import Group
from fddsim.sim.setup import Setup
from fddsim.sim.traffic import FileTraffic, NewUserTraffic, Traffic
from fddsim.sim.uplink import uplink_config
from fddsim.sim.uplink_channel import open_uplink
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
        scarce = keys.budget_bits if group.on_pipe else setup.scenario.uplink.prbs
        staggered = keys.timing == "periodic" and (scarce if keys.stagger is None else keys.stagger)
        turns = setup.cells.in_sector[ues] if staggered else np.zeros_like(ues)
        traffic = setup.scenario.traffic.model
        idle_reports = traffic == "full-buffer" or (traffic == "ftp" and keys.idle_reports)
        idle_reports &= keys.timing == "periodic"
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
                trigger_slots=group.trigger_slots,
                sizes=None if group.on_pipe else group.sizes,
            )
        )
    return configs


def base_stations(setup: Setup, configs: list[ReportConfig]) -> BaseStations:
    """The base stations, with codebooks that share no state with a UE's."""
    scenario, layers = setup.scenario, setup.pilots.max_layers
    config = StationConfig(
        cells=setup.cells,
        panel=scenario.array.panel,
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
        precoded_symbols=[setup.pilots.precoded_symbols(group) for group in setup.groups],
        uplink=None
        if scenario.uplink.model == "pipe"
        else uplink_config(scenario, setup.uplink_sinr),
        srs=setup.srs,
    )
    for group, report in zip(setup.groups, configs, strict=True):
        setup.pilots.warn_of_precoded(group, np.bincount(setup.cells.sector[report.ues]).max())
    codecs = [
        new_codec(group.scheme.new_codebook(), first_use=report.delay - report.lead)
        for group, report in zip(setup.groups, configs, strict=True)
    ]
    return BaseStations(config, codecs)


def ue_groups(setup: Setup, configs: list[ReportConfig], connected: Bool) -> list[UeGroup]:
    """The UEs' signal processing, for each group. Only those `connected` [ue] measure."""
    built = []
    for group, config, grid in zip(setup.groups, configs, setup.pilot_grids, strict=True):
        estimator, panel = None, group.scheme.codebook.panel
        if grid is not None:
            places, rsrp = (
                (grid.prbs, setup.pilots.points_prbs),
                setup.channel.mean_power / grid.ports,
            )
            estimator = ChannelEstimator(setup.scenario.pilots.estimator, *places, panel, rsrp)
        search = group.scheme.new_rank_search()
        calculator = CqiCalculator(search.codec.codebook, group.cqi, setup.link, setup.snr)
        may_omit = group.keys.budget_bits is not None
        reporter = CsiReporter(search, calculator, may_omit, group.keys.whiten)
        if not group.on_pipe:
            reporter.parts = parts = uci_parts(search.codec.codebook, group.cqi)
            kind = search.codec.csi_kind
            reporter.least_bits = parts[kind].head_bits + group.sizes[kind].least_part2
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
    seed, plan, channel, signals = setup.scenario.seed, setup.pilots, setup.channel, []
    for group, grid in zip(setup.groups, setup.pilot_grids, strict=True):
        fixed_snr_db = group.keys.measurement_snr_db
        # A precoded port draws on all the amplifiers, so it has a data symbol's whole energy.
        energy = 1.0 if group.scheme.codebook.csi_rs_ports else plan.csi_rs.energy
        csi_rs = (
            IdealCsiRs(channel, fixed_snr_db, seed)
            if grid is None
            else NoisyCsiRs(channel, grid, setup.snr * energy, fixed_snr_db, seed)
        )
        signals.append(ReferenceSignals(channel, air, csi_rs, plan.csi_im_samples, seed))
    return signals


def uplink(setup: Setup) -> UplinkModel:
    """What carries the reports."""
    scenario, keys, sector, channel = (
        setup.scenario,
        setup.scenario.uplink,
        setup.cells.sector,
        None,
    )
    rng = generator_for(scenario.seed, Purpose.LOSS)
    losses = LossProcess(setup.by_ue("loss"), setup.by_ue("burst_slots"), rng)
    if keys.model != "pipe" or any(group.codec.symbols(1) for group in setup.groups):
        channel = ReportChannel(setup.uplink_sinr, keys.snr_db, scenario.seed)
        if keys.model != "pipe":
            return PuschUplink(sector, channel, PART_DECODERS[keys.model], losses, scenario.seed)
    frames = [group.scheme.codebook.frames(group.cqi) for group in setup.groups]
    return PipeUplink(
        sector=sector,
        frames=[frames[group] for group in setup.group],
        budget_bits=scenario.feedback.budget_bits,
        losses=losses,
        bit_error_rate=setup.by_ue("bit_error_rate"),
        seed=scenario.seed,
        channel=channel,
    )


def srs_link(setup: Setup) -> SrsLink | None:
    """What carries SRS, if any scheme has a use for it."""
    scenario, channel, config = setup.scenario, setup.channel, setup.srs
    if config is None or not any(needs_uplink_channel(g.scheme.codebook) for g in setup.groups):
        return None
    return SrsLink(
        channel=open_uplink(scenario, channel, antennas=config.antennas),
        port_power=channel.mean_power / channel.shape[-1],
        link=setup.uplink_sinr,
        fixed_snr_db=scenario.srs.snr_db,
        width=config.width,
        hop_share=config.width / config.frequencies,
        prbs=scenario.carrier.prbs,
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
    own_slots = not group.has_common_csi_rs or config.schedule.is_aligned
    if keys.predictor == "hold" and keys.csi_rs_period is None and own_slots:
        return CsiMeasurer(interference, group.horizons, coloured)
    depth = 1 if keys.predictor == "hold" else keys.history
    size = 8 * setup.users * depth * int(np.prod(setup.channel.shape[2:]))
    check_limit("bytes in memory", size, "Lower feedback.history.")
    offsets = np.zeros(setup.users, np.int64)
    offsets[config.ues] = 0 if group.has_common_csi_rs else config.schedule.offsets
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
