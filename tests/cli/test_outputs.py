"""An output never spoils anything: not the next run, not a full disk's file, and not another stream."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from mhe_traffic.io.output import write_csv, write_table

COMMAND = str(Path(sys.executable).with_name("mhe-traffic"))
ROAD = "reading_interval_s = 30\n[[section]]\nlength_m = 600\nlanes = 2\n"
READINGS = "time_s,sensor,link,position_m,interval_s,speed_km_h,flow_veh_h\n" + "".join(
    f"{30 * k},{name},main,{place_m},30,{90 + k % 5},{2000 + 60 * (k % 3)}\n"
    for k in range(1, 13)
    for name, place_m in (("Łódź", 50), ("मार्ग", 300), ("c", 550))
    if name != "c" or k < 5
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("road.toml").write_text(ROAD)
    Path("data").mkdir()
    Path("data/readings.csv").write_text(READINGS, encoding="utf-8")


def everything():
    return sorted(str(path) for path in Path().rglob("*"))


def test_no_result_in_the_folder_of_readings_is_read_back(cli):
    before = mt.read_readings("data", "road.toml").to_frame()
    outputs = {"out": "e.csv", "filled": "f.parquet", "incidents": "i.csv", "tables": "t", "report": "r.html"}
    flags = [f"--{flag}=data/{name}" for flag, name in outputs.items()]
    assert cli("estimate", "road.toml", "data", "--units=us", "--out-units=us", *flags)[0] == 0
    for source in ("data", sorted(Path("data").rglob("*.csv"))):
        pd.testing.assert_frame_equal(mt.read_readings(source, "road.toml").to_frame(), before)
    for path in ["data/e.csv", *Path("data/t").iterdir()]:
        with pytest.raises(mt.InputError, match="not measurements"):
            mt.read_readings(path, "road.toml")
    with pytest.raises(mt.InputError, match="no line of the feed could be used"):
        list(mt.stream("road.toml", Path("data/e.csv").read_text(encoding="utf-8").splitlines()))


def test_a_filled_table_alone_is_read_whole_but_its_filled_lines_are_not_used():
    mt.estimate("road.toml", "data", method="interpolate").filled().to_csv("filled.csv", index=False)
    again = mt.estimate("road.toml", "filled.csv", method="interpolate")
    assert (len(again.readings), again.screened.to_frame().speed_km_h.count()) == (36, 28)
    assert len(mt.convert("filled.csv").table) == 28
    with Path("filled.csv").open(encoding="utf-8") as feed:
        tables = mt.stream("road.toml", feed, method="ekf")
        assert len(list(tables)) == 12
    assert sum(tables.counts.values()) == tables.counts["on_time"] == 28


@pytest.mark.parametrize(
    "flags",
    [
        ["--out", "x.geojson"],
        ["--out", "x.json.gz"],
        ["--filled", "x.xlsx"],
        ["--report", "x.pdf"],
        ["--out", "n" * 300 + ".csv"],
        ["--out", "loop.csv"],
        ["--out", "run", "--save-windows", "run"],
    ],
    ids=lambda flags: flags[1][:12],
)
def test_a_name_that_cannot_be_written_is_refused_before_the_work(cli, flags):
    Path("loop.csv").symlink_to("loop.csv")
    before = everything()
    status, _, error = cli("estimate", "road.toml", "data", *flags)
    assert (status, error.count("\n"), everything()) == (2, 1, before)


@pytest.mark.parametrize(
    "name", ["n" * 251 + ".csv", "x.tsv", "x.csv.bz2", "x.TSV.XZ"], ids=lambda name: name[-9:]
)
def test_a_table_is_what_its_ending_says(name):
    table = pd.DataFrame({"a": [1.5], "b": ["Łódź"]})
    write_table(table, name)
    assert pd.read_csv(name, sep="\t" if "tsv" in name.lower() else ",").to_dict() == table.to_dict()


@settings(max_examples=25)
@given(
    st.text("=+-@'a1, \"½", min_size=1, max_size=5).filter(
        lambda name: name == name.strip() and name[0] != "'"
    )
)
def test_a_written_name_is_no_formula_and_reads_back(name):
    table = pd.DataFrame({"time_s": [30], "sensor": [name], "interval_s": 30, "speed_km_h": 90})
    write_csv(table, text := io.StringIO())
    written = pd.read_csv(io.StringIO(text.getvalue()), dtype=str, keep_default_na=False)
    assert written.sensor[0][0] not in "=+-@"
    assert list(mt.convert(written).table.sensor) == [name]


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_standard_output_is_utf_8_and_a_full_disk_takes_the_write_back(unbuffered):
    resource = pytest.importorskip("resource")
    variables = {**os.environ, "PYTHONIOENCODING": "cp1252", "PYTHONUNBUFFERED": unbuffered}
    earlier = b"\n" * 10**6
    Path("out.csv").write_bytes(earlier)

    def convert(room):
        with Path("out.csv").open("ab") as out:
            return subprocess.run(
                [COMMAND, "convert", "data"],
                stdout=out,
                stderr=subprocess.PIPE,
                env=variables,
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) + room,) * 2),
            )

    full = convert(500)
    assert (full.returncode, Path("out.csv").read_bytes() == earlier) == (2, True)
    assert full.stderr.splitlines()[-1].startswith(b"Error: standard output cannot be written")
    assert convert(5000).returncode == 0
    assert set(pd.read_csv("out.csv").sensor) == {"Łódź", "मार्ग", "c"}


@pytest.mark.parametrize(
    ("mishap", "status", "words"),
    [(lambda: signal.raise_signal(signal.SIGTERM), 143, "SIGTERM"), (lambda: bytearray(2**62), 1, "memory")],
)
def test_a_mishap_in_mid_write_ends_in_one_line_and_leaves_the_old_file(
    cli, monkeypatch, mishap, status, words
):
    Path("out.csv").write_text("old")
    before = everything()
    monkeypatch.setattr(pd.DataFrame, "to_csv", lambda *arguments, **options: mishap())
    ended, _, error = cli("convert", "data", "--out", "out.csv")
    assert (ended, everything(), Path("out.csv").read_text()) == (status, before, "old")
    assert words in error.splitlines()[-1]


def test_one_stream_at_a_time_has_a_checkpoint():
    def stream(**settings):
        return mt.stream("road.toml", READINGS.splitlines(), checkpoint="state", method="ekf", **settings)

    before = everything()
    first = stream()
    next(first)
    other = subprocess.run(
        [COMMAND, "stream", "road.toml", "--checkpoint", "state"], input=b"", capture_output=True
    )
    assert (other.returncode, b"in use by another stream" in other.stderr) == (2, True)
    second = stream()
    with pytest.raises(mt.InputError, match="another took over"):
        next(first)
    assert len(list(second)) == 12
    assert everything() == sorted([*before, "state"])
    notes = []
    stream(history=Path("data"), note=notes.append).close()
    assert "history is not used" in notes[-1]


@pytest.mark.filterwarnings("error")
def test_letters_that_no_font_has_get_one_note(caplog):
    road = {"name": "\U00016a40 ⌚", "section": [{"length_m": 600, "lanes": 2}]}
    mt.estimate(road, "data", method="interpolate").plot("picture.png")
    assert [record.message[:17] for record in caplog.records if record.name == "mhe_traffic"] == [
        "No installed font"
    ]
