"""Drifting paths against QuaDRiGa's. `-s` prints the figures of docs/results/calibration.md."""

import numpy as np
import pytest

import fddsim
from fddsim.phy.vectors import chordal, squared
from support import shared

pytestmark = pytest.mark.validate
SET_UP = {
    "slots": 150,
    "carrier.subbands": 13,
    "channel.users": 96,
    "channel.indoor": 0,
    "channel.condition": "nlos",
    "channel.speed_kmh": 30,
}
PAST, AHEAD = np.arange(-45, 1, 5), np.arange(4, 9)


def bins(trace):
    """[bin, time, polarisation] of one user at unit power, by delay, column and row."""
    cube = trace.reshape(150, 13, 2, 8, 2).astype(complex) / np.sqrt(squared(trace).mean())
    cube = np.fft.fftn(cube, axes=(1, 3, 4), norm="ortho")
    return cube.transpose(1, 3, 4, 0, 2).reshape(-1, 150, 2)


def predict(past):
    """Each bin's Wiener filter, for a Doppler spectrum from sparse Bayesian learning."""
    shifts = np.linspace(-0.06, 0.06, 33)
    seen, wanted = (np.exp(2j * np.pi * np.outer(slots, shifts)) for slots in (PAST, AHEAD))
    spectrum = np.ones(33) * squared(past).mean(axis=(1, 2))[:, None] / 33
    for _ in range(9):
        inverse = np.linalg.inv(seen * spectrum[:, None] @ seen.conj().T + 1e-3 * np.eye(10))
        matched = seen.conj().T @ inverse @ past
        lines = spectrum[..., None] * matched
        spectrum *= np.sqrt(
            squared(matched).mean(2) / np.vecdot(seen, inverse @ seen, axis=-2).real
        )
    return wanted @ lines


def user_figures(trace):
    """Distortion when holding and when predicting, and the bins' rms Doppler spread in hertz."""
    x, errors = bins(trace), []
    for now in 45, 140:
        truth = x[:, now + AHEAD].swapaxes(0, 1).reshape(5, -1)
        guess = predict(x[:, now + PAST]).swapaxes(0, 1).reshape(5, -1)
        errors.append([chordal(truth, x[:, now].ravel()).mean(), chordal(truth, guess).mean()])
    power = squared(np.fft.fft(x * np.blackman(150)[:, None], axis=1)).sum(axis=2)
    hertz = np.fft.fftfreq(150, 1e-3)
    mean = power @ hertz / power.sum(axis=1)
    spread = np.sqrt(np.average((hertz - mean[:, None]) ** 2, weights=power))
    return [*np.mean(errors, axis=0), spread]


def figures(name, traces):
    each = np.array([user_figures(trace) for trace in traces])
    print(f"\n{name}:", each.mean(0).round(3), "+-", (each.std(0) / len(each) ** 0.5).round(3))
    return each


def ours(drift):
    scenario = fddsim.load_scenario("default", SET_UP | {"channel.drift": drift})
    return fddsim.generate_channels(scenario, time=True)


def test_drift_against_quadriga():
    theirs = figures("QuaDRiGa", np.load(shared("channels/quadriga_drifting.npy")))
    traces = ours(False), ours(True)
    # Without this, what follows would also hold if drift did nothing.
    assert chordal(traces[0][:, -1], traces[1][:, -1]).mean() > 0.05
    fixed, drifting = figures("fixed", traces[0]), figures("drifting", traces[1])
    law = np.polyfit(np.log(drifting[:, 2]), np.log(drifting[:, 1]), 1)
    alike = np.exp(np.polyval(law, np.log(theirs[:, 2]))).mean()
    print(
        f"ours at QuaDRiGa's Doppler spreads: {alike:.3f}; its turning users:",
        theirs[2::3, 1].mean(),
    )
    assert drifting[:, 0].mean() == pytest.approx(theirs[:, 0].mean(), abs=0.1)
    assert drifting[:, 1].mean() == pytest.approx(fixed[:, 1].mean(), rel=0.1)
    assert 1 < theirs[:, 1].mean() / drifting[:, 1].mean() < 2
