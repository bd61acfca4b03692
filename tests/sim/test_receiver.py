"""The downlink against the textbook's MMSE-IRC, on a made-up network."""

import numpy as np
import pytest

from fddsim.air.decoder import ShannonDecoder
from fddsim.air.downlink import Downlink
from fddsim.messages.control import BLOCK, Pdsch
from fddsim.phy.link_tables import ShannonLink
from fddsim.phy.sinr import layer_sinr, stream_sinr
from support import gaussian

SUBBANDS, POINTS, PORTS = 2, 2, 8
SNR = np.array([30.0, 5, 100, 10])
STREAMS = [[[0, 0, 1], [1, -1, -1]], [[2, 2, 2], [-1, -1, -1]], [[3, -1, -1], [3, -1, -1]]]


class Channels:
    """Users 0 and 1 are sector 0's. Each has a link to one other sector, and none to the third."""

    sectors = 3
    links = np.array([[0, 1], [0, 2], [1, 0], [2, 1]])
    rest = np.array([[0, 0, 0.2], [0, 0.5, 0], [0, 0, 0.1], [0.3, 0, 0]])
    port_power = np.where(rest, rest, 1)

    def __init__(self, rx):
        self.shape = 4, 2, rx, SUBBANDS * POINTS, PORTS
        self.h = gaussian(rx, *self.shape).astype(np.complex64)

    def at(self, slot, needed):
        return np.where(needed[:, :, None, None, None], self.h, np.complex64(np.nan))


def pdsch(*sectors):
    streams = np.array(STREAMS)[list(sectors)]
    beams = gaussian(0, *streams.shape, PORTS) / 4 * (streams >= 0)[..., None]
    blocks = np.zeros(4, BLOCK)
    for ue in np.unique(streams[streams >= 0]):
        blocks[ue] = np.inf, 0, 0, (streams == ue).sum(axis=2).max(), 1, 0
    symbols = np.full(streams.shape[:2], 100.0)
    return Pdsch(np.array(sectors, int), streams, beams.astype(np.complex64), symbols, blocks)


def arrivals(channels, sent, ue, link, frequency):
    """[rx, stream]: what `ue` receives of the beams on one of its links."""
    rows = np.flatnonzero(sent.sectors == channels.links[ue, link])
    beams = sent.beams[rows, frequency // POINTS].reshape(-1, PORTS)
    return np.sqrt(SNR[ue]) * channels.h[ue, link, :, frequency] @ beams.T


def others(channels, sent, ue, frequency):
    """The covariance of noise and the other sectors."""
    on = sent.sectors[sent.streams[:, frequency // POINTS, 0] >= 0]
    seen = arrivals(channels, sent, ue, 1, frequency)
    white = 1 + SNR[ue] * channels.rest[ue, on].sum()
    return white * np.eye(channels.shape[2]) + seen @ seen.conj().T


def textbook(channels, sent, ue):
    """For each point and layer, the signal and the four impairments after the MMSE combiner."""
    parts = []
    for row in np.flatnonzero(sent.sectors == channels.links[ue, 0]):
        for frequency in range(SUBBANDS * POINTS):
            seen = arrivals(channels, sent, ue, 0, frequency)
            outside = others(channels, sent, ue, frequency)
            own = sent.streams[row, frequency // POINTS] == ue
            for stream in np.flatnonzero(own):
                w = np.linalg.solve(outside + seen @ seen.conj().T, seen[:, stream])
                passed, noise = np.abs(w.conj() @ seen) ** 2, np.vdot(w, w).real
                in_cell = passed[own].sum() - passed[stream], passed[~own].sum()
                parts.append(
                    [passed[stream], *in_cell, np.vdot(w, outside @ w).real - noise, noise]
                )
    return np.reshape(parts, (-1, 5))


def downlink(channels):
    return Downlink(channels, SNR, SUBBANDS, 3, ShannonDecoder(ShannonLink(), 4, None))


def test_every_layer_gets_the_textbook_sinr_and_an_idle_sector_interferes_with_nobody():
    channels = Channels(4)
    air = downlink(channels)
    for slot, active in enumerate([(0, 1, 2), (0, 2), (1,), ()]):
        reception = air.transmit(slot, sent := pdsch(*active))
        for ue in range(4):
            parts = textbook(channels, sent, ue)
            unwanted = parts[:, 1:].sum(axis=1)
            bits = 100 / POINTS * np.log2(1 + parts[:, 0] / unwanted).sum()
            shares = (parts[:, 1:].T / unwanted).sum(axis=1) / max(len(parts), 1)
            assert reception.bits[ue] == pytest.approx(bits, rel=1e-5)
            assert reception.shares[ue] == pytest.approx(shares, abs=1e-5)


@pytest.mark.parametrize("rx", [1, 2])
def test_a_ue_measures_the_beams_last_sent_by_other_sectors(rx):
    channels, sent = Channels(rx), pdsch(0, 2)
    air, ues = downlink(channels), np.array([1, 2, 3])
    assert np.array_equal(air.interference(0, ues), np.tile(np.eye(rx), (3, SUBBANDS, 1, 1)))
    sent.streams[0, 0] = [0, 1, -1]
    sent.beams[0, 0, 2], sent.blocks["layers"] = 0, 1
    air.transmit(0, sent)
    each = [[others(channels, sent, ue, f) for f in range(4)] for ue in ues]
    expected = np.reshape(each, (3, SUBBANDS, POINTS, rx, rx)).mean(axis=2)
    assert np.allclose(air.interference(1, ues), expected, rtol=1e-5)


@pytest.mark.parametrize("layers", [1, 2, 3, 4])
def test_a_ue_s_own_forecast_is_the_textbook_sinr(layers):
    effective = 3 * gaussian(layers, 5, layers, 4)
    channel = np.repeat(effective.swapaxes(1, 2)[:, None], layers, axis=1)
    assert np.allclose(layer_sinr(effective), stream_sinr(channel, np.eye(layers)))


def test_two_receive_antennas_add_their_gains_and_null_one_interferer():
    beams = np.eye(2) / np.sqrt(2)
    alone = np.array([[[3, 0], [4j, 0]], [[0, 1], [0, 0]]])
    assert stream_sinr(alone, beams, 2.0) == pytest.approx([25, 1])
    # The interferer arrives along (1, 1), and half of the wanted (1, 0) is orthogonal to it.
    crossed = np.array([[[1, 1], [0, 1]], [[0, 1], [0, 0]]])
    assert stream_sinr(crossed, beams, 2e9)[0] == pytest.approx(0.5e9)
