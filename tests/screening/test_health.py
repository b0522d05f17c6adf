import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mhe_traffic.screening.health import health_notes, health_table
from mhe_traffic.screening.monitor import HealthMonitor
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import QUANTITIES, Readings
from tests.roads import plain_road

GRID = Grid(plain_road(cells=30, lanes=3))
DENSITY, SPEED, FLOW = QUANTITIES


def light_traffic(seed=0):
    """Return two hours of seven healthy detectors."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([np.arange(30, 7201, 30), range(7)], names=["time_s", "n"]).to_frame(
        False
    )
    flow = rng.poisson(25, len(table)) * 120.0
    speed = rng.normal(105, 4, len(table))
    table = table.assign(
        sensor="d" + table.n.astype(str), link="main", position_m=table.n * 900.0, interval_s=30
    )
    return table.assign(**{DENSITY: flow / speed, SPEED: speed, FLOW: flow})


def screened(table):
    readings = Readings.from_frame(table)
    monitor = HealthMonitor(GRID)
    return monitor.screen(readings).to_frame(), health_table(monitor, readings, GRID.road)


@pytest.mark.parametrize("seed", range(3))
def test_healthy_detectors_pass_untouched(seed):
    after, health = screened(light_traffic(seed))
    assert_array_equal(after[list(QUANTITIES)], light_traffic(seed)[list(QUANTITIES)])
    assert health_notes(health) == ()


@pytest.mark.parametrize("sensor", ["d0", "d3"])
@pytest.mark.parametrize(
    ("fault", "damage", "kept"),
    [
        ("stuck", lambda rows: rows.assign(**{SPEED: 0.0}), [DENSITY, FLOW]),
        ("stuck", lambda rows: rows.assign(**{SPEED: 97.0}), []),
        ("dead", lambda rows: rows.assign(**dict.fromkeys(QUANTITIES, 0.0)), []),
        ("lane-short", lambda rows: rows.assign(**{q: rows[q] / 2 for q in (DENSITY, FLOW)}), [SPEED]),
        ("biased in count", lambda rows: rows.assign(**{q: rows[q] * 2 for q in (DENSITY, FLOW)}), [SPEED]),
    ],
)
def test_a_fault_that_starts_midway_is_named_and_set_aside(sensor, fault, damage, kept):
    table = light_traffic()
    broken = (table.sensor == sensor) & (table.time_s > 1800)
    table[broken] = damage(table[broken])
    after, health = screened(table)
    named = health[health.fault != ""]
    assert (named.sensor.tolist(), named.fault.tolist()) == ([sensor], [fault])
    assert 1800 < named.since_s.item() < 3600
    late = after[broken & (table.time_s > 3600)][list(QUANTITIES)]
    assert late.columns[late.notna().mean() > 0.1].tolist() == kept
    assert f"{sensor} ({fault}" in health_notes(health)[0]


@pytest.mark.parametrize("stuck_km_h", [0.0, 97.0])
def test_one_stray_value_does_not_clear_a_stuck_detector(stuck_km_h):
    table = light_traffic()
    table.loc[table.sensor == "d3", SPEED] = stuck_km_h
    table.loc[table.eval("sensor == 'd3' and time_s == 3600"), SPEED] = 7.0
    assert screened(table)[0].query("sensor == 'd3' and time_s > 600")[SPEED].isna().all()


def test_a_bias_in_speed_is_taken_out():
    table = light_traffic()
    table.loc[table.sensor == "d2", SPEED] *= 0.8
    after, health = screened(table)
    assert (health.sensor[0], health.fault[0]) == ("d2", "biased in speed")
    assert_allclose(after.query("sensor == 'd2' and time_s > 3600")[SPEED].mean(), 105, atol=1.5)


def test_a_silent_detector_is_named_but_not_when_all_are_silent():
    table = light_traffic()
    health = screened(table.query("sensor != 'd4' or time_s < 900"))[1]
    assert (health.sensor[0], health.fault.tolist()) == ("d4", ["silent", *[""] * 6])
    assert set(screened(table[~table.time_s.between(1000, 3000)])[1].fault) == {""}


def test_a_spike_is_dropped_and_a_lasting_jump_is_accepted():
    table = light_traffic()
    spike = table.eval("sensor == 'd1' and time_s == 600")
    jam = table.eval("sensor == 'd5' and time_s >= 7050")
    table.loc[spike, SPEED] = 30.0
    table.loc[jam, [DENSITY, SPEED, FLOW]] = 250.0, 10.0, 2500.0
    after = screened(table)[0]
    assert after[spike][list(QUANTITIES)].isna().to_numpy().tolist() == [[False, True, False]]
    assert (after[jam][SPEED].iloc[1:] == 10).all()


def test_steady_made_up_readings_are_not_stuck():
    table = light_traffic().assign(**{DENSITY: 30.0, SPEED: 100.0, FLOW: 3000.0})
    assert screened(table)[0].notna().all(axis=None)


def test_piece_by_piece_through_snapshots_is_the_same_as_all_at_once():
    table = light_traffic()
    table.loc[table.sensor == "d3", FLOW] /= 2
    readings = Readings.from_frame(table)
    pieces = []
    snapshot = HealthMonitor(GRID).snapshot()
    for start in range(0, len(readings), 7 * 13):
        monitor = HealthMonitor(GRID)
        monitor.restore(snapshot)
        pieces.append(monitor.screen(readings[start : start + 7 * 13]).values)
        snapshot = monitor.snapshot()
    assert_array_equal(np.concatenate(pieces), screened(table)[0][list(QUANTITIES)])


@pytest.mark.parametrize("interval_s", [300, 900])
@pytest.mark.parametrize("measured", [[SPEED], [SPEED, FLOW], QUANTITIES])
def test_one_long_reading_of_a_queue_is_no_spike(interval_s, measured):
    table = light_traffic().query("time_s <= 600")
    table[FLOW] = 3000 + (table[FLOW] - 3000) / 4  # longer counts vary less
    table[DENSITY] = table[FLOW] / table[SPEED]
    queued = table.eval("sensor == 'd3' and time_s == 300")
    table.loc[queued, [DENSITY, SPEED, FLOW]] = 290.0, 8.0, 1500.0
    table = table.assign(time_s=table.time_s / 30 * interval_s, interval_s=interval_s)
    table[[name for name in QUANTITIES if name not in measured]] = np.nan
    assert_array_equal(screened(table)[0][list(QUANTITIES)], table[list(QUANTITIES)])


@pytest.mark.parametrize(("flow", "kept"), [(0, False), (120, False), (3000, True)])
def test_a_slow_speed_stays_and_a_count_too_low_for_it_goes(flow, kept):
    table = light_traffic().assign(**{DENSITY: np.nan})
    queued = table.eval("sensor == 'd3' and 600 < time_s < 900")
    table.loc[queued, [SPEED, FLOW]] = 20.0, flow
    after = screened(table)[0][queued].iloc[1:]
    assert (after[SPEED] == 20).all()
    assert (after[FLOW].notna() == kept).all()


def test_zeros_from_every_detector_at_once_are_an_outage():
    table = light_traffic()
    down = table.time_s.between(900, 1500)
    table.loc[down, list(QUANTITIES)] = 0.0
    assert_array_equal(screened(table)[0][list(QUANTITIES)].isna().all(axis=1), down)


def test_a_mean_speed_of_zero_with_nothing_beside_it_is_no_standstill():
    table = light_traffic().assign(**{DENSITY: np.nan, FLOW: np.nan})
    table.loc[table.time_s.between(900, 1500), SPEED] = 0.0
    assert screened(table)[0][SPEED].min() > 80


def test_a_fault_is_present_only_while_it_lasts():
    table = light_traffic()
    table.loc[table.eval("sensor == 'd3' and time_s <= 600"), SPEED] = 0.0
    readings = Readings.from_frame(table)
    monitor = HealthMonitor(GRID)
    present = []
    for part in (readings.time_s <= 600, readings.time_s > 600):
        monitor.screen(readings[part])
        present.append(monitor.faults_now())
    assert present == [{"d3": "stuck"}, {}]


def test_a_slower_segment_is_not_biased():
    table = light_traffic().assign(**{DENSITY: np.nan, FLOW: np.nan}, length_m=900)
    table.loc[table.sensor == "d2", SPEED] *= 0.75
    assert_array_equal(screened(table)[0][SPEED], table[SPEED])


def test_a_fast_car_at_night_is_not_blamed_for_a_rounded_occupancy():
    table = light_traffic().assign(**{DENSITY: 3.6, SPEED: 100.0, FLOW: 360.0})
    table.loc[table.time_s == 600, [DENSITY, SPEED]] = 0.0, 135.0
    assert screened(table)[0].notna().all(axis=None)


def test_a_jam_s_density_at_full_speed_is_never_accepted():
    table = light_traffic()
    stuck = table.eval("sensor == 'd3' and time_s > 600")
    table.loc[stuck, DENSITY] = 280.0
    assert screened(table)[0][stuck][DENSITY].isna().all()
