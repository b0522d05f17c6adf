"""The primal-dual active-set method (Hintermüller et al. 2002) on a banded Cholesky factor."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.qp.cholesky import BandCholesky
from mhe_traffic.qp.problem import Problem, Solution, Status

# Added to the diagonal, this holds a variable still without changing the band.
PINNING = 1e40
_NEGLIGIBLE = 1e-12


def active_set(problem: Problem, start: Array, most_iterations: int) -> Solution:
    """Exact and quick from a good guess of the active bounds, but it may cycle."""
    lower, upper, diagonal = problem.lower, problem.upper, problem.diagonal
    z = problem.clip(start)
    pinned, movable = (z == lower) | (z == upper), lower < upper
    for iteration in range(1, most_iterations + 1):
        try:
            cholesky = BandCholesky(problem.pattern, problem.H.data, PINNING * diagonal * pinned)
        except np.linalg.LinAlgError:
            return Solution(None, Status.NOT_CONVEX, iteration)
        z = z - cholesky.solve(problem.gradient(z) * ~pinned) * ~pinned / 2
        inside = problem.clip(z)
        negligible = _NEGLIGIBLE * max(1.0, np.abs(inside).max())
        caught, freed = np.abs(z - inside) > negligible, pinned & movable
        if freed.any():
            pull = problem.gradient(z) / diagonal
            freed &= np.where(z == lower, -pull, pull) > negligible
        if not (caught.any() or freed.any()):
            return Solution(inside, Status.SOLVED, iteration)
        z, pinned = inside, (pinned | caught) & ~freed
    return Solution(z, Status.ITERATION_LIMIT, most_iterations)
