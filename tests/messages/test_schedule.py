from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from fddsim.messages.schedule import ReportSchedule


def test_staggering_spreads_both_kinds_of_report():
    schedule = ReportSchedule(20, 20, 5, stagger=True)
    assert Counter(schedule.next_subband(ue, 0) for ue in range(20)) == dict.fromkeys(range(5), 4)
    assert [len(schedule.wideband_senders(slot)) for slot in range(20, 40)] == [1] * 20


@given(st.integers(1, 12), st.integers(1, 7), st.booleans())
def test_the_two_ends_read_the_schedule_alike(wideband_period, subband_period, stagger):
    schedule = ReportSchedule(9, wideband_period, subband_period, stagger)
    for ue in range(9):
        slot, sent = schedule.next_report(ue, 0), []
        assert schedule.wideband_due(ue, slot)
        while slot < 50:
            sent += [slot] * schedule.wideband_due(ue, slot)
            slot = schedule.next_report(ue, slot + 1)
        assert sent == [s for s in range(-3, 50) if ue in schedule.wideband_senders(s)]
