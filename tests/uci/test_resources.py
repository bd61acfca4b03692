import json
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fddsim import InputError
from fddsim.messages.resources import ALPHAS, BETA_OFFSETS, MAX_CODE_RATES, Pucch, Pusch
from fddsim.phy import uplink_budget as budget
from fddsim.phy.transport_block import filled_block_bits
from fddsim.phy.uci.coding import coded_bits_range
from support import gaussian, shared


def outcome(config):
    """All that an outside case may expect of its `config`."""
    config = dict(config)
    channel, part1 = config.pop("channel"), config.pop("part1_bits")
    sizes = list(accumulate(config.pop("part2_levels")))
    if channel == "pucch":
        resource = Pucch(**config)
        found = {"uci_res_per_prb": resource.uci_res_per_prb}
    else:
        rate = config.pop("rate_x1024") / 1024
        if data := config.pop("data"):
            config |= {"data_bits": data["sum_kr"], "alpha": data["alpha"]}
            assert filled_block_bits(data["tbs"], rate) == data["sum_kr"]
        resource = Pusch(code_rate=rate, **config)
        found = {"uci_res": resource.uci_res}
    sent = resource.allocate(part1, sizes)
    if sent is None:
        return found | {"sent": False}
    found |= dict(zip(("E1", "E2", "Q1", "Q2"), (*sent.coded_bits, *sent[-2:]), strict=True))
    levels = sum(size <= sent.part2_bits for size in sizes)
    return found | sent._asdict() | {"sent": True, "levels_sent": levels}


@pytest.mark.conformance
def test_every_outside_case_gets_its_resources():
    cases = json.loads(shared("nr/vectors-uplink/resources.json").read_text())["cases"]
    assert cases
    for case in cases:
        found = outcome(case["config"])
        assert {key: found.get(key) for key in case["expected"]} == case["expected"], case["id"]


@pytest.mark.conformance
def test_the_offsets_and_rates_are_the_standards():
    given = json.loads(shared("nr/reference/polar-sequence.json").read_text())
    assert list(BETA_OFFSETS) == given["beta_offset_csi"]
    assert list(MAX_CODE_RATES) == given["max_code_rate"]


@pytest.mark.conformance
@pytest.mark.parametrize(
    ("resource", "res"),
    [
        (Pucch(2, 2, 0.35), 16),
        (Pucch(3, 4, 0.35), 36),
        (Pucch(3, 4, 0.35, hopping=True), 24),
        (Pucch(3, 9, 0.35, additional_dmrs=True), 84),
        (Pucch(3, 10, 0.35, additional_dmrs=True), 72),
        (Pucch(4, 12, 0.35, spreading=4), 30),
    ],
)
def test_a_prb_of_pucch_holds_what_its_dmrs_and_spreading_leave(resource, res):
    assert resource.uci_res_per_prb == res


@pytest.mark.conformance
@pytest.mark.parametrize(
    ("resource", "part1", "sizes", "expected"),
    [
        # A PRB holds 144 * 2 * 0.25 = 72 bits. Format 3 has no 7 PRBs.
        (Pucch(3, 14, 0.25), 421, [], (6, 0, 864, 0)),
        (Pucch(3, 14, 0.25), 422, [], (8, 0, 1152, 0)),
        (Pucch(3, 14, 0.25, max_prbs=7), 422, [], None),
        # 42 / 0.7 is 60 exactly, and 61 in floats. The other 84 REs hold 58.8 bits.
        (Pucch(3, 14, 0.35, max_prbs=1), 31, [9, 47, 48], (1, 47, 60, 84)),
        (Pucch(3, 14, 0.35, max_prbs=1), 31, [48], (1, 0, 144, 0)),
        # 18 bits at one bit to an RE and rate 0.6 need 30 REs, so two PRBs of 24.
        (Pucch(3, 4, 0.6, hopping=True, pi2_bpsk=True), 12, [], (2, 0, 48, 0)),
        # An RE holds one bit at β = 1. Part 1 takes 2 * 50, and the 188 left hold under 94.
        (Pusch(2, 2, 0.5, beta1=2, beta2=2), 39, [10, 82, 83], (2, 82, 100, 188)),
        # Alone, part 1 takes all but the 2 * 2 REs reserved for HARQ-ACK.
        (Pusch(2, 2, 0.5, beta1=2, beta2=2), 39, [83], (2, 0, 284, 0)),
        # Beside data at 2 bits to an RE, UCI has 720 REs: 50 for part 1, and 670 hold 536 bits.
        (
            Pusch(10, 4, 0.5, beta1=2, beta2=2.5, data_bits=2880, alpha=0.5),
            39,
            [100, 525, 526],
            (10, 525, 50, 670),
        ),
        # The cap of 72 REs, less the reserve of 2, binds part 1.
        (Pusch(1, 4, 0.5, beta1=20, data_bits=288, alpha=0.5), 39, [9], (1, 0, 70, 0)),
        # A part of two code blocks counts one CRC: 1111 * 2 / 2.
        (Pusch(20, 4, 0.5, beta1=2, beta2=2, data_bits=5760), 9, [1100], (20, 1100, 9, 1111)),
        (Pusch(50, 2, 0.5, beta1=2), 39, [1706, 1707], (50, 1706, 100, 7100)),
        (Pusch(1, 2, 0.5, symbols=3), 39, [], None),
    ],
)
def test_cases_worked_from_the_standard(resource, part1, sizes, expected):
    sent = resource.allocate(part1, sizes)
    assert (sent and (sent.prbs, sent.part2_bits, sent.part1_res, sent.part2_res)) == expected


GRANTS = st.builds(
    Pusch,
    prbs=st.integers(1, 12),
    qm=st.sampled_from([2, 4, 8]),
    code_rate=st.sampled_from([120 / 1024, 682.5 / 1024, 948 / 1024]),
    beta1=st.sampled_from(BETA_OFFSETS),
    beta2=st.sampled_from(BETA_OFFSETS),
    data_bits=st.none() | st.integers(200, 9000),
    alpha=st.sampled_from(ALPHAS),
)


@given(GRANTS, st.integers(1, 70), st.lists(st.integers(1, 700), max_size=4))
def test_a_base_station_that_knows_only_the_size_sent_finds_the_same_res(grant, part1, levels):
    sent = grant.allocate(part1, list(accumulate(levels)))
    if sent is not None:
        assert sent.part1_res + sent.part2_res <= grant.uci_res
        assert sent.coded_bits[0] >= coded_bits_range(part1)[0]
        assert grant.allocate(part1, [sent.part2_bits] if sent.part2_bits else levels[:1]) == sent


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Pucch(1, 14, 0.25), "format must be 2, 3 or 4"),
        (lambda: Pucch(2, 14, 0.25), "symbols must be 1 or 2"),
        (lambda: Pucch(3, 14, 0.3), "max_code_rate must be 0.08"),
        (lambda: Pucch(4, 14, 0.25), "spreading must be 2 or 4"),
        (lambda: Pusch(0, 2, 0.5), "prbs must be from 1 to 275"),
        (lambda: Pusch(1, 2, 0.5, symbols=2), "dmrs_symbols"),
    ],
)
def test_a_resource_outside_the_standard_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_power_follows_a_share_of_the_loss_up_to_the_limit():
    power = budget.transmit_power_dbm(np.array([90, 100, 125]), 5, spacing_khz=30)
    assert power == pytest.approx([-80 + 10 + 72, -80 + 10 + 80, 23])
    offsets = budget.pucch_rate_offset_db([4, 60], [24, 144])
    assert offsets == pytest.approx([0, 0])


@pytest.mark.parametrize("sinr", [0.3, 3.0])
def test_the_estimation_loss_is_that_of_a_simulated_combiner(sinr):
    ports, pilots = 32, 48
    channel = np.full(ports, np.sqrt(sinr / ports))
    estimates = channel + gaussian(0, 50_000, ports) / np.sqrt(pilots)
    gains, noise = estimates.conj() @ channel, np.mean(np.sum(abs(estimates) ** 2, axis=1))
    simulated = abs(gains.mean()) ** 2 / (gains.var() + noise)
    assert budget.after_estimation(sinr, ports, pilots) == pytest.approx(simulated, rel=0.005)
    assert budget.before_estimation(simulated, ports, pilots) == pytest.approx(sinr, rel=0.005)


def test_the_coupling_loss_reached_adds_up_in_decibels():
    noise = budget.prb_noise_dbm()
    reach = budget.max_coupling_loss_db(2.0, 10, 32, noise)
    assert reach == pytest.approx(23 - 10 + 116.45 - 10 + 15.05 - 3.01, abs=0.01)
    assert budget.combined_sinr(budget.port_snr(23, 10, reach, noise), 32, 10) == pytest.approx(2)
