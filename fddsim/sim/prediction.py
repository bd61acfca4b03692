"""How a scenario's keys set up CSI-RS, prediction and the timing of a report's intervals."""

from dataclasses import replace

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.phy.vectors import Int
from fddsim.schemes.codebook import Codebook
from fddsim.schemes.scheme import Scheme
from fddsim.sim.keys.feedback import FeedbackSection
from fddsim.ue.prediction.measurements import Measurements
from fddsim.ue.prediction.predictor import PREDICTORS
from fddsim.ue.prediction.timing import CsiRs, middle_slots


def timed_scheme(scheme: Scheme, feedback: FeedbackSection) -> Scheme:
    """`scheme` with the options that follow from a run's reporting, if it has any."""
    scheme = replace(scheme, period=feedback.subband_period)
    settle = getattr(scheme.options, "settled_for_run", None)
    if settle is None:
        return scheme
    return replace(scheme, options=settle(feedback.subband_period, feedback.subband_cqi))


def check_prediction(feedback: FeedbackSection) -> None:
    """Refuse an unknown predictor, or bursts that do not fit their period."""
    PREDICTORS.get(feedback.predictor)
    try:
        _csi_rs(feedback)
    except InputError as error:
        raise InputError(f"feedback.csi_rs_burst: {error}") from None


def measurements(feedback: FeedbackSection, offsets: Int, entries: int) -> Measurements | None:
    """What UEs keep, or None if they just measure for each report. A channel has `entries`."""
    if feedback.predictor == "hold" and feedback.csi_rs_period is None:
        return None
    depth = 1 if feedback.predictor == "hold" else feedback.history
    check_limit("bytes in memory", 8 * len(offsets) * depth * entries, "Lower feedback.history.")
    return Measurements(_csi_rs(feedback), offsets, depth)


def horizons(feedback: FeedbackSection, codebook: Codebook) -> Int:
    """How far after a report's slot lie its intervals, and then the slots of its CQIs."""
    last = feedback.delay + feedback.subband_period - 1
    middles = middle_slots(feedback.delay, codebook.intervals, codebook.interval_slots, last)
    for_cqi = [feedback.delay + slot for slots in codebook.cqi_slots for slot in slots]
    return np.array([*middles, *for_cqi])


def _csi_rs(feedback: FeedbackSection) -> CsiRs:
    period = feedback.csi_rs_period or feedback.subband_period
    return CsiRs(period, feedback.csi_rs_burst, feedback.csi_rs_gap)
