"""A problem restated for the step from a given point, and scaled so that any solver's tolerances suit it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.qp.problem import Problem, Solution


class Correction(NamedTuple):
    """The problem of what an answer leaves, as in iterative refinement: z = origin + unit · its solution."""

    problem: Problem
    origin: Array
    unit: Array
    multiplier_unit: Array

    @classmethod
    def at(cls, problem: Problem, origin: Array, size: float = 1.0, far: float = np.inf) -> "Correction":
        """It has a unit diagonal and unit rows.

        Args:
            size: of the correction that is expected, in each variable's standard deviation given the others.
            far: bounds further off than so many times that size are left out.
        """
        std = np.abs(problem.diagonal) ** -0.5
        unit = size * std
        pattern = problem.pattern
        rows = problem.constraints
        row_std = np.empty(0)
        if rows:
            row_std = np.sqrt(rows.squares @ std**2)
            ends = _near(rows.lower, rows.upper, rows.A @ origin, size * row_std, far)
            rows = Constraint(sp.diags(1 / row_std) @ rows.A @ sp.diags(std), *ends, name=rows.names)
        values = problem.H.data * std[pattern.indices] * std[pattern.columns()]
        q = problem.gradient(origin) * std / size
        scaled = Problem.on_pattern(
            pattern, values, q, *_near(problem.lower, problem.upper, origin, unit, far), rows
        )
        scaled.has_minimum = problem.has_minimum
        return cls(scaled, origin, unit, size / row_std)

    def undo(self, solution: Solution) -> Solution:
        """A solution of this problem, as one of the original."""
        z = solution.z
        y = solution.multipliers
        return Solution(
            self.origin + self.unit * z if z is not None and np.shape(z) == self.origin.shape else None,
            solution.status,
            solution.iterations,
            self.multiplier_unit * y if y is not None and len(self.multiplier_unit) else None,
        )


def _near(lower: Array, upper: Array, origin: Array, unit: Array, far: float) -> tuple[Array, Array]:
    below = (lower - origin) / unit
    above = (upper - origin) / unit
    return np.where(below < -far, -np.inf, below), np.where(above > far, np.inf, above)
