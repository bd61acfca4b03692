"""Chooses corrections one step at a time, by the error that each removes for its bits."""

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Int, Real
from fddsim.schemes.sdt.codebook.coder import CHANCES, ONE

# The law is geometric, so every step away from 0 costs the same, but for rounding in the table.
_MOVED, _FURTHER = CHANCES.T / ONE
ZERO_BITS = -np.log2(1 - _MOVED)
"""[class]: the bits of a correction of 0."""
FIRST_BITS = 1 - np.log2(_MOVED * (1 - _FURTHER)) - ZERO_BITS
"""[class]: what its first step adds."""
FURTHER_BITS = -np.log2(_FURTHER)
"""[class]: what each further one adds."""

_MARGIN = 0.02
"""Bits that are left for the rounding in the arithmetic code."""

_CHEAPEST = 0.2
"""A step that saves bits counts as one that costs so many."""


@compiled
def place_pulses(errors: Real, gram: Real, classes: Int, bits: int, corrections: Int) -> float:
    """Fill `corrections` [part, atom], given zero, within `bits`, and give the energy removed.

    `errors` [part, atom] holds each atom's inner product with the error, in steps, and is used up.
    `classes` is [atom, layer], and each layer has as many parts. Atoms overlap by `gram`.
    """
    parts, atoms = errors.shape
    per_layer, left = parts // classes.shape[1], bits - _MARGIN
    for atom in range(atoms):
        for layer in range(classes.shape[1]):
            left -= per_layer * ZERO_BITS[classes[atom, layer]]
    worths, costs, chosen = np.zeros(parts), np.zeros(parts), np.zeros(parts, np.int64)
    removed, stale = 0.0, range(parts if left > 0 else 0)
    for _ in range(16 * bits):
        # Parts do not interact, so only the one that has changed is searched again.
        for part in stale:
            worths[part] = 0
            for atom in range(atoms):
                gain = 2 * abs(errors[part, atom]) - 1
                if gain > 1e-6:
                    own, code = corrections[part, atom], classes[atom, part // per_layer]
                    back = errors[part, atom] * own < 0
                    cost = FURTHER_BITS[code] if abs(own) > back else FIRST_BITS[code]
                    cost = -cost if back else cost
                    if cost <= left and gain > worths[part] * max(cost, _CHEAPEST):
                        worths[part] = gain / max(cost, _CHEAPEST)
                        costs[part], chosen[part] = cost, atom
        best = 0
        for part in range(parts):
            best = part if worths[part] > worths[best] else best
        if worths[best] <= 0:
            break
        atom, stale = chosen[best], range(best, best + 1)
        if costs[best] <= left:
            sign = 1 if errors[best, atom] > 0 else -1
            removed, left = removed + 2 * abs(errors[best, atom]) - 1, left - costs[best]
            corrections[best, atom] += sign
            for other in range(atoms):
                errors[best, other] -= sign * gram[atom, other]
    return removed
