"""This module replays saved windows through several solvers."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize  # noqa: F401  # else `banded` imports it within a timed solve

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.estimate import Status
from mhe_traffic.core.files import PathLike
from mhe_traffic.core.progress import Progress, progress_bar
from mhe_traffic.qp.checked import Verdict, judged_solve
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.registry import BrokenPlugIn
from mhe_traffic.qp.window_file import SavedWindow, load_window
from mhe_traffic.workflows.solver_benchmark.result import Replay
from mhe_traffic.workflows.solver_benchmark.variants import Choice, Sweep, Variant, variants_of


def replay(
    windows: PathLike,
    solvers: Choice | Sequence[Choice] | Mapping[str, Choice] = ("banded", "osqp"),
    *,
    sweep: Sweep | None = None,
    first: bool = False,
    warm: bool = True,
    progress: Progress | None = None,
) -> Replay:
    """Solve each saved window once with each solver, and measure the answers. One that fails stops no other.

    Args:
        windows: a folder of windows, or one window.
        solvers: names as `get_solver` takes them, "FILE.py:CLASS", classes or solver objects. A dictionary
            gives them labels.
        sweep: values to try for some options, such as `{"tolerance": [1e-3, 1e-6]}`. Each solver gets every
            combination of those options that it has.
        first: take only each step's first window. The later ones start near their answer.
        warm: if true, a solver keeps its workspace, and gets the saved starts or else the previous window's
            solution. If false, it gets no start, and is made anew for each window unless it is an object.
        progress: is called with the share that is done. By default a terminal shows a bar.
    """
    files = window_files(windows)
    variants = variants_of(solvers, sweep or {})
    for variant in variants:
        with suppress(BrokenPlugIn):
            variant.make()  # a misspelt option is refused before any work
    if first:
        files = _first_of_each_step(files)
    trials: list[dict[str, Any]] = []
    with progress_bar("Solving", progress) as report:
        for variant in variants:
            for trial in _trials(files, variant, warm):
                trials.append(trial)
                report(len(trials) / len(files) / len(variants))
    frame = pd.DataFrame(trials).sort_values("window", kind="stable", ignore_index=True)
    return Replay(frame, {variant.name: (variant.solver, variant.options) for variant in variants})


def window_files(place: PathLike) -> list[Path]:
    """Return the windows of a folder in the order of their names, or the one window that is named."""
    if Path(place).is_file():
        return [Path(place)]
    if not Path(place).is_dir():
        raise InputError(
            f"there is no folder {place}; `windows DIR` or `estimate --save-windows DIR` makes one"
        )
    files = sorted(path for path in Path(place).glob("*.npz") if not path.name.startswith("."))
    if not files:
        raise InputError(f"{place} holds no .npz files; `windows` and `estimate --save-windows` write them")
    return files


def _first_of_each_step(files: list[Path]) -> list[Path]:
    iterations = [load_window(file).problem.iteration for file in files]
    if None in iterations:
        raise InputError(f"{files[iterations.index(None)]} was saved without its iteration; take all windows")
    if 1 not in iterations:
        raise InputError("none of the windows is the first of its step")
    return [file for file, iteration in zip(files, iterations, strict=True) if iteration == 1]


def _trials(files: list[Path], variant: Variant, warm: bool) -> Iterator[dict[str, Any]]:
    """Yield one solver's lines. Read the files anew, in case another solver wrote into a problem."""
    solver = None
    previous = None
    for file in files:
        window = load_window(file)
        window = _warm_started(window, previous) if warm else _cold(window)
        problem = window.problem
        try:
            if solver is None or not warm:
                solver = variant.make()
            before = _numbers_of(problem)
            verdict = judged_solve(solver, problem, window.start)
            if not np.array_equal(before, _numbers_of(problem)):
                raise SolveError(f"the solver '{solver.name}' changed the problem; let it work on copies")
        except (BrokenPlugIn, SolveError) as error:
            verdict = Verdict(Status.FAILED, str(error))
        objective = np.nan if verdict.z is None else problem.objective(verdict.z)
        yield {
            "window": file.name,
            "step": problem.step,
            "iteration": problem.iteration,
            "variables": len(problem),
            "solver": variant.name,
            "status": verdict.status.value,
            "objective": objective,
            "cost": objective + problem.constant,
            "seconds": verdict.seconds,
            "setup_seconds": verdict.seconds - verdict.solve_seconds,
            "solve_seconds": verdict.solve_seconds,
            "iterations": verdict.iterations,
            "error_std": verdict.error_std,
            "residual": verdict.residual,
            "message": verdict.complaint,
        }
        previous = window


def _numbers_of(problem: Problem) -> Array:
    """Return a copy of what a solver is judged on."""
    parts = [problem.H.data, problem.q, problem.lower, problem.upper]
    if rows := problem.constraints:
        parts += [rows.A.data, rows.lower, rows.upper]
    return np.concatenate(parts)


def _warm_started(window: SavedWindow, previous: SavedWindow | None) -> SavedWindow:
    """Give a window a start and, while it fits, the same pattern object, as a running estimator does."""
    problem = window.problem
    if previous is None or len(problem) != len(previous.problem):
        return window
    if problem.pattern.same_as(previous.problem.pattern):
        problem.pattern = previous.problem.pattern
    return window._replace(start=previous.z) if window.start is None else window


def _cold(window: SavedWindow) -> SavedWindow:
    window.problem.dual_start = None
    return window._replace(start=None)
