import pandas as pd
import pytest

from tests.io import fixtures as f


def test_readings_in_place_of_a_road_lead_to_draft(cli):
    status, _, error = cli("estimate", "my data.csv")
    assert (status, "draft 'my data.csv' --out road.toml" in error) == (2, True)


def test_the_version_is_shown(cli):
    assert cli("--version")[1].startswith("mhe-traffic ")


@pytest.mark.parametrize(
    ("every", "times_s"), [("60", {60}), ("1min", {60}), ("0.5 Min", {30, 60}), ("1 moon", None)]
)
def test_a_length_of_time_may_have_a_unit(cli, tmp_path, every, times_s):
    road, data, out = (tmp_path / name for name in ("road.toml", "data.csv", "out.csv"))
    road.write_text("[[section]]\nlength_m = 2000\nlanes = 2\n")
    data.write_text(f.TIDY)
    status = cli("estimate", road, data, "--method", "interpolate", "--every", every, "--out", out)[0]
    assert set(pd.read_csv(out).time_s) == times_s if times_s else status == 2
