import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import mhe_traffic as mt
from tests.roads import plain_road


def readings_of(speed, places_m):
    table = pd.MultiIndex.from_product([np.arange(10.0, 1801, 10), places_m], names=["time_s", "position_m"])
    table = table.to_frame(index=False).assign(interval_s=10)
    return table.assign(speed_km_h=speed(table.time_s - 5, table.position_m), density_veh_km=100.0)


def test_interpolation_is_exact_on_a_straight_line():
    def speed(time_s, position_m):
        return 20 + position_m / 100 + time_s / 200

    result = mt.estimate(plain_road(), readings_of(speed, [100.0, 1900.0]), method="interpolate")
    assert_allclose(result.speed_km_h, speed(result.time_s[:, None] - 5, result.cells.position_m.to_numpy()))


def test_adaptive_smoothing_carries_a_jam_wave_between_detectors():
    def speed(time_s, position_m):
        return 20 + 10 * np.sin((time_s + position_m / 5) / 40)

    readings = readings_of(speed, [100.0, 1000.0, 1900.0])
    smoothed, line = (
        mt.estimate(plain_road(), readings, method=m, smooth=True) for m in ("asm", "interpolate")
    )
    true = speed(line.time_s[:, None] - 5, line.cells.position_m.to_numpy())
    assert np.abs(smoothed.speed_km_h - true)[40:-40].max() < 1
    assert np.abs(line.speed_km_h - true).max() > 10


def test_interpolation_holds_nothing_of_a_detector_that_is_set_aside():
    readings = readings_of(lambda time_s, position_m: 20 + 10 * (position_m == 1000), [100.0, 1000.0, 1900.0])
    readings.loc[readings.eval("position_m == 1000 and time_s > 900"), ["speed_km_h", "density_veh_km"]] = 900
    result = mt.estimate(plain_road(), readings, method="interpolate")
    assert_allclose(result.speed_km_h[result.time_s > 900], 20)
