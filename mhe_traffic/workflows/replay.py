"""This module replays saved windows through several solvers."""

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
    """A trial is one solver's run on one window.

    The status, objective, error and residual are computed here, and not taken from the solver.
    """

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
    """Return the windows of a folder in the order of their names, or the one window that is named."""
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
    """Solve each saved window with each solver. A solver that fails stops no other.

    Args:
        place: a folder of windows, or one window.
        warm: if true, a solver keeps its workspace and starts from the saved start, or else from the
            previous window's solution. If false, it gets no start, and one that is given by name is made
            anew for each window.

    Returns:
        One line per window and solver, with the fields of `Trial`.
    """
    files = window_files(place)
    names = {solver if isinstance(solver, str) else get_solver(solver).name: solver for solver in solvers}
    if len(names) < len(solvers):
        raise InputError("two solvers have the same name; name each once")
    for solver in solvers:
        with suppress(BrokenPlugIn):
            get_solver(solver)  # a misspelt name is refused before any work
    trials: list[Trial] = []
    for name, solver in names.items():
        for trial in _trials(files, name, solver, warm):
            trials.append(trial)
            progress(len(trials) / len(files) / len(names))
    return pd.DataFrame(trials).sort_values("window", kind="stable", ignore_index=True)


def summary(trials: pd.DataFrame) -> pd.DataFrame:
    """Return one line per solver. Times and iterations are those of the windows that it solved."""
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
    """Yield one solver's trials. Read the files anew, in case another solver wrote into a problem."""
    solver = None
    previous = None
    for file in files:
        window = load_window(file)
        if warm and previous is not None:
            window = _warm_started(window, previous)
        try:
            if solver is None or not warm:
                solver = get_solver(choice)
            verdict = judged_solve(solver, window.problem, window.start if warm else None)
        except (BrokenPlugIn, SolveError) as error:
            verdict = Verdict(Status.FAILED, str(error))
        yield Trial(
            window=file.name,
            solver=name,
            status=verdict.status.value,
            objective=np.nan if verdict.z is None else window.problem.objective(verdict.z),
            seconds=verdict.seconds,
            iterations=verdict.iterations,
            error_std=verdict.error_std,
            residual=verdict.residual,
            message=verdict.complaint,
        )
        previous = window


def _warm_started(window: SavedWindow, previous: SavedWindow) -> SavedWindow:
    """Give a window a start and, while it fits, the same pattern object, as a running estimator does."""
    problem = window.problem
    start = window.start
    if len(problem) == len(previous.problem) and problem.pattern.same_as(previous.problem.pattern):
        problem = Problem.on_pattern(
            previous.problem.pattern,
            problem.H.data,
            problem.q,
            problem.lower,
            problem.upper,
            problem.constraints,
            problem.layout,
        )
    if start is None and len(problem) == len(previous.problem):
        start = previous.z
    return SavedWindow(problem, window.z, start)
