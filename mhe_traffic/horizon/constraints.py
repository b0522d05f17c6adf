"""The constraints on each step's state, laid over the variables of a window."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.qp.pattern import Pattern
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.slacks import Slacks

_EXACT = 1e-3  # of the model's error: the noise of a reading that stands for a hard equality


class StepConstraints:
    """Constraints on one step's scaled state.

    To the arrival cost and the spread, an equality is a reading, and an inequality is nothing.
    """

    def __init__(self, given: Constraint, process_std: Array, scale: Array) -> None:
        def scaled(std: Array) -> Constraint:
            return Constraint(given.A @ sp.diags(scale), given.lower, given.upper, std=std, name=given.names)

        is_hard, is_equality = given.std == 0, given.lower == given.upper
        self.hard, self.soft = scaled(given.std).select(is_hard), scaled(given.std).select(~is_hard)
        noise = np.where(is_hard, _EXACT * np.sqrt(given.squares @ process_std**2), given.std)
        self.hard_readings = scaled(noise).select(is_equality & is_hard & (noise > 0))
        self.soft_readings = scaled(noise).select(is_equality & ~is_hard)
        together = (abs(given.A[is_equality]).T @ abs(given.A[is_equality])).tocoo()
        self.rows, self.columns = together.row, together.col


class WindowConstraints:
    """Hard ones hold in every row, as bounds do. Soft ones count from row 1 on, as readings do."""

    def __init__(self, step: StepConstraints, variables: Indices, pattern: Pattern) -> None:
        self._step, self._variables, self._pattern = step, variables, pattern
        self._hard, self._soft = self._over(step.hard, variables), self._over(step.soft, variables[1:])
        self._slacks = Slacks(pattern, self._soft) if self._soft else None
        self._hard_with_slacks = self._over(step.hard, variables, len(self._soft or ()))

    def laid_on(self, problem: Problem, start: Array) -> tuple[Problem, Array]:
        """`problem` under the constraints, and its start."""
        if self._slacks:
            problem = self._slacks.problem(problem, self._slacks.rows.std**-2)
            start = self._slacks.extended(start)
        parts = problem.pattern, problem.H.data, problem.q, problem.lower, problem.upper
        return Problem.on_pattern(*parts, self._hard_with_slacks), start

    def hold(self, z: Array) -> bool:
        """Whether z meets the hard ones."""
        return self._hard is None or self._hard.holds(z)

    def cost(self, z: Array) -> float:
        """Of the soft ones."""
        return float(np.square(self._soft.misses(z) / self._soft.std).sum()) if self._soft else 0.0

    def with_equalities(self, problem: Problem, hard_rows: slice) -> Problem:
        """`problem` with the equalities as readings; the hard ones in `hard_rows` only."""
        values, q = problem.H.data, problem.q
        hard = self._over(self._step.hard_readings, self._variables[hard_rows])
        for readings in filter(None, (hard, self._over(self._step.soft_readings, self._variables[1:]))):
            weighted = readings.A.T @ sp.diags(readings.std**-2)
            values = values + self._pattern.values_of(weighted @ readings.A)
            q = q - 2 * (weighted @ readings.lower)
        return Problem.on_pattern(self._pattern, values, q, problem.lower, problem.upper)

    def _over(self, one: Constraint | None, variables: Indices, slacks: int = 0) -> Constraint | None:
        """`one` for each row of `variables`."""
        if one is None or not len(variables):
            return None
        count = len(variables)
        starts = np.r_[0, np.tile(np.diff(one.A.indptr), count).cumsum()]
        parts = np.tile(one.A.data, count), variables[:, one.A.indices].ravel(), starts
        A = sp.csr_matrix(parts, shape=(count * len(one), self._pattern.size + slacks))
        lower, upper, std = np.tile([one.lower, one.upper, one.std], count)
        return Constraint(A, lower, upper, std=std, name=one.names * count)
