import pandas as pd
import pytest

import mhe_traffic as mt
from mhe_traffic.io.output import write_table
from tests.roads import plain_road

TRUE = {"kind": "triangular", "free_speed_km_h": 92, "capacity_veh_h": 2300, "jam_density_veh_km": 112}
ROAD = """
diagram.kind = "triangular"
noise.source_share = 0.01
section = [{length_m = 2400, lanes = 2, cells = 6}]
"""


def test_calibrate_recovers_the_diagram_and_writes_a_complete_road(cli, tmp_path):
    road = tmp_path / "road.toml"
    data = tmp_path / "data.csv"
    out = tmp_path / "full.toml"
    plot = tmp_path / "fit.png"
    road.write_text(ROAD)
    rush_hour = mt.simulate(plain_road(24, 100, diagram=TRUE), duration_s=1500, detector_spacing_m=600)
    write_table(rush_hour.readings, data)
    status, _, notes = cli("calibrate", road, data, "--out", out, "--plot", plot)
    calibrated = mt.read_road(out)
    assert status == 0
    assert "hidden readings" in notes
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert calibrated.noise.source_share == 0.01
    assert calibrated.diagram.figures() == pytest.approx(plain_road(diagram=TRUE).diagram.figures(), rel=0.1)
    whole = mt.estimate(out, rush_hour.readings.query("time_s <= 900"))
    cut = mt.estimate(out, rush_hour.readings.query("time_s <= 600"))
    assert not any("Fitted" in note for note in whole.notes)
    pd.testing.assert_frame_equal(cut.to_frame(), whole.to_frame().query("time_s <= 600"), check_exact=True)


def test_a_few_readings_get_the_quick_fit():
    readings = mt.simulate(plain_road(), duration_s=60, detector_spacing_m=2000).readings
    calibration = mt.calibrate({"section": [{"length_m": 2000, "lanes": 2}]}, readings)
    assert "too few readings" in calibration.notes[-1]
    assert calibration.road.diagram.free_speed_km_h == 110
