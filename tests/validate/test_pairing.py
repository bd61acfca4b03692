"""Pairing users never loses, and the default outer loop holds its own against the textbook's.

Run with `-s` for the figures.
"""

from itertools import product

import pytest

import fddsim

pytestmark = pytest.mark.validate


@pytest.mark.parametrize("rate", ["mcs", "shannon"])
@pytest.mark.parametrize("scheme", ["type1", "swp-int5", "perfect"])
@pytest.mark.parametrize(("snr_db", "speed_kmh"), list(product([10, 20, 30, None], [3, 30])))
def test_eight_users_carry_what_one_does_and_what_olla_does_at_its_best(
    rate, scheme, snr_db, speed_kmh
):
    def mbps(users, adaptation="bayesian"):
        keys = {"slots": 1500, "carrier.subbands": 8, "link.rate": rate, "link.snr_db": snr_db}
        keys |= {"feedback.scheme": scheme, "channel.speed_kmh": speed_kmh, "warmup_slots": 300}
        keys |= {"scheduler.max_users": users, "link.adaptation": adaptation}
        return fddsim.run(fddsim.load_scenario("default", keys)).throughput_mbps

    one, eight = mbps(1), mbps(8)
    textbook = max(mbps(users, "olla") for users in (1, 2, 4, 8))
    ratios = f"{eight / one:.3f} {eight / textbook:.3f}"
    print(f"\n{rate} {scheme} {snr_db} dB {speed_kmh} km/h: {one:.0f} {eight:.0f}, {ratios}")
    assert eight > 0.97 * one
    assert eight > 0.95 * textbook
