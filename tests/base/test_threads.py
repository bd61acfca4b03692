"""Work that cores share."""

import threading

import pytest

from fddsim.base.threads import share, using_cores


def test_pieces_run_side_by_side():
    both_began = threading.Barrier(2, timeout=30)
    with using_cores(2):
        assert sorted(share(lambda _: both_began.wait(), [1, 2])) == [0, 1]


def test_the_first_piece_s_error_is_raised_though_a_later_one_fails_sooner():
    second_failed = threading.Event()

    def fail(piece):
        if piece == "first":
            second_failed.wait(30)
        second_failed.set()
        raise ValueError(piece)

    with using_cores(2), pytest.raises(ValueError, match="first"):
        share(fail, ["first", "second", "third"])
