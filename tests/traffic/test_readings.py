import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mhe_traffic.traffic.readings import COLUMNS, Readings


def speeds(reports, interval_s, **more):
    table = pd.DataFrame(reports, columns=["time_s", "sensor", "position_m"])
    table = table.assign(link="main", interval_s=interval_s, speed_km_h=50.0)
    return Readings.from_frame(table.reindex(columns=COLUMNS).assign(**more))


@pytest.mark.parametrize("interval_s", [5, 10, 60, 300])
def test_a_probe_moves_and_a_detector_stays_however_often_they_report(interval_s):
    times_s = interval_s * np.arange(1, 6)
    readings = speeds([(t, "van", 5 * t) for t in times_s] + [(t, "radar", 9) for t in times_s], interval_s)
    van, later = readings.sensor == "van", readings.time_s > interval_s
    assert_array_equal(readings.probe[later], van[later])
    assert not readings.fixed[van].any()
    assert readings.detectors()[0].sensor.tolist() == ["radar"]


def test_a_segment_is_a_detector_and_keeps_its_length():
    readings = speeds([(0, "a", 400), (0, "b", 900)], 0, length_m=[800, 200])
    assert readings.fixed.all()
    assert readings[1:].to_frame().length_m.tolist() == [200]
    assert "length_m" not in speeds([(0, "a", 400)], 0).to_frame()


@given(
    st.lists(st.tuples(st.integers(0, 2000), st.sampled_from("ab"), st.sampled_from([0, 50])), min_size=1),
    st.integers(0, 2000),
)
def test_later_reports_do_not_change_what_is_a_probe(reports, until_s):
    whole, start = speeds(reports, 5), speeds([r for r in reports if r[0] <= until_s], 5)
    assert_array_equal(whole.probe[: len(start)], start.probe)
