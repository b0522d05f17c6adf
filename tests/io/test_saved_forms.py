"""However a file was saved, it reads the same; however it was damaged, the error is ours."""

import bz2
import gzip
import io
import re
import zipfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.live.feed import TidyLines
from mhe_traffic.io.output import write_table
from mhe_traffic.workflows.convert import convert
from mhe_traffic.workflows.draft import draft
from tests.io import fixtures as f
from tests.io.fixtures import ROAD


def zipped(text):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data", text)
    return content.getvalue()


def as_workbook(text):
    rows = [line.split(",") for line in text.splitlines()]
    typed = [[float(c) if re.fullmatch(r"[1-9][\d.]*", c) else c or None for c in row] for row in rows]
    return f.workbook(Notes=[["Counted in spring"]], Data=[["Title"], [], *typed])


def with_header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": lambda text: text.replace("\n", "\r").rstrip(),
    "decimal commas": lambda text: "sep=;\n" + text.replace(",", ";").replace(".", ","),
    "thousands": lambda text: text.replace("1500", '"1,500"'),
    "thousands with points": lambda text: text.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "spaces": lambda text: text.replace(",", " , "),
    "capitals": with_header(lambda header: header.upper().replace("_", " ")),
    "titles": lambda text: "Counts, by station\nDate:,2024-03-15\n\n" + text,
    "empty rows": lambda text: text.replace("\n", ",,\n\n,,,\n"),
    "comments and totals": lambda text: "# made today\n" + text + "# the end, at last\nTotal,,,580\n",
    "two files in one": lambda text: text + text,
    "placeholders": lambda text: text.replace(",,", ",N/A,"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "zip": zipped,
    "workbook": as_workbook,
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("text", [f.TIDY, f.TABLE], ids=["tidy", "any table"])
def test_a_table_reads_the_same_however_it_was_saved(saved, form, text):
    clean, other = (mt.read_readings(saved(content), ROAD) for content in (text, SAVED[form](text)))
    pd.testing.assert_frame_equal(other.to_frame(), clean.to_frame())
    assert set(other.sensor) == {"Süd", "007"}
    assert other.clock == clean.clock


@pytest.mark.parametrize(
    "spelling",
    [
        *[
            "15.03.2024 13:05",
            "3/15/24 1:05 PM",
            "15-Mar-2024 13:05:00",
            "Fri 15/03/2024 13.05",
            "20240315130500",
        ],
        *[
            '"March 15, 2024 1:05 pm"',
            "2024/3/15 13:05:00.000",
            "2024-03-15T13:05:00-07:00",
            "45366.545138889",
        ],
        *["1710507900", "1710507900000", "2024-03-15 13:05 UTC"],
    ],
)
def test_a_date_reads_the_same_however_it_is_spelt(converted, spelling):
    assert converted(f"timestamp,speed_mph\n{spelling},60\n").time[0][:19] == "2024-03-15T13:05:00"


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
        lambda text: text.replace(".5", ",5").replace('"', "”").replace("false", "False"),
        lambda text: text.upper().replace("SÜD", "Süd"),
    ],
)
def test_a_road_reads_the_same_however_it_was_typed(saved, change):
    text = 'name = "Süd"\n[postmiles]\nstart = 7.5\nunit = "km"\nrising = false\n'
    text += "[[section]]\nlength_m = 900.5\nlanes = 2\n"
    assert mt.read_road(saved(change(text))) == mt.read_road(saved(text))


def test_names_that_are_all_digits_keep_their_zeros(converted):
    assert set(converted(f.TABLE.replace("Süd", "7")).sensor) == {"7", "007"}


def test_doubled_tabs_that_a_spreadsheet_made_into_columns(converted):
    pd.testing.assert_frame_equal(converted(f.GERMAN.replace("\t", ";")), converted(f.GERMAN))


def test_a_line_cut_short_is_set_aside(saved):
    readings = mt.read_readings(saved(f.TIDY + "90,007,main,1500,30,,8"), ROAD)
    assert len(readings) == 4
    assert "1 cut short" in readings.notes[-1]


def test_a_live_feed_gives_what_the_file_does(saved):
    text = SAVED["decimal commas"](f.TIDY + "90,a,MAIN,5,30,,255,600\n90,b,,5,,,,\n").partition("\n")[2]
    header, *lines = text.splitlines()
    road = mt.read_road(ROAD)
    feed = TidyLines(header, road)
    rows = filter(None, (feed.read(line, number) for number, line in enumerate(lines)))
    expected = mt.read_readings(saved(text), road).to_frame()
    pd.testing.assert_frame_equal(pd.DataFrame(rows)[expected.columns], expected)
    with pytest.raises(mt.InputError, match=r"line 9: position_m is '2500'.*ends at 2000 m"):
        feed.read("30;a;main;2500;30;;90;", 9)


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet"])
def test_a_formula_stays_text_and_keeps_its_name(saved, tmp_path, name):
    write_table(convert(saved(f.TABLE.replace("007", "=1+1"))).table, tmp_path / name)
    assert "=1+1" in mt.read_readings(tmp_path / name, ROAD).sensor
    if "csv" in name:
        assert set(pd.read_csv(tmp_path / name).sensor) == {"Süd", "'=1+1"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: '<!DOCTYPE d [<!ENTITY a "1">]><detector><interval id="&a;"/></detector>', "entities"),
        (
            lambda: gzip.compress(f.TIDY.encode() + b"90,a,main,5,30,,90,600\n" * 200_000),
            "200 times its size",
        ),
        (lambda: zipped(" " * 2**21), "200 times its size"),
        (lambda: f.workbook(Data=[["time_s"], *[[]] * 9000, {16_000: 1}]), "limit of 50,000,000 cells"),
        (lambda: f.TIDY + "9" * 2**21, "line longer than the limit"),
        (lambda: f.TIDY + "90,a,main,5,30,,90,600\n" * 20, "more rows than the limit"),
    ],
)
def test_input_past_a_limit_is_refused(saved, monkeypatch, content, message):
    monkeypatch.setattr(limits, "SMALL_BYTES", 2**16)
    if "rows" in message:
        monkeypatch.setattr(limits, "MAX_ROWS", 20)
    with pytest.raises(mt.InputError, match=message):
        mt.read_readings(saved(content()), ROAD)


WHOLE = {name: text for name, text in vars(f).items() if name.isupper() and isinstance(text, str | bytes)}
WHOLE |= {"GZIP": gzip.compress(f.TABLE.encode(), mtime=0), "ZIP": zipped(f.TABLE)}
WHOLE["PARQUET"] = pd.read_csv(io.StringIO(f.TABLE)).to_parquet()
WHOLE["ROAD_FILE"] = """[postmiles]\nstart = 12\nunit = "mi"\n[data]\ntime_zone = "UTC"\nspeed_unit = "mph"
[[section]]\nlength_m = 2000\nlanes = 2\n[[sensor]]\nname = "007"\npostmile = 12.5\n"""
JUNK = [
    b"",
    b",",
    b";",
    b"\t",
    b"\n",
    b'"',
    b"\0",
    b"\xff",
    b"-",
    b".",
    b"0",
    b"9" * 12,
    b"e99",
    b"nan",
    b"<",
    b" ",
]
DAMAGE = st.tuples(st.integers(0, 10_000), st.sampled_from([0, 0, 1, 1, 3, 9, 10**6]), st.sampled_from(JUNK))


@pytest.mark.parametrize("name", WHOLE)
@settings(max_examples=3)
@given(damages=st.lists(DAMAGE, min_size=1, max_size=3))
def test_a_damaged_file_gets_only_our_own_errors(tmp_path_factory, name, damages):
    content = WHOLE[name] if isinstance(WHOLE[name], bytes) else WHOLE[name].encode()
    for place, length, junk in damages:
        start = place * 7919 % (len(content) + 1)
        content = content[:start] + junk + content[start + length :]
    folder = tmp_path_factory.mktemp("damaged")
    files = (
        {"SUMO_NET": f.SUMO_NET, "SUMO_ADD": f.SUMO_ADD, "SUMO_LOOPS": f.SUMO_LOOPS} if "SUMO" in name else {}
    )
    files |= {"list": f.PEMS_LIST} if name in ("PEMS_5MIN", "PEMS_RAW") else {}
    for other, text in files.items():
        (folder / other).write_text(text)
    (folder / name).write_bytes(content)
    paths = sorted(folder.iterdir())
    try:
        if name == "ROAD_FILE":
            mt.read_readings(pd.read_csv(io.StringIO(f.TABLE)), paths[0])
        elif damages[0][0] % 2:
            assert len(convert(paths).table)
        else:
            assert len(mt.read_readings(paths, draft(paths, direction="S" if "PEMS" in name else None).road))
    except mt.InputError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize("spelt", ['"1,200,001"', "1 200 001", "1.200001E+06", "1200001.0"])
def test_a_station_s_number_survives_a_spreadsheet(converted, spelt):
    assert set(converted(f.PEMS_HOUR.replace("1200001", spelt)).sensor) == {"1200001"}
