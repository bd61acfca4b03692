"""What `sdt` achieves along a trace."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fddsim
from fddsim.offline.chains import Ends
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import chordal
from fddsim.schemes.sdt.codebook.motion import DOPPLER, TURN
from support import gaussian, multipath, shared


def follow(name, trace, array="8x2", slots=None, noise=None):
    """The scheme, and the values of each report of one user's `trace` [report, ...]."""
    scheme = fddsim.parse_scheme(name, array, trace.shape[-2])
    ends, reports = Ends(scheme), []
    for slot, channel in zip(slots or range(len(trace)), trace, strict=True):
        (payloads,) = ends.encode([0], slot, channel[None], noise)
        assert len(payloads["csi"]) == scheme.options.bits
        reports += ends.parse([0], slot, [payloads])
    return scheme, reports


def tracks(scheme, report):
    return (
        scheme.codebook.reference(None, 0, report, scheme.codebook.layout.pack(report))
        .states[0]
        .tracks
    )


def turning(seed, shifts, reports):
    """Paths of equal power that turn by `shifts` [path] of a cycle in each report."""
    paths = multipath(seed, len(shifts), 13, paths=1)
    paths /= np.linalg.norm(paths, axis=(1, 2), keepdims=True)
    return np.tensordot(np.exp(2j * np.pi * np.outer(reports, shifts)), paths, 1)


def test_atoms_learn_their_doppler_shifts_and_the_estimate_moves_between_reports():
    shifts = [0.1, -0.08]
    scheme, reports = follow("sdt:bits=100", turning(0, shifts, np.arange(30)))
    later = turning(0, shifts, [30.5])[0]
    moved = scheme.codebook.with_intervals(np.array([1.5]), 1).decode(reports[-1:])[0]
    assert (
        chordal(later, moved).mean()
        < 0.03
        < 0.4
        < chordal(later, scheme.estimates(reports[-1:])).mean()
    )
    found = tracks(scheme, reports[-1]).atoms[:2, DOPPLER] / TURN
    assert abs(found[0] - found[1]) == pytest.approx(0.18, abs=0.01)


@pytest.mark.parametrize("phases", [(40, 1, 1), (40, 13, 1)])
def test_phases_that_the_ue_does_not_hold_steady_cost_little(phases):
    trace = turning(4, [0.01, -0.02, 0.03, 0], np.arange(40))
    scheme, reports = follow("sdt", trace * np.exp(9j * gaussian(0, *phases).real))
    assert chordal(trace[-1], scheme.estimates(reports[-1:])).mean() < 0.03


def test_old_atoms_are_dropped_when_the_paths_change():
    trace = np.concatenate([turning(seed, [0.01, -0.02, 0.03], np.arange(40)) for seed in (0, 1)])
    scheme, reports = follow("sdt:bits=100", trace)
    assert chordal(trace[-1], scheme.estimates(reports[-1:])).mean() < 0.02
    assert np.diff([len(tracks(scheme, report).atoms) for report in reports]).min() < 0


def test_after_a_pause_tracking_resumes_sooner_than_from_a_fresh_start():
    slots = [*range(30), 230, 231]
    trace = turning(2, np.linspace(-0.02, 0.02, 8) ** 3 * 2500, slots)
    scheme, reports = follow("sdt", trace, slots=slots)
    resumed, fresh = (chordal(trace[i], scheme.estimates([reports[i]])).mean() for i in (-1, 1))
    assert reports[-2]["link"] == 201
    assert resumed < 0.5 * fresh


def test_noise_is_not_tracked_if_its_level_is_known():
    trace = turning(3, [0.01, -0.01], np.arange(25))
    noisy = trace + gaussian(0, *trace.shape) * np.sqrt(2 / 13 / 32)
    missed = []
    for share in (np.full((1, 1), 0.5), None):
        scheme, reports = follow("sdt:bits=276", noisy, noise=share)
        missed.append(chordal(trace[-1], scheme.estimates(reports[-1:])).mean())
    assert missed[0] < 0.6 * missed[1]


@settings(max_examples=15)
@given(
    st.sampled_from(["8x2", "2x1", "5x1x1", "1x4", "3x2x1", "16x4"]),
    st.sampled_from([1, 2, 7]),
    st.sampled_from([24, 50, 600]),
    st.integers(1, 4),
)
def test_any_panel_rank_and_budget_locks_on_to_a_still_channel(array, subbands, bits, rank):
    panel = Panel.parse(array)
    layers = multipath(bits, rank, subbands, panel.columns, panel.rows, panel.polarisations)
    layers = np.linalg.qr(layers.transpose(1, 2, 0))[0].transpose(2, 0, 1)
    channel = layers if rank > 1 else layers[0]
    trace = np.stack([0 * channel, *[channel] * 25])
    scheme, reports = follow(f"sdt:bits={bits},rank={rank}", trace, array)
    first, last = (chordal(channel, scheme.estimates([reports[i]])[0]).mean() for i in (1, -1))
    assert last < max(0.9 * first, 0.02)


def test_sdt_passes_the_check_of_schemes():
    fddsim.check_scheme("sdt:bits=90,rank=2,max_rank=3", array="4x2", subbands=5, payloads=60)


def test_sdt_predicts_another_generators_drifting_paths():
    trace = np.load(shared("channels/quadriga_drifting.npy"))[:6]
    (curve,) = fddsim.evaluate_prediction(trace, "sdt:bits=276", horizon=8)
    # Holding the last measurement gives 0.4.
    assert np.mean(curve.sgcs[3:]) > 0.75
