"""What a wideband codebook has to quantise, and how well a given one does it.

`channel` is [user, subband, antenna] with each subband at unit norm, or zero.
"""

from typing import Literal

import numpy as np

from fddsim.offline.encoding import as_layers
from fddsim.offline.scores import subband_mean
from fddsim.offline.training.grassmann import quantise
from fddsim.phy.beams import orthonormalise
from fddsim.phy.eigenvectors import directions
from fddsim.phy.vectors import Complex, Real, batches, power_outside
from fddsim.schemes.modular.codebook.structure import BeamTable, Structure
from fddsim.schemes.modular.encoder.beam_search import eigenbeams, nearest, sequential

_LEAST_EIGENVALUE = 1e-10


def measured(snapshot: Complex) -> Complex:
    """The `channel` that UEs report on, from `snapshot` [user, rx, subband, antenna]."""
    return directions(as_layers(snapshot, 1)[:, 0])


def eigenvectors(structure: Structure, channel: Complex) -> Complex:
    """The vectors [user, group, beam, dimension] that IND and OWP quantise.

    Those beyond a covariance's rank say nothing about the channel, and are zero.
    """
    shape = (len(channel), structure.groups, structure.beams, structure.dimension)
    result = np.empty(shape, complex)
    for users in batches(len(channel), structure.dimension**2):
        values, vectors = eigenbeams(structure.samples(channel[users]), structure.beams)
        result[users] = vectors * (values > _LEAST_EIGENVALUE)[..., None]
    return result


def as_samples(vectors: Complex) -> Complex:
    """The `eigenvectors` that are not zero, as [sample, dimension]."""
    samples: Complex = vectors[vectors.any(axis=-1)]
    return samples


def vector_distortion(vectors: Complex, table: Complex) -> Real:
    """[user]: the mean squared chordal distance from `eigenvectors` to their nearest codewords."""
    errors = quantise(vectors.reshape(-1, vectors.shape[-1]), table)[1].reshape(len(vectors), -1)
    present = vectors.any(axis=-1).reshape(errors.shape)
    distortion: Real = (errors * present).sum(axis=1) / np.maximum(present.sum(axis=1), 1)
    return distortion


def projection_distortion(
    structure: Structure, channel: Complex, table: Complex, principle: Literal["owp", "swp"]
) -> Real:
    """[user]: 1 - tr(W W^H R), the power outside the basis W that `principle` picks."""
    result, beams = np.empty(len(channel)), BeamTable(table)
    for users in batches(len(channel), len(table) + structure.dimension**2):
        part = channel[users]
        samples = structure.samples(part)
        if principle == "swp":
            indices = sequential(samples, beams, structure.beams)
        else:
            indices = nearest(eigenbeams(samples, structure.beams)[1], beams)
        basis = structure.basis(orthonormalise(table[indices]))
        result[users] = subband_mean(power_outside(part, basis), part)
    return result
