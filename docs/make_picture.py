"""Writes `report.png`, the top of a report on the demo's simulated road. It needs Chromium."""

import shutil
import tempfile
from pathlib import Path

import pandas as pd
from playwright.sync_api import sync_playwright

import mhe_traffic as mt

DEMO_DATA = Path(mt.__file__).with_name("demo_data")

road = mt.read_road(DEMO_DATA / "road.toml").changed(data={"time_zero": "2025-06-03T06:30"})
readings = pd.read_csv(DEMO_DATA / "detectors.csv").query(
    "not 4500 < time_s <= 5100"
)  # an outage, to show one
with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
    mt.estimate(road, readings, smooth=True).report(Path(folder, "report.html"))
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 1100, "height": 1600})
    page.goto(Path(folder, "report.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    table = page.locator("#bottlenecks").bounding_box()
    top = {"x": 0, "y": 0, "width": 1100, "height": table["y"] + table["height"] + 8}
    page.screenshot(path=Path(__file__).with_name("report.png"), clip=top)
