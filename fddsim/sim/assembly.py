"""Builds a run's agents and links from its scenario."""

import numpy as np

from fddsim.air.budget import Budget
from fddsim.air.decoder import BlockDecoder
from fddsim.air.downlink import Downlink
from fddsim.air.loss import LossProcess
from fddsim.air.uplink import Uplink
from fddsim.bs.agent import BaseStation
from fddsim.bs.report_control import first_cqi_offset_db
from fddsim.bs.settings import FeedbackSettings, LinkSettings, SchedulerSettings, StationSettings
from fddsim.messages.schedule import ReportSchedule
from fddsim.phy.eigenvectors import add_noise
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.sim import prediction, recovery
from fddsim.sim.channels import NoiseLevel, power_on_connection
from fddsim.sim.clock import Clock
from fddsim.sim.randomness import Purpose, generator_for
from fddsim.sim.sector import Sector
from fddsim.sim.setup import Setup
from fddsim.sim.traffic import FileTraffic
from fddsim.ue.baseband import Baseband
from fddsim.ue.quality import Quality
from fddsim.ue.rank_search import RankSearch
from fddsim.ue.sounding import InterferenceFilter, PredictiveSounding, Sounding

_EXPIRY_PERIODS = 4


def sectors(setup: Setup, clock: Clock) -> list[Sector]:
    """The sectors that serve somebody."""
    seed, feedback = setup.scenario.seed, setup.scenario.feedback
    rng = generator_for(seed, Purpose.LOSS)
    losses = LossProcess(setup.users, feedback.loss, feedback.burst_slots, rng)
    bit_errors = generator_for(seed, Purpose.BIT_ERRORS)
    frames, model = setup.scheme.codebook.frames(setup.cqi), setup.model
    # Interference leaves a network's SINRs far under its SNRs, so there the offsets start at 0.
    channels = setup.channels
    power = channels.mean_power if setup.snr_source == "fixed" else power_on_connection(channels)
    snr = setup.snr * power * channels.shape[2]
    offsets = first_cqi_offset_db(snr * (setup.channels.sectors == 1), model.cqi_sinr[-1])
    link = setup.scenario.link
    shared = LinkSettings(model, setup.symbols, link.bler_target, link.max_transmissions)
    built = []
    served = np.unique(setup.channels.links[:, 0], return_index=True, return_counts=True)
    for number, first, users in np.transpose(served).tolist():
        settings = StationSettings(
            users,
            setup.scenario.traffic.model == "full-buffer",
            _feedback(setup, offsets[first : first + users]),
            _scheduler(setup),
            shared,
        )
        budget = None if feedback.budget_bits is None else Budget(feedback.budget_bits, frames)
        uplink = Uplink(frames, budget, losses, feedback.bit_error_rate, bit_errors, first)
        built.append(
            Sector(clock, number, BaseStation(settings, setup.scheme.new_codebook()), uplink)
        )
    return built


def downlink(setup: Setup) -> Downlink:
    """The air between all sectors and all users."""
    rng = generator_for(setup.scenario.seed, Purpose.BLOCK_ERRORS)
    decoder = BlockDecoder(setup.model, setup.symbols, setup.users, rng)
    return Downlink(setup.channels, setup.snr, (setup.scheme.subbands, setup.max_layers), decoder)


def sounding(setup: Setup, air: Downlink) -> Sounding:
    """The UEs' measurements. They reach the true channel only through the noise added here."""
    feedback, channels = setup.scenario.feedback, setup.channels
    snr_db = feedback.measurement_snr_db
    noise = None if snr_db is None else NoiseLevel(channels, snr_db)
    variance = None if noise is None else noise.variance

    def measure(slot: int, ues: Int, look: int) -> Complex:
        channel = air.serving(slot, ues)
        if noise is None:
            return channel
        if look == 0:
            noise.follow(ues, channel)
        rng = generator_for(setup.scenario.seed, Purpose.MEASUREMENT, slot, *[look] * look)
        # A channel of zeros stands for a measurement that did not take place.
        return add_noise(channel, noise.variance[ues] * channel.any(axis=(1, 2, 3)), rng)

    interference = None
    if channels.sectors > 1:
        memory = _EXPIRY_PERIODS * feedback.subband_period
        interference = InterferenceFilter(air.interference, setup.users, memory)
    common = measure, variance, interference, prediction.horizons(feedback, setup.scheme.codebook)
    sector = channels.links[:, 0]
    in_sector = np.arange(setup.users) - np.searchsorted(sector, sector)
    offsets = in_sector % feedback.subband_period * _staggered(setup)
    kept = prediction.measurements(feedback, offsets, int(np.prod(channels.shape[2:])))
    if kept is None:
        return Sounding(*common)
    return PredictiveSounding(*common, kept, feedback.predictor, setup.scheme.panel)


def baseband(setup: Setup) -> Baseband:
    """The UEs' encoders, with codebooks that share no state with a base station's."""
    scheme, top = setup.scheme, setup.scheme.codebook.layers
    widest = getattr(scheme.codebook, "max_rank", top)
    lower = [scheme.at_rank(rank, widest) for rank in range(1, top)]
    encoders = [one.new_encoder(one.new_codebook()) for one in lower]
    codebook = scheme.new_codebook()
    return Baseband(
        RankSearch(codebook, [*encoders, scheme.new_encoder(codebook)]),
        Quality(setup.cqi, setup.model, setup.snr, top),
        may_omit=setup.scenario.feedback.budget_bits is not None,
        chains=recovery.ue_chains(setup.scenario.feedback, codebook),
    )


def traffic(setup: Setup) -> FileTraffic | None:
    """The files that arrive, or None for full buffers."""
    scenario, keys = setup.scenario, setup.scenario.traffic
    if keys.model != "ftp":
        return None
    rng = generator_for(scenario.seed, Purpose.TRAFFIC)
    return FileTraffic(
        setup.users, keys.file_bytes, keys.files_per_second, scenario.carrier.slot_ms, rng
    )


def _feedback(setup: Setup, offsets: Real) -> FeedbackSettings:
    keys = setup.scenario.feedback
    wideband_period = keys.wideband_period if setup.scheme.codebook.wideband_layout else None
    stagger = _staggered(setup)
    idle_reports = keys.idle_reports or setup.scenario.traffic.model == "full-buffer"
    # CSI left from a user's last file lets the next start sooner, so no scheme keeps it longer.
    period = max((wideband_period or 0) * idle_reports, keys.subband_period)
    return FeedbackSettings(
        schedule=ReportSchedule(len(offsets), wideband_period, keys.subband_period, stagger),
        cqi=setup.cqi,
        cqi_offset_db=offsets,
        delay=keys.delay,
        control_delay=keys.request_delay,
        expiry=keys.expiry or _EXPIRY_PERIODS * period,
        recovery=keys.recovery,
        idle_reports=idle_reports,
        refresh=recovery.refresh_slots(keys),
        lead=recovery.lead_slots(keys, setup.scheme.codebook),
    )


def _staggered(setup: Setup) -> bool:
    keys = setup.scenario.feedback
    return keys.budget_bits is not None if keys.stagger is None else keys.stagger


def _scheduler(setup: Setup) -> SchedulerSettings:
    keys, layers = setup.scenario.scheduler, setup.max_layers
    users = min(keys.max_users, layers)
    return SchedulerSettings(keys.policy, users, layers, keys.window, keys.precoder == "rzf")
