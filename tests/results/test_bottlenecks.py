from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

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


def stepped(*speeds_km_h):
    """An hour of 3000 veh/h, with these speeds in the ten kilometres."""
    speeds = np.array(speeds_km_h, dtype=float)
    return known(ROAD, lambda t, x: speeds[(x // 1000).astype(int)], rows=12, every_s=300, flow=3000.0)


def cost(*speeds_km_h):
    return sum(3000 * (1 / speed - 1 / 100) for speed in speeds_km_h)


@pytest.mark.parametrize(
    ("speeds", "delay_by_head"),
    [
        ((100, 20, 20, 68, 45, 45, 100, 100, 100, 100), {3000: cost(20, 20), 6000: cost(45, 45)}),
        ((100, 20, 20, 55, 45, 45, 100, 100, 100, 100), {3000: cost(20, 20), 6000: cost(55, 45, 45)}),
        ((100, 20, 20, 55, 100, 100, 100, 100, 100, 100), {4000: cost(20, 20, 55)}),
        ((100, 20, 26, 32, 38, 44, 50, 56, 55, 100), {9000: cost(20, 26, 32, 38, 44, 50, 56, 55)}),
        ((100, 58, 58, 62, 58, 25, 100, 100, 100, 100), {6000: cost(58, 58, 58, 25)}),
    ],
    ids=["two queues", "a rise within one", "one rise in two steps", "a gentle rise", "hovering"],
)
def test_delay_is_charged_to_the_nearest_active_bottleneck_downstream(speeds, delay_by_head):
    table = stepped(*speeds).bottlenecks()
    assert dict(zip(table.head_m, table.delay_veh_h, strict=True)) == pytest.approx(delay_by_head)


@given(st.integers(0, 10_000))
def test_no_line_exceeds_the_headline_and_no_place_has_two(seed):
    blocks = np.random.default_rng(seed).uniform(5, 110, (4, 10))
    result = known(ROAD, lambda t, x: blocks[int(t // 900), (x // 1000).astype(int)], rows=12, every_s=300)
    table = result.bottlenecks()
    assert (table.longest_m <= result.queue_length().longest_m.max()).all()
    assert (np.diff(np.sort(table.head_m)) > 1000).all()
    in_queues = np.where(blocks < 60, 40 * (1 - blocks / 100) / 4, 0).sum()
    assert table.delay_veh_h.sum() == pytest.approx(in_queues)


def test_the_usual_time_is_one_at_which_there_was_a_queue():
    def jammed(t, x):
        return queue(t, x, 14 * HOUR, 14.5 * HOUR, 2000, 4000) | queue(
            t, x, 15.5 * HOUR, 16 * HOUR, 2000, 4000
        )

    (found,) = traffic(jammed, rows=96, every_s=900, clock=MONDAY).bottlenecks().itertuples()
    assert (found.usual_start_s, found.usual_end_s) == (14 * HOUR, 16 * HOUR)


def test_a_place_is_everyday_though_a_longer_queue_hides_it_on_most_days():
    def jammed(t, x):
        return queue(t % DAY, x, 7 * HOUR, 9 * HOUR, 1000, 4000 if t < DAY else 8000)

    table = traffic(jammed, rows=4 * 96, every_s=900, clock=MONDAY).bottlenecks().set_index("head_m")
    assert table.loc[4000, ["kind", "days", "observed_days"]].tolist() == ["everyday", 4, 4]


def test_days_on_which_a_place_had_no_detector_do_not_make_it_rare():
    def jammed(t, x):
        return queue(t % DAY, x, 7 * HOUR, 9 * HOUR, 3000, 4000) & (t < 2 * DAY)

    dead = lambda t, x: t > 2 * DAY and 3000 < x < 4000  # noqa: E731
    (found,) = traffic(jammed, rows=5 * 96, every_s=900, clock=MONDAY, silent=dead).bottlenecks().itertuples()
    assert (found.kind, found.days, found.observed_days) == ("everyday", 2, 2)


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


def test_a_place_has_one_line_with_its_morning_and_evening_and_is_judged_by_kind_of_day(week):
    table = week.bottlenecks()
    assert table[
        ["kind", "head_m", "day_kind", "days", "observed_days", "head_near"]
    ].to_numpy().tolist() == [
        ["everyday", 4000, "weekday", 5, 5, "S3"],
        ["one-off", 9000, "weekend", 1, 2, "S8"],
        ["everyday", 1000, "weekday", 4, 5, "S0"],
    ]
    assert list(table.delay_veh_h) == pytest.approx([120 * 2 * 10 + 120 * 2, 120 * 4, 120 * 0.2 * 8])
    assert (table[["usual_start_s", "usual_end_s"]] / HOUR).to_numpy().tolist() == [[7, 9], [12, 13], [23, 1]]
    worst = table.iloc[0]
    assert (worst.evening_start_s, worst.evening_end_s) == (17 * HOUR, 18 * HOUR)
    assert (worst.morning_delay_veh_h, worst.evening_delay_veh_h) == pytest.approx((2400, 240))
    assert worst.start_s == 4 * DAY + 7 * HOUR


def test_a_place_is_an_incident_if_most_of_its_delay_came_with_alarms(week):
    alarms = [(7.2 * HOUR, 7.9 * HOUR, 4100), (5.5 * DAY + 600, np.nan, 8800)]
    result = replace(week, incidents=pd.DataFrame(alarms, columns=["start_s", "end_s", "position_m"]))
    assert list(result.bottlenecks().kind) == ["everyday", "incident", "everyday"]


def test_excluded_days_count_nowhere(week):
    result = replace(week, settings=replace(week.settings, exclude_days="2024-06-04..2024-06-05, 2024-06-08"))
    worst, night = result.bottlenecks().itertuples()
    assert (worst.days, worst.delay_veh_h, night.head_m) == (3, pytest.approx(120 * 2 * (1 + 2.5 + 3)), 1000)
    assert sorted(day.day for day in result.days().day) == [3, 6, 7, 9]


def test_a_queue_is_not_counted_where_nothing_was_read():
    held = traffic(
        lambda t, x: queue(t, x, 600, 3000, 3000, 4000), rows=120, silent=lambda t, x: 1200 < t < 3000
    )
    (found,) = held.bottlenecks().itertuples()
    assert (found.end_s, found.seen_whole, found.delay_veh_h) == (1200, False, pytest.approx(20))
