"""Smooths a run of windows from the last to the first."""

from collections.abc import Sequence

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import SolveError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.horizon.assembly import Assembler, WindowProblem
from mhe_traffic.horizon.posterior import Posterior, covariance_of
from mhe_traffic.horizon.record import Record
from mhe_traffic.qp.cholesky import BandInverse
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.solver import Solver


def sweep_back(
    builder: Assembler, posterior: Posterior, solver: Solver, windows: Sequence[Record]
) -> list[Estimate]:
    """One estimate per window; each window starts where the one before it ends.

    All later readings act on a window as one force on its last state: the force with which the next window
    pulls against its own arrival cost. On a linear model this is the Rauch-Tung-Striebel smoother.
    """
    estimates, cliques = [], builder.cliques
    force, later_information = np.zeros(builder.model.n_states), np.zeros(cliques.pattern.nnz)
    for window in reversed(windows):
        built = builder.build(window) if window is windows[-1] else builder.build_past(window)
        layout, problem, arrival = built.layout, built.problem, window.arrival
        q = problem.q.copy()
        q[layout.variables[-1]] += force * posterior.persistence(built)
        pulled = Problem.on_pattern(layout.pattern, problem.H.data, q, problem.lower, problem.upper)
        try:
            states = built.solve(solver, pulled)
            inverse = _inverse(built, later_information)
            information = posterior.information(cliques.covariance_of_row(inverse, layout.variables[0]))
        except SolveError as error:
            raise SolveError(error.reason, window.last_step) from None
        estimates.append(Estimate(window.last_step, states, posterior.spread(built, inverse, states)))
        force = 2 * cliques.product(arrival.information, (arrival.mean - states[0]) / builder.scale)
        later_information = information - arrival.information
    return estimates[::-1]


def _inverse(built: WindowProblem, later_information: Array) -> BandInverse:
    try:
        return covariance_of(built, later_information)
    except SolveError:
        # A difference of two local approximations can be indefinite. Without it the spread errs wide.
        return covariance_of(built)
