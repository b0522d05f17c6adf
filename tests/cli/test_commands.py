import io
import subprocess
import sys

import pandas as pd
import pytest

HEADER = "time_s,sensor,link,position_m,interval_s,density_veh_km,speed_km_h,flow_veh_h\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "road.toml").write_text("name = '$x^$'\n[[section]]\nlength_m = 1000\nlanes = 2\ncells = 5\n")
    (tmp_path / "data.csv").write_text(HEADER + "30,a,main,100,30,,90,1800\n60,a,main,100,30,,92,1700\n")
    return tmp_path


def test_simulate_then_estimate(cli, folder):
    assert (
        cli("simulate", "road.toml", "--out", "made.csv", "--truth", "truth.csv", "--duration", 600)[0] == 0
    )
    status, _, notes = cli("estimate", "road.toml", "made.csv", "--out", "out.csv", "--plot", "out.png")
    estimate = pd.read_csv("out.csv")
    truth = pd.read_csv("truth.csv")
    assert status == 0
    assert "Fitted" in notes
    assert list(estimate) == [*truth, "density_std_veh_km", "speed_std_km_h"]
    assert (estimate.speed_km_h - truth.speed_km_h).abs().mean() < 8
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")


def test_without_an_output_the_estimate_is_printed(cli):
    assert len(pd.read_csv(io.StringIO(cli("estimate", "road.toml", "data.csv")[1]))) == 10


def test_demo_beats_interpolation(cli, folder):
    status, printed, _ = cli("demo")
    line, mhe = ([float(word) for word in row.split()[1:]] for row in printed.splitlines()[-2:])
    assert status == 0
    assert mhe[0] < line[0]
    assert mhe[1] < line[1]
    assert (folder / "mhe-traffic-demo.png").exists()


@pytest.mark.parametrize(
    ("lines", "flags", "message"),
    [
        ("", [], "no reading"),
        ("30,a,main,5000,30,,90,1800\n", [], "the road ends at 1000 m"),
        ("30,a,main,100,30,,90,1800\n", ["--out", "bad.csv"], "already an input"),
        ("30,a,main,100,30,,90,1800\n", ["--out", "no/such.csv"], "no folder"),
        ("30,a,main,100,30,,90,1800\n", ["--plot", "picture.txt"], "must end in"),
        ("30,a,main,100,30,,90,1800\n", ["--method", "magic"], "no method 'magic'"),
        ("30,a,main,100,30,,90,1800\n", ["--every", "0"], "every 0 s"),
        ("30,a,main,100,30,,90,1800\n1.7e9,a,main,100,30,,90,1800\n", [], "stray time"),
    ],
)
def test_bad_input_gets_a_short_error_and_changes_nothing(cli, folder, lines, flags, message):
    (folder / "bad.csv").write_text(HEADER + lines)
    status, _, error = cli("estimate", "road.toml", "bad.csv", *flags)
    assert status == 2
    assert message in error
    assert len(error.splitlines()) == 1
    assert (folder / "bad.csv").read_text() == HEADER + lines
    assert len(list(folder.iterdir())) == 3


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mhe_traffic", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "estimate" in run.stdout
    assert "typer" in imported
    assert not imported & {"cvxpy", "matplotlib", "dask", "pandas", "casadi"}
