"""The UCI decoder against an outside one, and the error curves against the decoder.

A threshold lies within a margin of a given Es/N0 if the error rate is above the target that much
below it, and under the target that much above it.
"""

import json

import numpy as np
import pytest

from fddsim.phy.uci.coding import coded_bits_range
from fddsim.phy.uci.crc import crc_length
from fddsim.phy.uci.curves import required_snr
from fddsim.phy.uci.link import error_rate
from support import shared

pytestmark = pytest.mark.validate


def crosses_within(code, snr_db, margin_db, target, rng):
    """Each side sends reports until it is 3 standard errors from the target, or 1500 errors."""
    for side in -1, 1:
        snr, rates = 10 ** ((snr_db + side * margin_db) / 10), []
        while len(rates) < 100:
            rates.append(error_rate(*code, snr, round(15 / target), rng))
            if abs(np.mean(rates) / target - 1) > 3 / np.sqrt(15 * len(rates)):
                break
        if side * (np.mean(rates) - target) > 0:
            return False
    return True


@pytest.mark.parametrize(("column", "target"), [(0, 0.1), (1, 0.01)])
def test_list_8_is_within_a_fifth_of_a_decibel_of_every_outside_figure(column, target):
    given = json.loads(shared("nr/reference/uci-bler.json").read_text())
    rng = np.random.default_rng(0)
    codes = {(case["A"], case["E"], 2): case["esn0_db"] for case in given["polar"] + given["small"]}
    missed = [c for c, db in codes.items() if not crosses_within(c, db[column], 0.2, target, rng)]
    assert missed == []


@pytest.mark.parametrize("qm", [1, 2, 4, 6, 8])
def test_the_curves_are_within_half_a_decibel_on_codes_that_were_not_fitted(qm):
    """Polar codes were fitted at even sizes. Small ones were measured at few lengths above 96.

    With 64QAM and 256QAM the interleaver puts some codes' weak bits on weak levels, which no
    smooth curve follows. Leaving each fitted code out in turn, up to 4% are past 0.5 dB.
    """
    rng, missed = np.random.default_rng(qm), []
    sizes = [*(2 * np.geomspace(6, 852, 36).astype(int) + 1).tolist(), 1, 2, 3, 6, 8, 11]
    for size in sizes:
        fewest, most = coded_bits_range(size)
        wanted = (size + crc_length(size)) / rng.uniform(0.08, 0.83)
        coded_bits = wanted if size > 11 else 10 ** rng.uniform(1.6, 3.2)
        code = size, qm * int(np.clip(coded_bits // qm, fewest // qm + 1, most // qm)), qm
        for target in 0.1, 0.01:
            snr_db = 10 * np.log10(required_snr(*code, target))
            if not crosses_within(code, snr_db, 0.5, target, rng):
                missed.append(code)
                assert crosses_within(code, snr_db, 0.9, target, rng)
    print(f"Qm {qm}: {len(set(missed))} of {len(sizes)} codes past 0.5 dB: {missed}")
    assert len(set(missed)) <= {6: 1, 8: 3}.get(qm, 0)
