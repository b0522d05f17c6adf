"""The default integration is the Runge-Kutta pair of Dormand and Prince (1980), of orders 5 and 4.

Their difference estimates the error. Most steps meet the tolerance in one pass, which is a compiled formula.
Any other is cut into substeps whose length follows the error (Hairer, Nørsett and Wanner 1993, II.4). The
Jacobian is that of the same substeps, unless the rate jumps within them.
"""

from functools import cached_property, reduce
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.casadi_calls import INTEGRATION_FAILED
from mhe_traffic.core.evaluation import BatchFunction, arguments_of, pattern_of
from mhe_traffic.core.jit.kernels import internal_kernel, kernel
from mhe_traffic.core.jit.tape import Tape, result_width, run_tape
from mhe_traffic.core.model_function import Computed, Traced

TOLERANCE = 1e-5  # of what the rate changes a state by in one step, so that neither units nor offsets matter
_STAGE_WEIGHTS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR_WEIGHTS = 71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40
_ERROR_CONSTANT = 97 / 120_000  # on dx/dt = λ x, the estimated error is this times (λ h)⁵ x
_FEWEST_WITH_JUMPS = 4  # substeps. The stages of one leave half of it unseen, in which a pulse could hide.
_MOST_SUBSTEPS = 20_000
_SHORTEST_FOR_EIGENVALUES = 1e-6
_SHORTEST_SUBSTEP = 1e-14


class DormandPrince(Computed):
    """This is the step of dx/dt = rate(x, u, w) from t = 0 to 1.

    Args:
        substeps: the fewest. So many equal ones are tried first.
        implicit: the same step by CasADi's own integrator. In `function` it stands in for the adaptive
            substeps.
    """

    failure = INTEGRATION_FAILED

    def __init__(self, rate: ca.Function, substeps: int, tolerance: float, implicit: ca.Function) -> None:
        super().__init__([rate.numel_in(i) for i in range(3)], rate.numel_out(0))
        self._rate = rate
        self._may_jump = BatchFunction(rate).may_jump
        self._substeps = max(substeps, _FEWEST_WITH_JUMPS) if self._may_jump else substeps
        self._tolerance = tolerance
        self._implicit = implicit
        self._substep = _substep_of(rate, tolerance)
        variables = type(arguments_of(rate)[0]).sym("variables", sum(self.sizes))
        length = type(variables).sym("length")
        parts = ca.vertsplit(variables, np.cumsum([0, *self.sizes]).tolist())
        following, error = self._substep(*parts, length)
        # The kernel gets (x, u, w) as one argument, and the error as one more value. Rounding that up takes
        # its derivative away, which is not needed, and is NaN where there is no error.
        error = ca.ceil(1024 * error) / 1024
        self._packed = Traced(ca.Function("substep", [variables, length], [ca.vertcat(following, error)]))

    def evaluate(self, points: Array, columns: Indices) -> tuple[Array, Array]:
        batch = self._packed.batch(0) if len(columns) else self._packed.batch()
        entries = self._entries if len(columns) else np.empty((0, 2), np.intp)
        values = np.empty((len(points), self.n_values))
        jacobians = np.zeros((*values.shape, points.shape[1] if len(columns) else 0))
        for point, value, jacobian in zip(points, values, jacobians, strict=True):
            _integrate(batch.tape, entries, np.append(point, 1 / self._substeps), value, jacobian)
        if len(columns) and self._may_jump:
            return values, self._with_switching_times(points, values, jacobians[..., columns], columns)
        return values, jacobians[..., columns]

    def _with_switching_times(
        self, points: Array, values: Array, jacobians: Array, columns: Indices
    ) -> Array:
        """Correct the Jacobians by differences: the chain rule misses that a jump moves in time."""
        size = self.n_values
        changes = np.abs(values - points[:, :size])
        sizes = np.c_[np.where(changes > 0, changes, np.abs(values)), np.abs(points[:, size:])]
        steps = np.cbrt(self._tolerance) * np.where(sizes > 0, sizes, 1.0)
        for index, column in enumerate(columns):
            offsets = steps[:, [column]] * np.eye(1, points.shape[1], column)
            ahead, behind = (self.evaluate(points + side * offsets, columns[:0])[0] for side in (1, -1))
            differences = (ahead - behind) / (2 * steps[:, [column]])
            noise = 10 * self._tolerance * changes / steps[:, [column]]
            is_off = np.abs(differences - jacobians[..., index]) > noise + 1e-2 * np.abs(differences)
            jacobians[..., index][is_off] = differences[is_off]
        return jacobians

    @cached_property
    def _entries(self) -> Indices:
        pattern = self._packed.batch(0).result_pattern(1).tocoo()
        return np.c_[pattern.row, pattern.col].astype(np.intp)

    def shortcut(self, *symbols: Any) -> Any:
        following, is_accurate = self._equal_substeps(*symbols)
        return following + ca.if_else(is_accurate, 0, np.nan)

    def sparsity(self, argument: int) -> ca.Sparsity:
        """Let a state depend on all from which some chain of rates leads to it."""
        reaches = np.isfinite(shortest_path(pattern_of(self._rate.jac_sparsity(0, 0)), unweighted=True))
        if argument:
            reaches = reaches @ pattern_of(self._rate.jac_sparsity(0, argument))
        return ca.DM(sp.csc_matrix(reaches, dtype=float)).sparsity()

    @cached_property
    def function(self) -> ca.Function:
        symbols = arguments_of(self._rate)
        following, is_accurate = self._equal_substeps(*symbols)
        explicit = ca.Function("explicit", symbols, [following])
        check = ca.Function("is_accurate", symbols, [is_accurate])
        symbols = self._implicit.mx_in()
        either = ca.Function.if_else("either", explicit, self._implicit)
        function = ca.Function("step", symbols, [either(check(*symbols), *symbols)])
        function.source = self
        return function

    def _equal_substeps(self, x: Any, u: Any, w: Any) -> tuple[Any, Any]:
        is_accurate = 1
        for _ in range(self._substeps):
            x, error = self._substep(x, u, w, 1 / self._substeps)
            is_accurate = ca.logic_and(is_accurate, error <= 1)
        return x, is_accurate


def _substep_of(rate: ca.Function, tolerance: float) -> ca.Function:
    """Return (x, u, w, h) to the state after a substep of length h, and its error over the allowed one."""
    x, u, w = arguments_of(rate)
    h = type(x).sym("h")
    rates = [rate(x, u, w)]
    for weights in _STAGE_WEIGHTS:
        following = x + h * sum(weight * k for weight, k in zip(weights, rates, strict=True))
        rates.append(rate(following, u, w))
    errors = h * sum(weight * k for weight, k in zip(_ERROR_WEIGHTS, rates, strict=True))
    rounding = np.finfo(float).eps * ca.fabs(x) + np.finfo(float).tiny
    error = ca.norm_2(errors / (tolerance * reduce(ca.fmax, map(ca.fabs, rates)) + rounding))

    # At an equilibrium any substep gives the right state, but not the right Jacobian. So the eigenvalues λ
    # count too. The products AᵢⱼAⱼᵢ sum to Σ λ², and do not depend on units.
    jacobian = ca.jacobian(rates[0], x)
    quickest = ca.sqrt(ca.mmax(ca.densify(ca.sum2(ca.fabs(jacobian * jacobian.T)))))
    linear_error = _ERROR_CONSTANT * (h * quickest) ** 5 / tolerance
    # Where λ is infinite, as for the root of an empty tank, no substep would do.
    counts = ca.logic_and(linear_error < np.inf, h > _SHORTEST_FOR_EIGENVALUES)
    error = ca.if_else(ca.logic_and(counts, linear_error > error), linear_error, error)
    return ca.Function("substep", [x, u, w, h], [following, error])


@kernel
def _integrate(tape: Tape, entries: Indices, point: Array, state: Array, jacobian: Array) -> None:
    """Write the state at t = 1 and its Jacobian in (x, u, w), or NaN if the substeps get too short.

    Args:
        tape: from `point` to the next state, its error ratio and the nonzeros of their Jacobian.
        entries: (nonzeros, 2) the row and the column of each.
        point: x, u, w and the longest substep's length. It is overwritten.
        jacobian: (states, variables) zeros, or without columns if none is wanted.
    """
    size = len(state)
    results = np.empty((1, result_width(tape)))
    for i in range(min(jacobian.shape)):
        jacobian[i, i] = 1.0
    longest = point[-1]
    remaining = 1.0
    for _ in range(_MOST_SUBSTEPS):
        length = point[-1] = min(point[-1], remaining)
        if length < _SHORTEST_SUBSTEP:
            break
        run_tape(tape, point.reshape(1, -1), results)
        error = results[0, size]
        if error <= 1:
            remaining -= length
            for i in range(size):
                point[i] = state[i] = results[0, i]
            _chain(entries, results[0, size + 1 :], jacobian)
            if remaining < _SHORTEST_SUBSTEP:
                return
        factor = 0.2 if np.isnan(error) else min(max(0.9 * error**-0.2, 0.2), 5.0)
        point[-1] = min(factor * length, longest)
    for i in range(size):
        state[i] = np.nan


@internal_kernel
def _chain(entries: Indices, nonzeros: Array, jacobian: Array) -> None:
    """Apply the chain rule: J ← (∂substep/∂x) J + ∂substep/∂(u, w)."""
    size, variables = jacobian.shape
    before = jacobian.copy()
    jacobian.fill(0.0)
    for entry in range(len(entries)):
        row = entries[entry, 0]
        column = entries[entry, 1]
        if row < size and column < size:
            for j in range(variables):
                jacobian[row, j] += nonzeros[entry] * before[column, j]
        elif row < size:
            jacobian[row, column] += nonzeros[entry]
