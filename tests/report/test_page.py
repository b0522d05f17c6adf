import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mhe_traffic as mt
from mhe_traffic.report.page import write_report
from mhe_traffic.report.space_time import plot_result
from tests.report.browser import needs_browser, opened
from tests.roads import plain_road

MARKUP = "</script><img src=x onerror=alert(1)>{{7*7}}$x^$"
ROAD = plain_road(name=MARKUP)
READINGS = mt.simulate(ROAD, duration_s=1200).readings.replace({"sensor": {"detector-1": MARKUP}})


@pytest.fixture(scope="module")
def result():
    result = mt.estimate(ROAD, READINGS)
    clock = pd.Timestamp("2025-11-02 01:50", tz="-05:00").tz_convert("America/Chicago")
    result = replace(result, readings=replace(result.readings, clock=clock), notes=(MARKUP,))
    incident = {"start_s": 300, "end_s": 600, "position_m": 1609.344, "lanes_blocked": 1, "detected_s": 360}
    vars(result)["incidents"] = pd.DataFrame([incident])
    result.health.loc[0, "fault"] = "stuck"
    return result


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(result, path, units="us")
    return path


def ticks(axis):
    return {
        label.get_text(): place
        for label, place in zip(axis.get_ticklabels(), axis.get_ticklocs(), strict=True)
    }


@needs_browser
def test_in_a_browser_it_is_quiet_and_shows_values_under_the_pointer(result, page):
    with opened(page) as tab:
        tab.point_at(".plot", across=19.5 / 40, up=8.5 / 10)
        time, place, *values = tab.value("document.getElementById('tip').textContent").split("\n")
        assert (time, place) == ("01:00:00", "1.06 mi")  # summer time has just ended
        expected = [result.speed_km_h[19, 8] / 1.609344, result.density_veh_km[19, 8] * 1.609344]
        assert [float(text.split()[1]) for text in values[:2]] == pytest.approx(expected, abs=0.06)

        tab.value("document.querySelectorAll('#detectors button')[2].click()")
        tab.point_at("[data-kind=detector]", across=19.5 / 40, up=0.5)
        read = READINGS.query("time_s == 600").speed_km_h.iloc[2] / 1.609344
        shown = tab.value("document.getElementById('tip').textContent").split()
        assert float(shown[2]) == pytest.approx(read, abs=0.06)

        assert tab.value("[document.title, document.querySelector('button').textContent]") == [MARKUP] * 2
        assert tab.value("[...document.images].every((image) => image.naturalWidth > 0)")
        assert tab.complaints() == []
        assert tab.requests() == [page.as_uri()]


def test_it_names_faults_and_incidents_and_keeps_names_as_text(page):
    text = page.read_text(encoding="utf-8")
    assert "Faults were found in 1 of 3 detectors: &lt;/script&gt;" in text
    assert "<td>1.00 mi</td>" in text
    assert "<img src=x" not in text
    assert not re.search("https?:", text)


def test_a_long_record_of_probes_gives_a_small_page(tmp_path):
    probes = pd.DataFrame({"time_s": [30, 60], "position_m": [100, 700], "speed_km_h": 80})
    short = mt.estimate(plain_road(700, 100), probes, method="interpolate", every_s=30)
    noise = np.random.default_rng(0).uniform(0, 100, (3000, 700))
    long = replace(short, time_s=30.0 * np.arange(1, 3001), speed_km_h=noise, density_veh_km=noise)
    write_report(long, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    data = json.loads(re.search('application/json">(.*?)</script>', text)[1])
    assert len(text) < 6e6
    assert data["rowEnds"][1] == "3 min"
    assert "no fixed detector" in text


def test_ticks_show_clock_times_and_miles(result):
    axes = plot_result(result, units="us").axes[1]
    assert ticks(axes.xaxis)["01:00"] == pytest.approx(10)
    assert ticks(axes.yaxis)["1"] == pytest.approx(1.609344)


def test_ticks_show_postmiles_that_fall_along_the_road(result):
    road = result.road.changed(postmiles={"start": 70.2, "unit": "mi", "rising": False})
    assert ticks(plot_result(replace(result, road=road)).axes[0].yaxis)["69.2"] == pytest.approx(1.609344)


def test_unknown_units_are_refused(result, tmp_path):
    with pytest.raises(mt.InputError, match="metric, us"):
        write_report(result, tmp_path / "report.html", units="furlongs")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [{"speed_km_h": 50.0}, {"flow_veh_h": 0.0}, {"density_veh_km": 250.0}])
@pytest.mark.parametrize("times_s", [[30], [30, 60]])
def test_a_record_too_short_for_a_whole_trip_still_gives_a_page(values, times_s, tmp_path):
    readings = pd.DataFrame({"time_s": times_s, "position_m": 100, "interval_s": 30, **values})
    write_report(mt.estimate(plain_road(), readings, method="interpolate"), tmp_path / "page.html")
    assert "travel time" in (tmp_path / "page.html").read_text()
