import numpy as np
import pandas as pd
import pytest

import mhe_traffic as mt
from tests import made_up
from tests.made_up import HOUR, SPACING_M

ROAD = made_up.road()


def queue_flow(speed):
    return 3 * 125 * 18 * speed / (speed + 18)


def waves(day, hour, n):
    """Stop-and-go waves with a period of 7 minutes run upstream at 18 km/h."""
    speed = 40 + 20 * np.sin(2 * np.pi * (hour * HOUR + n * SPACING_M / 5) / 420)
    return speed, queue_flow(speed)


def morning_queue(day, hour, n):
    return (30, queue_flow(30)) if 7 < hour < 8.5 and n < 4 else (105, 4000)


@pytest.fixture(scope="module")
def wavy():
    return made_up.readings(waves, [(0, 1)], every_s=30)


@pytest.fixture(scope="module")
def calibrated(wavy):
    return mt.calibrate(ROAD, wavy).road


def at_detector(table, n):
    return table[
        table.position_m == table.position_m[(table.position_m - SPACING_M * (n + 0.5)).abs().idxmin()]
    ]


def test_waves_are_forecast_before_they_arrive(wavy):
    forecast = at_detector(mt.estimate(ROAD, wavy, ahead_s=120).forecast(), 1).query("time_s > 1200")
    truth = np.array([waves(0, (time_s + 105) / HOUR, 1)[0] for time_s in forecast.time_s])
    # Persistence errs by 20 km/h, and the mean speed by 13.
    assert np.abs(forecast.speed_km_h - truth).mean() < 4


@pytest.mark.parametrize("settings", [{}, {"smooth": True}, {"method": "ekf"}])
def test_a_forecast_rests_on_no_later_reading(wavy, settings):
    """The later readings would change the road's fit, too."""
    later = wavy.time_s > 900
    other = wavy.assign(speed_km_h=wavy.speed_km_h.mask(later, 90 + wavy.speed_km_h))
    first, second = (
        mt.estimate(ROAD, table[table.time_s <= 1500], ahead_s=[60, 300], **settings).forecast()
        for table in (wavy, other)
    )
    pd.testing.assert_frame_equal(first[first.time_s <= 900], second[second.time_s <= 900])
    assert (second.speed_km_h - first.speed_km_h)[first.time_s > 1200].mean() > 20


def test_earlier_days_foretell_a_queue_and_its_trip():
    history = made_up.readings(morning_queue, made_up.on_days(range(4), 5, 11), seed=1)
    today = made_up.readings(morning_queue, made_up.on_days([4], 5, 11))
    result = mt.estimate(ROAD, today, history=history, ahead_s=1800)
    forecast = at_detector(result.forecast(), 1).eval(f"hour = (time_s + ahead_s) / {HOUR} % 24")
    assert forecast.query("7.2 < hour < 7.45").speed_km_h.max() < 45  # issued in free traffic
    assert forecast.query("8.7 < hour < 8.95").speed_km_h.min() > 90  # issued in the queue
    assert forecast.query("7.2 < hour < 7.45").density_veh_km.min() > 100
    trips_s = forecast.set_index(forecast.time_s % 86_400).travel_time_s
    assert trips_s[6 * HOUR] == pytest.approx(3.6 * 4800 / 105, rel=0.03)
    assert trips_s[7.75 * HOUR] == pytest.approx(3.6 * (3200 / 30 + 1600 / 105), rel=0.1)


def test_a_trip_meets_the_queue_that_forms_on_the_way():
    def at_seven(day, hour, n):
        return (20, queue_flow(20)) if hour > 7 and n >= 20 else (100, 4000)

    history = made_up.readings(at_seven, made_up.on_days(range(3), 5, 9), detectors=25, seed=1)
    today = made_up.readings(at_seven, made_up.on_days([3], 5, 7), detectors=25)
    last = mt.estimate(made_up.road(25), today, history=history, forecast=True).forecast().iloc[-1]
    # At the present speeds it takes 720 s, and through the whole queue 1296 s.
    assert 820 < last.travel_time_s < 1400


def test_the_errors_are_those_counted_by_hand_and_the_bands_hold():
    readings = made_up.readings(lambda day, hour, n: (100, 4000), [(0, 12)], noise=0.04)
    result = mt.estimate(ROAD, readings, ahead_s=[300, 900])
    forecast = result.forecast().query("ahead_s == 900")
    forecast = pd.concat(at_detector(forecast, n).assign(sensor=f"S{n}") for n in range(6))
    pairs = readings.merge(
        forecast.eval("time_s = time_s + 900"), on=["time_s", "sensor"], suffixes=("", "_")
    )
    errors = (pairs.speed_km_h - pairs.speed_km_h_).abs()
    line = result.forecast_errors().set_index(["quantity", "ahead_s"]).loc["speed_km_h", 900]
    assert (line.readings, line.forecast) == (len(pairs), pytest.approx(errors.mean(), rel=0.02))
    assert line.persistence == pytest.approx(readings.groupby("sensor").speed_km_h.diff(3).abs().mean())
    # With white noise the best forecast has 1/√2 of the error of persistence.
    assert line.forecast < 0.8 * line.persistence
    assert 0.93 < line.inside_95_band < 0.995
    assert line.inside_95_band == pytest.approx((errors <= 1.96 * pairs.speed_std_km_h).mean(), abs=0.01)


def test_a_stream_issues_the_same_forecasts_and_resumes_them(wavy, calibrated, tmp_path):
    readings = wavy[(wavy.time_s <= 1800) & ~wavy.time_s.between(600, 1200)]
    settings = {"ahead_s": [60, 600], "checkpoint": tmp_path / "state", "note": lambda text: None}
    issued = []
    for part in readings[readings.time_s <= 1350], readings[readings.time_s > 1350]:
        live = mt.stream(calibrated, [part], **settings)
        issued += [live.forecast() for _ in live]
    whole = mt.estimate(calibrated, readings, ahead_s=[60, 600]).forecast()
    pd.testing.assert_frame_equal(
        pd.concat(issued, ignore_index=True).drop(columns="time", errors="ignore"), whole.drop(columns="time")
    )


def test_a_part_of_a_result_keeps_its_forecasts(wavy, calibrated):
    result = mt.estimate(calibrated, wavy[wavy.time_s <= 900], ahead_s=[60, 120])
    expected = result.forecast().query("300 < time_s <= 600 and 1000 <= position_m <= 3000")
    pd.testing.assert_frame_equal(
        result.within(300, 600, 1000, 3000).forecast(), expected.reset_index(drop=True)
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"ahead_s": 45}, "rows come every 30 s"),
        ({"ahead_s": -60}, "more than 0"),
        ({"ahead_s": [60, 86_400]}, "at most 7200 s"),
        ({"ahead_s": "soon"}, "ahead_s"),
        ({"forecast": True, "method": "asm"}, "does not forecast"),
        ({"method": "asm"}, "has no forecasts"),
    ],
)
def test_refusals(wavy, settings, words):
    with pytest.raises(mt.InputError, match=words):
        mt.estimate(ROAD, wavy, **settings).forecast()


def test_the_command_writes_the_file_and_the_report(wavy, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mt.write_road(mt.read_road(ROAD), "road.toml", defaults=False)
    wavy[wavy.time_s <= 900].to_csv("data.csv", index=False)
    flags = ["--out", "e.csv", "--forecast", "f.csv", "--ahead", "300", "--ahead", "60", "--report", "r.html"]
    cli("estimate", "road.toml", "data.csv", *flags)
    estimate, forecast = pd.read_csv("e.csv"), pd.read_csv("f.csv")
    assert set(forecast) - set(estimate) == {"ahead_s", "flow_std_veh_h", "travel_time_s"}
    assert forecast.ahead_s.value_counts().to_dict() == {60: len(estimate), 300: len(estimate)}
    assert "Error of persistence" in (tmp_path / "r.html").read_text()


def test_rows_may_be_shorter_than_readings():
    readings = made_up.readings(morning_queue, [(6, 8)])
    result = mt.estimate(ROAD, readings, every_s=60, ahead_s=60)
    assert result.self_check.miss_left_out.notna().all()
    assert at_detector(result.forecast(), 1).speed_km_h.iloc[-20:].to_numpy() == pytest.approx(30, abs=5)
