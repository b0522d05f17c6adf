"""Restate a problem for the step from a given point, and scale it to suit any solver's tolerances."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.linalg.lapack_cholesky import BandCholesky
from mhe_traffic.linalg.pattern import Pattern
from mhe_traffic.qp.problem import Multipliers, Problem, Solution

_RADIUS = 10.0  # times the distance to the optimum
_MOST_DENSE_ENTRIES = 2_000_000


class Correction(NamedTuple):
    """This problem is what an answer leaves, as in iterative refinement: z = origin + unit · its solution."""

    problem: Problem
    origin: Array
    unit: Array
    multiplier_units: Multipliers

    @classmethod
    def at(cls, problem: Problem, origin: Array, size: float = 1.0, far: float = np.inf) -> "Correction":
        """Build the problem with a unit diagonal and unit rows.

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
        units = Multipliers(size / std, size / row_std)
        if guess := problem.dual_start:
            scaled.dual_start = Multipliers(
                guess.bounds / units.bounds, guess.constraints / units.constraints
            )
        return cls(scaled, origin, unit, units)

    def undo(self, solution: Solution) -> Solution:
        """Return a solution of this problem, as one of the original."""
        z = solution.z
        of_rows = solution.multipliers if self.problem.constraints else None
        of_bounds = solution.bound_multipliers
        units = self.multiplier_units
        return replace(
            solution,
            z=self.origin + self.unit * z if z is not None and np.shape(z) == self.origin.shape else None,
            multipliers=None if of_rows is None else units.constraints * of_rows,
            bound_multipliers=None if of_bounds is None else units.bounds * of_bounds,
        )


class WhitenedCorrection(NamedTuple):
    """This correction is in whitened variables, where H is the identity however stiff the window is.

    z = origin + size · L⁻ᵀ y, with the Cholesky factor L. A bound becomes a dense row, but only those within
    a radius are needed.

    Attributes:
        multiplier_map: from the multipliers of those rows to those of the original constraints.
    """

    problem: Problem
    origin: Array
    size: float
    cholesky: BandCholesky
    multiplier_map: sp.csr_matrix

    @classmethod
    def at(cls, problem: Problem, origin: Array, optimum: Array) -> "WhitenedCorrection | None":
        """Build the problem, or return None if H is singular or the rows would take too much memory."""
        count = len(problem)
        rows = problem.constraints
        limited = sp.vstack([sp.identity(count), *([rows.A] if rows else [])], "csr")
        lower = np.r_[problem.lower, rows.lower if rows else []] - limited @ origin
        upper = np.r_[problem.upper, rows.upper if rows else []] - limited @ origin
        is_limited = np.isfinite(lower) | np.isfinite(upper)
        H, cholesky = definite_hessian(problem)
        if cholesky is None or is_limited.sum() * count > _MOST_DENSE_ENTRIES:
            return None
        size = float(np.sqrt(abs((optimum - origin) @ H @ (optimum - origin)))) or 1.0
        normals = cholesky.whiten(limited[is_limited].toarray())
        std = np.linalg.norm(normals, axis=1)
        lower, upper = _near(lower[is_limited], upper[is_limited], np.zeros(1), size * std, _RADIUS)
        is_near = np.isfinite(lower) | np.isfinite(upper)
        near = None
        if is_near.any():
            near = Constraint((normals / std[:, None])[is_near], lower[is_near], upper[is_near])
        # The equalities' squares are centred where those hold, and so leave the optimum as it is.
        gradient = problem.gradient(origin) + 2 * ((H - problem.H) @ (origin - optimum))
        whitened = Problem(sp.identity(count), cholesky.whiten(gradient[None])[0] / size, constraints=near)
        picks = sp.identity(len(is_limited), format="csc")[count:, np.flatnonzero(is_limited)[is_near]]
        return cls(whitened, origin, size, cholesky, picks.multiply(size / std[is_near]).tocsr())

    def undo(self, solution: Solution) -> Solution:
        """Return a solution of this problem, as one of the original."""
        y = solution.z
        has_point = y is not None and np.shape(y) == self.origin.shape
        has_multipliers = solution.multipliers is not None and self.problem.constraints is not None
        return Solution(
            self.origin + self.size * self.cholesky.other_half(np.array(y)) if has_point else None,
            solution.status,
            solution.iterations,
            self.multiplier_map @ solution.multipliers if has_multipliers else None,
        )


def definite_hessian(problem: Problem) -> tuple[sp.spmatrix, BandCholesky | None]:
    """Return H plus the squared equalities, along which H may be singular; and the sum's factor, if any."""
    H = problem.H
    pattern = problem.pattern
    if rows := problem.constraints:
        equalities = rows.A[rows.lower == rows.upper]
        weights = 1 / (equalities.power(2) @ (1 / np.abs(problem.diagonal)))
        H = (H + equalities.T @ sp.diags(weights) @ equalities).tocoo()
        pattern = Pattern(len(problem), H.row, H.col, pattern.orders)
    try:
        return H, BandCholesky(pattern, pattern.values_of(H))
    except np.linalg.LinAlgError:
        return H, None


def _near(lower: Array, upper: Array, origin: Array, unit: Array, far: float) -> tuple[Array, Array]:
    below = (lower - origin) / unit
    above = (upper - origin) / unit
    return np.where(below < -far, -np.inf, below), np.where(above > far, np.inf, above)
