"""Outer-loop link adaptation (OLLA): learning from acknowledgements what a CQI leaves out.

A UE whose CQI stands for the SNR s, and whose estimate e meets the beams w, is expected to get

    SINR = g s |e w_own|^2 / (1 + g s (cross sum |e w_j|^2 + leakage sum c_j |w_j|^2))

on each layer. The first sum is over the other streams. The second is over other UEs' streams, with
their coupling c. The gain g corrects the CQI. The factor `cross` is what the UE's receiver leaves
of the interference that the estimates show. The `leakage` is the interference that they do not
show, because they are in error.
"""

import math
from abc import ABC, abstractmethod
from statistics import NormalDist
from typing import Any

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Bool, Int, Real, Records

MOST_LAYERS = 4

CORRECTION = np.dtype(
    [
        ("gain", float, MOST_LAYERS),  # g on 1 to 4 layers, times the reported rank.
        ("leakage", float, MOST_LAYERS),  # On 1 to 4 layers.
        ("cross", float),
        ("margin", float),  # The factor by which the SINR must pass an MCS's threshold.
        ("age_db", float),  # The CSI's age over its usual age.
    ]
)
"""What an outer loop makes of one UE's CQI in one slot."""

FORECAST = np.dtype(
    [
        ("streams", np.int64),  # Over all its subbands.
        ("layers", np.int64),
        ("symbols", float),  # The data resource elements of those streams.
        ("rate", float),  # In bit/s/Hz, summed over those streams.
        ("capacity", float),  # The mean of log2(1 + SINR) over those streams.
        ("mcs", np.int64),  # The highest that it supports.
        ("sinr_db", float),  # The effective SINR.
        ("leaked", float),  # The share of leakage in its noise and interference.
        ("crossed", float),  # The share of the interference that the estimates show.
        ("level_db", float),  # What the answer tells of: the SINR, less its MCS's threshold.
        ("first", bool),  # Whether this is a block's first transmission, which alone teaches.
        ("free", bool),  # Whether its MCS followed the SINR, and not the queue or the table's ends.
    ]
)
"""What the base station expects of a UE's part in one slot."""


class OuterLoop(ABC):
    """Keeps `corrections` [ue] CORRECTION. `sector` [ue] is each UE's serving sector."""

    def __init__(self, sector: Int, bler_target: float) -> None:
        self._sector, self._bler_target = sector, bler_target
        self.corrections = np.zeros(len(sector), CORRECTION)

    @abstractmethod
    def predict(self, busy: Bool, rank: Int, age: Real) -> None:
        """Set the corrections in the `busy` [sector] sectors, for this `rank` and `age` [ue]."""

    @abstractmethod
    def note(self, forecasts: Records, rank: Int) -> Any:
        """What to remember of a slot's `forecasts` [ue] until their answers arrive."""

    @abstractmethod
    def learn_outcomes(self, noted: Any, forecasts: Records, decoded: Bool) -> None:
        """Learn from the ACKs and NACKs `decoded` [ue]."""

    @abstractmethod
    def learn_sinrs(self, noted: Any, forecasts: Records, sinr_db: Real) -> None:
        """Learn from the effective SINRs [ue], which Shannon rates reveal. NaN teaches nothing."""

    @abstractmethod
    def reset(self, ues: Int) -> None:
        """Forget all about `ues`."""


class TextbookLoop(OuterLoop):
    """One offset for each UE, which falls by a step on a NACK and rises a little on an ACK.

    The ratio of the two steps sets the block error rate (Sampath et al., VTC 1997).
    """

    _STEP_DB = 0.5
    _RANGE_DB = -30.0, 15.0

    def __init__(self, sector: Int, bler_target: float) -> None:
        super().__init__(sector, bler_target)
        self.offset_db = np.zeros(len(sector))
        self.corrections["cross"] = self.corrections["margin"] = 1

    def predict(self, busy: Bool, rank: Int, age: Real) -> None:
        self.corrections["gain"] = (rank * 10 ** (self.offset_db / 10))[:, None]

    def note(self, forecasts: Records, rank: Int) -> None:
        return None

    def learn_outcomes(self, noted: None, forecasts: Records, decoded: Bool) -> None:
        up = self._STEP_DB * self._bler_target / (1 - self._bler_target)
        # An ACK says nothing where the MCS could not have been higher.
        raised = decoded & (forecasts["free"] | (forecasts["mcs"] == 0))
        self._move(forecasts["first"] * (up * raised - self._STEP_DB * ~decoded))

    def learn_sinrs(self, noted: None, forecasts: Records, sinr_db: Real) -> None:
        self._move(self._STEP_DB * np.nan_to_num(np.sign(sinr_db - forecasts["sinr_db"])))

    def reset(self, ues: Int) -> None:
        self.offset_db[ues] = 0

    def _move(self, steps_db: Real) -> None:
        self.offset_db = np.clip(self.offset_db + steps_db, *self._RANGE_DB)


# In dB, g, the leakage and `cross` are linear in these parameters. g has an offset, a gain for
# each halving of the reported rank, and a loss per dB of the CSI's age. The leakage has a level,
# a growth per dB of age, which is 2 while ageing alone causes it, and a growth for each doubling of
# the layers, since the UE then has fewer antennas left to reject it.
PARAMETERS = 7
OFFSET, FEWER_LAYERS, OFFSET_AGEING, LEAKAGE, LEAKAGE_AGEING, CROSS, MORE_LAYERS = range(PARAMETERS)
# The prior is wide enough for every scheme and speed: an error of one standard deviation takes
# about ten answers to correct. The drift lets a UE's parameters follow its fading.
_PRIOR = np.array([0.0, 1.5, 0.1, -16.0, 0.7, 0.0, 3.0])
_PRIOR_VARIANCE = np.array([2.0, 1.5, 0.3, 7.0, 0.6, 4.0, 3.0]) ** 2
_DRIFT = (
    np.array([0.1, 0.03, 0.005, 0.15, 0.01, 0.1, 0.05]) ** 2
)  # The variance that each slot adds.
_LEAST = np.array([-30.0, -6.0, -1.0, -150.0, -1.0, -60.0, -6.0])
_MOST = np.array([15.0, 12.0, 3.0, 10.0, 3.0, 10.0, 20.0])
SCATTER_DB = 1.5
"""The assumed standard deviation of a block's SINR around what the model expects."""
_STRONGEST_SURPRISE = 3.0  # In standard deviations. The true scatter has heavier tails.

_TRIM_STEP_DB = 0.01
_FIRST_TRIM_DB, _WIDEST_TRIM_DB = -0.5, 3.0  # MCSs lie 1 dB apart, so -0.5 picks the nearest.

FILTER_STATE = np.dtype(
    [
        ("mean", float, PARAMETERS),
        ("covariance", float, (PARAMETERS, PARAMETERS)),
        ("alone", np.int64),  # The blocks in a row that it was served alone, or minus those paired.
        ("trials", np.int64),  # How often pairing has been tried again without lasting.
    ]
)
OBSERVATION = np.dtype([("anchor_db", float), ("gradient", float, PARAMETERS)])
"""A block's expected level as the linear function anchor + gradient . parameters."""


class BayesianLoop(OuterLoop):
    """A normal distribution over each UE's parameters, which every answer updates.

    This is assumed-density filtering, so steps start large and then shrink. One slow textbook
    loop for each sector trims the margin, to hold the block error rate at its target.
    """

    # tools/tune_outer_loop.py compares values of these two.
    patience = 20
    """The blocks alone after which a UE is first given another chance to be paired."""
    trial_step_db = 2.0
    """How much its leakage is lowered for that."""

    def __init__(self, sector: Int, bler_target: float) -> None:
        super().__init__(sector, bler_target)
        self.states = np.zeros(len(sector), FILTER_STATE)
        self.reset(np.arange(len(sector)))
        self.trim_db = np.full(sector.max() + 1, _FIRST_TRIM_DB)
        self._quantile_db = -SCATTER_DB * NormalDist().inv_cdf(bler_target)

    def predict(self, busy: Bool, rank: Int, age: Real) -> None:
        _predict(self.states, self._sector, busy, rank, age, self.trim_db, self.corrections)

    def note(self, forecasts: Records, rank: Int) -> Records:
        observations = np.zeros(len(forecasts), OBSERVATION)
        _linearise(self.states, self.corrections, forecasts, rank, observations)
        _retry_pairing(self.states, forecasts, self.patience, self.trial_step_db)
        return observations

    def learn_outcomes(self, noted: Records, forecasts: Records, decoded: Bool) -> None:
        _learn_outcomes(self.states, noted, forecasts, decoded, self._quantile_db)
        _trim(self._sector, forecasts, decoded, self._bler_target, self.trim_db)

    def learn_sinrs(self, noted: Records, forecasts: Records, sinr_db: Real) -> None:
        _learn_sinrs(self.states, noted, sinr_db)

    def reset(self, ues: Int) -> None:
        self.states[ues] = _PRIOR, np.diag(_PRIOR_VARIANCE), 0, 0


OUTER_LOOPS: dict[str, type[OuterLoop]] = {"bayesian": BayesianLoop, "olla": TextbookLoop}


@compiled
def _predict(
    states: Records,
    sector: Int,
    busy: Bool,
    rank: Int,
    age: Real,
    trim_db: Real,
    corrections: Records,
) -> None:
    """The filter's time update, and the corrections at its mean."""
    for ue in range(len(states)):
        if not busy[sector[ue]]:
            continue
        state, correction = states[ue], corrections[ue]
        for i in range(PARAMETERS):
            if state["covariance"][i, i] < _PRIOR_VARIANCE[i]:
                state["covariance"][i, i] += _DRIFT[i]
        mean, age_db = state["mean"], 10 * math.log10(min(max(age[ue], 0.25), 10.0))
        correction["age_db"], correction["cross"] = age_db, _linear(mean[CROSS])
        correction["margin"] = _linear(trim_db[sector[ue]])
        for layers in range(1, rank[ue] + 1):
            gain_db = mean[OFFSET] - mean[OFFSET_AGEING] * age_db
            gain_db += mean[FEWER_LAYERS] * math.log2(rank[ue] / layers)
            correction["gain"][layers - 1] = rank[ue] * _linear(gain_db)
            leakage_db = mean[LEAKAGE] + mean[LEAKAGE_AGEING] * age_db
            leakage_db += mean[MORE_LAYERS] * math.log2(layers)
            correction["leakage"][layers - 1] = _linear(leakage_db)


@compiled
def _linear(level_db: float) -> float:
    return math.exp(level_db * (math.log(10) / 10))


@compiled
def _linearise(
    states: Records, corrections: Records, forecasts: Records, rank: Int, observations: Records
) -> None:
    """Each first transmission's level as a linear function of its UE's parameters."""
    for ue in range(len(forecasts)):
        forecast, gradient = forecasts[ue], observations[ue]["gradient"]
        if not forecast["first"]:
            continue
        leaked, age_db = forecast["leaked"], corrections[ue]["age_db"]
        noise = 1 - leaked - forecast["crossed"]
        gradient[OFFSET], gradient[LEAKAGE], gradient[CROSS] = noise, -leaked, -forecast["crossed"]
        gradient[FEWER_LAYERS] = noise * math.log2(rank[ue] / forecast["layers"])
        gradient[OFFSET_AGEING], gradient[LEAKAGE_AGEING] = -noise * age_db, -leaked * age_db
        gradient[MORE_LAYERS] = -leaked * math.log2(forecast["layers"])
        anchor_db = forecast["level_db"]
        for i in range(PARAMETERS):
            anchor_db -= gradient[i] * states[ue]["mean"][i]
        observations[ue]["anchor_db"] = anchor_db


@compiled
def _retry_pairing(states: Records, forecasts: Records, patience: int, step_db: float) -> None:
    """Lower the high leakage of a UE that has long been served alone, at doubling intervals.

    A block sent alone says nothing of the leakage. So an estimate from a bad moment would stay, and
    keep the UE from ever being paired again.
    """
    for ue in range(len(forecasts)):
        state = states[ue]
        if forecasts[ue]["leaked"] > 0:
            state["alone"] = min(state["alone"], 0) - 1
            if state["alone"] < -4 * patience:
                state["trials"] = 0
        elif forecasts[ue]["first"]:
            state["alone"] = max(state["alone"], 0) + 1
            if state["alone"] >= patience << state["trials"]:
                excess = max(state["mean"][LEAKAGE] - _PRIOR[LEAKAGE], 0.0)
                state["mean"][LEAKAGE] -= min(excess, step_db)
                state["alone"], state["trials"] = 0, state["trials"] + 1


@compiled
def _learn_outcomes(
    states: Records, observations: Records, forecasts: Records, decoded: Bool, quantile_db: float
) -> None:
    """The measurement update for a block that decodes if its level passes -`quantile_db`."""
    spread = np.empty(PARAMETERS)
    for ue in range(len(states)):
        if forecasts[ue]["first"]:
            level_db, variance = _expected_level(states[ue], observations[ue], spread)
            sign, deviation = 1.0 if decoded[ue] else -1.0, math.sqrt(variance)
            score = max(sign * (level_db + quantile_db) / deviation, -_STRONGEST_SURPRISE)
            # The mean of a standard normal, given that it lies above -score.
            pull = math.exp(-score * score / 2) * math.sqrt(2 / math.pi)
            pull /= math.erfc(-score / math.sqrt(2))
            _update(states[ue], spread, sign * pull / deviation, pull * (pull + score) / variance)


@compiled
def _learn_sinrs(states: Records, observations: Records, sinr_db: Real) -> None:
    """The measurement update for a level that is seen itself: a Kalman filter's step."""
    spread = np.empty(PARAMETERS)
    for ue in range(len(states)):
        if not math.isnan(sinr_db[ue]):
            level_db, variance = _expected_level(states[ue], observations[ue], spread)
            reach = _STRONGEST_SURPRISE * math.sqrt(variance)
            innovation = min(max(sinr_db[ue] - level_db, -reach), reach)
            _update(states[ue], spread, innovation / variance, 1 / variance)


@compiled
def _expected_level(state: np.void, observation: np.void, spread: Real) -> tuple[float, float]:
    """The mean and variance of the level. `spread` gets each parameter's covariance with it."""
    level_db, variance, gradient = observation["anchor_db"], SCATTER_DB**2, observation["gradient"]
    for i in range(PARAMETERS):
        spread[i] = 0.0
        for j in range(PARAMETERS):
            spread[i] += state["covariance"][i, j] * gradient[j]
        level_db += gradient[i] * state["mean"][i]
        variance += gradient[i] * spread[i]
    return level_db, variance


@compiled
def _update(state: np.void, spread: Real, step: float, precision: float) -> None:
    for i in range(PARAMETERS):
        state["mean"][i] = min(max(state["mean"][i] + step * spread[i], _LEAST[i]), _MOST[i])
        for j in range(PARAMETERS):
            state["covariance"][i, j] -= precision * spread[i] * spread[j]


@compiled
def _trim(sector: Int, forecasts: Records, decoded: Bool, target: float, trim_db: Real) -> None:
    """Move each sector's margin by how far its block errors are from the `target`."""
    for ue in range(len(forecasts)):
        if forecasts[ue]["first"] and forecasts[ue]["free"]:
            trim_db[sector[ue]] += _TRIM_STEP_DB * ((0.0 if decoded[ue] else 1.0) - target)
    for index in range(len(trim_db)):
        trim_db[index] = min(max(trim_db[index], -_WIDEST_TRIM_DB), _WIDEST_TRIM_DB)
