"""A live feed gives the readings that a file of the same lines does."""

import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from mhe_traffic.io.live.feed import Feed
from mhe_traffic.workflows.live.backlog import Backlog

ROAD = {"section": [{"length_m": 2000, "lanes": 2}], "postmiles": {"start": 7, "unit": "km"}}
PARTS = {"sensor": [{"name": "ab", "position_m": 700, "parts": ["a", "b"]}]}


def lines(**columns):
    table = pd.DataFrame({"time_s": [30, 30, 60, 60], "sensor": list("abab"), "position_m": [5, 900] * 2})
    table = table.assign(interval_s=30, speed_km_h=[90, 60, 255, 0], flow_veh_h=[900, 600, 300, 0])
    return table.assign(**columns).dropna(axis=1, how="all").to_csv(index=False)


def fed(text, road):
    feed = Feed(mt.read_road(road), print)
    backlog = Backlog()
    for report in feed.read(text):
        if isinstance(report, Exception):
            raise report
        backlog.add(report)
    return backlog.readings(), feed.clock


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (lines(), PARTS),
        (lines(), {"data": {"time_zero": "2024-07-09T06:00:00", "time_zone": "Europe/Paris"}}),
        (lines(), {"sensor": [{"name": "A", "position_m": 700, "length_m": 400}]}),
        (lines(time="13/02/2024 06:00"), {}),
        (lines(length_m=[10, 300] * 2), {}),
        (lines(position_m=None, sensor=None, postmile_km=[7.5, 11] * 2), {}),
        (lines(sensor=None, Station=list("cdcd")), {}),
        (lines(sensor="a", position_m=5, lane=[1, 2] * 2), {}),
        (lines(type=["ML", "HV"] * 2), {}),
        (lines(way=["x", "y"] * 2), {"data": {"where": {"way": "Y"}}}),
        (lines(dir=["NB", "SB"] * 2), {"data": {"where": {"direction": "south"}}}),
    ],
)
def test_a_feed_follows_the_rules_of_a_file(saved, text, keys):
    live, clock = fed(text, ROAD | keys)
    whole = mt.read_readings(saved(text), ROAD | keys)
    pd.testing.assert_frame_equal(live.to_frame(), whole.to_frame())
    assert clock == whole.clock


def test_a_second_direction_is_refused():
    with pytest.raises(mt.InputError, match="direction is 'S'; others have N; pick one"):
        fed(lines(dir=["N", "S"] * 2), ROAD)


@settings(max_examples=10)
@given(
    st.lists(st.tuples(st.sampled_from([10, 300, 700]), st.sampled_from([0, 0, 40])), min_size=2, max_size=8)
)
def test_a_probe_stays_one_when_its_earlier_lines_are_forgotten(moves):
    table = pd.DataFrame(moves, columns=["time_s", "position_m"]).cumsum()
    text = table.assign(sensor="van", interval_s=10, speed_km_h=20).to_csv(index=False)
    backlog = Backlog()
    probes = []
    for report in Feed(mt.read_road(ROAD), print).read(text):
        backlog.add(report)
        probes += list(backlog.readings().probe)
        backlog.keep_between(report["time_s"])
        metadata = backlog.snapshot()
        backlog = Backlog()
        backlog.restore(metadata)
    assert probes == list(mt.read_readings(pd.read_csv(io.StringIO(text)), ROAD).probe)
