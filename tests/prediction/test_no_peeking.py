"""What a trace holds after a slot reaches no report up to that slot."""

import numpy as np
import pytest

from runs import BUDGET, QUIET, on_file, run, simulate
from support import moving

pytestmark = pytest.mark.filterwarnings(QUIET)
LAST = 20


@pytest.mark.parametrize(
    "keys",
    [
        {"feedback.scheme": "etype2", "feedback.measurement_snr_db": 10},
        {"feedback.scheme": "sdt", "feedback.measurement_snr_db": 0},
        {"feedback.predictor": "doppler", "feedback.measurement_snr_db": 10},
        {"feedback.predictor": "autoregressive"},
    ],
)
@pytest.mark.parametrize("budget", [False, True])
def test_a_changed_future_changes_no_report(tmp_path, keys, budget):
    """A fixed SNR is by definition a mean over the whole trace, so CQIs need a link budget."""
    sent = []
    trace = 1e-5 * moving(1, 2, 27)
    keys = keys | {"array.columns": 4, "slots": 27} | (BUDGET if budget else {})
    for future in trace[:, LAST + 1 :], 300 * trace[:, :LAST:-1]:
        file = on_file(tmp_path, np.hstack([trace[:, : LAST + 1], future]), "user,time,rx,")
        sent.append(
            {
                result.slot: [
                    (one.message.payload, budget and one.arriving.blocks) for one in result.sent
                ]
                for result in simulate(file | keys)
            }
        )
    assert [slot for slot in sent[0] if sent[0][slot] != sent[1][slot]] == [25]


def test_the_noise_on_a_trace_has_the_snr_that_was_asked_for(tmp_path):
    trace = moving(2, 4, 30, top_shift=0)
    trace[:, :10] = 0
    keys = {"array.columns": 4, "slots": 30, "warmup_slots": 15, "feedback.scheme": "perfect"}
    summary = run(on_file(tmp_path, trace[:, :, 0]) | keys | {"feedback.measurement_snr_db": 0})
    assert summary.sgcs == pytest.approx(0.5, abs=0.05)
