"""Nothing that bears on meaning is passed over, and every unit is checked against physics."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from mhe_traffic.core.errors import Caution
from tests.io.fixtures import MPH

ROAD = {"section": [{"length_m": 3300, "lanes": 3}], "postmiles": {"start": 20, "unit": "mi", "rising": True}}
NAMED = {**ROAD, "sensor": [{"name": f"a{n}", "postmile": 20 + n} for n in range(3)]}
FEW = settings(max_examples=6)


def stations(prefix="a", periods=4, **columns):
    times = pd.date_range("2024-06-04 07:00", periods=periods, freq="5min")
    rows = [(time, f"{prefix}{n}", 20 + n) for time in times for n in range(3)]
    table = pd.DataFrame(rows, columns=["start_time", "station", "milepost"])
    return table.assign(**(columns or {"speed_mph": 60, "volume": 300}))


def cautions(table, road=ROAD, **data):
    return " ".join(
        n for n in mt.read_readings(table, {**road, "data": data}).notes if isinstance(n, Caution)
    )


def both(heading, ours, other, prefix="b"):
    return pd.concat(
        [
            stations().assign(**{heading: ours}),
            stations(prefix, speed_mph=20, volume=50).assign(**{heading: other}),
        ]
    )


@FEW
@given(
    st.sampled_from(["direction", "carriageway", "bound", "Seite", "col7"]),
    st.sampled_from([("N", "S"), ("EB", "WB"), ("Northbound", "Southbound"), ("inbound", "outbound")]),
)
def test_two_directions_never_share_a_road(heading, words):
    table = both(heading, *words)
    for run in (lambda: mt.read_readings(table, ROAD), lambda: mt.draft(table)):
        with pytest.raises(mt.InputError, match=f"pick one .*{heading}"):
            run()
    for road in (NAMED, {**ROAD, "data": {"where": {"direction": words[0]}}}):
        assert set(mt.read_readings(table, road).values[:, 2]) == {3600}
    with pytest.raises(mt.InputError, match="pick one"):
        mt.read_readings(both(heading, *words, prefix="a"), NAMED)


def test_directions_in_files_of_their_own_are_asked_about():
    table = both("dir", "N", "S")
    with pytest.raises(mt.InputError, match="the files cover N, S"):
        mt.read_readings([table[:12], table[12:]], ROAD)


@FEW
@given(
    st.sampled_from(["type", "Lane Type", "facility", "carriageway"]),
    st.sampled_from([("ML", "HV"), ("Mainline", "On Ramp"), ("GP", "Express")]),
    st.sampled_from("ab"),
)
def test_other_kinds_of_lane_stay_off_the_main_line(heading, words, prefix):
    for road in (ROAD, NAMED):
        readings = mt.read_readings(both(heading, *words, prefix), road)
        assert (len(readings), set(readings.values[:, 2])) == (12, {3600})
        assert "12 not on the main line" in " ".join(readings.notes)


def test_other_lanes_can_be_picked_as_the_road():
    road = {**ROAD, "data": {"where": {"type": "HV"}}}
    assert set(mt.read_readings(both("type", "ML", "HV"), road).values[:, 2]) == {600}


def test_unknown_words_that_split_one_stretch_are_asked_about():
    assert "'nach' sorts the stations of one stretch into Bonn, Köln" in cautions(
        both("nach", "Köln", "Bonn")
    )
    assert cautions(both("nach", "Köln", "Bonn"), where={"nach": "Köln"}) == ""
    assert (
        cautions(stations().assign(county=["x", "x", "y"] * 4, checked="N", zone="EST", vehicle_type="HV"))
        == ""
    )


def test_the_detectors_of_a_station_are_its_lanes():
    table = pd.concat([stations().assign(detector=number) for number in (1, 2)]).assign(volume=100)
    assert set(mt.read_readings(table, ROAD).values[:, 2]) == {2400}


VALID = {"speed_mph": 60, "volume": 300, "occupancy_pct": 8}


@pytest.mark.parametrize(
    ("columns", "periods", "setting"),
    [
        (VALID, 200, None),
        ({"speed_mph": 12, "volume": 250, "occupancy_pct": 35}, 4, None),
        ({"speed_mph": 108}, 4, "speed_unit"),
        ({"speed_kmh": 65}, 200, "speed_unit"),
        ({"volume": 780}, 4, "lanes, flow_unit"),
        ({"flow_vph": 100}, 200, "flow_unit"),
        ({**VALID, "occupancy_pct": 0.08}, 4, "occupancy_unit"),
        ({"speed_mph": 60, "flow_vph": 300, "occupancy_pct": 8}, 4, "flow_unit"),
        ({"speed_mph": 60, "volume": 300, "density_veh_km": 12}, 4, "per_lane"),
        ({"occupancy": 0.65}, 4, "occupancy_unit"),
        ({**VALID, "pct_observed": [0, 0, 100] * 4}, 4, "least_observed"),
        ({**VALID, "milepost": [20, 31, 32] * 4}, 4, "position_unit"),
    ],
)
def test_what_no_road_could_do_gets_a_caution_with_the_setting(columns, periods, setting):
    said = cautions(stations(periods=periods, **columns))
    assert setting in said if setting else said == ""


@FEW
@given(st.integers(3, 500), st.integers(15, 70), st.sampled_from([1, 100]))
def test_flow_and_speed_give_the_unit_of_occupancy(count, mph, scale):
    density = 12 * count / (mph * MPH)
    table = stations(volume=count, speed_mph=mph, occupancy=scale * density / 3 * 6.5e-3)
    assert mt.read_readings(table, ROAD).values[:, 0] == pytest.approx(density)


def test_a_probe_s_positions_check_its_speed_and_a_setting_that_is_overruled_is_reported():
    table = pd.DataFrame(
        {"vehicle": 7, "time_s": [0, 3, 6, 9], "position_m": [0, 90, 180, 270], "speed_mph": 30}
    )
    notes = " ".join(mt.convert(table, speed_unit="m/s").notes)
    assert "positions give 108 km/h" in notes
    assert "speed_unit = \"m/s\" is passed over where 'speed_mph' is in mph" in notes
    cured = mt.convert(table, speed_unit="m/s", columns={"speed": "speed_mph"})
    assert (set(cured.table.speed_km_h), "positions give" in " ".join(cured.notes)) == ({108}, False)


@pytest.mark.parametrize("more", [{}, {"pos": 5}])
def test_the_unit_of_positions_leaves_postmiles_alone(more):
    readings = mt.read_readings(stations().assign(**more), {**ROAD, "data": {"position_unit": "m"}})
    assert readings.position_m[:2] == pytest.approx([0, 1609.344])


@pytest.mark.parametrize(
    ("heading", "code"), [("speed_mph", 0), ("speed_mph", 999), ("volume", 9999), ("volume", 255)]
)
def test_codes_for_no_data_are_no_traffic(heading, code):
    table = stations(**{heading: [60, 61, 62, *[code] * 6, 63, 64, 65]})
    assert len(mt.read_readings(table, ROAD)) == 6


def test_a_speed_of_zero_beside_a_count_is_no_speed_but_names_its_detector():
    table = stations(periods=6, volume=200, speed_mph=[60, 0, 60] * 6)
    assert np.nanmin(mt.read_readings(table, ROAD).values[:, 1]) > 90
    health = mt.estimate(ROAD, table, method="interpolate").health
    assert (list(health.fault), list(health.set_aside)) == (["stuck", "", ""], [6, 0, 0])


@settings(max_examples=15)
@given(
    st.integers(0, 95),
    st.sampled_from([5, 15, 60]),
    st.sampled_from(
        [
            "{:%H:%M}-{:%H:%M}",
            "{:%H:%M} – {:%H:%M}",
            "{:%H%M}-{:%H%M}",
            "{:%I:%M} to {:%I:%M %p}",
            "{:%F %H:%M}-{:%H:%M}",
            "{:%FT%T}/{:%FT%T}",
        ]
    ),
    st.sampled_from(["time", "period"]),
)
def test_a_range_of_times_is_an_interval(quarter, minutes, form, heading):
    edges = pd.date_range(
        pd.Timestamp("2024-07-19") + pd.Timedelta(minutes=15 * quarter), periods=4, freq=f"{minutes}min"
    )
    spans = [form.format(*pair) for pair in pairwise(edges)]
    table = mt.convert(pd.DataFrame({"date": edges[:-1].date, heading: spans, "count": 10})).table
    assert list(pd.to_datetime(table.time)) == list(edges[1:])
    assert set(table.flow_veh_h) == {600 / minutes}


def test_an_offset_stays_a_zone_and_a_last_minute_counts():
    zoned = mt.convert(
        pd.DataFrame({"time": ["2024-07-19T06:00-07:00", "2024-07-19T06:15-07:00"], "count": 10})
    )
    assert zoned.table.time[0] == "2024-07-19T06:00:00-07:00"
    assert set(
        mt.convert(pd.DataFrame({"time": ["07:00-07:14", "07:15-07:29"], "count": 10})).table.interval_s
    ) == {900}


def test_a_column_of_dates_keeps_to_one_form(converted):
    with pytest.raises(mt.InputError, match=r"line 2: .*written like 31/07/2024"):
        converted("time,speed_mph\n2024-12-03 06:00,60\n13/03/2024 06:00,60\n14/03/2024 06:00,60\n")


@pytest.mark.parametrize(
    ("title", "name", "time"),
    [
        ("Date:,15.03.2024\n", "a.csv", "2024-03-15T06:00:00"),
        ("", "site 2024-03-15.csv", "2024-03-15T06:00:00"),
        ("Export date:,15.03.2024\n", "a.csv", None),
    ],
)
def test_times_of_day_take_their_date_from_the_title_or_the_name(saved, title, name, time):
    table = mt.convert(saved(f"{title}time,speed_mph\n06:00,60\n06:05,60\n", name)).table
    assert table.get("time", [None])[0] == time


@FEW
@given(st.integers(0, 1000), st.sampled_from([30, 300]))
def test_a_queue_without_waves_does_not_give_the_direction(seed, interval_s):
    step, station = (grid.ravel() for grid in np.meshgrid(np.arange(60), np.arange(4)))
    speed = np.where(step > 8 * (3 - station), 30, 105) + np.random.default_rng(seed).normal(0, 3, len(step))
    with pytest.raises(mt.InputError, match="give --rising or --falling"):
        mt.draft(pd.DataFrame({"time_s": interval_s * step, "km": 11 + 0.8 * station, "speed": speed}))


def test_directions_within_names_count():
    table = both("way", "I-5 NB", "I-5 SB")
    for labelled in (table, table.assign(station=table.station.str[1] + " " + table.way, way=None)):
        with pytest.raises(mt.InputError, match="covers N, S; pick one"):
            mt.read_readings(labelled, ROAD)


@pytest.mark.parametrize(
    ("data", "said"),
    [
        ({"stamp": "end"}, 'stamp = "end" is passed over'),
        ({"interval_s": 60}, "interval_s = 60.0 is passed over"),
        ({"per_lane": False}, "per_lane = false is passed over"),
        ({"where": {"wey": 1}}, "No file has the column of where.wey"),
        ({"columns": {"speed": "V58"}}, "No file has the column of columns.speed"),
    ],
)
def test_a_setting_without_effect_is_reported(data, said):
    table = stations(interval_min=5, flow_vph_per_lane=900, V85=70, way=1)
    assert said in " ".join(mt.read_readings(table, {**ROAD, "data": data}).notes)


def test_a_lane_of_another_kind_is_no_silent_lane():
    kinds = enumerate(["HOV", "GP", "GP"])
    table = pd.concat([stations(volume=100, lanes=3, lane=lane, type=kind) for lane, kind in kinds])
    assert set(mt.read_readings(table, ROAD).values[:, 2]) == {2400}


def test_readings_that_move_a_station_are_reported():
    table = stations(volume=100, milepost=[20, 21, 22] * 3 + [20, 21.3, 22])
    assert "the first is taken, for a1." in " ".join(mt.draft(table, direction="N").notes)
