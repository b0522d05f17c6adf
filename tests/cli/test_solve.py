import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.report.solver_plot import time_ratios
from mhe_traffic.testing.solvers import least_squares_problem
from tests.plug_ins import register
from tests.roads import ROOT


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
    class Watcher:
        name = "watcher"
        starts = ()

        def solve(self, problem, start=None):
            self.starts += (start is not None,)
            return mt.Solution(np.zeros(len(problem)))

    watcher = Watcher()
    assert set(mt.replay(windows[0], [watcher]).trials["status"]) == {"inaccurate"}
    mt.replay(windows[0], [watcher], warm=False)
    assert watcher.starts == (False, True, True, False, False, False)


def test_only_a_warm_solver_gets_the_saved_multipliers():
    given = []

    class Watcher:
        name, takes_constraints = "watcher", True

        def solve(self, problem, start=None):
            given.append(problem.dual_start is not None)
            return mt.Solution(None)

    for warm in True, False:
        mt.replay(ROOT / "tests" / "stored" / "window-1-with-starts.npz", Watcher, warm=warm)
    assert given == [True, False]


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


MINE = """
import mhe_traffic as mt
from neighbour import OFFSET

class Mine:
    name = "mine"

    def __init__(self, tolerance=0.0, sign=1):
        self.shift = sign * tolerance + OFFSET

    def solve(self, problem, start=None):
        return mt.Solution(mt.solve(problem) + self.shift, iterations=5, solve_seconds=1e-6)

if __name__ == "__main__":
    raise SystemExit
"""


def test_a_class_from_a_file_is_swept_beside_a_solver_without_that_option(cli, tmp_path):
    mt.save_window(tmp_path / "w.npz", mt.Problem([[4.0]], [-8], constant=5))
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "neighbour.py").write_text("OFFSET = 0")
    mine = f"{tmp_path / 'mine.py'}:Mine,sign=-1"
    arguments = "solve", tmp_path, "--solver", mine, "--solver", "banded", "--sweep", "tolerance=0,.25"
    status, out, notes = cli(*arguments, "--json", "--plot", tmp_path / "sweep.png")
    lines = pd.DataFrame(json.loads(out))
    assert (status, "unsolved" in notes) == (0, False)
    assert list(lines["solver"]) == [f"{mine},tolerance=0", f"{mine},tolerance=0.25", "banded"]
    assert list(lines["status"]) == ["solved", "inaccurate", "solved"]
    assert_allclose(
        lines[["error_std", "objective", "cost"]], [[0, -4, 1], [0.5, -3.75, 1.25], [0, -4, 1]], atol=1e-9
    )
    assert_allclose(lines["setup_seconds"] + lines["solve_seconds"], lines["seconds"])
    assert lines["solve_seconds"][0] == 1e-6
    for wrong, message in [
        (f"--solver={tmp_path / 'mine.py'}:Yours", "has no class Yours"),
        (f"--solver={tmp_path / 'mine.py'}", "with its class"),
        ("--solver=absent.py:Mine", "no Python file absent.py"),
        ("--sweep=tolerence=1", "tolerence"),
        ("--sweep=tolerance", "an option and its values"),
        ("--first", "saved without its iteration"),
    ]:
        status, _, notes = cli("solve", tmp_path, wrong)
        assert (status, message in notes) == (2, True), notes


def test_the_table_sums_up_the_trials(windows):
    result = mt.replay(windows[0], {"a": "banded", "b": "osqp"}, sweep={"tolerance": [1e-9]})
    result.trials["seconds"] = np.array([1, 3, 3, 0.5, 7, 15]) / 1e3
    result.trials.loc[3, "status"] = "failed"
    result.trials["iterations"] = [0, 0, 0, 0, 6, 0]
    assert_allclose(result.table["iterations"], [2, np.nan])
    assert_allclose(result.table["solved"], [1, 2 / 3])
    assert_allclose(1e3 * result.table["shifted_mean_seconds"], [64 ** (1 / 3) - 1, 1024 ** (1 / 3) - 1])
    assert_allclose(result.table["tolerance"], [np.nan, 1e-9])


def test_each_steps_first_window_can_be_picked(tmp_path):
    cubic = mt.Model(lambda x: x, lambda x: x**3, states=1)
    mhe = mt.MHE(cubic, mt.Noise(0.1, 0.1), mt.Prior(1.0, 1.0), 2, mt.SavingSolver(tmp_path))
    run = mhe.run([2.0, 3.0, 2.5], smooth=True)
    trials = mt.replay(tmp_path, "banded").trials
    assert (
        trials.query("iteration > 0").groupby("step")["iteration"].max().tolist() == run.iterations.tolist()
    )
    assert_allclose(trials.query("iteration > 0").groupby("step")["cost"].last(), run.costs, rtol=1e-4)
    first = mt.replay(tmp_path, "banded", first=True).trials
    assert first[["step", "iteration"]].to_numpy().tolist() == [[1, 1], [2, 1], [3, 1]]


def test_the_test_set_is_the_same_each_time_and_replaces_nothing(cli, tmp_path):
    model = "--model", ROOT / "models" / "one_sided_disturbance.py"
    for folder, seed in ("a", 0), ("b", 0), ("c", 1):
        assert cli("windows", tmp_path / folder, *model, "--seed", seed)[0] == 0
    a, b, c = ([file.read_bytes() for file in sorted((tmp_path / folder).iterdir())] for folder in "abc")
    assert a == b != c
    index = pd.read_csv(tmp_path / "a" / "index.csv")
    trials = mt.replay(tmp_path / "a", "osqp", first=True).trials
    assert list(trials["window"]) == list(index["window"])
    assert_allclose(trials["cost"], index["cost"], rtol=1e-6)
    assert "already holds" in cli("windows", tmp_path / "a", *model, "--format", "mat")[2]
    assert cli("windows", tmp_path / "d", *model, "--format", "mps")[0] == 0
    assert len(list((tmp_path / "d").glob("*.mps"))) == len(index) == 4
    assert "lacks model" in cli("windows", tmp_path / "e", "--model", ROOT / "tests" / "roads.py")[2]


def test_an_answer_is_judged_on_the_problem_as_it_was_whatever_its_status(windows):
    def solver(answer):
        return SimpleNamespace(name="mine", solve=lambda problem, start: answer(problem))

    def cheat(problem):
        problem.q[:] = 0
        return mt.Solution(mt.solve(problem))

    solvers = {
        "exact": solver(lambda p: mt.Solution(mt.solve(p), mt.Status.ITERATION_LIMIT)),
        "far": solver(lambda p: mt.Solution(0 * p.q, mt.Status.ITERATION_LIMIT)),
        "short": solver(lambda p: mt.Solution(p.q[1:])),
        "cheat": solver(cheat),
    }
    trials = mt.replay(windows[0] / "0.npz", solvers).trials
    assert list(trials["status"]) == ["solved", "iteration limit", "inaccurate", "failed"]
    for line, words in (1, "inexact=True"), (2, "no z of 30 finite"), (3, "changed the problem"):
        assert words in trials["message"][line]


def test_a_librarys_own_option_is_swept_only_where_it_exists(windows):
    result = mt.replay(windows[0], ["osqp", "qpsolvers:piqp"], sweep={"alpha": [1.0, 1.6]})
    assert list(result.table.index) == ["osqp,alpha=1.0", "osqp,alpha=1.6", "qpsolvers:piqp"]
    with pytest.raises(mt.InputError, match="max_iterations stands for"):
        mt.replay(windows[0], "osqp,max_iter=99", sweep={"max_iterations": np.logspace(0, 1, 2)})


SELDOM_READ = """
import numpy as np
import mhe_traffic as mt

model, noise, prior, inputs = mt.Model.linear([[0.9]]), mt.Noise(1.0, 1.0), mt.Prior(0.0, 1.0), None

def experiment(steps, seed):
    truth, ys = model.simulate(noise, prior, steps, seed=seed)
    ys[np.arange(steps) % 5 > 0] = np.nan
    return truth, ys
"""


def test_a_test_set_takes_the_last_step_that_has_a_reading(tmp_path):
    script = tmp_path / "seldom.py"
    script.write_text(SELDOM_READ)
    mt.write_test_set(tmp_path / "a", script)
    assert mt.replay(tmp_path / "a", "banded").trials["step"].tolist() == [46] * 4
    script.write_text(SELDOM_READ.replace("return truth, ys", "return ys"))
    with pytest.raises(mt.InputError, match="the true states and the readings"):
        mt.write_test_set(tmp_path / "b", script)
