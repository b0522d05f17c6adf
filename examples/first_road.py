"""Simulates a rush hour, estimates it from five detectors, and draws it."""

from pathlib import Path

import mhe_traffic as mt

road = Path(__file__).parent.parent / "models" / "lane-drop.toml"
rush_hour = mt.simulate(road, detector_spacing_m=1250)
result = mt.estimate(road, rush_hour.readings)
print(result.to_frame().head())
result.plot("first_road.png")
