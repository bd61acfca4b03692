import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fddsim.messages.report_config import ReportSchedule


def test_staggering_spreads_both_kinds_of_report():
    schedule = ReportSchedule(5, 20, np.arange(20))
    assert [len(schedule.csi_ues(slot)) for slot in range(10)] == [4] * 10
    assert [len(schedule.wideband_ues(slot)) for slot in range(20, 40)] == [1] * 20


@given(st.integers(1, 12), st.integers(1, 7), st.booleans())
def test_a_ue_starts_with_both_reports_and_then_keeps_both_periods(wideband, period, stagger):
    schedule = ReportSchedule(period, wideband, stagger * np.arange(9))
    for ue in range(9):
        csi = [slot for slot in range(50) if ue in schedule.csi_ues(slot)]
        wide = [slot for slot in range(50) if ue in schedule.wideband_ues(slot)]
        assert csi[0] == wide[0] == stagger * ue % period
        assert (set(np.diff(csi)), set(np.diff(wide[1:]))) == ({period}, {wideband})
