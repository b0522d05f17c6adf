import numpy as np
import pandas as pd
import pytest

import mhe_traffic as mt
from mhe_traffic.results.metrics import mean_absolute_error
from mhe_traffic.traffic.time_steps import step_of
from mhe_traffic.workflows.methods.incidents import FILTERS
from mhe_traffic.workflows.run.tracker import Tracker
from mhe_traffic.workflows.settings import Settings, Setup
from tests.roads import ROOT, plain_road

DATA = ROOT / "examples" / "data" / "sim-incident"
ROAD = DATA / "road.toml"


def table(name, until_s=2900):
    return pd.read_csv(DATA / f"{name}.csv.gz").query(f"1000 < time_s <= {until_s}")


def assert_found(result):
    """The lane was blocked at 2078 m from 1200 s to 2400 s, and cells are 585 m long."""
    (found,) = result.incidents.itertuples()
    assert abs(found.position_m - 2078) <= 585
    assert 1200 < found.detected_s <= 1380
    assert abs(found.end_s - 2400) <= 180


def test_the_mmpf_finds_the_incident_and_gains_by_it():
    method, readings, truth = "mmpf", table("readings-5000"), table("truth-5000")
    looking = mt.estimate(ROAD, readings, method=method, incidents=True)
    assert_found(looking)
    blind = mt.estimate(ROAD, readings, method=method, between_incidents_s=np.inf)
    errors = [mean_absolute_error(result.to_frame(), truth, "density_veh_km") for result in (looking, blind)]
    assert errors[0] < errors[1]


@pytest.mark.parametrize("method", ["mhe", "mmpf"])
def test_heavy_traffic_is_no_incident(method):
    result = mt.estimate(ROAD, table("readings-no-incident-6000", 2000), method=method, incidents=True)
    assert result.incidents.empty


@pytest.mark.parametrize(
    "fault",
    [
        lambda t: t.assign(speed_km_h=20.0, flow_veh_h=1800.0),
        lambda t: t.assign(speed_km_h=0.3 * t["speed_km_h"]),
        lambda t: t.assign(speed_km_h=0.0, flow_veh_h=0.0),
    ],
    ids=["stuck", "slow", "dead"],
)
def test_a_faulty_detector_is_no_incident(fault):
    rng = np.random.default_rng(0)
    times, places = (a.ravel() for a in np.meshgrid(np.arange(30, 721, 30), np.arange(100, 2400, 500)))
    readings = pd.DataFrame(
        {"time_s": times, "sensor": places.astype(str), "link": "main", "position_m": places}
    )
    readings = readings.assign(interval_s=30, speed_km_h=rng.normal(98, 2, len(times)))
    readings["flow_veh_h"] = rng.normal(2400, 150, len(times))
    broken = (places == 1100) & (times > 180)
    readings[broken] = fault(readings[broken])
    assert mt.estimate(plain_road(cells=12), readings, incidents=True).incidents.empty


@pytest.mark.parametrize("method", ["mhe", *FILTERS])
def test_a_run_resumes_bit_for_bit_in_an_incident(method):
    road = mt.read_road(ROAD).changed(reading_interval_s=20)
    readings = mt.read_readings(table("readings-5000", 1400).query("time_s > 1160"), road)
    setup = Setup(road, Settings(method=method, incidents=True, members=20))
    steps = step_of(readings.time_s, setup.time_step_s)
    first, second = (Tracker(setup, readings[steps == steps[0]]) for _ in range(2))
    while first.last_step < 129:
        first.step(readings[steps == first.last_step + 1])
    second.restore(first.snapshot())
    for step in range(130, 141):
        for ours, theirs in zip(*(t.step(readings[steps == step]) for t in (first, second)), strict=True):
            assert (ours.density_veh_km == theirs.density_veh_km).all()
            assert (ours.layers["lanes_blocked"] == theirs.layers["lanes_blocked"]).all()


def test_the_strict_merge_holds_the_main_line_behind_a_quiet_ramp():
    road = plain_road(6, ramp=[{"name": "in", "kind": "on", "position_m": 600, "split": 0.01}])
    readings = mt.simulate(road, duration_s=120).readings.query("time_s <= 30")
    later = readings.head(1).assign(time_s=180)  # in between, the model runs alone

    def speed_before_the_ramp(**settings):
        result = mt.estimate(road, pd.concat([readings, later]), method="emmpf", members=20, **settings)
        return result.speed_km_h[-2, 2]

    assert speed_before_the_ramp(merge="strict") < 20 < 60 < speed_before_the_ramp()
    with pytest.raises(mt.InputError, match="choose from priority, strict"):
        speed_before_the_ramp(merge="zip")
    notes = mt.estimate(road, readings, method="interpolate", further_lane_rarity=1).notes
    assert "The method interpolate does not use the setting further_lane_rarity." in notes
