"""What the data tells is used, and what it shows to be impossible stays out of an estimate."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt

ROAD = {"section": [{"length_m": 1000, "lanes": 3}]}


def free_flow(seed=0, length_m=6.0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"time_s": 60 * np.arange(1, 21).repeat(2), "position_m": [100, 900] * 20})
    table = table.assign(flow_vph=random.uniform(3500, 4000, 40), speed_kmh=random.uniform(100, 110, 40))
    return table.assign(occupancy_pct=table.flow_vph / table.speed_kmh / 3 * length_m / 10)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.integers(35, 140))
def test_flow_and_speed_give_the_vehicle_length_also_from_other_files(seed, decimetres):
    table = free_flow(seed, decimetres / 10)
    apart = [table[["time_s", "position_m", name]] for name in table.columns[2:]]
    for data in (table, apart):
        density, speed, flow = mt.read_readings(data, ROAD).values.T
        assert density == pytest.approx(flow / speed)


def test_a_stated_length_is_obeyed_and_a_calibrated_road_keeps_the_fitted_one():
    table = free_flow(length_m=8)
    density, speed, flow = mt.read_readings(table, {**ROAD, "data": {"vehicle_length_m": 6.4}}).values.T
    assert density == pytest.approx(1.25 * flow / speed)
    assert mt.calibrate(ROAD, table).road.data.vehicle_length_m == 8


def test_densities_that_flow_and_speed_contradict_do_not_reach_the_estimate():
    table = free_flow()
    result = mt.estimate(ROAD, table.assign(occupancy_pct=table.occupancy_pct / 100), method="interpolate")
    assert result.density_veh_km == pytest.approx(3750 / 105, rel=0.15)
    assert "leaves out that density" in " ".join(result.notes)


def test_speeds_and_flows_beyond_any_highway_do_not_reach_the_estimate():
    table = free_flow().drop(columns="occupancy_pct")
    too_fast = mt.estimate(ROAD, table.rename(columns={"speed_kmh": "speed_mph"}), method="interpolate")
    assert too_fast.speed_km_h.max() < 125
    too_many = table.assign(
        flow_vph=table.flow_vph.where(table.position_m == 100, 10_200 + table.time_s / 60)
    )
    assert mt.estimate(ROAD, too_many, method="interpolate").flow_veh_h.max() < 4000


def test_a_column_that_is_mostly_impossible_is_not_used_in_part():
    table = free_flow().drop(columns="occupancy_pct").assign(occupancy_share=[0.5, 4, 7, 12] * 10)
    assert np.isnan(mt.read_readings(table, ROAD).values[:, 0]).all()


@pytest.mark.parametrize(
    ("heading", "code", "is_code"), [("mph", 127, True), ("kph", 199, True), ("kph", 127, False)]
)
def test_a_recurring_speed_beyond_traffic_is_a_code(heading, code, is_code):
    table = pd.DataFrame(
        {"time_s": 60 * np.arange(9), f"speed_{heading}": [55, 60, 65, 58, 61, 57, *[code] * 3]}
    )
    assert len(mt.convert(table).table) == (6 if is_code else 9)
