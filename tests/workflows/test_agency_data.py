"""Readings every 5 minutes or more, poor counts and standing queues."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from mhe_traffic.core.errors import Caution
from mhe_traffic.fitting.quick_fit import quick_fit
from mhe_traffic.results.at_readings import at_readings

ROAD = {"section": [{"length_m": 6000, "lanes": 2}]}
PLACES_M = np.array([300.0, 1500, 2700, 3900, 5700])


def readings_of(speeds_km_h, flows_veh_h, interval_s=300, **columns):
    """From a row per interval and a column per place."""
    speeds, flows = np.broadcast_arrays(speeds_km_h, flows_veh_h)
    return pd.DataFrame(
        {
            "time_s": interval_s * np.arange(1, len(speeds) + 1).repeat(len(PLACES_M)),
            "sensor": np.tile(list("abcde"), len(speeds)),
            "position_m": np.tile(PLACES_M, len(speeds)),
            "interval_s": interval_s,
            "speed_km_h": speeds.ravel(),
            "flow_veh_h": flows.ravel(),
            **columns,
        }
    )


def standing_queue(interval_s=300, queued_veh_h=3000.0):
    speeds = np.full((12, 5), 105.0) + np.random.default_rng(0).normal(size=(12, 5))
    speeds[4:9, 1:3] -= 83
    return readings_of(speeds, np.where(speeds < 50, queued_veh_h, 3000), interval_s)


@pytest.mark.parametrize("interval_s", [60, 300, 900, 3600])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_queue_is_kept_at_any_interval_and_flow_agrees_with_the_counts(interval_s, smooth):
    result = mt.estimate(ROAD, standing_queue(interval_s), smooth=smooth)
    errors = np.abs(at_readings(result, result.screened) - result.screened.completed())
    assert np.isnan(errors[:, 1]).sum() <= 4 * (
        interval_s == 60
    )  # so sudden a jump waits for a second reading
    assert np.nanmax(errors[:, 1]) < 12
    assert result.flow_veh_h[2:] == pytest.approx(3000, rel=0.25)
    assert not any(isinstance(note, Caution) for note in result.notes)


@pytest.mark.parametrize("method", ["mhe", "ekf"])
def test_slow_speeds_with_hardly_any_count_are_a_queue(method):
    result = mt.estimate(ROAD, standing_queue(queued_veh_h=24), method=method)
    inside = (result.cells.position_m > 1500) & (result.cells.position_m < 2700)
    assert result.speed_km_h[4:9, inside].max() < 35


@settings(max_examples=8)
@given(st.lists(st.floats(15, 120), min_size=5, max_size=5))
def test_between_steady_detectors_nothing_is_invented(speeds_km_h):
    road = {**ROAD, "diagram": {"free_speed_km_h": 110, "capacity_veh_h": 2000, "jam_density_veh_km": 125}}
    wobble = np.random.default_rng(0).normal(size=(6, 5)) / 10
    result = mt.estimate(road, readings_of(speeds_km_h + wobble, 2400, 900))
    line = np.interp(result.cells.position_m, PLACES_M, speeds_km_h)
    assume(not result.health.set_aside.any())  # one that is far off both neighbours is taken for faulty
    assert np.abs(result.speed_km_h[-1] - line).mean() < 3 + 0.1 * np.ptp(speeds_km_h)


def test_the_std_is_largest_between_neighbours_that_disagree():
    result = mt.estimate(ROAD, standing_queue())
    disagreeing, agreeing = result.cells.position_m.searchsorted([3300, 4800])
    assert result.speed_std_km_h[6, disagreeing] > result.speed_std_km_h[6, agreeing]
    assert 1.96 * result.speed_std_km_h[6, disagreeing] > 83 / 2 > 10 * result.speed_std_km_h[3, disagreeing]


def test_the_std_grows_where_vehicles_go_missing():
    flows = np.full((40, 5), 3000.0)
    flows[30:, 4] = 1500
    result = mt.estimate(ROAD, readings_of(100 + np.random.default_rng(0).normal(size=(40, 5)), flows, 30))
    between = result.cells.position_m.searchsorted(4800)
    assert result.speed_std_km_h[-1, between] > 2 * result.speed_std_km_h[29, between]


def test_a_segment_s_speed_is_a_mean_over_its_length():
    """A point detector reads 30 inside a segment whose mean is 80, so the rest of it runs above 80."""
    times_s = np.arange(300, 3001, 300)
    wobble = np.random.default_rng(0).normal(size=len(times_s)) / 10
    shared = {"time_s": times_s, "interval_s": 300}
    segment = pd.DataFrame(
        {**shared, "sensor": "s", "position_m": 3000, "length_m": 4000, "speed_km_h": 80 + wobble}
    )
    point = pd.DataFrame(
        {**shared, "sensor": "p", "position_m": 3000, "length_m": 0, "speed_km_h": 30 - wobble}
    )
    result = mt.estimate(ROAD, pd.concat([segment, point]))
    speeds, places_m = result.speed_km_h[-1], result.cells.position_m
    assert speeds[places_m.between(1000, 5000)].mean() == pytest.approx(80, abs=4)
    assert speeds[places_m.searchsorted(2900)] == pytest.approx(30, abs=6)


def test_the_self_check_is_what_hiding_the_detectors_by_hand_gives():
    readings = standing_queue()
    result, hidden = mt.estimate(ROAD, readings), readings.sensor.isin(["b", "d"])
    check = result.self_check.set_index("quantity").loc["speed_km_h"]
    for method, column in ("mhe", "miss_left_out"), ("interpolate", "line_left_out"):
        without = mt.estimate(ROAD, readings[~hidden], method=method)
        sites = [np.abs(without.cells.position_m - at_m).argmin() for at_m in PLACES_M[[1, 3]]]
        errors = without.speed_km_h[:, sites].ravel() - readings.speed_km_h[hidden]
        assert check[column] == pytest.approx(errors.abs().mean(), rel=0.02)
    assert check["miss_at_given"] < 2


def test_an_estimate_that_contradicts_its_readings_says_so_first(cli, tmp_path):
    road = mt.read_road({**ROAD, "noise": {"reading_speed_km_h": 500}})
    mt.write_road(road, tmp_path / "road.toml", defaults=False)
    standing_queue(queued_veh_h=np.nan).to_csv(tmp_path / "day.csv", index=False)
    notes = mt.estimate(road, tmp_path / "day.csv").notes
    assert any(isinstance(note, Caution) and "contradicts 10 of 10" in note for note in notes)
    assert (
        "Caution: The estimate contradicts"
        in cli("estimate", tmp_path / "road.toml", tmp_path / "day.csv")[2]
    )


def test_a_horizon_that_is_shorter_than_a_reading_is_lengthened():
    readings = standing_queue().query("time_s <= 600")
    short = mt.estimate(ROAD, readings, horizon=2)
    (note,) = (note for note in short.notes if "horizon was lengthened" in note)
    enough = mt.estimate(ROAD, readings, horizon=int(note.split()[5]))
    assert (short.speed_km_h == enough.speed_km_h).all()


def test_a_reading_of_more_steps_than_a_window_can_hold_is_reported():
    notes = mt.estimate(ROAD, standing_queue().query("time_s <= 600"), every_s=1, method="ekf").notes
    assert any("counts as the mean of its last" in note for note in notes)


def test_settings_that_do_not_exist_or_do_nothing_are_named():
    with pytest.raises(mt.InputError, match="'horizn'; did you mean 'horizon'"):
        mt.estimate(ROAD, standing_queue(), horizn=3)
    notes = mt.estimate(ROAD, standing_queue(), method="interpolate", members=5).notes
    assert "The method interpolate does not use the setting members." in notes


def test_a_constraint_holds_on_the_result_s_cells():
    readings = standing_queue().query("time_s <= 900")
    sites = len(mt.estimate(ROAD, readings, method="interpolate").cells)
    limit = mt.Constraint(np.eye(2 * sites)[sites + 20], upper=70)
    free, held = (mt.estimate(ROAD, readings, constraints=c).speed_km_h[:, 20] for c in (None, limit))
    assert free.min() > 95 and held == pytest.approx(70, abs=0.5)


def test_a_queue_that_nothing_counts_is_dense():
    result = mt.estimate(ROAD, standing_queue(queued_veh_h=np.nan).assign(flow_veh_h=np.nan))
    inside, diagram = result.cells.position_m.between(1500, 2700), result.road.diagram
    assert result.density_veh_km[4:9, inside] == pytest.approx(2 * diagram.density(22), rel=0.3)
    assert result.density_veh_km.min() > 5


def test_the_self_checks_fit_does_not_see_the_hidden_detectors(monkeypatch):
    fitted_to = []

    def recorded_fit(road, readings):
        fitted_to.append(set(readings.sensor))
        return quick_fit(road, readings)

    monkeypatch.setattr("mhe_traffic.workflows.run.self_check.quick_fit", recorded_fit)
    readings = standing_queue()
    mt.estimate(ROAD, readings, method="interpolate")
    assert fitted_to == [set(readings.sensor) - {"b", "d"}]
