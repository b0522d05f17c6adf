import numpy as np
import pytest

import mhe_traffic as mt
from mhe_traffic.models.statistical import StatisticalModel
from mhe_traffic.results.rows import PhysicalRange
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.schemes.characteristic_arz import CharacteristicArzScheme
from tests import made_up
from tests.roads import plain_road

WAVE_KM_H = 2000 / (125 - 20)


def run_from_a_queue(loss, speed_km_h):
    """Ten cells of a queue stand before ten free ones, and ten minutes pass without a reading."""
    road_model = StatisticalModel(CharacteristicArzScheme(Grid(plain_road(20)), 5.0))
    blocks = road_model.blocks.slices
    queue_veh_km = 2 * 125 / (1 + speed_km_h / WAVE_KM_H)
    state = road_model.blocks.per_state("mean")
    state[blocks["speed"]] = np.repeat([speed_km_h, 100], 10)
    state[blocks["density"]] = np.repeat([queue_veh_km, queue_veh_km * speed_km_h / 100], 10)
    state[blocks["capacity_loss"].start + 9] = loss
    return road_model.run_forward(state, 120)[-1, blocks["speed"]]


@pytest.mark.parametrize("loss", [0.3, 0.5])
def test_a_queue_stands_and_carries_about_its_bottleneck_s_capacity(loss):
    flow = (1 - loss) * 2000
    expected_km_h = flow / (125 - flow / WAVE_KM_H)
    speeds = run_from_a_queue(loss, expected_km_h)
    assert 125 / (1 / speeds[2:8] + 1 / WAVE_KM_H) == pytest.approx(flow, rel=0.25)
    assert speeds[13:].min() > 85


def test_without_a_bottleneck_it_dissolves_from_its_head():
    assert run_from_a_queue(0, 27)[2:].min() > 70


def test_the_speeds_of_segments_give_no_standstill_that_vehicles_pass():
    speeds = [88, 88, 7, 20, 32]
    segments = made_up.readings(lambda day, hour, n: (speeds[n], np.nan), [(0, 1)], detectors=5)
    result = mt.estimate(made_up.road(5), segments.assign(length_m=800))
    slowest = result.speed_km_h[:, result.cells.position_m.between(1650, 2350)]
    assert 6 < slowest.min() < slowest.max() < 14
    trip_s = sum(3.6 * 800 / speed for speed in speeds)
    assert result.travel_time().travel_time_s.median() == pytest.approx(trip_s, rel=0.1)


def test_a_row_has_the_speed_that_its_flow_needs():
    fields = PhysicalRange(Grid(plain_road(2)))(np.array([[200.0, 250], [-3, -3], [2500, 0]]))
    assert fields[1] == pytest.approx([2500 / (1.25 * 250), 0])


def test_probes_do_not_disturb_free_traffic():
    detectors = made_up.readings(lambda day, hour, n: (100, 4000), [(0, 0.5)], detectors=3, every_s=30)
    rng = np.random.default_rng(0)
    probes = [
        {
            "time_s": start_s + age_s,
            "sensor": f"car {start_s}",
            "position_m": age_s * speed / 3.6,
            "speed_km_h": speed,
        }
        for start_s, speed in zip(range(0, 1700, 20), rng.normal(100, 8, 85), strict=True)
        for age_s in range(10, 61, 10)
    ]
    table = detectors.from_records([*detectors.to_dict("records"), *probes]).fillna({"interval_s": 0})
    without, with_probes = (
        np.abs(mt.estimate(made_up.road(3), data).speed_km_h - 100).mean() for data in (detectors, table)
    )
    assert with_probes < 1.1 * without


def test_a_road_that_would_not_fit_the_memory_is_refused_at_once():
    readings = made_up.readings(lambda day, hour, n: (100, 4000), [(0, 0.1)], every_s=30)
    with pytest.raises(mt.InputError, match="a model of 20,000 cells needs"):
        mt.estimate(plain_road(20_000), readings)
