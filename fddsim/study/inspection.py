"""What a channel file holds, and whether its antenna order looks right."""

import itertools
import warnings

import numpy as np

from fddsim.channel.files import ChannelSet
from fddsim.codebooks.beams import dft_beams
from fddsim.errors import InputWarning
from fddsim.vectors import squared, unit


def warn_of_port_order(channels: ChannelSet) -> None:
    """Warn if another antenna order fits the beam codebook clearly better."""
    panel = channels.panel
    sample = unit(np.nan_to_num(channels.read(slice(32), slice(1))[:, 0, 0]).astype(complex))
    sizes = {"pol": panel.polarisations, "column": panel.columns, "row": panel.rows}
    fits = {}
    for order in itertools.permutations(sizes):
        grid = sample.reshape(-1, *[sizes[name] for name in order])
        grid = grid.transpose(0, *[1 + order.index(name) for name in sizes])
        vectors = grid.reshape(len(sample), -1, panel.elements)
        beams = squared(vectors @ dft_beams(panel, 4, 4).conj().T)
        fits[",".join(order)] = beams.mean(axis=1).max(axis=1).mean()
    best = max(fits, key=lambda order: fits[order])
    if fits[best] > 1.3 * fits["pol,column,row"]:
        warnings.warn(f"--port-order {best} fits the beams better.", InputWarning, stacklevel=2)
