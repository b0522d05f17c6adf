"""These tests impute from earlier days. Detector b reads 15 % slower than the others, and counts more."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import mhe_traffic as mt
from mhe_traffic.history.aggregation import at_interval_of
from mhe_traffic.history.day_selection import select_earlier_days
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.traffic.road.earlier_days import EarlierDays
from tests import made_up

ROAD = {"section": [{"length_m": 4000, "lanes": 2}]}
PLACES_M = dict(zip("abcde", (300.0, 1100.0, 1900.0, 2700.0, 3700.0), strict=True))
QUANTITIES = ["density_veh_km", "speed_km_h", "flow_veh_h"]


def day(number, hours=(0, 24), rush=1.0):
    """Return readings every 15 minutes, with a rush hour at 8 whose depth varies from day to day."""
    rng = np.random.default_rng(number)
    hour = np.arange(hours[0] + 0.25, hours[1] + 0.1, 0.25)
    peak = rush * np.exp(-((hour - 8) ** 2) / 2)
    speed = 105 - 50 * peak * rng.uniform(0.7, 1) + 3 * rng.normal(size=len(hour))
    flow = 500 + 1200 * np.sin(np.pi * (hour - 3) / 24) ** 2 + 1800 * peak + 50 * rng.normal(size=len(hour))
    parts = [
        pd.DataFrame(
            {"time_s": 86_400 * number + 3600 * hour, "sensor": name, "position_m": at_m, "interval_s": 900}
        ).assign(
            speed_km_h=speed * (0.85 if name == "b" else 1) + rng.normal(size=len(hour)),
            flow_veh_h=flow * (1.15 if name == "b" else 1) + 20 * rng.normal(size=len(hour)),
        )
        for name, at_m in PLACES_M.items()
    ]
    return pd.concat(parts).sort_values("time_s", kind="stable", ignore_index=True)


HISTORY = pd.concat([day(number) for number in range(4)])
TODAY = day(4, (5, 12))
WITHOUT_B = TODAY.query("sensor != 'b'")
AT_B = TODAY.query("sensor == 'b'")


def error_at_b(result):
    site = np.abs(result.cells.position_m - PLACES_M["b"]).argmin()
    return np.abs(result.speed_km_h[:, site] - AT_B.speed_km_h).mean()


@pytest.mark.parametrize("method", ["mhe", "ekf"])
def test_the_field_and_the_table_fill_in_a_dead_detector(method):
    result = mt.estimate(ROAD, WITHOUT_B, history=HISTORY, method=method)
    table = result.filled()
    imputed = table.query("sensor == 'b'")
    errors = np.abs(imputed[QUANTITIES[1:]].to_numpy() - AT_B[QUANTITIES[1:]].to_numpy())
    assert imputed.filled.all() and not table.query("sensor != 'b'").filled.any()
    assert (errors.mean(axis=0) < [2, 40]).all()
    assert np.mean(errors <= 1.96 * imputed[["speed_std_km_h", "flow_std_veh_h"]].to_numpy()) > 0.85
    assert imputed.speed_std_km_h.mean() < 4
    assert error_at_b(result) < 4 < 10 < error_at_b(mt.estimate(ROAD, WITHOUT_B, method=method))


def test_valid_readings_are_untouched_and_holes_are_filled_without_a_history():
    holed = TODAY.drop([11, 12, 40]).copy()
    holed.loc[60, "speed_km_h"] = 400
    table = mt.estimate(ROAD, holed).filled()
    assert table[["time_s", "sensor"]].values.tolist() == TODAY[["time_s", "sensor"]].values.tolist()
    assert np.flatnonzero(table.filled).tolist() == [11, 12, 40, 60]
    assert table[QUANTITIES].notna().all(axis=None) and table.speed_std_km_h.notna().equals(table.filled)
    pd.testing.assert_frame_equal(table[~table.filled][QUANTITIES[1:]], TODAY[~table.filled][QUANTITIES[1:]])


def test_imputed_values_are_not_drawn_to_the_profile():
    """Today has a queue at noon, which no earlier day had."""
    today = day(4, (10, 14)).query("sensor != 'b'").copy()
    during = today.time_s.between(4 * 86_400 + 11.5 * 3600, 4 * 86_400 + 12.5 * 3600)
    today.loc[during, "speed_km_h"] /= 6
    imputed = mt.estimate(ROAD, today, history=HISTORY).filled().query("sensor == 'b'")
    queued = imputed.time_s.isin(today.time_s[during])
    assert imputed.speed_km_h[queued].max() < 25
    assert imputed.speed_std_km_h[queued].min() > imputed.speed_std_km_h[~queued].median()


def test_a_calibrated_road_keeps_the_days_for_estimate_and_stream(tmp_path):
    calibration = mt.calibrate(ROAD, HISTORY)
    path = tmp_path / "road.toml"
    calibration.save(path)
    assert any("With the days before the last" in note for note in calibration.notes)
    stored = mt.estimate(path, WITHOUT_B)
    given = mt.estimate(calibration.road.changed(earlier_days=None), WITHOUT_B, history=HISTORY)
    pd.testing.assert_frame_equal(stored.filled(), given.filled())
    halves = WITHOUT_B[:60], WITHOUT_B[60:]
    live = pd.concat(
        [rows for half in halves for rows in mt.stream(path, [half], checkpoint=tmp_path / "state")]
    )
    assert live.speed_km_h.to_numpy() == pytest.approx(stored.speed_km_h.ravel(), abs=1e-6)


def test_the_commands_take_several_files_that_each_start_at_zero(cli, tmp_path):
    mt.write_road(mt.read_road(ROAD), tmp_path / "road.toml", defaults=False)
    for number, table in enumerate([day(0), day(1), day(2), day(3), WITHOUT_B]):
        table.assign(time_s=table.time_s - 86_400 * number).to_csv(tmp_path / f"{number}.csv", index=False)
    flags = [word for number in range(4) for word in ("--history", tmp_path / f"{number}.csv")]
    status, _, notes = cli(
        "estimate", tmp_path / "road.toml", tmp_path / "4.csv", *flags, "--filled", tmp_path / "out.csv"
    )
    imputed = pd.read_csv(tmp_path / "out.csv").query("filled")
    assert status == 0 and "5 detectors from 4 days" in notes and "taken for other days" in notes
    assert np.abs(imputed.speed_km_h.to_numpy() - AT_B.speed_km_h).mean() < 2


def test_a_history_that_holds_today_does_not_give_the_answers_away():
    odd = TODAY.assign(speed_km_h=TODAY.speed_km_h.where(TODAY.sensor != "b", TODAY.speed_km_h - 15))
    separate = mt.estimate(ROAD, WITHOUT_B, history=HISTORY)
    overlapping = mt.estimate(ROAD, WITHOUT_B, history=pd.concat([HISTORY, odd]))
    assert any("overlaps" in note for note in overlapping.notes)
    assert overlapping.filled().speed_km_h.to_numpy() == pytest.approx(separate.filled().speed_km_h, abs=1)


def test_a_history_of_other_detectors_is_reported_and_changes_nothing():
    other = HISTORY.assign(sensor="x" + HISTORY.sensor, position_m=HISTORY.position_m + 100)
    result = mt.estimate(ROAD, WITHOUT_B, history=other)
    assert any("shares no detector" in note for note in result.notes)
    assert np.array_equal(result.speed_km_h, mt.estimate(ROAD, WITHOUT_B).speed_km_h)


def test_a_moved_and_a_recalibrated_detector_are_noticed():
    today = day(4, (10, 18))
    assert not any(
        "Unlike" in note or "Moved" in note for note in mt.estimate(ROAD, today, history=HISTORY).notes
    )
    today.loc[today.sensor == "c", "speed_km_h"] *= 1.1
    today.loc[today.sensor == "e", "position_m"] = 3400
    notes = "\n".join(mt.estimate(ROAD, today, history=HISTORY).notes)
    assert "fill in others: c (since" in notes and notes.count("(since") == 1 and "learned anew: e." in notes


def test_weekends_have_their_own_profile_on_a_wall_clock_through_summer_time():
    days = pd.concat([day(number, rush=float(number % 7 < 5)) for number in range(14)])
    stamps = pd.Timestamp("2024-03-11") + pd.to_timedelta(days.time_s, unit="s")  # a Monday
    earlier = select_earlier_days([mt.read_readings(days.drop(columns="time_s").assign(time=stamps), ROAD)])
    clock = pd.Timestamp("2024-03-30", tz="Europe/Berlin")  # the Saturday before clocks go forward
    profiles = HistoricalProfiles(earlier, clock)
    saturday, monday = profiles.at(3600 * np.array([8.0, 48 + 8 - 1]))[:, 0, 1]
    assert saturday > 100 and monday < 67


def test_months_are_cut_to_days_that_show_a_detector_long_dead():
    days = pd.concat([day(number).query("sensor != 'b' or @number < 3") for number in range(40)])
    earlier = select_earlier_days([mt.read_readings(days, ROAD)])
    assert len(earlier.days) == 21 and max(earlier.days) >= 38
    assert np.isfinite(earlier.values()[:, :, 1, 1]).sum() > 2 * 96


@settings(max_examples=15)
@given(arrays(float, (2, 4, 1, 3), elements=st.floats(0, 9000) | st.just(np.nan)))
def test_stored_days_come_back_to_within_their_rounding(values):
    keys = {
        "day_start_s": 0,
        "dated": False,
        "days": [0, 1],
        "sensors": ["a"],
        "links": ["main"],
        "positions_m": [0],
    }
    stored = EarlierDays.of(values, interval_s=21_600, **keys)
    assert stored.values() == pytest.approx(values, abs=0.004 * max(stored.largest), nan_ok=True)
    with pytest.raises(mt.InputError, match="damaged"):
        mt.read_road({**ROAD, "earlier_days": {**stored.model_dump(), "packed": stored.packed[:-9]}})


def steady(day, hour, n):
    return 90 + 4 * n, 3600


@pytest.mark.parametrize("periods_s", [(60, 300), (300, 60)])
def test_a_detector_that_changes_its_period_counts_each_vehicle_once(periods_s):
    halves = [made_up.readings(steady, [(h, h + 1)], every_s=s) for h, s in enumerate(periods_s)]
    others = made_up.readings(steady, [(0, 2)], every_s=60).query("sensor != 'S2'")
    own = pd.concat(halves).query("sensor == 'S2' and not (1200 < time_s <= 1800 or 4800 < time_s <= 5400)")
    filled = mt.estimate(made_up.road(), pd.concat([own, others])).filled().query("sensor == 'S2'")
    assert (filled.time_s - filled.interval_s).tolist() == [0, *filled.time_s[:-1]]
    assert (filled.time_s.max(), filled.interval_s[filled.filled].sum()) == (7200, 1200)


@pytest.mark.parametrize("moved_s", [86_400, 2 * 86_400 + 1800])
def test_a_station_that_shifts_a_few_metres_stays_one(moved_s):
    table = made_up.readings(steady, [(0, 6), (24, 30), (48, 49)])
    table.loc[(table.sensor == "S2") & (table.time_s > moved_s), "position_m"] += 10
    is_today = table.time_s > 2 * 86_400
    filled = mt.estimate(made_up.road(), table[is_today], history=table[~is_today]).filled()
    assert (len(filled), filled.filled.sum()) == (is_today.sum(), 0)


def test_short_intervals_add_up_to_those_of_today():
    def alternating(day, hour, n):
        return ((50, 3000), (100, 1000), (100, 1000), (100, 1000))[int(hour * 60) % 4]

    fine, today = (
        mt.read_readings(made_up.readings(alternating, [span], every_s=s, noise=0), made_up.road())
        for span, s in (((4, 8), 60), ((29, 29.1), 120))
    )
    profiles = HistoricalProfiles(at_interval_of(select_earlier_days([fine]), today), today.clock)
    _, slots = profiles.day_and_slot(np.unique(today.time_s)[:2])
    harmonic_km_h = 4000 / (3000 / 50 + 1000 / 100)
    expected = [[35, harmonic_km_h, 2000], [10, 100, 1000]]
    assert profiles.values[0, slots, 0] == pytest.approx(np.array(expected), rel=0.02)


def test_a_finer_history_fills_in_a_detector_and_a_coarser_one_is_named():
    fine = made_up.readings(steady, [(0, 4)], every_s=60)
    today = made_up.readings(steady, [(25, 26)], every_s=120).query("sensor != 'S2'")
    filled = mt.estimate(made_up.road(), today, history=fine).filled().query("sensor == 'S2'")
    assert (len(filled), filled.speed_km_h.median()) == (30, pytest.approx(98, abs=1))
    notes = mt.estimate(made_up.road(), fine, history=today, method="interpolate").notes
    assert any("of 2 min do not add up to these of 1 min" in note for note in notes)


def test_earlier_days_of_a_ramp_that_was_renamed_are_set_aside():
    ramp = {"name": "exit", "kind": "off", "position_m": 2400}
    main = made_up.readings(steady, made_up.on_days(range(3), 6, 8)).assign(link="main")
    counter = main.query("sensor == 'S0'").assign(sensor="R", link="exit", position_m=100, flow_veh_h=300)
    road = mt.calibrate(made_up.road(ramp=[ramp]), pd.concat([main, counter])).road
    renamed = road.changed(ramps=[{**ramp, "name": "exit 12"}])
    result = mt.estimate(renamed, made_up.readings(steady, made_up.on_days([3], 6, 7)))
    assert set(result.filled().link) == {"main"}
    assert any("no ramp exit" in note for note in result.notes)
