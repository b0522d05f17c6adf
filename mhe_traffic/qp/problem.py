"""This module holds the quadratic program of one window, and what a solver says about it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, Mask, as_bounds, as_finite_vector
from mhe_traffic.core.constraint import Constraint, Constraints
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Status
from mhe_traffic.linalg.pattern import Pattern


class StateLayout(NamedTuple):
    """State j of row k is `z[variables[k, j]] * scale[j]`, in the model's units."""

    variables: Indices
    scale: Array

    def states(self, z: Array) -> Array:
        """Return the (stages, states) for which z stands, in the model's units."""
        return np.asarray(z)[self.variables] * self.scale


class Multipliers(NamedTuple):
    """These Lagrange multipliers make 2Hz + q + bounds + Aᵀ constraints zero at the optimum.

    Each is positive at an upper end and negative at a lower one.
    """

    bounds: Array
    constraints: Array


class Problem:
    """Minimise zᵀHz + qᵀz with lower ≤ z ≤ upper, and within any hard `constraints`. There is no factor ½.

    H is symmetric and positive semidefinite, dense or sparse. It is kept as a CSC matrix with both
    triangles, whose `pattern` is the same object from window to window until the window's shape changes.
    The constraints are kept as one `Constraint`, or None. A window's problem has a `layout`, by which z is
    read as states.

    Attributes:
        constant: what the objective lacks to be the window's `cost`.
        step: the estimator's step that a window ends with, or None.
        iteration: counts the QPs of that step from 1. It is 0 in the smoother's backward pass, or None.
        dual_start: a guess of the multipliers, with the arrays `bounds` and `constraints`; or None.
        inexact: whether an unfinished answer will be used as it is.
    """

    pattern: Pattern
    H: sp.csc_matrix
    q: Array
    lower: Array
    upper: Array
    constraints: Constraint | None
    layout: StateLayout | None = None
    constant = 0.0
    step: int | None = None
    iteration: int | None = None
    dual_start: Multipliers | None = None
    inexact = False
    has_minimum = False  # known from how it was built, as a window's is

    def __init__(
        self,
        H: Any,
        q: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        constraints: Constraints = None,
        constant: float = 0.0,
    ) -> None:
        entries = sp.coo_matrix(H, dtype=float)
        size = entries.shape[0]
        if entries.shape != (size, size) or not size or not np.isfinite(entries.data).all():
            raise InputError(f"H must be a finite square matrix; it has shape {entries.shape}")
        if abs(entries - entries.T).max() > 1e-9 * abs(entries).max():
            raise InputError("H must be symmetric, with both triangles given")
        self.pattern = Pattern(size, entries.row, entries.col)
        self.H = self.pattern.matrix(self.pattern.values_of(entries))
        self.q = as_finite_vector(q, size, "q")
        self.lower, self.upper = as_bounds(lower, upper, size, "variable")
        self.constraints = Constraint.stack(constraints, size)
        self.constant = float(as_finite_vector(constant, 1, "the constant")[0])
        if self.constraints and self.constraints.std.any():
            raise InputError("a Problem takes hard constraints only; soft ones go to the estimator")

    @classmethod
    def on_pattern(
        cls,
        pattern: Pattern,
        values: Array,
        q: Array,
        lower: Array,
        upper: Array,
        constraints: Constraint | None = None,
        layout: StateLayout | None = None,
    ) -> Problem:
        """Build a problem without checks or copies, for code that builds many problems."""
        problem = cls.__new__(cls)
        problem.pattern = pattern
        problem.H = pattern.matrix(values)
        problem.q = q
        problem.lower = lower
        problem.upper = upper
        problem.constraints = constraints
        problem.layout = layout
        return problem

    def __len__(self) -> int:
        return len(self.q)

    def changed(self, **parts: Any) -> Problem:
        """Return a checked copy with another H, q, lower, upper, constraints or constant."""
        kept = {name: getattr(self, name) for name in ("H", "q", "lower", "upper", "constraints", "constant")}
        problem = Problem(**kept | parts)
        problem.layout = self.layout if len(problem) == len(self) else None
        return problem

    @property
    def diagonal(self) -> Array:
        """Return H's diagonal, with a typical entry in place of zeros."""
        diagonal = self.H.data[self.pattern.diagonal]
        return diagonal if diagonal.all() else np.where(diagonal != 0, diagonal, diagonal.max() or 1.0)

    def objective(self, z: Array) -> float:
        """Return zᵀHz + qᵀz."""
        return float(z @ (self.H @ z + self.q))

    def cost(self, z: Array) -> float:
        """Return the objective with its constant. For a window, that is the weighted sum of squares."""
        return self.objective(z) + self.constant

    def gradient(self, z: Array) -> Array:
        """Return 2 H z + q."""
        return 2 * (self.H @ z) + self.q

    def hessian(self) -> sp.csc_matrix:
        """Return 2 H without its stored zeros. This is the P of solvers that minimise ½ zᵀPz + qᵀz."""
        P = 2 * self.H
        P.eliminate_zeros()
        return P

    def clip(self, z: Array) -> Array:
        """Return the nearest point within the bounds."""
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def clipped_start(self, start: Array | None) -> Array:
        """Return the point within the bounds that is nearest to `start`, or else to zero."""
        return self.clip(np.zeros(len(self)) if start is None else start)

    def at_bounds(self, z: Array) -> Mask:
        """Mark the variables that are on a bound or beyond it."""
        return (z <= self.lower) | (z >= self.upper)

    def residual(self, z: Array, multipliers: Array | None = None) -> float:
        """Return how far one variable or constraint alone is from being in range and optimal, over z's size.

        It is zero at the solution only, and does not change when the objective or a constraint is scaled.
        """
        gradient = self.gradient(z)
        lengths = 0.5 / np.abs(self.diagonal)  # of Newton's step in each variable alone
        steps = []
        if rows := self.constraints:
            y = np.zeros(len(rows)) if multipliers is None else multipliers
            gradient += rows.A.T @ y
            values = rows.A @ z
            steps.append((values - rows.clip(values + y * (rows.squares @ lengths))) / rows.norms)
        steps.append(z - self.clip(z - gradient * lengths))
        return float(np.abs(np.concatenate(steps)).max() / max(1.0, np.abs(z).max()))


@dataclass(frozen=True, eq=False)
class Solution:
    """A solution is what a solver claims. It is checked before it is used.

    With constraints, `multipliers` has one y per row, positive at its upper end and negative at its lower
    end, such that 2Hz + q + Aᵀy is zero for each variable that is not at a bound.

    Attributes:
        bound_multipliers: (variables,) with the same signs, for the next window's `dual_start`.
        solve_seconds: how long the iterations took. The rest of the call counts as set-up.
    """

    z: Array | None
    status: Status = Status.SOLVED
    iterations: int = 0
    multipliers: Array | None = None
    bound_multipliers: Array | None = None
    solve_seconds: float | None = None
