"""These tests check the list for a maintenance crew, and that its faults stay out of the estimate."""

import io

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mhe_traffic as mt
from mhe_traffic.cli.app import app
from tests.made_up import HOUR, on_days, readings, road
from tests.roads import SHARED, needs_shared


def named(health):
    return dict(health.loc[health.fault != "", ["sensor", "fault"]].to_numpy())


def slow_s3(flow):
    return lambda day, hour, n: (45 if n == 3 else 105, flow)


def blind_s2(day, hour, n):
    return (25, 4000) if 16 < hour < 18 and n in (1, 3, 4) else (105, 4000)


@pytest.mark.parametrize("every_s", [30, 300, 900])
@pytest.mark.parametrize("flow", [2000, 5400])
def test_a_detector_that_is_always_far_too_slow_makes_no_bottleneck(flow, every_s):
    result = mt.estimate(road(), readings(slow_s3(flow), [(10, 13)], every_s=every_s), method="interpolate")
    assert named(result.health) == {"S3": "biased in speed"}
    assert (result.health.spells[0], result.health.share[0]) == ("throughout", 1)
    assert result.speed_km_h.min() > 95
    assert result.bottlenecks().empty


def test_a_detector_that_never_sees_the_queue_does_not_split_it():
    table = readings(blind_s2, [(15, 19)])
    result = mt.estimate(road(), table.assign(density_veh_km=table.flow_veh_h / table.speed_km_h))
    assert named(result.health) == {"S2": "speed misses queues"}
    assert "in 24 readings, its median speed was 10" in result.health.evidence[0]
    assert result.bottlenecks().longest_m.item() == pytest.approx(3200, abs=200)
    assert result.filled().query("sensor == 'S2' and 16.5 < time_s / 3600 < 18").speed_km_h.max() < 50


def test_a_real_short_queue_is_no_fault_however_long_it_stands():
    table = readings(lambda day, hour, n: (45 if n == 3 and 10.5 < hour < 16 else 105, 5400), [(10, 17)])
    assert named(mt.health(road(), table)) == {}


def test_a_detector_past_a_bottleneck_is_not_blamed_for_a_second_queue_beyond_it():
    table = readings(
        lambda day, hour, n: (105, 4000) if n > 2 and hour < 17 else blind_s2(day, hour, n), [(15, 19)]
    )
    assert named(mt.health(road(), table)) == {}


@pytest.mark.parametrize("dead", [[2], [2, 3]])
def test_dead_detectors_are_named_for_as_long_as_they_count_nothing(dead):
    def traffic(day, hour, n):
        return (np.nan, 0) if n in dead and 2 < hour < 5 else (105, 500 if 4 < hour < 5 else 4500)

    health = mt.health(road(), readings(traffic, [(0, 8)]))
    assert named(health) == {f"S{n}": "dead" for n in dead}
    assert set(health.spells) == {"", "02:10 to 05:00"}


def test_two_detectors_between_an_unlisted_exit_and_entry_are_not_both_blamed():
    def traffic(day, hour, n):
        return 105, {2: 1800 if hour < 11 else 2700, 3: 2700}.get(n, 4000)

    table = readings(traffic, [(10, 16)])
    assert "S3" not in named(mt.health(road(), table))


def test_a_history_in_which_it_sees_queues_clears_a_detector_between_two_of_them():
    today = readings(blind_s2, on_days([1], 15, 17))
    history = readings(lambda day, hour, n: blind_s2(day, hour, 1), [(15, 19)])
    assert named(mt.health(road(), today)) == {"S2": "speed misses queues"}
    assert named(mt.health(road(), today, history=history)) == {}


def test_a_fault_that_only_the_history_shows_stays_out_from_the_start():
    today = readings(slow_s3(5400), on_days([1], 8, 9))
    assert named(mt.health(road(), today)) == {}
    history = readings(slow_s3(1500), [(0, 4)])
    assert named(mt.health(road(), today, history=history)) == {"S3": "biased in speed"}
    rows = mt.stream(road(), [today.assign(link="main")], history=history, note=lambda text: None)
    assert pd.concat(rows).speed_km_h.min() > 90


def test_a_calibrated_road_keeps_a_fault_until_it_is_repaired(tmp_path):
    mt.calibrate(road(), readings(slow_s3(2000), [(10, 12)])).save(tmp_path / "road.toml")
    assert mt.read_road(tmp_path / "road.toml").faults.too_slow == ("S3",)
    table = readings(lambda day, hour, n: (45 if n == 3 and hour < 9 else 105, 5400), on_days([1], 8, 12))
    result = mt.estimate(tmp_path / "road.toml", table, method="interpolate")
    assert result.speed_km_h.min() > 95
    assert 0 < result.health.until_s[0] - 33 * HOUR <= 1200


def test_on_a_calibrated_road_a_new_fault_changes_no_earlier_row():
    calibrated = mt.calibrate(road(), readings(lambda *_: (105, 2000), [(8, 10)])).road
    table = readings(slow_s3(2000), [(10, 14)])
    whole = mt.estimate(calibrated, table, method="interpolate")
    early = mt.estimate(calibrated, table[table.time_s <= 10.25 * HOUR], method="interpolate")
    np.testing.assert_array_equal(whole.speed_km_h[:3], early.speed_km_h)
    assert whole.health.since_s[0] == pytest.approx(12 * HOUR, abs=300)


def test_the_list_is_worst_first_and_tells_a_fault_that_ended(tmp_path):
    def traffic(day, hour, n):
        if (
            (n == 1 and 1 < hour < 1.5)
            or (n == 4 and hour > 6)
            or (n == 5 and hour < 1)
            or (n == 0 and 3 < hour < 3.2)
        ):
            return None
        return 105, 1500 if n == 2 else 3000

    sensors = [{"name": "gone", "position_m": 4700}]
    mt.write_road(mt.read_road(road(sensor=sensors)), tmp_path / "road.toml", defaults=False)
    readings(traffic, [(0, 8)]).to_csv(tmp_path / "day.csv", index=False)
    run = CliRunner().invoke(app, ["health", str(tmp_path / "road.toml"), str(tmp_path / "day.csv")])
    table = pd.read_csv(io.StringIO(run.stdout), keep_default_na=False)
    assert table[["sensor", "fault", "spells"]].to_numpy().tolist() == [
        ["gone", "silent", "throughout"],
        ["S2", "lane-short", "00:00 to 01:30; 01:40 to the end"],
        ["S4", "silent", "06:00 to the end"],
        ["S5", "silent", "00:00 to 01:00"],
        ["S1", "silent", "01:00 to 01:30"],
        ["S0", "", ""],
        ["S3", "", ""],
    ]
    assert list(table.share) == pytest.approx([1, 94 / 96, 1 / 4, 1 / 8, 1 / 16, 0, 0], abs=0.001)
    assert table.evidence[1].startswith("It counted 1,50")
    assert table.until[4] == "2024-06-03T01:30:00"
    (tmp_path / "health.csv").write_text(run.stdout, encoding="utf-8")
    with pytest.raises(mt.InputError, match="health, not measurements"):
        mt.read_readings(tmp_path / "health.csv", road())


@needs_shared
@pytest.mark.parametrize("history", [None, "history.csv.gz"])
def test_the_two_known_faults_of_a_real_road_are_all_that_is_named(history):
    case = SHARED / "cases" / "i210-pasadena"
    health = mt.health(case / "road.toml", case / "measurements.csv", history=history and case / history)
    assert named(health) == {"vds717657": "biased in speed", "vds772902": "speed misses queues"}
