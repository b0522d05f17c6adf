from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.results.known import DAY, HOUR, MONDAY, known
from tests.roads import plain_road

ROAD = plain_road(50, 200)  # 10 km, free at 100 km/h


def queue(t, x, start_s, end_s, tail_m, head_m):
    return (start_s < t) & (t < end_s) & (tail_m < x) & (x < head_m)


def traffic(jammed, **keywords):
    """3000 veh/h, queued at 20 km/h: a kilometre of queue costs 3000 (1/20 − 1/100) = 120 veh·h an hour."""
    return known(ROAD, lambda t, x: np.where(jammed(t, x), 20.0, 100.0), flow=3000.0, **keywords)


def test_a_queue_that_grows_and_shrinks_behind_a_standing_head():
    """It is a triangle, 4 km high and an hour wide."""
    result = traffic(lambda t, x: queue(t, x, 0, 5000, 2000 + abs(t - 2410) / 0.45, 6000), rows=170)
    (found,) = result.bottlenecks().itertuples()
    assert (found.kind, found.head_m, found.longest_m, found.seen_whole) == ("unknown", 6000, 4000, True)
    assert (found.start_s, found.end_s) == pytest.approx((600, 4200), abs=60)
    assert found.discharge_veh_h == pytest.approx(3000)
    assert found.delay_veh_h == pytest.approx(120 * 4 / 2, rel=0.01)
    assert result.bottlenecks(below_km_h=40).delay_veh_h[0] == pytest.approx(
        3000 * (1 / 20 - 1 / 40) * 2, rel=0.01
    )


def test_waves_belong_to_the_bottleneck_that_sent_them():
    def jammed(t, x):
        sent_s = t - (8000 - x) / 5
        return queue(t, x, 300, 3000, 7400, 8000) | queue(sent_s, x, 300, 3000, 0, 8000) & (
            sent_s % 600 < 150
        )

    result = traffic(jammed, rows=170)
    (found,) = result.bottlenecks().itertuples()
    assert found.head_m == 8000
    assert found.delay_veh_h == pytest.approx(result.delay().delay_veh_h.sum())


def test_one_detector_that_misses_a_queue_does_not_split_it():
    (found,) = (
        traffic(lambda t, x: queue(t, x, 0, 900, 2000, 7000) & (abs(x - 4000) > 300))
        .bottlenecks()
        .itertuples()
    )
    assert (found.head_m, found.longest_m) == (7000, 5000)


def test_a_passing_wave_and_merely_slow_traffic_are_no_bottlenecks():
    assert traffic(lambda t, x: abs(x - (10_000 - 5 * t)) < 300, rows=70).bottlenecks().empty
    assert known(ROAD, lambda t, x: np.where(x < 5000, 60.0, 100.0)).bottlenecks().empty


@pytest.fixture(scope="module")
def week():
    def jammed(t, x):
        day, second = divmod(t, DAY)
        mornings = (day < 5) & queue(second, x, 7 * HOUR, (8 + day / 2) * HOUR, 2000, 4000)
        evenings = (day in (1, 2)) & queue(second, x, 17 * HOUR, 18 * HOUR, 3000, 4000)
        nights = queue((t + HOUR) % DAY, x, 0, 2 * HOUR, 800, 1000) & (HOUR < t < 4 * DAY + HOUR)
        return mornings | evenings | nights | queue(t, x, 5.5 * DAY, 5.5 * DAY + HOUR, 5000, 9000)

    return traffic(jammed, rows=7 * 96, every_s=900, clock=MONDAY)


def test_everyday_bottlenecks_are_separated_from_rare_ones_and_ranked_by_delay(week):
    table = week.bottlenecks()
    assert table[["kind", "head_m", "days", "observed_days", "head_near"]].to_numpy().tolist() == [
        ["everyday", 4000, 5, 7, "S3"],
        ["one-off", 9000, 1, 7, "S8"],
        ["occasional", 4000, 2, 7, "S3"],
        ["everyday", 1000, 4, 8, "S0"],
    ]
    assert list(table.delay_veh_h) == pytest.approx([120 * 2 * 10, 120 * 4, 120 * 2, 120 * 0.2 * 8])
    assert (table[["usual_start_s", "usual_end_s"]] / HOUR).to_numpy().tolist() == [
        [7, 9],
        [12, 13],
        [17, 18],
        [23, 1],
    ]
    assert table.start_s[0] == 4 * DAY + 7 * HOUR


def test_a_queue_with_an_alarm_is_an_incident_even_at_an_everyday_place(week):
    result = replace(week)
    vars(result)["incidents"] = pd.DataFrame(
        [{"start_s": 7.2 * HOUR, "end_s": 7.9 * HOUR, "position_m": 4100}]
    )
    table = result.bottlenecks().set_index("kind")
    assert table.loc["incident", "delay_veh_h"] == pytest.approx(120 * 2)
    assert table["days"].iloc[0] == 4


def test_a_queue_is_not_counted_where_nothing_was_read():
    held = traffic(
        lambda t, x: queue(t, x, 600, 3000, 3000, 4000), rows=120, silent=lambda t, x: 1200 < t < 3000
    )
    (found,) = held.bottlenecks().itertuples()
    assert (found.end_s, found.seen_whole, found.delay_veh_h) == (1200, False, pytest.approx(20))
