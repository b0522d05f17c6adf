import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from tests.results.known import DAY, HOUR, MONDAY, known
from tests.roads import plain_road


def text_of(result, tmp_path, *arguments, **keywords):
    result.report(tmp_path / "report.html", *arguments, **keywords)
    body = (
        (tmp_path / "report.html").read_text(encoding="utf-8").partition("<body>")[2].partition("<script")[0]
    )
    return " ".join(re.sub("<[^>]*>", " ", body).split())


def ticks(axis):
    return dict(zip([label.get_text() for label in axis.get_ticklabels()], axis.get_ticklocs(), strict=True))


def test_headlines_count_only_what_was_observed_and_say_so(tmp_path):
    """An hour of 2000 veh/h over 2 km at 25 km/h costs 120 veh·h."""
    outage = lambda t, x: 0.5 * HOUR < t < 2.5 * HOUR  # noqa: E731
    result = known(plain_road(), lambda t, x: 25.0, 36, 300, flow=2000.0, clock=MONDAY, silent=outage)
    text = text_of(result, tmp_path, "us")
    assert text.index("No readings from 00:30 to 02:30, 120 of 180 minutes") < text.index(
        "Time observed 33 %"
    )
    assert text.index("No readings from") < text.index("Drivers lost at least 120 vehicle-hours.")
    assert "Delay ≥ 120 veh·h below the free-flow speed; of 160 veh·h spent driving 2,485 veh·mi" in text
    assert "119 veh·h below 60 mph; 89.0 veh·h below 35 mph" in text  # 4000 (1/25 − 1/96.56), and 1/56.33
    assert not re.search(r"\bkm\b", text)


def test_a_road_that_is_mostly_unobserved_is_not_called_free_of_queues(tmp_path):
    result = known(plain_road(50, 200), lambda t, x: 90.0, silent=lambda t, x: 1000 < x < 9000)
    text = text_of(result, tmp_path)
    assert text.index("Only 32 % of the road was observed") < text.index("no queue was seen")


def test_it_reports_how_the_estimate_did_at_detectors_left_out(tmp_path):
    check = {
        "quantity": "speed_km_h",
        "readings": 9,
        "miss_at_given": 1,
        "miss_left_out": 8.05,
        "line_left_out": 16.1,
    }
    result = replace(known(plain_road(), lambda t, x: 90.0), self_check=pd.DataFrame([check]))
    assert "5.0 mph while speeds vary most; linear interpolation: 10.0 mph" in text_of(result, tmp_path, "us")


def test_one_range_of_days_stands_beside_another(tmp_path):
    result = known(
        plain_road(), lambda t, x: 50.0 if t < 2 * DAY else 100.0, 96, HOUR, flow=1000.0, clock=MONDAY
    )
    text = text_of(result, tmp_path, before=("2024-06-03", "2024-06-04"), after=("2024-06-05", "2024-06-06"))
    assert "Before: Mon 3 Jun 2024 to Tue 4 Jun 2024." in text
    assert "weekday, delay 480 veh·h 0.0 veh·h −480 veh·h" in text
    assert "weekdays, 06:00 to 09:00, before 2.4 min 2.4 min 2.00 2.00 0 %" in text


def test_a_month_of_noisy_five_minute_rows_is_a_few_megabytes(tmp_path):
    short = known(plain_road(100, 200), lambda t, x: 90.0, rows=2, every_s=300, clock=MONDAY)
    noise = np.random.default_rng(0).normal(80, 10, (4, 31 * 288, 100))
    fields = dict(
        zip(["speed_km_h", "density_veh_km", "speed_std_km_h", "density_std_veh_km"], noise, strict=True)
    )
    readings = replace(
        short.readings,
        interval_s=short.readings.interval_s + 31 * DAY,
        time_s=short.readings.time_s + 31 * DAY,
    )
    month = replace(
        short, time_s=300.0 * np.arange(1, 31 * 288 + 1), readings=readings, flow_veh_h=noise[0], **fields
    )
    assert "Typical weekend" in text_of(month, tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 6e6


def test_ticks_show_clock_times_and_postmiles_that_fall():
    road = plain_road().changed(postmiles={"start": 70.2, "unit": "mi", "rising": False})
    clock = pd.Timestamp("2025-11-02 01:50", tz="-05:00").tz_convert("America/Chicago")
    axes = known(road, lambda t, x: 90.0, clock=clock).plot().axes[1]
    assert ticks(axes.xaxis)["01:00"] == pytest.approx(10)  # summer time has just ended
    assert ticks(axes.yaxis)["69.2"] == pytest.approx(1.609344)


def test_a_weeks_ticks_are_dates():
    axes = known(plain_road(), lambda t, x: 90.0, 7 * 24, HOUR, clock=MONDAY).plot(units="us").axes[1]
    assert ticks(axes.xaxis)["Wed 5 Jun"] == 2 * DAY / 60
    assert ticks(axes.yaxis)["1"] == pytest.approx(1.609344)


def test_unknown_units_are_refused(tmp_path):
    with pytest.raises(mt.InputError, match="metric, us"):
        known(plain_road(), lambda t, x: 90.0).report(tmp_path / "report.html", units="furlongs")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "columns",
    [
        {"time_s": [30], "flow_veh_h": 0.0},
        {"time_s": [30, 60], "density_veh_km": 250.0},
        {"time_s": [30, 60], "speed_km_h": 50.0, "sensor": "bus", "position_m": [100, 700], "interval_s": 0},
    ],
)
def test_the_smallest_records_still_give_a_page(columns, tmp_path):
    readings = pd.DataFrame({"position_m": 100, "interval_s": 30, **columns})
    assert "travel time" in text_of(mt.estimate(plain_road(), readings, method="interpolate"), tmp_path)


@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_any_part_of_any_traffic_gives_a_page_whose_figures_add_up(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    every_s = rng.choice([7, 300, 3600, 20_000])
    blocks = rng.uniform(0, 120, (10, 5))
    result = known(
        plain_road(20, 250),
        lambda t, x: blocks[int(t / every_s / 4), x.astype(int) // 1000],
        every_s=every_s,
        clock=MONDAY if seed % 2 else None,
        silent=lambda t, x: blocks[int(t / every_s / 4), 0] > 80 and t > every_s,
    )
    start_s = rng.uniform(0, 0.7) * result.time_s[-1]
    from_m = rng.uniform(0, 4000)
    part = result.within(
        start_s * (start_s < result.readings.time_s[-1]), None, from_m, from_m + rng.uniform(1, 1000)
    )
    delay_veh_h = part.delay().query("observed").delay_veh_h.sum()
    assert part.days().delay_veh_h.sum() == pytest.approx(delay_veh_h)
    assert part.bottlenecks().delay_veh_h.sum() <= delay_veh_h + 1e-9
    assert not re.search(r"\b(nan|inf|None)\b", text_of(part, tmp_path_factory.mktemp("page")))
