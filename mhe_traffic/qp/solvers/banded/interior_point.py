"""Mehrotra's (1992) interior-point method for bounds, on a banded Cholesky factor."""

import numpy as np

from mhe_traffic.core.arrays import Array, sums_at
from mhe_traffic.linalg.lapack_cholesky import BandCholesky
from mhe_traffic.qp.problem import Problem, Solution, Status
from mhe_traffic.qp.solvers.banded.active_set import PINNING

_MOST_ITERATIONS = 200
_TARGET_RESIDUAL = 1e-12
_REGULARISATION = 1e-13  # of the diagonal; lets a singular H through


def interior_point(problem: Problem, start: Array) -> Solution:
    """Converges from anywhere. Variables that end at a bound are put on it exactly."""
    path = _CentralPath(problem, start)
    best, best_residual = path.z, np.inf
    for iteration in range(1, _MOST_ITERATIONS + 1):
        try:
            path.advance()
        except np.linalg.LinAlgError:
            return Solution(None, Status.NOT_CONVEX, iteration)
        if not np.abs(path.z).max() < 1e11 * max(1.0, np.abs(start).max()):
            return Solution(None, Status.UNBOUNDED, iteration)
        snapped = path.snapped()
        residual = problem.residual(snapped)
        if residual < best_residual:
            best, best_residual = snapped, residual
        if residual <= _TARGET_RESIDUAL or (len(path.slack) and path.slack @ path.force < 1e-40):
            break
    return Solution(best, Status.SOLVED if best_residual < 1e-8 else Status.ITERATION_LIMIT, iteration)


class _CentralPath:
    """Each finite bound has a slack = sign · (z − bound) > 0 and a force > 0 that holds z back."""

    def __init__(self, problem: Problem, start: Array) -> None:
        self.problem, self.diagonal = problem, problem.diagonal
        lower, upper = problem.lower, problem.upper
        self.movable = lower < upper
        below, above = (np.flatnonzero(np.isfinite(bound) & self.movable) for bound in (lower, upper))
        self.variable, self.bound = np.r_[below, above], np.r_[lower[below], upper[above]]
        self.sign = np.r_[np.ones(len(below)), -np.ones(len(above))]
        margin = np.minimum((upper - lower) / 4, 0.1 * np.maximum(np.abs(start), 1))
        self.z = np.clip(start, lower + margin, upper - margin)
        self.slack = self.sign * (self.z[self.variable] - self.bound)
        typical = (np.abs(problem.gradient(self.z)) + self.diagonal * margin)[self.variable]
        self.force = np.sum(typical * margin[self.variable]) / max(len(typical), 1) / self.slack

    def advance(self) -> None:
        stiffness = self._per_variable(self.force / self.slack) / 2
        stiffness += self.diagonal * np.where(self.movable, _REGULARISATION, PINNING)
        cholesky = BandCholesky(self.problem.pattern, self.problem.H.data, stiffness)
        gradient, count = self.problem.gradient(self.z), max(len(self.slack), 1)

        def direction(products: Array) -> tuple[Array, Array, Array, float]:
            pushes = self._per_variable(self.sign * products / self.slack)
            move = cholesky.solve((pushes - gradient) * self.movable) * self.movable / 2
            slack = self.sign * move[self.variable]
            force = (products - self.force * slack) / self.slack - self.force
            shrinking = -np.r_[slack / self.slack, force / self.force].min(initial=0)
            return move, slack, force, 1 / max(shrinking / 0.99, 1.0)

        _, slack, force, length = direction(np.zeros_like(self.slack))
        gap = self.slack @ self.force / count
        reachable = (self.slack + length * slack) @ (self.force + length * force) / count
        centring = np.clip((reachable / gap) ** 3, 1e-6, 1) if gap else 0.0
        # The second-order term is only as good as the step that it was predicted from.
        move, slack, force, length = direction(centring * gap - length**2 * slack * force)
        self.z = self.z + length * move
        self.slack, self.force = self.slack + length * slack, self.force + length * force

    def snapped(self) -> Array:
        z, active = self.z.copy(), self.force > 2 * self.diagonal[self.variable] * self.slack
        z[self.variable[active]] = self.bound[active]
        return self.problem.clip(z)

    def _per_variable(self, values: Array) -> Array:
        return sums_at(self.variable, values, len(self.z))
