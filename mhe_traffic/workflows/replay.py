"""Replays saved windows through several solvers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.estimate import Status
from mhe_traffic.core.files import PathLike
from mhe_traffic.qp.checked import Verdict, judged_solve
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.registry import BrokenPlugIn, get_solver
from mhe_traffic.qp.solver import Solver
from mhe_traffic.qp.window_file import SavedWindow, load_window


@dataclass(frozen=True)
class Trial:
    """One solver on one window. Status, objective, error and residual are ours, not the solver's."""

    window: str
    solver: str
    status: str
    objective: float
    seconds: float
    iterations: int
    error_std: float
    residual: float
    message: str


def window_files(place: PathLike) -> list[Path]:
    """The windows of a folder in the order of their names, or one window."""
    if Path(place).is_file():
        return [Path(place)]
    if not Path(place).is_dir():
        raise InputError(f"there is no folder {place}; `estimate --save-windows DIR` makes one")
    files = sorted(path for path in Path(place).glob("*.npz") if not path.name.startswith("."))
    if not files:
        raise InputError(f"{place} holds no .npz files; `estimate --save-windows DIR` writes them")
    return files


def replay(
    place: PathLike,
    solvers: Sequence[str | Solver] = ("banded",),
    *,
    warm: bool = True,
    progress: Callable[[float], None] = lambda share: None,
) -> pd.DataFrame:
    """One line per window and solver, with the fields of `Trial`. A solver that fails stops no other.

    Warm, a solver keeps its workspace and gets the saved start, or else the window before's solution. Cold,
    it gets no start, and one that is given by name is made anew for each window.
    """
    files, trials = window_files(place), list[Trial]()
    names = {solver if isinstance(solver, str) else get_solver(solver).name: solver for solver in solvers}
    if len(names) < len(solvers):
        raise InputError("two solvers have the same name; name each once")
    for solver in solvers:
        with suppress(BrokenPlugIn):
            get_solver(solver)  # a misspelt name is refused before any work
    for name, solver in names.items():
        for trial in _trials(files, name, solver, warm):
            trials.append(trial)
            progress(len(trials) / len(files) / len(names))
    return pd.DataFrame(trials).sort_values("window", kind="stable", ignore_index=True)


def summary(trials: pd.DataFrame) -> pd.DataFrame:
    """One line per solver. Times and iterations are those of the windows that it solved."""
    solved = trials.where(trials["status"] == Status.SOLVED)
    best = solved["objective"].groupby(trials["window"]).transform("min")
    excess = (solved["objective"] - best) / best.abs().clip(lower=1)
    by_solver = solved.assign(excess=excess).groupby(trials["solver"], sort=False)
    return by_solver.agg(
        solved=("status", "count"),
        median_seconds=("seconds", "median"),
        longest_seconds=("seconds", "max"),
        mean_iterations=("iterations", "mean"),
        mean_objective=("objective", "mean"),
        worst_excess=("excess", "max"),
        worst_error_std=("error_std", "max"),
        worst_residual=("residual", "max"),
    )


def _trials(files: list[Path], name: str, choice: str | Solver, warm: bool) -> Iterator[Trial]:
    """Each solver reads the files anew, so that one which writes into a problem cannot mislead the next."""
    solver, before = None, None
    for file in files:
        window = load_window(file)
        if warm and before is not None:
            window = _following(window, before)
        try:
            solver = solver if warm and solver is not None else get_solver(choice)
            verdict = judged_solve(solver, window.problem, window.start if warm else None)
        except (BrokenPlugIn, SolveError) as error:
            verdict = Verdict(Status.FAILED, str(error))
        objective = np.nan if verdict.z is None else window.problem.objective(verdict.z)
        measures = objective, verdict.seconds, verdict.iterations, verdict.error_std, verdict.residual
        yield Trial(file.name, name, verdict.status.value, *measures, verdict.complaint)
        before = window


def _following(window: SavedWindow, before: SavedWindow) -> SavedWindow:
    """As in a running estimator: with a start, and with the same pattern object while it fits."""
    problem, start = window.problem, window.start
    if len(problem) == len(before.problem) and problem.pattern.same_as(before.problem.pattern):
        parts = problem.H.data, problem.q, problem.lower, problem.upper, problem.constraints, problem.layout
        problem = Problem.on_pattern(before.problem.pattern, *parts)
    if start is None and len(problem) == len(before.problem):
        start = before.z
    return SavedWindow(problem, window.z, start)
