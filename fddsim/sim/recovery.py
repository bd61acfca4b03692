"""How a scenario's keys keep the two ends in step, and what the downlink loses of that."""

from fddsim.base.errors import InputError
from fddsim.messages.link import Control
from fddsim.messages.recovery import Recovery
from fddsim.schemes.chain.codebook import ChainCodebook
from fddsim.schemes.codebook import Codebook
from fddsim.schemes.scheme import Scheme
from fddsim.sim.keys.feedback import FeedbackSection
from fddsim.sim.prediction import horizons
from fddsim.sim.randomness import Purpose, generator_for
from fddsim.ue.memory import UeChains

_REFRESH_LOSSY, _REFRESH_CLEAN = 20, 400  # In subband periods.


def check_recovery(feedback: FeedbackSection, scheme: Scheme) -> None:
    """Refuse a way back that the scheme's reports cannot take."""
    if feedback.recovery == "ack" and scheme.codebook.wideband_layout is not None:
        raise InputError(
            f"feedback.recovery is ack, and a subband report of {scheme} cannot say which wideband "
            "report it builds on. Use request."
        )


def refresh_slots(feedback: FeedbackSection) -> int | None:
    """The slots between the fresh starts of a scheme with memory, if there are any."""
    if feedback.refresh_period is not None or feedback.recovery in ("request", "ack"):
        return feedback.refresh_period
    lossy = feedback.loss or feedback.bit_error_rate or feedback.budget_bits
    return feedback.subband_period * (_REFRESH_LOSSY if lossy else _REFRESH_CLEAN)


def lead_slots(feedback: FeedbackSection, codebook: Codebook) -> int:
    """How far past its measurement a UE predicts the channel that it describes."""
    return 0 if feedback.predictor == "hold" else int(horizons(feedback, codebook)[0])


def ue_chains(feedback: FeedbackSection, codebook: Codebook) -> UeChains | None:
    """The UEs' states, for a scheme with memory."""
    if not isinstance(codebook, ChainCodebook):
        return None
    round_trip = feedback.delay + feedback.request_delay
    return UeChains(codebook, Recovery(feedback.recovery, refresh_slots(feedback), round_trip))


def count_requests(control: Control) -> int:
    """How many UEs are told that a report is missing."""
    return len(control.requests) + sum(one.is_request for one in control.receipts.values())


class ControlLoss:
    """Loses each request and receipt with the chance `loss`."""

    def __init__(self, loss: float, seed: int) -> None:
        self._loss = loss
        self._rng = generator_for(seed, Purpose.CONTROL_LOSS)

    def thinned(self, control: Control) -> Control:
        """What the UEs receive of `control`."""
        if not self._loss:
            return control
        return control._replace(
            requests=[ue for ue in control.requests if self._arrives()],
            receipts={ue: one for ue, one in control.receipts.items() if self._arrives()},
        )

    def _arrives(self) -> bool:
        return bool(self._rng.random() >= self._loss)
