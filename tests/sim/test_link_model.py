"""NR's tables, block sizes and block errors."""

import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fddsim.air.decoder import BlockSinrs, McsDecoder
from fddsim.messages.control import BLOCK
from fddsim.phy.link_tables import LinkModel
from fddsim.phy.transport_block import code_blocks, transport_block_size
from support import shared

IDEAL = LinkModel(2)


def efficiency(model):
    return model.mcs["order"] * model.mcs["rate"]


def test_table_entries_known_from_the_standard():
    assert efficiency(LinkModel(1))[[0, 16, 17, 28]] == pytest.approx(
        [0.2344, 2.5703, 2.5664, 5.5547], abs=1e-4
    )
    assert efficiency(IDEAL)[[4, 20, 27]] == pytest.approx([1.1758, 5.3320, 7.4063], abs=1e-4)
    assert IDEAL.cqi_efficiency[[0, 6, 14]] == pytest.approx([0.1523, 2.7305, 7.4063], abs=1e-4)


def test_every_table_entry():
    text = shared("nr/csi.md").read_text().split("## 8.")[1].split("## 9.")[0]
    rows = [line.split("|")[2:6] for line in text.splitlines() if re.match(r"\| \d+ \|", line)]
    models = LinkModel(1), LinkModel(2)
    ours = [model.cqi_efficiency for model in models] + [efficiency(model) for model in models]
    for column, table in zip(zip(*rows, strict=True), ours, strict=True):
        listed = [float(cell.split(",")[2]) for cell in column if cell.count(",") == 2]
        assert table == pytest.approx(listed, abs=1e-4)


@pytest.mark.parametrize(
    ("symbols", "order", "rate", "size", "blocks"),
    [
        (120 * 52 * 2, 6, 873, 63528, (8, 7968)),
        (132 * 273 * 4, 8, 948, 1_081_512, (129, 8408)),
        (132, 2, 120, 24, (1, 40)),  # 30.9 bits round down to 24.
        (1200, 2, 602, 1416, (1, 1432)),  # 1410.9 rounds down to 1408, and up to the table.
        (132 * 100, 2, 193, 5000, (2, 2536)),  # Base graph 2, whose blocks hold 3840.
        (1000, 6, 666, 3904, (1, 3928)),
    ],
)
def test_block_sizes_worked_by_the_specification_s_steps(symbols, order, rate, size, blocks):
    assert transport_block_size(float(symbols), order, rate / 1024) == size
    assert code_blocks(size, rate / 1024) == blocks


@given(st.floats(1, 1e6), st.integers(0, 27))
def test_a_block_is_whole_bytes_near_its_nominal_size_and_splits_evenly(symbols, mcs):
    order, rate = int(IDEAL.mcs["order"][mcs]), float(IDEAL.mcs["rate"][mcs])
    size = transport_block_size(symbols, order, rate)
    assert size == pytest.approx(symbols * order * rate, rel=0.05, abs=24)
    assert size % 8 == code_blocks(size, rate)[1] % 8 == 0


class Link:
    """Many users that send the same block, one attempt after another."""

    def __init__(self, model, mcs, size, users=4000):
        self.decoder = McsDecoder(model, users, np.random.default_rng(mcs))
        self.blocks, self.symbols = np.zeros(users, BLOCK), 1000.0
        self.blocks[:] = size, size, mcs, 1, 0, 3

    def errors(self, *sinr_db):
        self.blocks["attempt"] += 1
        each = np.ones(len(self.blocks), np.int64)
        values = np.outer(each, 10 ** (np.array(sinr_db) / 10))
        sinrs = BlockSinrs(
            values, each * len(sinr_db), each * self.symbols * len(sinr_db), 0.0 * each
        )
        return np.mean(self.decoder.decode(self.blocks, sinrs) == 0)


@pytest.mark.parametrize("table", [1, 2])
def test_every_mcs_loses_a_tenth_of_its_blocks_where_the_real_code_does(table):
    reference = json.loads(shared("nr/reference/bler.json").read_text())["tables"][str(table)]
    model = LinkModel(table, receiver_loss_db=1.1)
    for label, size in ("500", 484), ("2000", 1984), ("largest", 8424):
        for mcs, (tenth, hundredth) in enumerate(reference["ideal"][label]):
            bits = 3824 if size > 3824 and model.mcs["rate"][mcs] <= 0.25 else size
            assert Link(model, mcs, bits).errors(tenth + 1.1) == pytest.approx(0.1, abs=0.02)
            assert Link(model, mcs, bits).errors(hundredth + 1.1) == pytest.approx(0.01, abs=0.007)


@pytest.mark.parametrize(
    ("mcs", "cqi", "sinr_db"), [(5, 4, 3.75), (19, 11, 17.15), (27, 15, 24.75)]
)
def test_a_cqi_stands_for_a_tenth_of_blocks_lost_after_the_receiver_s_loss(mcs, cqi, sinr_db):
    model = LinkModel(2, receiver_loss_db=2)
    assert 10 * np.log10(model.cqi_sinr[cqi]) == pytest.approx(sinr_db + 2)
    assert Link(model, mcs, 8424).errors(sinr_db + 2) == pytest.approx(0.1, abs=0.015)


def test_a_transport_block_fails_if_any_of_its_code_blocks_does():
    assert code_blocks(67368, 873 / 1024) == (8, 8448)
    assert Link(IDEAL, 19, 67368).errors(17.15) == pytest.approx(1 - 0.9**8, abs=0.025)


def test_unequal_subbands_count_by_eesm():
    # Beside an endless SINR, one of x counts as x + beta ln 2.
    weak = 10 * np.log10(10**1.715 - 29.94 * np.log(2))
    assert Link(IDEAL, 19, 8424).errors(weak, 90) == pytest.approx(0.1, abs=0.015)


def test_harq_adds_the_information_of_its_attempts():
    # MCS 19 needs 5.115 bits a symbol. Each of these attempts brings a third of that.
    gap = 10**1.715 / (2**5.1152 - 1)
    link, third = Link(IDEAL, 19, 8424), 10 * np.log10(gap * (2 ** (5.1152 / 3) - 1))
    assert [link.errors(third) for _ in range(4)] == pytest.approx([1, 1, 0.1, 0], abs=0.015)


def test_an_attempt_brings_no_more_than_its_constellation_holds():
    link = Link(IDEAL, 4, 8424)
    link.symbols = 10_000.0
    assert link.errors(-100) == 1
    link.symbols = 5000.0  # 2 bits on half the symbols fall short of 1.18 on all.
    assert link.errors(60) == 1
