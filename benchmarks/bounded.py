"""MHE on random linear problems with bounds and constraints, beside the optimum of the whole record.

python benchmarks/bounded.py [--problems 2000] [--solver banded] [--clipped]

The problems are those of the conformance suite. Errors are in standard deviations.
"""

import argparse
import warnings

import numpy as np
from timing import print_table

import mhe_traffic as mt
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.testing.bounded_problems import BoundedProblem

WHOLE_RECORD_STEPS = 1, 2, 5, 10, 15, 20
SLIDING_STEPS = 25, 35, 45, 60, 80


def errors(problem: BoundedProblem, solver: str) -> tuple[float, float, float]:
    """The worst with the whole record in the window, the worst later, and the steps that are not solved."""
    mhe = problem.estimator(mt.MHE, solver=solver)
    try:
        estimates = list(map(mhe.step, problem.ys, problem.us))
    except mt.SolveError:
        return np.nan, np.nan, np.nan
    whole, sliding = (
        max(problem.error_std(estimates[step - 1]) for step in steps)
        for steps in (WHOLE_RECORD_STEPS, SLIDING_STEPS)
    )
    return whole, sliding, sum(estimate.status != mt.Status.SOLVED for estimate in estimates)


def row(name: str, results: np.ndarray) -> tuple[object, ...]:
    is_done = ~np.isnan(results[:, 0])
    whole, sliding, unsolved = results[is_done].T
    worst = whole.max(), sliding.max(), int((sliding > 1).sum())
    return name, len(results), int((~is_done).sum()), int(unsolved.sum()), *worst


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--solver", default="banded")
    parser.add_argument("--clipped", action="store_true", help="let the truth contradict the model")
    given = parser.parse_args()
    problems = [
        BoundedProblem.random(seed, SLIDING_STEPS[-1], not given.clipped) for seed in range(given.problems)
    ]
    with one_blas_thread():
        results = np.array([errors(problem, given.solver) for problem in problems])
    is_stiff = np.array([problem.is_stiff for problem in problems])
    header = [
        "Noise",
        "Problems",
        "Stop",
        "Steps not solved",
        "Whole record, worst",
        "Sliding, worst",
        "Above 1",
    ]
    print_table(header, [row("ordinary", results[~is_stiff]), row("stiff", results[is_stiff])])
