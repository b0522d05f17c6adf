"""Runs the studies on a few seconds of traffic."""

import runpy
from importlib import import_module

import pytest

from tests.roads import ROOT

STUDIES = sorted(
    path.stem for path in (ROOT / "examples").glob("vishnoi_*.py") if path.stem != "vishnoi_setup"
)


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(import_module("vishnoi_setup"), "STEPS", {"free": 6, "jam": 3})
    return runpy.run_module


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_prints_a_table(study, name, capsys):
    study(name)
    assert len(capsys.readouterr().out.splitlines()) > 3


def test_in_free_traffic_the_last_cell_and_each_off_ramp_need_a_sensor(study):
    lines = study("vishnoi_observability")["lines"]
    assert [line["cells without effect"] for line in lines.values()] == [[9], [10], [12], [], [], []]
    assert lines["those and the on-ramp"]["rank of 24"] == 24
