"""CSI-RS ports as a base station that knows a user's powers over beam and delay precodes them."""

import numpy as np

from fddsim import parse_scheme


def port_precoder(history, codebook):
    """F [subband, antenna, CSI-RS port], for one user's `history` [time, subband, 8x2 antenna]."""
    subbands, count, window = history.shape[1], codebook.csi_rs_ports // 2, codebook.delay_window
    bases = parse_scheme("etype2").codebook.selection.bases
    on_beams = np.einsum("tspe,rbe->tprbs", history.reshape(-1, subbands, 2, 16), bases)
    if window is None:
        powers = np.sum(abs(on_beams) ** 2, axis=(0, 1, 4))
        rotation = np.sort(powers)[:, -codebook.size // 2 :].sum(axis=1).argmax()
        beams, delays = np.argsort(-powers[rotation])[:count], np.zeros(count)
    else:
        # Of the orthogonal grids of beams and of delays, the one that gathers the most power.
        powers = np.sum(abs(np.fft.ifft(on_beams, 4 * subbands)) ** 2, axis=(0, 1))
        grids = powers.reshape(16, 16, subbands, 4).transpose(0, 3, 1, 2)
        gathered = np.sort(grids.reshape(64, -1))[:, -count * min(window, 2) :].sum(axis=1)
        rotation, quarters = divmod(gathered.argmax(), 4)
        left, beams, delays = grids[rotation, quarters].copy(), [], []
        for _ in range(count):  # The windows of one beam must not overlap.
            held = sum(np.roll(left, -tap, axis=1) for tap in range(window))
            beam, delay = np.unravel_index(held.argmax(), held.shape)
            left[beam, (delay + np.arange(window)) % subbands] = -np.inf
            beams.append(beam)
            delays.append(delay + quarters / 4)
    ramps = np.exp(2j * np.pi * np.outer(np.arange(subbands), delays) / subbands)
    return np.array([np.kron(np.eye(2), bases[rotation, beams].T * ramp) for ramp in ramps])
