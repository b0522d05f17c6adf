import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.report.performance_profile import time_ratios
from mhe_traffic.testing.solvers import least_squares_problem
from mhe_traffic.workflows.replay import replay
from tests.plug_ins import register


class Vandal:
    name = "vandal"

    def solve(self, problem, start=None):
        print("chatter")
        problem.q[:] = 0
        raise ZeroDivisionError


@pytest.fixture
def windows(tmp_path):
    """A folder of three, and their optimal objectives."""
    folder = tmp_path / "windows"
    objectives = []
    folder.mkdir()
    for seed in range(3):
        problem, answer = least_squares_problem(seed)
        mt.save_window(folder / f"{seed}.npz", problem, answer)
        objectives.append(problem.objective(answer))
    return folder, objectives


@pytest.mark.parametrize("mode", ["--warm", "--cold"])
def test_broken_plug_ins_stop_no_other(mode, windows, cli, tmp_path, monkeypatch):
    register("absent", "no_such_module:Solver", tmp_path, monkeypatch)
    register("vandal", f"{__name__}:Vandal", tmp_path, monkeypatch)
    solvers = [f"--solver={name}" for name in ("absent", "vandal", "banded", "osqp")]
    status, out, notes = cli("solve", windows[0], *solvers, mode, "--json")
    lines = pd.DataFrame(json.loads(out, parse_constant=pytest.fail))
    assert status == 1
    assert list(lines["status"]) == ["failed", "failed", "solved", "solved"] * 3
    assert list(lines["window"][::4]) == ["0.npz", "1.npz", "2.npz"]
    assert_allclose(lines["objective"].dropna(), np.repeat(windows[1], 2))
    assert "cannot be loaded" in notes
    assert "crashed: ZeroDivisionError" in notes


def test_the_table_and_the_picture(windows, cli, tmp_path):
    status, out, _ = cli("solve", windows[0], "--plot", tmp_path / "profile.png")
    assert status == 0
    assert [line.split()[:2] for line in out.splitlines()[1:]] == [["banded", "3/3"], ["osqp", "3/3"]]
    assert (tmp_path / "profile.png").read_bytes().startswith(b"\x89PNG")


def test_only_a_warm_solver_gets_a_start(windows):
    class IncidentDetector:
        name = "watcher"
        starts = ()

        def solve(self, problem, start=None):
            self.starts += (start is not None,)
            return mt.Solution(np.zeros(len(problem)))

    incident_detector = IncidentDetector()
    assert set(replay(windows[0], [incident_detector])["status"]) == {"inaccurate"}
    replay(windows[0], [incident_detector], warm=False)
    assert incident_detector.starts == (False, True, True, False, False, False)


def test_a_quick_failure_does_not_win_the_profile():
    lines = [
        ("1", "a", "solved", 2.0),
        ("1", "b", "solved", 6.0),
        ("2", "a", "failed", 0.1),
        ("2", "b", "solved", 1.0),
    ]
    ratios = time_ratios(pd.DataFrame(lines, columns=["window", "solver", "status", "seconds"]))
    assert_allclose(ratios, [[1, 3], [np.inf, 1]])


def test_bad_input_is_named(windows, cli, tmp_path):
    assert "no solver 'bandit'" in cli("solve", windows[0], "--solver", "bandit")[2]
    assert "no .npz files" in cli("solve", tmp_path)[2]
    (windows[0] / "1.npz").write_text("hello")
    status, out, notes = cli("solve", windows[0])
    assert (status, out) == (2, "")
    assert "1.npz: damaged" in notes
