"""Save every window that a solver is given."""

from pathlib import Path

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike, make_folder
from mhe_traffic.qp.checked import MOST_CORRECTIONS, judged_solve
from mhe_traffic.qp.problem import Problem, Solution
from mhe_traffic.qp.registry import get_solver
from mhe_traffic.qp.solver import Solver
from mhe_traffic.qp.window_file import save_window


class SavingSolver:
    """This solver writes each problem to a window file in `folder`, and lets `solver` do the work.

    A window that fails is saved too, without a solution. The folder is made with the first window, and
    must not hold windows already.
    """

    def __init__(self, folder: PathLike, solver: str | Solver = "banded") -> None:
        self.folder = Path(folder)
        self._solver = get_solver(solver)
        self.count = 0
        self.name = self._solver.name
        self.takes_constraints = getattr(self._solver, "takes_constraints", False)
        check_no_windows(self.folder, "*.npz")

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        used = None
        try:
            # Corrections are asked for here, so that they are not saved as windows.
            verdict = judged_solve(self._solver, problem, start, corrections=MOST_CORRECTIONS)
            if verdict.z is not None and not verdict.complaint:
                used = problem.clip(verdict.z)
            multipliers = verdict.multipliers, verdict.bound_multipliers
            return Solution(verdict.z, verdict.status, verdict.iterations, *multipliers)
        finally:
            self._save(problem, used, start)

    def _save(self, problem: Problem, z: Array | None, start: Array | None) -> None:
        make_folder(self.folder)
        self.count += 1
        save_window(self.folder / f"window-{self.count:08d}.npz", problem, z, start)


def check_no_windows(folder: Path, pattern: str) -> None:
    """Refuse a folder in which new windows would mix with old ones, or replace them."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; windows need a folder")
    if any(folder.glob(pattern)):
        raise InputError(f"{folder} already holds windows; name a new folder, or empty this one")
