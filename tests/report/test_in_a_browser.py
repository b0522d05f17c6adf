"""Drives the page in headless Chromium, which opens a local file and reaches no network."""

import io
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from tests.results.known import DAY, HOUR, MONDAY, known
from tests.roads import plain_road

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(not BROWSER, reason="there is no Chromium")
MARKUP = "</script><img src=x onerror=alert(1)>{{7*7}}$x^$"
# Around the plotting area, on a wide screen.
LEFT_PX = 48
RIGHT_PX = 104
TOP_PX = 8
BOTTOM_PX = 38


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Two days. Each morning a queue stands from 0.4 to 1.2 km, and nothing is read on the second evening."""

    def speed(t, x):
        return np.where((7 * HOUR < t % DAY < 9 * HOUR) & (x > 400) & (x < 1200), 16.09, 96.56)

    road = plain_road(name=MARKUP)
    evening = lambda t, x: 42 * HOUR < t < 46 * HOUR  # noqa: E731
    result = known(road, speed, rows=192, every_s=900, clock=MONDAY, silent=evening)
    sensors = np.where(result.readings.sensor == "S1", MARKUP, result.readings.sensor)
    path = tmp_path_factory.mktemp("report") / "report.html"
    replace(result, readings=replace(result.readings, sensor=sensors), notes=(MARKUP,)).report(path, "us")
    return path


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-gpu", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=BROWSER, args=offline)


@pytest.fixture
def page(browser, report):
    page = browser.new_page(viewport={"width": 1200, "height": 900}, has_touch=True)
    complaints = []
    requests = []
    for event in ("pageerror", "console", "dialog"):
        page.on(event, lambda what: complaints.append(str(what)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    page.wait_for_selector("body[data-ready]")
    yield page
    page.close()
    assert complaints == []
    assert requests == [report.as_uri()]


def point_at(page, chart, across, up):
    """Move to these shares of the plotting area, and return the lines of the tip."""
    canvas = page.locator(f"[data-chart={chart}] canvas")
    canvas.scroll_into_view_if_needed()
    page.evaluate("new Promise(requestAnimationFrame)")  # scrolling hides the tip
    box = canvas.bounding_box()
    x = box["x"] + LEFT_PX + across * (box["width"] - LEFT_PX - RIGHT_PX)
    page.mouse.move(x, box["y"] + TOP_PX + (1 - up) * (box["height"] - TOP_PX - BOTTOM_PX))
    return page.text_content("#tip").split("\n")


def test_the_pointer_shows_values_and_guesses(page):
    assert point_at(page, "speed", 8.1 / 48, 0.35) == [
        "Mon 3 Jun 08:00 to 08:15",
        "0.43 mi, near S0",
        "speed: 10 mph",
    ]
    assert point_at(page, "speed", 8.1 / 48, 0.95)[1:] == [f"1.18 mi, near {MARKUP}", "speed: 60 mph"]
    assert point_at(page, "trip", 44 / 48, 0.5)[-1] == "no readings: a guess"
    assert point_at(page, "typical_weekday_trips", 8.1 / 24, 0.5)[1] == "median: 3.7 min"
    page.click("#detectors tbody tr:nth-child(2)")
    assert page.text_content("#chosen") == f"{MARKUP}, at 0.93 mi"
    assert point_at(page, "detector_speed", 8.1 / 48, 0.5)[1:] == ["estimated: 60 mph", "measured: 50 mph"]
    assert page.title() == page.text_content(".notes li") == MARKUP


def test_the_queue_is_drawn_dark_and_the_outage_grey(page):
    picture = Image.open(io.BytesIO(page.locator("[data-chart=speed] canvas").screenshot())).convert("RGB")
    width = picture.width - LEFT_PX - RIGHT_PX
    queue, free, outage = (picture.getpixel((LEFT_PX + width * hour // 48, 200)) for hour in (8, 12, 44))
    assert sum(queue) < 300 < 450 < sum(free)
    assert np.ptp(outage) < 20


def test_dragging_buttons_and_tables_zoom_all_charts_together(page):
    point_at(page, "speed", 6 / 48, 0.5)
    page.mouse.down()
    point_at(page, "speed", 10 / 48, 0.5)
    page.mouse.up()
    assert point_at(page, "delay", 0.28, 0.5)[0] == "Mon 3 Jun 07:00 to 07:15"
    page.click("[data-chart=speed] [aria-label=Later]")
    assert point_at(page, "speed", 0.28, 0.5)[0] == "Mon 3 Jun 09:00 to 09:15"
    page.click("[data-chart=speed] button:text('All')")
    assert point_at(page, "speed", 47.9 / 48, 0.5)[0] == "Tue 4 Jun 23:45 to 00:00"
    page.click("#bottlenecks tbody tr")
    assert point_at(page, "speed", 0.02, 0.5)[0] == "Mon 3 Jun 06:00 to 06:15"


def test_it_fits_a_phone_and_answers_a_tap(page):
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    canvas = page.locator("[data-chart=speed] canvas")
    canvas.scroll_into_view_if_needed()
    canvas.tap(position={"x": 200, "y": 200})
    assert "speed: 60 mph" in page.locator("#tip:visible").text_content()
