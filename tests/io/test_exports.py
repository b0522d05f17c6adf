"""Exports whose meaning is spread over several files or sheets."""

import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import mhe_traffic as mt
from tests.io import fixtures as f
from tests.io.fixtures import MPH, ROAD

VALUES = ["density_veh_km", "speed_km_h", "flow_veh_h"]


def test_contours_have_their_date_direction_and_lanes(saved):
    files = [
        saved(f.contour(*given))
        for given in [("Occupancy", 0.13), ("Speed", 20), ("Flow", 200, "06/19/2024")]
    ]
    road = mt.draft(files).road
    assert (road.postmiles.start, road.postmiles.rising, [s.lanes for s in road.sections]) == (
        21,
        False,
        [5, 4],
    )
    table = mt.convert(files, road).table.query("sensor == '990001'").set_index("time")[VALUES]
    assert list(table.loc["2024-06-18T17:05:00-07:00"]) == pytest.approx(
        [80, 20 * MPH, np.nan], 1e-4, nan_ok=True
    )
    assert table.loc["2024-06-19T17:05:00-07:00"].dropna().to_dict() == {"flow_veh_h": 2400}


@pytest.mark.parametrize(("period", "later", "points"), [("5 Minutes", "00:05", 4), ("Hour", "01:00", 48)])
def test_time_series_in_nested_folders_join_their_inventory(tmp_path, period, later, points):
    for station in ("1200001", "1200002"):
        (folder := tmp_path / "week" / station).mkdir(parents=True)
        for name, value in [("Occupancy (%)", 1.3), ("Speed (mph)", 50)]:
            rows = "".join(f"01/22/2022 {time},{value},{points},100\n" for time in ("00:00", later))
            (folder / f"{name[:3]}.csv").write_text(f"{period},{name},# Lane Points,% Observed\n{rows}")
    listed = [
        ["SR57-S", 13, 1200001, "Mainline"],
        ["SR57-S", 12, 1200002, "Mainline"],
        ["I5-N", 12, 9, "Mainline"],
    ]
    listed += [["SR57-S", 12.5, 7, "On Ramp"], ["SR57-S", 12, 8, "HOV"]]
    (tmp_path / "list").write_bytes(f.workbook(Data=[["Fwy", "Abs PM", "ID", "Type"], *listed]))
    road = mt.draft(tmp_path).road
    assert mt.draft(tmp_path, freeway=57).road.sensors == road.sensors
    assert (road.postmiles.start, road.sections[0].lanes, [ramp.kind for ramp in road.ramps]) == (
        13,
        4,
        ["on"],
    )
    assert mt.read_readings(tmp_path / "week", road).values[:, :2] == pytest.approx(
        np.tile([8, 50 * MPH], (4, 1))
    )


@pytest.mark.parametrize("pick", [{"freeway": 8}, {"freeway": "777", "direction": "northbound"}])
def test_portal_s_detectors_make_up_its_stations(saved, pick):
    files = {name: saved(text) for name, text in f.PORTAL.items()}
    with pytest.raises(mt.InputError, match=r"I-777 N, I-777 S; pick one \(by highwayid"):
        mt.draft(list(files.values()))
    road = mt.draft(list(files.values()), **pick).road
    assert [(s.name, s.lanes, s.parts) for s in road.sensors] == [
        ("71", 2, ("701", "702")),
        ("72", 2, ("703", "704")),
    ]
    header, *lines = f.PORTAL["loops"].splitlines(keepends=True)
    apart = [saved(header + first + second) for first, second in zip(lines[::2], lines[1::2], strict=True)]
    for data in (files["loops"], list(files.values()), apart, [files["loops"], files["detectors"]]):
        readings = mt.read_readings(data, road)
        assert (len(readings), list(readings.values[0])) == (4, pytest.approx([20, 45 * MPH, 1620]))


@pytest.mark.parametrize("order", ["road_order", "unknown"])
def test_segments_lie_end_to_end_and_their_travel_times_become_speeds(saved, order):
    listed = saved(f.TMC_LIST.replace("road_order", order))
    times = saved(f.TMC_TIMES)
    drafted = mt.draft([listed, times], direction="N")
    assert [(s.lanes, round(s.length_m)) for s in drafted.road.sections] == [(2, 1609), (3, 2721)]
    assert any("lacks 1.11 km" in note for note in drafted.notes)
    for data in (times, [times, listed], mt.convert([times, listed]).table):
        readings = mt.read_readings(data, drafted.road)[:3]
        assert readings.position_m == pytest.approx([804.7, 2011.7, 3928.3], abs=0.1)
        assert readings.length_m == pytest.approx(1609.344 * np.array([1, 0.5, 0.5]))
        assert readings.values[:, 1] == pytest.approx(MPH * np.array([60, 30, 30]), abs=1e-3)
        assert readings.clock + pd.Timedelta(seconds=readings.time_s[0]) == pd.Timestamp("2024-06-04T13:05Z")
    with pytest.raises(mt.InputError, match="give the list of segments"):
        mt.convert(times)


def test_a_detector_s_empty_row_does_not_lose_its_station(saved):
    files = [saved(f.PORTAL["detectors"]), saved(f.PORTAL["loops"].replace("6,60,6", ",,", 1))]
    assert "701" not in " ".join(mt.draft(files, freeway=8, rising=True).notes + mt.convert(files).notes)


def test_a_station_without_a_place_or_with_two_is_named(saved):
    first = f.PEMS_LIST.replace("\t11\t", "\t\t")
    second = f.PEMS_LIST.replace("\t11.5\t", "\t11.9\t")
    assert "gives no postmile: 1200002" in " ".join(mt.draft(saved(first), freeway=5).notes)
    drafted = mt.draft([saved(first), saved(second)], freeway=5)
    assert "1200001 at 11.5 mi, not 11.9" in " ".join(drafted.notes)
    assert [sensor.postmile for sensor in drafted.road.sensors if sensor.link == "main"] == [11.5, 11, 10.5]


def as_r_names(heading):
    return re.sub(r"\W", ".", heading if heading[0].isalpha() else "X" + heading)


def as_matlab_names(heading):
    joined = re.sub(r"\W", "_", re.sub(r"\s+(.)", lambda found: found[1].upper(), heading))
    return joined if joined[0].isalpha() else "x" + joined


@pytest.mark.parametrize("rewritten", [as_r_names, as_matlab_names])
@pytest.mark.parametrize(
    "headings",
    [
        ["5 Minutes", "Flow (Veh/5 Minutes)", "Occupancy (%)", "# Lane Points", "% Observed"],
        [
            "Date/Time (UTC-06:00) Central Time (US & Canada)",
            "Radar Vehicles Count",
            "Speed (MPH)",
            "x (m)",
            "% Observed",
        ],
        ["time", "401", "402", "403", "404"],
    ],
)
def test_headings_read_the_same_as_r_and_matlab_rewrite_them(saved, rewritten, headings):
    rows = "\n2024-06-18 07:00,100,13,4,100\n2024-06-18 07:05,110,14,4,100\n2024-06-18 07:10,90,12,4,0\n"
    road = {**ROAD, "sensor": [{"name": name, "position_m": 5} for name in ("speed_mph", 401, 402)]}
    clean, other = (
        mt.convert(saved(",".join(names) + rows, "speed_mph.csv"), road).table
        for names in (headings, map(rewritten, headings))
    )
    pd.testing.assert_frame_equal(other, clean)


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize(
    ("stored", "shown_as"), [(0.13, "0%"), (0.13, "0.0 %"), (13, '0"%"'), (13, "General")]
)
def test_a_workbook_s_values_are_those_that_it_shows(saved, old, stored, shown_as):
    rows = [["time", "position_m", "Occupancy (%)"]]
    rows += [[pd.Timestamp(2024, 7, 19, 7, minute).to_pydatetime(), 5, stored] for minute in (0, 5)]
    book = xlwt.Workbook() if old else openpyxl.Workbook()
    page = book.add_sheet("Data") if old else book.active
    for line, row in enumerate(rows):
        for number, (value, form) in enumerate(zip(row, ["m/d/yy h:mm", "0", shown_as], strict=True)):
            if old:
                page.write(line, number, value, xlwt.easyxf(num_format_str=form))
            else:
                page.cell(line + 1, number + 1, value).number_format = form
    book.save(content := io.BytesIO())
    table = mt.convert(saved(content.getvalue()), ROAD).table
    assert (list(table.density_veh_km), table.time[1]) == ([40, 40], "2024-07-19T07:05:00")


@pytest.mark.parametrize(
    ("name", "code_page"), [("Север", "cp1251"), ("Łódź", "cp1250"), ("表参道", "shift_jis")]
)
def test_a_named_code_page_is_used_unless_the_file_is_unicode(converted, name, code_page):
    for encoding in (code_page, "utf-8", "utf-16"):
        assert name in set(
            converted(f.TABLE.replace("Süd", name).encode(encoding), encoding=code_page).sensor
        )
    with pytest.raises(mt.InputError, match="no encoding 'zip'"):
        converted(f.TABLE, encoding="zip")


def test_an_estimate_among_the_readings_is_not_read_back(saved, tmp_path):
    saved(f.TIDY)
    mt.estimate(ROAD, tmp_path, method="interpolate").save(tmp_path / "estimate.csv")
    assert len(mt.read_readings(tmp_path, ROAD)) == 4


def test_sumo_s_omitted_lanes_and_edges_are_empty(converted):
    lane = '<lane id="e_{}" sampledSeconds="60" density="10" speed="25"/>'.format
    steps = [lane(0) + lane(1), lane(0), ""]
    text = "".join(
        f'<interval begin="{60 * n}" end="{60 * n + 60}"><edge id="e">{s}</edge></interval>'
        for n, s in enumerate(steps)
    )
    assert list(converted(f"<meandata>{text}</meandata>").density_veh_km) == [20, 10, 0]


@pytest.mark.parametrize("defined", [True, False])
def test_a_loop_s_own_length_counts_in_its_occupancy(converted, defined):
    row = '<interval begin="{}" end="{}" id="d" flow="1800" occupancy="14" speed="25" length="5"/>'.format
    output = f"<detector>{''.join(row(n, n + 1) for n in range(1 if defined else 12))}</detector>"
    loop = '<additional><inductionLoop id="d" lane="e_0" pos="500" length="2"/></additional>'
    assert set(converted(output, *[loop] * defined).density_veh_km) == {1800 / 90}


def test_the_time_between_two_recordings_is_no_empty_road():
    starts_s = [*range(0, 120, 4), *range(3600, 3720, 4)]
    rows = [(start_s, start_s + t, 20.0 * t) for start_s in starts_s for t in range(11)]
    table = pd.DataFrame(rows, columns=["vehicle", "time_s", "position_m"]).assign(speed_kmh=72)
    for made in ({"field": True}, {"detectors_m": [100]}):
        times_s = set(mt.convert(table, every_s=30, **made).table.time_s)
        assert times_s == {30, 60, 90, 120, 3630, 3660, 3690, 3720}


def test_a_part_of_the_segments_is_not_mixed_with_the_others(saved):
    files = [saved(f.TMC_LIST), saved(f.TMC_TIMES)]
    road = mt.draft(files, direction="N", between=(3000, 5000)).road
    assert (road.length_m, set(mt.read_readings(files, road).sensor)) == (804.7, {"999+00003"})
