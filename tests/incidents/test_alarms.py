import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mhe_traffic as mt
from mhe_traffic.incidents.alarms import Alarms, Incident, incident_table
from mhe_traffic.traffic.grid import Grid
from tests.roads import plain_road

GRID = Grid(plain_road(cells=20))
TIME_S = np.arange(30.0, 3001, 30)


def alarms(*signs, after_s=60, until_s=3000):
    """Raise alarms from signs given as the first and last row's time, the cell and the lanes."""
    layer = np.zeros((len(TIME_S), 20))
    for first_s, last_s, cell, lanes in signs:
        layer[(first_s <= TIME_S) & (last_s >= TIME_S), cell] = lanes
    raised = Alarms(GRID, after_s)
    for time_s, lanes in zip(TIME_S[until_s >= TIME_S], layer, strict=False):
        raised.take(time_s, {"lanes_blocked": lanes, "discharge_veh_h": np.full(20, np.nan)})
    return incident_table(raised.incidents())


def test_a_persistent_sign_is_one_line_of_the_incidents_file():
    assert alarms((330, 900, 7, 2)).iloc[:, :5].to_dict("records") == [
        {"start_s": 300, "end_s": 900, "position_m": 1500, "lanes_blocked": 2, "detected_s": 390}
    ]


def test_one_setting_trades_delay_against_false_alarms():
    signs = (300, 390, 2, 1), (1200, 2000, 15, 1)
    assert alarms(*signs, after_s=0)["detected_s"].tolist() == [300, 1200]
    assert alarms(*signs, after_s=120)["detected_s"].tolist() == [1320]
    with pytest.raises(mt.InputError, match="0 s or more"):
        alarms(after_s=-1)


def test_flicker_raises_no_alarm_and_splits_none():
    assert alarms(*((t, t, 7, 1) for t in range(300, 2000, 60))).empty
    flickering = alarms((300, 600, 7, 1), (750, 900, 8, 1), (1080, 1080, 7, 1))
    assert flickering[["start_s", "end_s"]].to_numpy().tolist() == [[270, 1080]]


def test_incidents_apart_in_place_or_time_are_separate():
    found = alarms((300, 900, 3, 1), (600, 900, 15, 1), (2010, 3000, 3, 1))
    assert found["position_m"].tolist() == [700, 3100, 700]
    assert found["end_s"].isna().tolist() == [False, False, True]


def test_the_worst_closure_is_kept_with_its_first_spell():
    (found,) = alarms((330, 2700, 7, 1), (450, 480, 7, 2), (600, 720, 7, 2), (900, 1200, 7, 2)).itertuples(
        index=False
    )
    assert (found.lanes_blocked, found.worst_lanes_blocked) == (1, 2)
    assert (found.worst_start_s, found.worst_end_s) == (570, 720)
    assert "all lanes blocked from 570 s to 720 s, otherwise about 1" in Incident(*found).in_words()


@given(
    st.lists(
        st.tuples(st.integers(0, 3000), st.integers(0, 3000), st.integers(0, 19), st.just(1)), max_size=6
    ),
    st.integers(30, 3000),
)
def test_later_rows_change_no_alarm(signs, until_s):
    whole = alarms(*signs)["detected_s"]
    early = alarms(*signs, until_s=until_s)["detected_s"]
    pd.testing.assert_series_equal(early, whole[whole <= until_s])
