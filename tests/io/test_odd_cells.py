"""One odd cell neither refuses a file nor vanishes, and a refusal names its cause."""

import gzip
import re

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from mhe_traffic.io.live.feed import TidyLines
from tests.io import fixtures as f

HEADERS = [
    "station,start,position_m,interval_s,speed_kmh,volume",
    "sensor,time_s,position_m,interval_s,speed_km_h,flow_veh_h",
]
ODD = st.sampled_from(
    ["inf", "-Infinity", "#VALUE!", "#DIV/0!", "#WERT!", "ERR", "s.o.", "1e999", "12 (est.)", "1,2,3"]
)


def rows(header, names=("Oak", "Elm"), steps=12):
    return [
        [
            name,
            str(60 * k) if "time_s" in header else f"2024-05-14 07:{k:02}",
            str(100 + n),
            "60",
            str(80 + k),
            "20",
        ]
        for k in range(1, steps + 1)
        for n, name in enumerate(names)
    ]


def text(header, table):
    return "\n".join([header, *map(",".join, table)]) + "\n"


@settings(max_examples=30)
@given(st.sampled_from(HEADERS), st.lists(st.tuples(st.integers(0, 23), st.integers(1, 5), ODD), max_size=3))
def test_every_row_is_used_or_counted_and_the_others_are_unchanged(tmp_path_factory, header, damages):
    table = rows(header)
    path = tmp_path_factory.mktemp("odd") / "readings.csv"
    path.write_text(text(header, table))
    clean = mt.read_readings(path, f.ROAD).to_frame()
    for row, column, cell in damages:
        table[row][column] = cell
    path.write_text(text(header, table))
    read = mt.read_readings(path.parent, f.ROAD)
    set_aside = " ".join(note for note in read.notes if "Rows set aside" in note)
    assert len(read) + sum(map(int, re.findall(r"[:;] (\d+) ", set_aside))) == 24
    assert len(read.to_frame().merge(clean)) >= 24 - len(damages)


def test_a_word_is_named_with_its_line_and_many_are_refused_with_a_cure(saved):
    table = rows(HEADERS[0])
    table[3][4] = "ERR"
    assert "line 5: speed_kmh is 'ERR'" in " ".join(mt.convert(saved(text(HEADERS[0], table))).notes)
    for row in table[::2]:
        row[4] = "ERR"
    path = saved(text(HEADERS[0], table))
    with pytest.raises(mt.InputError, match='set no_value = "ERR"'):
        mt.convert(path)
    assert mt.convert(path, no_value="ERR").table.speed_km_h.count() == 11


NAMES = [
    "Total",
    "# 12",
    "Exit 5½",
    "Пост № 5",
    "ＩＣ（上り）",
    "12.0",
    "1E+5",
    "NA",
    "007",
    "\u2126 1",
    "mean",
]


@pytest.mark.parametrize("header", HEADERS)
def test_names_come_out_as_they_went_in(converted, header):
    assert set(converted(text(header, rows(header, NAMES, 2))).sensor) == set(NAMES)


def test_a_feed_keeps_names_too_and_a_road_still_finds_them():
    road = mt.read_road({**f.ROAD, "sensor": [{"name": "exit 51⁄2", "position_m": 700}]})
    feed = TidyLines(HEADERS[1], road)
    reports = [feed.read(",".join(row), 2) for row in rows(HEADERS[1], NAMES, 1)]
    assert [report["sensor"] for report in reports] == NAMES
    assert reports[2]["position_m"] == 700


def test_a_row_behind_a_hash_is_a_counted_comment(saved):
    table = rows(HEADERS[0])
    table[0][0] = "# Oak"
    read = mt.convert(saved(text(HEADERS[0], table) + "Total,,,,,480\n"))
    assert (len(read.table), "2 comments, totals or headers" in " ".join(read.notes)) == (23, True)


def test_a_late_accent_and_a_browser_s_unpacked_download_are_read(saved):
    header, *lines = f.TIDY.replace("Süd", "a").splitlines(keepends=True)
    content = (header + lines[0] * 9000 + lines[1].replace("007", "Cañada")).encode("cp1252")
    for path in (saved(content, "plain.csv.gz"), saved(gzip.compress(content), "packed.csv")):
        assert set(mt.convert(path).table.sensor) == {"a", "Cañada"}


def test_a_named_column_keeps_the_unit_in_its_heading():
    table = pd.DataFrame({"time_s": [60], "speed_mph": 10, "V85 (mph)": 20})
    speeds = [mt.convert(table, columns={"speed": name}).table.speed_km_h[0] for name in table.columns[1:]]
    assert speeds == [16.093, 32.187]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Moment,site,speed_kmh\n2024-05-14 07:00,a,90\n", "no column of the time among Moment, site"),
        ("7001,7002,7003\n55.5,60.1,58.0\n54.5,61.1,57.0\n", "none of the time"),
        (
            "site,time,speed_kmh\na,early,90\na,late,80\n",
            "line 2: time is 'early'; it must be a date and a time",
        ),
        (
            "date,slot,count\n" + "".join(f"2024-05-14,{k},{k}\n" for k in range(9)),
            "that of 'date'.*not used: slot",
        ),
        ("time,track,lat,lon\n2024-05-14 07:00,1,40,-100\n", "coordinates"),
        ("time_s,site,occupancy_pct\n30,a,5\n", "without the number of lanes"),
        ("Nom;Moment;Débit\n" + "Lilas;2024-05-14T07:00;500\n" * 2, "among Nom, Moment, Débit"),
    ],
)
def test_a_refusal_names_the_cause_also_in_a_folder(saved, content, message):
    path = saved(content)
    for source in (path, path.parent):
        with pytest.raises(mt.InputError, match=message):
            mt.convert(source)


@pytest.mark.parametrize(
    ("column", "cell"), [(1, "2024-05-14 07:02+02:00"), (1, "14/05/2024 07:02"), (0, "")]
)
def test_one_row_in_another_form_is_set_aside_and_padding_is_ignored(saved, column, cell):
    table = [[*row[:2], *row[3:]] for row in rows(HEADERS[0])]
    table[2][column] = cell
    read = mt.convert(saved(text(HEADERS[0].replace("position_m,", ""), table) + "\0" * 900).parent)
    assert (len(read.table), set(read.table.sensor)) == (23, {"Oak", "Elm"})
    assert "Rows set aside: 1 without a" in " ".join(read.notes)
