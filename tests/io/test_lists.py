"""Lists of segments and detectors, as agencies really keep them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt

MILE_M = 1609.344
STAMPS = pd.date_range("2022-12-31 23:50", periods=4, freq="5min")


def segments(miles, headings=0.0):
    """A chain of segments, each on its own compass heading."""
    steps = np.asarray(miles) * MILE_M / 111_195 * np.exp(1j * np.asarray(headings))
    latitudes = 40 + np.r_[0, steps.real.cumsum()]
    longitudes = -105 + np.r_[0, (steps.imag / np.cos(np.radians(latitudes[1:]))).cumsum()]
    table = pd.DataFrame({"tmc": [f"9+{n:02}" for n in range(len(steps))], "miles": miles})
    table = table.assign(
        road="I-7", direction="NORTHBOUND", road_order=table.index + 1.0, thrulanes_unidir=2.5
    )
    table = table.assign(start_latitude=latitudes[:-1], start_longitude=longitudes[:-1])
    return table.assign(end_latitude=latitudes[1:], end_longitude=longitudes[1:])


def travel_times(names, seconds=60):
    table = pd.DataFrame({"measurement_tstamp": STAMPS}).merge(pd.DataFrame({"tmc_code": names}), how="cross")
    return table.assign(travel_time_seconds=seconds)


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.integers(3, 25))
def test_the_coordinates_chain_the_segments_whatever_their_numbers(seed, count):
    random = np.random.default_rng(seed)
    table = segments(random.uniform(0.05, 2, count), random.uniform(0, 0.15, count).cumsum())
    listed = table.assign(road_order=random.integers(1, 5, count)).drop(count // 2)
    road = mt.draft(listed.sample(frac=1, random_state=seed)).road
    centres_m = MILE_M * (table.miles.cumsum() - table.miles / 2)[listed.index]
    assert [sensor.name for sensor in road.sensors] == list(listed.tmc)
    assert [sensor.position_m for sensor in road.sensors] == pytest.approx(list(centres_m), abs=1)
    assert {section.lanes for section in road.sections} == {3}


def test_a_ring_begins_where_its_numbers_do():
    ring = segments([1.0] * 8, np.arange(8) * np.pi / 4).assign(road_order=np.roll(np.arange(8), 3))
    assert mt.draft(ring).road.sensors[0].name == "9+03"


@pytest.mark.parametrize("pick", [{}, {"freeway": "I-7", "direction": "N"}])
def test_segments_without_a_road_s_name_lie_on_no_freeway(pick):
    ramps = segments([0.2, 0.2]).assign(
        tmc=["9P1", "9P2"], road=None, direction=["I-8 NORTHBOUND", "US-9 NB"]
    )
    road = mt.draft(pd.concat([ramps, segments([1, 1])]), **pick).road
    assert ([sensor.name for sensor in road.sensors], road.length_m) == (["9+00", "9+01"], 3218.7)


def year(number, miles):
    dates = {"active_start_date": f"{number}-01-01 00:00:00-05:00", "active_end_date": f"{number + 1}-01-01"}
    return segments(miles).assign(**dates)


def test_each_reading_takes_the_length_of_its_own_year():
    listed = pd.concat([year(2023, [1.2, 1]), year(2021, [0.3, 1, 5]), year(2022, [0.9, 1])])
    times = travel_times(["9+00", "9+01"])
    speeds = mt.convert([listed, times]).table.query("sensor == '9+00'").speed_km_h
    assert list(speeds) == pytest.approx(MILE_M * 0.06 * np.array([0.9, 0.9, 1.2, 1.2]), abs=1e-3)
    assert [mt.draft([listed, some]).road.length_m for some in (times[:4], times)] == [3057.8, 3540.6]
    undated = listed.drop(columns=["active_start_date", "active_end_date"])
    assert "several lengths and no dates, and the first is taken: 9+00" in " ".join(
        mt.convert([undated, times]).notes
    )


@pytest.mark.parametrize(
    "ended", ["[2012-01-01,2019-01-01)", '{"lower": "2012-01-01", "upper": "2019-01-01"}']
)
def test_a_retired_detector_is_no_silent_lane(ended):
    listed = pd.DataFrame({"detectorid": [1, 2, 3], "stationid": 9, "milepost": 4})
    listed["active_dates"] = ["[2019-01-01,)", "[2012-01-01,)", ended]
    counts = pd.DataFrame({"start": STAMPS.repeat(2), "detector": [1, 2] * 4, "volume": 100})
    assert set(mt.convert([listed, counts]).table.flow_veh_h) == {2400}


def test_lengths_without_an_order_give_speeds_but_no_road():
    listed = segments([1, 1])[["tmc", "road", "direction", "miles"]].assign(road_order=np.nan)
    files = [listed, travel_times(listed.tmc)]
    assert set(mt.convert(files).table.speed_km_h) == {96.561}
    with pytest.raises(mt.InputError, match="neither road_order nor coordinates"):
        mt.draft(files)


@pytest.mark.parametrize(("direction", "first"), [("NORTHBOUND", 10), ("SOUTHBOUND", 13)])
def test_counts_beside_segments_need_the_first_postmile(direction, first):
    listed = segments([1, 1, 1]).assign(direction=direction)
    counts = pd.DataFrame({"start": STAMPS, "station": "A", "milepost": 11.5, "volume": 300})
    files = [listed, travel_times(listed.tmc), counts]
    with pytest.raises(mt.InputError, match=r"--first-postmile.* 9\+00"):
        mt.draft(files)
    road = mt.draft(files, first_postmile=first, time_zone="UTC").road
    places = mt.read_readings(files, road).to_frame().groupby("sensor").position_m.first() / MILE_M
    assert places.to_dict() == pytest.approx({"9+00": 0.5, "9+01": 1.5, "9+02": 2.5, "A": 1.5})
    assert [section.lanes for section in road.sections] == [3]


@pytest.mark.parametrize(
    "blank", [{"direction": None}, {"miles": np.nan}, {"start_latitude": 0, "end_latitude": 0}]
)
def test_a_blank_cell_does_not_move_a_segment(blank):
    listed = segments([1.0, 1, 1])
    listed.loc[1, list(blank)] = list(blank.values())
    places_m = [sensor.position_m for sensor in mt.draft(listed).road.sensors]
    assert places_m == pytest.approx(MILE_M * np.array([0.5, 1.5, 2.5]), abs=1)
