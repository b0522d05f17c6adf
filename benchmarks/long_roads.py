"""The paper's road, laid end to end as often as needed, and simulated readings of it."""

import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

import mhe_traffic as mt

PAPER_ROAD = Path(__file__).parent.parent / "models" / "three-ramps.toml"
PAPER_CELLS, PAPER_LENGTH_M = 9, 900
# The published method reads at every step. The default method is given what detectors usually send.
READING_INTERVALS_S = {"mhe-classic": 1.0, "mhe": 30.0}


def long_road(cells: int, method: str) -> dict[str, Any]:
    """A road of `cells` main-line cells, a multiple of nine, with three ramps to every nine."""
    road, copies = tomllib.loads(PAPER_ROAD.read_text()), cells // PAPER_CELLS
    road["section"] *= copies
    road["ramp"] = [
        {**ramp, "name": f"{ramp['name']}-{copy}", "position_m": ramp["position_m"] + copy * PAPER_LENGTH_M}
        for copy in range(copies)
        for ramp in road["ramp"]
    ]
    if method == "mhe":
        del road["time_step_s"]
    return road


def readings_of(road: dict[str, Any], method: str, reports: int) -> pd.DataFrame:
    """From detectors 300 m apart, while a jam backs up into the road."""
    every_s = READING_INTERVALS_S[method]
    return mt.simulate(road, duration_s=reports * every_s, every_s=every_s, detector_spacing_m=300).readings
