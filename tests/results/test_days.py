import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mhe_traffic.results.change import change, compared
from mhe_traffic.results.days import typical_speeds_km_h
from tests.results.known import DAY, HOUR, MONDAY, known
from tests.roads import plain_road

ROAD = plain_road()  # 2 km, which take 72 s at the free speed
MORNING_TRIPS_S = np.array([90, 120, 180, 360, 240, 72, 80, 100, 100, 120, 90, 110, 72, 72.0])


def speed(t, x):
    day, second = divmod(t, DAY)
    return 7200 / MORNING_TRIPS_S[int(day)] if 6 * HOUR < second < 9 * HOUR else 100.0


@pytest.fixture(scope="module")
def fortnight():
    return known(ROAD, speed, rows=14 * 96, every_s=900, flow=1200.0, clock=MONDAY)


def test_the_indices_are_those_of_the_fhwa(fortnight):
    table = fortnight.within(end="2024-06-09").reliability().set_index(["kind", "period"])
    morning = table.loc["weekday", "06:00 to 09:00"]
    assert_allclose(morning[["trips", "mean_s", "median_s", "p95_s"]], [60, 198, 180, 360])
    assert_allclose(morning[-3:], [198 / 72, 360 / 72, (360 - 198) / 198])
    assert_allclose(table.loc["weekday", "16:00 to 19:00"][-3:], [1, 1, 0], atol=1e-9)
    assert table.loc[("weekend", "00:00 to 24:00"), "mean_s"] == pytest.approx(72 + 8 * 3 / 48)


def test_travel_time_by_time_of_day(fortnight):
    table = fortnight.reliability(every_s=HOUR).query("kind == 'weekday'")
    assert_allclose(table.median_s, [72] * 6 + [115] * 3 + [72] * 15)


def test_days_are_ranked_by_delay(fortnight):
    table = fortnight.days()
    assert (str(table.day[0]), table.kind[0], table.longest_trip_s[0]) == (
        "2024-06-06",
        "weekday",
        pytest.approx(360),
    )
    assert_allclose(table.delay_veh_h, np.sort(3600 * (MORNING_TRIPS_S - 72) / HOUR)[::-1], atol=1e-9)
    assert_allclose(table.travelled_veh_km, 1200 * 24 * 2)


def test_a_typical_day_is_the_median_of_the_observed_days():
    thursday = lambda t, x: 3 * DAY < t < 4 * DAY or t % DAY < HOUR  # noqa: E731
    week = known(ROAD, speed, rows=7 * 24, every_s=HOUR, clock=MONDAY, silent=thursday)
    typical = typical_speeds_km_h(week, HOUR)
    assert_allclose(typical["weekday"][:, 0], [np.nan] + [100] * 5 + [(60 + 40) / 2] * 3 + [100] * 15)
    assert_allclose(typical["weekend"][7], (100 + 90) / 2)
    assert "2024-06-06" not in set(week.days().day.astype(str))


def test_a_day_is_the_wall_clocks_also_when_it_changes():
    clock = pd.Timestamp("2024-11-02", tz="America/Chicago")
    table = known(ROAD, lambda t, x: 50.0, rows=73, every_s=HOUR, clock=clock).days().sort_values("day")
    assert list(table.observed_s / HOUR) == [24, 25, 24]
    assert list(table.kind) == ["weekend", "weekend", "weekday"]


def test_a_change_comes_with_welchs_margin(fortnight):
    sides = fortnight.within("2024-06-03", "2024-06-07"), fortnight.within("2024-06-10", "2024-06-14 03:00")
    line = change(compared(*sides)).set_index("measure").loc["delay_veh_h"]
    # Friday is cut short, and left out.
    before = MORNING_TRIPS_S[:5] - 72
    after = MORNING_TRIPS_S[7:11] - 72
    assert (line.days_before, line.days_after) == (5, 4)
    assert (line.before, line.after) == pytest.approx((before.mean(), after.mean()))
    error = np.sqrt(before.var(ddof=1) / 5 + after.var(ddof=1) / 4)
    assert line.margin == pytest.approx(2.74 * error, rel=0.003)  # Student's t at 4.14 degrees of freedom
