"""These tests go from made-up readings to the findings, whose right values are known by hand."""

import re
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import mhe_traffic as mt
from mhe_traffic.cli.app import app
from mhe_traffic.results.change import change, compared
from tests.made_up import HOUR, delay_veh_h, on_days, readings, road
from tests.report.test_page import text_of
from tests.roads import SHARED, needs_shared

FREE = (105, 4800)


def evening_queue(day, hour, n):
    return (30, 4800) if 16.5 < hour < 17.5 and n in (2, 3) else FREE


def closure(day, hour, n):
    """Half of the flow is lost for an hour past S3, and all of it for five minutes."""
    if not 11 < hour < 12:
        return FREE
    flow = 60 if 11.25 < hour < 11.33 else 2400
    if n > 3:
        return 105, flow
    return (15, flow) if n > 1 else FREE


def estimate(table, **settings):
    return mt.estimate(road(), table, **{"method": "interpolate", **settings})


@pytest.mark.parametrize(("period_s", "every_s"), [(300, 3600), (300, 420), (300, 60), (60, 1800), (60, 20)])
def test_findings_do_not_depend_on_how_often_rows_come(period_s, every_s):
    table = readings(closure, [(10.25, 12.5)], every_s=period_s)
    usual = mt.estimate(road(), table, incidents=True)
    other = mt.estimate(road(), table, incidents=True, every_s=every_s)
    assert len(usual.incidents) == 1
    assert_frame_equal(other.incidents, usual.incidents)
    for name in ("bottlenecks", "days", "reliability"):
        assert_frame_equal(getattr(other, name)(), getattr(usual, name)(), rtol=0.01)
    assert len(other.delay()) == len(other.queue_length()) == len(other.travel_time()) == len(other.time_s)
    assert other.delay().delay_veh_h.sum() == pytest.approx(usual.delay().delay_veh_h.sum(), rel=0.01)
    assert other.queue_length().longest_m.max() == usual.queue_length().longest_m.max()


def test_a_stream_of_hourly_rows_raises_the_same_alarm_across_a_checkpoint(tmp_path):
    table = readings(closure, [(10, 13)]).assign(link="main")
    calibrated = mt.calibrate(road(), table).road
    for part in table[table.time_s <= 11 * HOUR], table[table.time_s > 11 * HOUR]:
        live = mt.stream(
            calibrated, [part], every_s=HOUR, checkpoint=tmp_path / "state", note=lambda text: None
        )
        assert list(live)
    assert_frame_equal(live.incidents, mt.estimate(calibrated, table, incidents=True).incidents)
    assert len(live.incidents) == 1


def test_a_record_without_room_for_its_periods_says_that_findings_rest_on_its_rows(monkeypatch):
    table = readings(closure, [(10, 13)])
    monkeypatch.setattr(import_module("mhe_traffic.workflows.estimate"), "MAX_RESULT_LINES", 1500)
    result = estimate(table, every_s=HOUR)
    assert any("findings rest on its rows" in note for note in result.notes)
    assert result.days().travelled_veh_km.item() == pytest.approx(table.flow_veh_h.sum() / 12 * 0.8, rel=0.01)


def test_delay_follows_counts_and_speeds_and_not_occupancy():
    table = readings(evening_queue, [(16, 18)])
    table["density_veh_km"] = 0.75 * table.flow_veh_h / table.speed_km_h
    days = mt.estimate(road(), table).days(below_km_h=96, units="us").iloc[0]
    assert days.delay_veh_h == pytest.approx(delay_veh_h(table, 96), rel=0.02)
    assert days.delay_below_60_mph_veh_h == pytest.approx(delay_veh_h(table, 96.56), rel=0.02)
    assert days.delay_below_35_mph_veh_h == pytest.approx(delay_veh_h(table, 56.33), rel=0.05)


def test_a_slow_road_that_is_always_free_has_an_index_of_one():
    result = estimate(readings(lambda *_: (70, np.nan), [(0, 24)], every_s=900, noise=0.01))
    assert result.reliability().travel_time_index.between(1, 1.02).all()
    assert result.bottlenecks().empty
    (assumed,) = (note for note in result.notes if note.startswith("Assumed"))
    assert "125 veh/km" in assumed
    assert "free speed" not in assumed


def test_the_free_flow_speed_is_that_of_each_places_off_peak_hours():
    def traffic(day, hour, n):
        off_peak = 9 < hour < 16 or 19 < hour < 22
        return (90 if n < 3 else 80) if off_peak else 110, 2000

    table = readings(traffic, [(0, 24)], every_s=900, noise=0.001)
    result = estimate(table)
    assert result.free_flow.speed_km_h[[0, -1]] == pytest.approx([90, 80], rel=0.005)
    assert result.within("06:00", "08:00").free_flow.speed_km_h[0] == pytest.approx(90, rel=0.005)
    assert estimate(table, free_flow_km_h=100).delay().delay_veh_h.sum() == pytest.approx(
        delay_veh_h(table, 100), rel=0.01
    )


def test_a_queue_that_fills_a_short_records_off_peak_hour_is_not_taken_for_free_flow():
    table = readings(lambda day, hour, n: (30, 4800) if hour < 17 and n in (2, 3) else FREE, [(15, 19)])
    assert estimate(table).delay().delay_veh_h.sum() == pytest.approx(delay_veh_h(table, 105), rel=0.05)


def test_periods_are_the_users_and_are_named_after_what_was_observed():
    result = estimate(readings(evening_queue, on_days([0, 1], 15, 19)), peak_hours="16:30-17:30, 18-21")
    assert list(result.reliability().period) == ["16:30 to 17:30", "18:00 to 19:00", "15:00 to 19:00"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"peak_hours": "19:00-07:00"}, "within one day"),
        ({"peak_hours": "morning"}, "no peak hours"),
        ({"exclude_days": "4 July"}, "no date"),
        ({"exclude_days": "2024-07-05..2024-07-04"}, "end before they start"),
        ({"queue_below_km_h": 0}, "must be positive"),
    ],
)
def test_bad_criteria_are_refused(settings, message):
    with pytest.raises(mt.InputError, match=message):
        estimate(readings(evening_queue, [(16, 17)]), **settings)


def test_one_threshold_serves_the_headline_and_the_table():
    table = readings(
        lambda day, hour, n: ((70, 70, 70, 25, 105, 105)[n], 4800) if hour > 16 else FREE, [(15, 17)]
    )
    for below_km_h, longest_m in (None, 800), (80, 3200):
        result = estimate(table, queue_below_km_h=below_km_h)
        assert result.bottlenecks().longest_m.item() == result.days().longest_m.item()
        assert result.days().longest_m.item() == pytest.approx(longest_m, abs=200)


@pytest.mark.parametrize("every_s", [60, 900])
def test_dead_detectors_are_no_improvement(every_s):
    def traffic(day, hour, n):
        return None if day >= 3 and n in (2, 3) else evening_queue(day, hour, n)

    result = estimate(readings(traffic, on_days(range(5), 16, 18), every_s=every_s))
    both = compared(result.within(end="2024-06-05"), result.within("2024-06-06"))
    delay = change(both, 90).set_index("measure").loc["delay_veh_h"]
    assert (delay.before, delay.after, both.share) == pytest.approx((0, 0, 0.5), abs=0.05)
    assert list(result.days().sort_values("day").seen_share) == pytest.approx([1, 1, 1, 0.5, 0.5], abs=0.05)


def test_a_day_that_missed_the_queue_does_not_lower_its_periods_mean():
    def traffic(day, hour, n):
        return None if day == 4 and n in (2, 3) else evening_queue(day, hour, n)

    result = estimate(readings(traffic, on_days(range(5), 16, 18)))
    both = compared(result.within(end="2024-06-04"), result.within("2024-06-05"))
    delay = change(both).set_index("measure").loc["delay_veh_h"]
    assert delay.after == pytest.approx(delay.before, rel=0.03)
    assert change(compared(result.within(end="2024-06-05"), result.within("2024-06-05"))).margin.isna().all()


def test_the_history_tells_an_everyday_bottleneck_by_days_of_its_kind():
    history = readings(
        lambda day, *rest: evening_queue(day, *rest) if day < 5 else FREE, on_days(range(7), 15, 19)
    )
    today = readings(evening_queue, on_days([7], 15, 19), seed=1)
    (found,) = estimate(today, history=history).bottlenecks().itertuples()
    assert (found.kind, found.days, found.observed_days) == ("everyday", 6, 6)
    assert found.usual_delay_veh_h == pytest.approx(found.delay_veh_h, rel=0.03)
    (found,) = (
        estimate(today, history=history, exclude_days="2024-06-03..2024-06-04").bottlenecks().itertuples()
    )
    assert (found.days, found.observed_days) == (4, 4)


@pytest.mark.parametrize("quietest_h", [2, 23])
def test_an_earlier_day_has_the_kind_of_its_date_whenever_the_road_is_quietest(quietest_h):
    def traffic(day, hour, n):
        if int(hour) == quietest_h:
            return 105, 500
        return evening_queue(day, hour, n) if day % 7 < 5 else FREE

    history = readings(traffic, [(0, 7 * 24)], every_s=900)
    for day, earlier_days in (7, 5), (12, 2):
        today = readings(traffic, on_days([day], 12, 20), every_s=900, seed=1)
        added = estimate(today, history=history).added_delay().iloc[0]
        assert added.earlier_days == earlier_days
        assert abs(added.added_delay_veh_h) < 10


def test_one_queue_over_midnight_is_one_evening():
    table = readings(lambda day, hour, n: evening_queue(day, 24 * day + hour - 31, n), [(0, 72)], every_s=900)
    (found,) = estimate(table).bottlenecks().itertuples()
    assert (found.kind, found.morning_delay_veh_h) == ("one-off", 0)
    assert (found.evening_start_s, found.evening_end_s) == (23.5 * HOUR, 0.5 * HOUR)


@pytest.mark.parametrize("speed_km_h", [3.5, 2, 0])
def test_a_standstill_costs_its_vehicles_time_and_the_empty_road_ahead_is_no_queue(speed_km_h):
    """250 veh/km stand on 1.6 km for an hour."""

    def traffic(day, hour, n):
        if not 11 < hour < 12 or n < 2:
            return FREE
        return (speed_km_h, 250 * speed_km_h) if n < 4 else (105 if speed_km_h else np.nan, 250 * speed_km_h)

    table = readings(traffic, [(10, 13)])
    if not speed_km_h:
        table["density_veh_km"] = np.where(
            table.speed_km_h == 0, 250, (table.flow_veh_h / table.speed_km_h).fillna(0)
        )
    (found,) = estimate(table).bottlenecks().itertuples()
    assert (found.head_m, found.longest_m) == pytest.approx((3200, 1600), abs=200)
    assert found.delay_veh_h == pytest.approx(400, rel=0.1)


@pytest.mark.parametrize(
    ("traffic", "caution"),
    [
        (lambda day, hour, n: (np.nan, 0) if n > 2 and hour > 11 else FREE, "The road was closed, or its"),
        (lambda day, hour, n: (np.nan, 4800), "No reading gives a speed"),
    ],
)
def test_what_could_hide_every_queue_is_said_first(traffic, caution, tmp_path):
    text = text_of(estimate(readings(traffic, [(10, 12)])), tmp_path)
    assert text.index(caution) < text.index("What happened")


def test_one_detector_that_counts_nothing_is_no_closure():
    table = readings(
        lambda day, hour, n: (np.nan, 0) if n == 3 else (105, 500 if n > 3 else 4800), [(10, 12)]
    )
    assert not any("closed" in note for note in estimate(table).notes)


def test_days_without_counts_are_not_compared_with_days_that_have_them():
    table = readings(evening_queue, on_days(range(4), 16, 18))
    result = estimate(table.assign(flow_veh_h=table.flow_veh_h.where(table.time_s < 48 * HOUR)))
    assert change(compared(result.within(end="2024-06-04"), result.within("2024-06-05"))).empty


@pytest.fixture(scope="module")
def incident_day():
    """A closure at noon, on a road with a queue every evening."""
    today = readings(
        lambda day, hour, n: (closure if hour < 14 else evening_queue)(day, hour, n), on_days([3], 10, 18)
    )
    history = readings(evening_queue, on_days(range(3), 10, 18), seed=1)
    return today, history, mt.estimate(road(), today, history=history, incidents=True)


def test_an_incident_has_its_worst_closure_and_its_added_delay(incident_day):
    today, _, result = incident_day
    (found,) = result.incidents.itertuples()
    assert (found.worst_lanes_blocked, found.lanes, found.lanes_blocked) == (3, 3, 1)
    assert (found.worst_start_s % (24 * HOUR), found.worst_end_s - found.worst_start_s) == (11.25 * HOUR, 300)
    assert found.lowest_flow_veh_h == pytest.approx(60, rel=0.05)
    by_hand = delay_veh_h(today[today.time_s % (24 * HOUR) <= 13 * HOUR], 105)
    assert found.added_delay_veh_h == pytest.approx(by_hand, rel=0.1)


def test_any_span_and_stretch_has_an_added_delay(incident_day):
    today, history, result = incident_day
    evening = result.added_delay("16:00", "18:00").iloc[0]
    assert evening.earlier_days == 3
    assert abs(evening.added_delay_veh_h) < 0.03 * evening.usual_delay_veh_h
    one_zone = result.added_delay("11:00", "12:00", 2400, 3200, below_km_h=90).added_delay_veh_h.item()
    assert one_zone == pytest.approx(
        delay_veh_h(today.query("sensor == 'S3' and speed_km_h < 20"), 90), rel=0.15
    )
    # The queue's detectors are dead today, which is no gain.
    blind = estimate(today[~today.sensor.isin(["S2", "S3"])], history=history).added_delay("16:00", "18:00")
    assert abs(blind.added_delay_veh_h.item()) < 5
    with pytest.raises(mt.InputError, match="needs earlier days"):
        estimate(today).added_delay()


def test_the_page_opens_with_what_happened(incident_day, tmp_path):
    text = text_of(incident_day[2], tmp_path)
    summary = text[text.index("What happened") : text.index("Speed (km/h)")]
    assert len(re.findall(r"\.\s", summary)) == 4
    assert "all lanes blocked from 11:15 to 11:20, otherwise about 1" in summary
    assert "more than usual" in summary
    assert text.index("Speed (km/h)") < text.index("What the data could not tell")


@pytest.mark.parametrize(("gap_h", "comes_first"), [((15.25, 15.5), False), ((17, 17.25), True)])
def test_a_gap_comes_first_only_if_it_cuts_into_the_worst_queue(gap_h, comes_first, tmp_path):
    table = readings(
        lambda day, hour, n: None if gap_h[0] < hour < gap_h[1] else evening_queue(day, hour, n), [(15, 19)]
    )
    text = text_of(estimate(table), tmp_path)
    assert (text.index("No readings from") < text.index("What happened")) == comes_first


def test_the_command_sets_criteria_and_puts_no_local_path_on_the_page(incident_day, tmp_path):
    folder = tmp_path / "Jo Smith"
    folder.mkdir()
    mt.write_road(mt.read_road(road()), folder / "road.toml", defaults=False)
    for name, table in zip(("today", "earlier"), incident_day, strict=False):
        table.to_csv(folder / f"{name}.csv", index=False)
    files = [folder / "road.toml", folder / "today.csv", "--history", folder / "earlier.csv"]
    outputs = ["--report", tmp_path / "r.html", "--tables", tmp_path / "t"]
    flags = "--method interpolate --units us --queue-below 12 --start 10:30 --end 17:30 --peak-hours 11-12"
    run = CliRunner().invoke(app, ["estimate", *map(str, files + outputs), *flags.split()])
    assert run.exit_code == 0, run.output
    added_veh_h = pd.read_csv(tmp_path / "t" / "added_delay.csv").added_delay_veh_h.item()
    assert f"{added_veh_h:+,.0f} veh·h added" in run.output
    assert (
        pd.read_csv(tmp_path / "t" / "bottlenecks.csv").evening_delay_veh_h.item() == 0
    )  # 30 km/h is 19 mph
    assert pd.read_csv(tmp_path / "t" / "reliability.csv").period[0] == "11:00 to 12:00"
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Read today.csv" in page
    assert "Smith" not in page
    result = mt.estimate(
        road(), str(folder / "today.csv"), history=str(folder / "earlier.csv"), method="interpolate"
    )
    assert "Smith" not in text_of(result, tmp_path)


@needs_shared
def test_a_real_collision_adds_what_was_found_by_hand():
    case = SHARED / "cases" / "sr57-orange-incident"
    result = mt.estimate(
        case / "road.toml", case / "measurements.csv", history=case / "history.csv.gz", incidents=True
    )
    assert 250 < result.incidents.added_delay_veh_h.item() < 650
