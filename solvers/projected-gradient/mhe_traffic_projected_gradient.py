"""Projected gradient with momentum (Beck and Teboulle 2009) and restarts (O'Donoghue and Candès 2015).

Copy this folder to start a solver of your own.
"""

import numpy as np
from numpy.typing import NDArray

from mhe_traffic import Problem, Solution, Status

_CHECK_EVERY = 20  # iterations


class ProjectedGradient:
    """Takes bounds only. It has no `takes_constraints`, so it is never given anything else."""

    name = "projected-gradient"

    def __init__(self, tolerance: float = 1e-10, max_iterations: int = 50_000) -> None:
        self.tolerance, self.max_iterations = tolerance, max_iterations

    def solve(self, problem: Problem, start: NDArray[np.float64] | None = None) -> Solution:
        # Each variable gets its own step length. By Gershgorin's theorem, these never overshoot.
        size = np.sqrt(np.abs(problem.diagonal))
        step = 0.5 / (size * np.maximum(abs(problem.H) @ (1 / size), size))
        z = ahead = problem.clip(np.zeros(len(problem)) if start is None else start)
        streak = 0
        for iteration in range(self.max_iterations):
            if iteration % _CHECK_EVERY == 0 and problem.residual(z) <= self.tolerance:
                return Solution(z, Status.SOLVED, iteration)
            previous, z = z, problem.clip(ahead - step * problem.gradient(ahead))
            uphill = ((ahead - z) / step) @ (z - previous) > 0
            streak = 0 if uphill else streak + 1
            ahead = z + streak / (streak + 3) * (z - previous)
        return Solution(z, Status.ITERATION_LIMIT, self.max_iterations)
