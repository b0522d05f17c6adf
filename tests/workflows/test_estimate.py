import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from mhe_traffic.qp.checked import checked_solve
from mhe_traffic.results.metrics import mean_absolute_error
from tests.roads import POWER, plain_road, tangled_road

ROAD = plain_road(cells=12)
RUSH_HOUR = mt.simulate(ROAD, duration_s=1500, detector_spacing_m=1200)
METHODS = ["mhe", "mhe-classic", "interpolate", "asm"]


def error(result, column="speed_km_h"):
    return mean_absolute_error(result.to_frame(), RUSH_HOUR.truth, column)


def assert_physical(result):
    assert np.isfinite(result.to_frame().select_dtypes("number")).all(axis=None)
    assert result.density_veh_km.min() >= 0
    assert 0 <= result.speed_km_h.min() <= result.speed_km_h.max() <= 150


def test_mhe_beats_interpolation_and_smoothing_helps_density():
    runs = [{"smooth": True}, {}, {"method": "interpolate"}]
    smoothed, online, line = (mt.estimate(ROAD, RUSH_HOUR.readings, **run) for run in runs)
    for column in ("density_veh_km", "speed_km_h"):
        assert max(error(smoothed, column), error(online, column)) < error(line, column)
    assert error(smoothed, "density_veh_km") < error(online, "density_veh_km")


@pytest.mark.parametrize("method", ["mhe", "mhe-classic"])
def test_all_solvers_agree_from_free_flow_into_a_jam_and_back(method):
    class Panel:
        name, at_bounds = "panel", 0
        others = (mt.get_solver("osqp"), mt.get_solver("cvxpy"))

        def solve(self, problem, start=None):
            z = checked_solve(mt.get_solver("banded"), problem, start)
            self.at_bounds += np.sum((z == problem.lower) | (z == problem.upper))
            for solver in self.others:
                assert_allclose(checked_solve(solver, problem, start), z, atol=1e-5)
            return mt.Solution(z)

    road, panel = plain_road(cells=4), Panel()
    readings = mt.simulate(road, duration_s=600, every_s=12).readings
    readings.loc[readings.time_s.between(240, 300), ["density_veh_km", "speed_km_h", "flow_veh_h"]] = (
        300,
        0,
        0,
    )
    result = mt.estimate(road, readings, method=method, solver=panel, horizon=6)
    assert panel.at_bounds > 5
    assert result.speed_km_h.min() < 10 < 80 < result.speed_km_h[[1, -1]].min()


@pytest.mark.parametrize("method", METHODS)
def test_one_cell_one_sensor_and_horizon_one(method):
    readings = pd.DataFrame({"time_s": np.arange(10, 310, 10), "position_m": 50, "interval_s": 10})
    readings = readings.assign(density_veh_km=120.0, speed_km_h=20.6)
    result = mt.estimate(plain_road(cells=1), readings, method=method, horizon=1)
    assert_allclose([result.density_veh_km[-1, 0], result.speed_km_h[-1, 0]], [120, 20.6], rtol=0.05)


def test_a_missing_reading_leaves_the_others_counting():
    readings = RUSH_HOUR.readings
    middle = readings.sensor == readings.sensor.unique()[1]
    blank = readings.copy()
    blank.loc[middle, ["density_veh_km", "speed_km_h", "flow_veh_h"]] = np.nan
    assert_array_equal(mt.estimate(ROAD, blank).speed_km_h, mt.estimate(ROAD, readings[~middle]).speed_km_h)
    blank.loc[middle, "speed_km_h"] = readings.speed_km_h
    assert error(mt.estimate(ROAD, blank)) < error(mt.estimate(ROAD, readings[~middle]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kept", ["density_veh_km", "speed_km_h", "flow_veh_h"])
def test_any_one_quantity_is_enough(method, kept):
    readings = RUSH_HOUR.readings[["time_s", "position_m", "interval_s", kept]].query("time_s < 800")
    assert_physical(
        mt.estimate({"section": [{"length_m": 2400, "lanes": 2, "cells": 6}]}, readings, method=method)
    )


@pytest.mark.parametrize("method", METHODS)
def test_ramps_probes_and_odd_times(method):
    road = tangled_road(POWER)
    readings = mt.simulate(road, duration_s=120, every_s=10, probe_share=0.05).readings
    readings["time_s"] += 1e9 + np.random.default_rng(0).uniform(0, 4, len(readings))
    result = mt.estimate(road, readings, method=method, every_s=7)
    assert_physical(result)
    assert (result.time_s % 7 == 0).all()
    assert result.time_s[0] - 7 < readings.time_s.min() <= result.time_s[0]
    assert result.time_s[-1] - 7 < readings.time_s.max() <= result.time_s[-1]
    assert set(result.cells.link) == set(road.links)


@pytest.mark.parametrize("method", METHODS)
def test_a_complete_road_makes_rows_rest_on_earlier_readings_only(method, tmp_path):
    whole = mt.estimate(ROAD, RUSH_HOUR.readings, method=method, every_s=15)
    mt.write_road(whole.road, tmp_path / "complete.toml")
    cut = mt.estimate(
        tmp_path / "complete.toml", RUSH_HOUR.readings.query("time_s <= 660"), method=method, every_s=15
    )
    assert ["Fitted" in " ".join(result.notes) for result in (whole, cut)] == [True, False]
    pd.testing.assert_frame_equal(cut.to_frame(), whole.to_frame().query("time_s <= 660"), check_exact=True)


def test_a_failed_solve_is_named_with_its_time():
    class Broken:
        name = "broken"

        def solve(self, problem, start=None):
            return mt.Solution(None, mt.Status.FAILED)

    with pytest.raises(mt.SolveError, match="no estimate at 30 s: the solver 'broken'"):
        mt.estimate(ROAD, RUSH_HOUR.readings, solver=Broken())
