import numpy as np
import pytest

import mhe_traffic as mt
from tests.roads import plain_road

STEP_S = 60


@pytest.mark.parametrize("Filter", [mt.EKF, mt.UKF, mt.EnKF])
def test_a_day_of_near_perfect_sensors_through_an_empty_road_and_a_full_jam(Filter):
    road = mt.ARZ(plain_road(3, 2000, relaxation_time_s=120), STEP_S)
    model, jam = road, road.grid.jam_density_veh_km[0]
    # Density before and beyond the road, then speed there.
    empty, busy, blocked = [0, 0, 100, 100], [35, 0, 100, 100], [35, jam, 100, 0]
    inputs = np.repeat([busy, empty, blocked, busy] * 2, 86_400 // STEP_S // 8, axis=0)
    noise = mt.Noise((1e-3 * model.upper) ** 2, (1e-7 * road.output_scale) ** 2)
    running = Filter(model, noise, mt.Prior(0.1 * model.upper, (0.1 * model.upper) ** 2))
    x, true, estimates = np.zeros(6), [], []
    for u in inputs:
        x = model.clip(model.step(x, u))
        true.append(x[:3])
        estimates.append(running.step(np.where([1, 0, 1, 1, 0, 1, 0, 0, 0], model.output(x), np.nan), u))
    assert np.min(true[200:]) < 1e-6 and np.max(np.min(true, axis=1)) > 0.999 * jam
    errors = np.abs([estimate.state[:3] for estimate in estimates] - np.array(true))[10:]
    assert errors.mean() < 0.01 * jam and errors[-1].max() < 0.01 * jam
    assert np.isfinite([estimate.std for estimate in estimates[::50]]).all()
