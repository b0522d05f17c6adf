import pandas as pd
import pytest


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    """Stations a mile apart read 30 mph and 3600 veh/h from 07:00 to 10:00, but not from 07:30 to 09:30."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "road.toml").write_text(
        '[postmiles]\nstart = 20\nunit = "mi"\n[[section]]\nlength_m = 3300\nlanes = 3\n'
    )
    times = pd.date_range("2024-06-04 07:00", periods=36, freq="5min").delete(range(6, 30))
    lines = [(time, f"S{n}", 20 + n, 30, 300) for time in times for n in range(3)]
    pd.DataFrame(lines, columns=["start_time", "station", "milepost", "speed_mph", "volume"]).to_csv(
        "in.csv", index=False
    )
    return "estimate", "road.toml", "in.csv", "--method", "interpolate"


def test_standard_error_says_what_was_not_seen(cli, inputs):
    status, _, notes = cli(*inputs, "--out", "out.csv")
    assert status == 0
    assert notes.count("No readings from 07:30 to 09:30, 120 of 180 minutes") == 1
    assert notes.index("No readings") < notes.index("cover 33 % of the time")


def test_tables_keep_to_a_span_a_stretch_and_a_delay_speed(cli, inputs):
    flags = ["--end", "07:30", "--from", "S1", "--to", "21.5", "--units", "us", "--delay-below", "60"]
    assert cli(*inputs, *flags, "--tables", "tables", "--out", "out.csv", "--out-units", "us")[0] == 0
    delay, trips, out = map(pd.read_csv, ("tables/delay.csv", "tables/travel_time.csv", "out.csv"))
    assert delay.delay_veh_h.sum() == pytest.approx(1800 * 0.5 * (1 / 30 - 1 / 60), abs=0.01)
    assert delay.travelled_veh_mi.sum() == pytest.approx(1800 * 0.5, abs=0.01)
    assert (trips.time[0], trips.travel_time_s[0]) == ("2024-06-04T07:00:00", 60)
    assert out.postmile.between(21, 21.5).all()
    assert (set(out.speed_mph), out.time.max()) == ({30}, "2024-06-04T07:30:00")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--start", "11:00"], "runs from 07:00 to 10:00"),
        (["--from", "S9"], "S9 is no place"),
        (["--delay-below", "0"], "must be positive"),
        (["--before", "2024-06-04", "--report", "r.html"], "go together"),
        (["--tables", "in.csv"], "in.csv"),
    ],
)
def test_a_wrong_flag_is_refused_and_nothing_is_written(cli, inputs, tmp_path, flags, message):
    status, _, notes = cli(*inputs, "--out", "out.csv", *flags)
    assert (status, message in notes) == (2, True)
    assert len(list(tmp_path.iterdir())) == 2
