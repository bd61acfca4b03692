"""A network against published results. `-s` prints the figures of docs/results/network.md."""

import json
from statistics import mean

import numpy as np
import pytest

import fddsim
from support import shared

pytestmark = pytest.mark.validate


def run(**keys):
    dotted = {key.replace("__", "."): value for key, value in keys.items()}
    summary = fddsim.run(fddsim.load_scenario("imt2020", dotted))
    print(f"\n{dotted}: {summary.sum_se:.2f} and {summary.p5_se:.3f} bit/s/Hz")
    return summary


def test_dense_urban_meets_the_companies_mean_in_tr_37_910():
    # One drop's 5th percentile has a standard deviation of 8%, too much for a bound of 20%.
    drops = [run(seed=seed) for seed in range(1, 6)]
    assert mean(drop.sum_se for drop in drops) == pytest.approx(11.04, rel=0.15)
    assert mean(drop.p5_se for drop in drops) == pytest.approx(0.37, rel=0.2)


def test_eight_fading_interferers_stand_for_all():
    eight, every = (run(network__sites=7, network__interferers=n) for n in (8, "all"))
    assert eight.sum_se == pytest.approx(every.sum_se, rel=0.03)


def pooled(seeds=3, **keys):
    """A sector's mean and the 5th percentile of all drops' users, in a network of 7 sites."""
    keys |= {"network__sites": 7, "slots": 270, "warmup_slots": 120}
    drops = [run(seed=seed, **keys) for seed in range(1, seeds + 1)]
    users = [mbps for drop in drops for mbps in drop.user_throughput_mbps]
    return np.array([mean(drop.throughput_mbps for drop in drops), np.percentile(users, 5)])


@pytest.mark.parametrize("scheme", ["type1", "etype2:combination=6", "sdp:bits=264"])
def test_allowing_two_layers_costs_a_loaded_network_nothing(scheme):
    one, two = (pooled(feedback__scheme=scheme, feedback__max_rank=rank) for rank in (1, 2))
    print(f"{scheme}: rank 2 over rank 1 {(two / one).round(3)}")
    assert (two / one > [0.99, 0.92]).all()


@pytest.mark.parametrize(("case", "users"), [("single_user", 1), ("zf_4_users_8_layers", 4)])
def test_the_gains_over_type_1_are_near_those_of_nrsls(case, users):
    """nrsls is another open simulator. Its UEs choose their rank as if they were served alone."""
    theirs = json.loads(shared("nr/reference/published.json").read_text())["peer_dense_urban"][case]
    keys = {"channel__penetration": "mixed", "scheduler__precoder": "zf"}
    keys |= {"scheduler__max_users": users, "scheduler__rank_for_load": False}
    type1 = pooled(feedback__scheme="type1", **keys)
    for name, scheme in ("etype2", "etype2:combination=6"), ("ideal", "perfect"):
        ours = pooled(feedback__scheme=scheme, **keys) / type1
        published = np.divide(theirs[name], theirs["type1"])
        print(f"{case}, {name} over Type I: {ours.round(3)}, nrsls {published.round(3)}")
        assert ours[0] == pytest.approx(published[0], rel=0.1)
        assert ours[1] == pytest.approx(published[1], rel=0.25)
