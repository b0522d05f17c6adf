import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from mhe_traffic.results.metrics import mean_absolute_error
from tests.roads import plain_road

ROAD = plain_road()


@pytest.fixture(scope="module")
def rush_hour():
    return mt.simulate(ROAD, duration_s=600, detector_spacing_m=500)


def test_errors_against_a_truth_are_those_of_each_methods_own_estimate(rush_hour):
    table = mt.compare(ROAD, rush_hour.readings, ["ekf", "interpolate"], truth=rush_hour.truth).table
    for method in ("ekf", "interpolate"):
        own = mt.estimate(ROAD, rush_hour.readings, method=method).to_frame()
        errors = own["speed_km_h"] - rush_hour.truth["speed_km_h"]
        assert_allclose(table.loc[method, "speed_rmse_km_h"], np.sqrt(np.mean(errors**2)))
        assert_allclose(
            table.loc[method, "density_mae_veh_km"],
            mean_absolute_error(own, rush_hour.truth, "density_veh_km"),
        )
    assert (table["ms_per_step"] > 0).all()


def test_the_time_per_step_is_that_of_the_methods_own_run(rush_hour, monkeypatch):
    """The clock advances by 1 ms with each step of any EKF, and so also in the self-check's run."""
    steps = []
    real_step = mt.EKF.step

    def counted_step(*arguments):
        steps.append(None)
        return real_step(*arguments)

    monkeypatch.setattr(mt.EKF, "step", counted_step)
    monkeypatch.setattr(time, "process_time", lambda: len(steps) / 1000)
    table = mt.compare(ROAD, rush_hour.readings, "ekf", truth=rush_hour.truth).table
    assert table.loc["ekf", "ms_per_step"] == pytest.approx(1)


def test_a_method_scored_against_itself_has_no_error(rush_hour):
    own = mt.estimate(ROAD, rush_hour.readings, method="interpolate", every_s=60).to_frame()
    table = mt.compare(ROAD, rush_hour.readings, "interpolate", truth=own).table
    assert_allclose(table.drop(columns="ms_per_step"), 0, atol=1e-9)


def test_detectors_left_out_are_hidden_from_the_methods_and_the_fit(rush_hour):
    road = {"section": [{"length_m": 2000, "lanes": 2, "cells": 10}]}
    original = mt.compare(road, rush_hour.readings, "ekf")
    readings = rush_hour.readings.copy()
    assert original.left_out == ("detector-3", "detector-8")
    readings.loc[readings["sensor"].isin(original.left_out), ["speed_km_h", "flow_veh_h"]] *= 0.9
    changed = mt.compare(road, readings, "ekf")
    assert_array_equal(changed.results["ekf"].speed_km_h, original.results["ekf"].speed_km_h)
    assert changed.table.loc["ekf", "speed_mae_km_h"] > original.table.loc["ekf", "speed_mae_km_h"] + 2


@pytest.mark.parametrize("smooth", [False, True])
def test_every_filter_beats_interpolation_on_density(rush_hour, smooth):
    ends = rush_hour.readings[rush_hour.readings["sensor"].isin(["detector-1", "detector-6", "detector-10"])]
    found = mt.compare(
        ROAD, ends, ["ekf", "ukf", "enkf", "interpolate"], truth=rush_hour.truth, smooth=smooth
    )
    assert found.table["density_rmse_veh_km"].idxmax() == "interpolate"
    assert all((found.results[method].speed_std_km_h > 0).all() for method in ("ekf", "ukf", "enkf"))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"methods": ["asm", "kalman"]}, "no method 'kalman'"),
        ({"methods": []}, "one or more methods"),
        ({"leave_out": "d7"}, "no main-line detector 'd7'; choose from detector-1"),
        ({"leave_out": [f"detector-{n}" for n in (1, 3, 6, 8, 10)]}, "leaves no readings"),
        ({"leave_out": "detector-3", "truth": "truth.csv"}, "not both"),
    ],
)
def test_bad_choices_are_refused(rush_hour, settings, words):
    with pytest.raises(mt.InputError, match=words):
        mt.compare(ROAD, rush_hour.readings, **settings)


def test_a_truth_of_another_time_is_refused(rush_hour):
    later = rush_hour.truth.assign(time_s=rush_hour.truth["time_s"] + 9000)
    with pytest.raises(mt.InputError, match="check the times of the truth"):
        mt.compare(ROAD, rush_hour.readings, "interpolate", truth=later)


def test_the_command_prints_and_saves_the_table(cli, rush_hour, tmp_path):
    road = tmp_path / "road.toml"
    data = tmp_path / "data.csv"
    out = tmp_path / "table.csv"
    mt.write_road(ROAD, road)
    rush_hour.readings.to_csv(data, index=False)
    status, printed, notes = cli(
        "compare", road, data, "--method", "asm", "--method", "interpolate", "--out", out
    )
    assert status == 0 and "detector-3, detector-8" in notes
    saved = pd.read_csv(out, index_col="method")
    shown = np.array([line.split()[1:] for line in printed.splitlines()[2:]], dtype=float)
    assert_allclose(shown, saved, atol=0.006)
    assert cli("compare", road, data, "--truth", out, "--out", out)[0] == 2
