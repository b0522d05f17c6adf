"""A user can solve one window, save it, or extend it in CVXPY."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_finite_vector
from mhe_traffic.core.files import PathLike
from mhe_traffic.core.model import Model
from mhe_traffic.horizon.workspace import Workspace
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.registry import solve
from mhe_traffic.qp.solver import Solver
from mhe_traffic.qp.window_file import save_window

if TYPE_CHECKING:
    import cvxpy


@dataclass(frozen=True, eq=False)
class Window:
    """This is one window's quadratic program. It knows how its variables z stand for the model's states.

    Attributes:
        problem: the `Problem`, to save or hand to any solver.
        start: z at the states around which the model was linearised, or at the latest estimate.
        first_step: the step that row 0 describes.
    """

    model: Model
    problem: Problem
    start: Array
    first_step: int = 0

    def solve(self, solver: str | Solver = "banded") -> Array:
        """Return the optimal states in the model's units: the prior's state, then one row per step."""
        return self.states(solve(self.problem, solver, self.start))

    def states(self, z: ArrayLike) -> Array:
        """Return the states, one row per step, for which z stands. One at a bound is on it exactly."""
        layout = self.problem.layout
        problem = self.problem
        model = self.model
        assert layout is not None
        point = as_finite_vector(z, len(problem), "z")
        states = np.where((point <= problem.lower)[layout.variables], model.lower, layout.states(point))
        return model.clip(np.where((point >= problem.upper)[layout.variables], model.upper, states))

    def save(self, path: PathLike, solver: str | Solver | None = "banded") -> None:
        """Write a file as `save_window` does, with the solution of `solver` unless that is None."""
        z = None if solver is None else solve(self.problem, solver, self.start)
        save_window(path, self.problem, z, self.start)

    def to_cvxpy(self) -> tuple[cvxpy.Problem, cvxpy.Expression]:
        """Return a `cvxpy.Problem` of the window's cost, and its states, shaped as `solve` gives them."""
        import cvxpy

        from mhe_traffic.qp.export import to_cvxpy

        assert self.problem.layout is not None
        variables, scale = self.problem.layout
        program, z = to_cvxpy(self.problem, self.start)
        states = cvxpy.multiply(z[variables.ravel()], np.tile(scale, len(variables)))
        return program, cvxpy.reshape(states, variables.shape, order="C")


def window_of(workspace: Workspace) -> Window:
    """Return the assembled QP of a workspace. Past bounds count in it by their multipliers."""
    work = workspace.work
    past = workspace.state.past
    states = work.data.n_states
    inequality_gradient = np.zeros(work.qp.n_variables)
    inequality_gradient[-states:] = past.multipliers @ past.root[:, :states]
    built = workspace.problems.build(work, inequality_gradient)
    return Window(workspace.formulation.model, built.problem, built.start, workspace.state.first_step)
