"""The primal-dual active-set method (Hintermüller et al. 2002) on a banded Cholesky factor."""

import numpy as np

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.linalg.lapack_cholesky import BandCholesky
from mhe_traffic.qp.problem import Problem, Solution, Status
from mhe_traffic.qp.solvers.banded.few_bounds import held_within_bounds

# Added to the diagonal, this holds a variable still without changing the band.
PINNING = 1e40
_NEGLIGIBLE = 1e-12


def active_set(problem: Problem, z: Array, pinned: Mask, most_iterations: int) -> Solution:
    """From a z within the bounds, and a guess of those that hold. Exact and quick, but it may cycle."""
    for iteration in range(1, most_iterations + 1):
        try:
            optimum, cholesky = _optimum_of_the_rest(problem, z, pinned)
        except np.linalg.LinAlgError:
            return Solution(None, Status.NOT_CONVEX, iteration)
        z = problem.clip(optimum)
        negligible = _NEGLIGIBLE * max(1.0, np.abs(z).max())
        caught, freed = (
            np.abs(optimum - z) > negligible,
            _pulled_inwards(problem, optimum, pinned, negligible),
        )
        if not (caught.any() or freed.any()):
            return Solution(z, Status.SOLVED, iteration)
        held = None if freed.any() else held_within_bounds(problem, cholesky, optimum, negligible)
        if held is not None:
            held[pinned] = z[pinned]  # they leak by one part in `PINNING`, which shows at a bound of zero
            if problem.residual(held) <= _NEGLIGIBLE:
                return Solution(held, Status.SOLVED, iteration)
            z, caught = held, problem.at_bounds(held)
            freed = _pulled_inwards(problem, z, pinned, negligible)
        pinned = (pinned | caught) & ~freed
    return Solution(z, Status.ITERATION_LIMIT, most_iterations)


def _optimum_of_the_rest(problem: Problem, z: Array, pinned: Mask) -> tuple[Array, BandCholesky]:
    if not pinned.any():
        cholesky = BandCholesky(problem.pattern, problem.H.data)
        return cholesky.solve(problem.q / -2), cholesky
    cholesky = BandCholesky(problem.pattern, problem.H.data, PINNING * problem.diagonal * pinned)
    return z - cholesky.solve(problem.gradient(z) * ~pinned) * ~pinned / 2, cholesky


def _pulled_inwards(problem: Problem, z: Array, pinned: Mask, negligible: float) -> Mask:
    if not pinned.any():
        return pinned
    pull = problem.gradient(z) / problem.diagonal
    return pinned & (problem.lower < problem.upper) & (np.where(z == problem.lower, -pull, pull) > negligible)
