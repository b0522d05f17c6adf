"""Taylor polynomials of a model's step come from exact sparse derivatives."""

from dataclasses import dataclass
from math import comb

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, as_finite_vector, check_memory, sums_at
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.evaluation import BatchFunction, arguments_of
from mhe_traffic.core.model import Model

_FLOATS_PER_TERM = 300  # a generous allowance for the symbolic graph of one derivative


@dataclass(frozen=True, eq=False)
class Polynomial:
    """This gives the next state as a polynomial in d = x − `point`.

    Term t adds `coefficients[t]` times a product of entries of (1, d) to state `rows[t]`. `factors[t]` names
    those entries in rising order.
    """

    point: Array
    rows: Indices
    factors: Indices
    coefficients: Array

    def __call__(self, x: ArrayLike) -> Array:
        return sums_at(self.rows, self.coefficients * monomials(self.factors, x, self.point), len(self.point))


class Taylor:
    """This expands a model's step in x. Its derivatives are worked out once, for all points."""

    def __init__(self, model: Model, order: int = 1) -> None:
        if order not in (1, 2, 3):
            raise InputError(f"the order must be 1, 2 or 3, not {order}")
        self.model = model
        self.order = order
        dependencies = model.step_jacobian.result_pattern(1).getnnz(axis=1)
        floats = _FLOATS_PER_TERM * sum(comb(int(count) + order, order) for count in dependencies)
        check_memory(floats, f"a Taylor polynomial of order {order} of this model", "choose a lower order")

        step = model.step_function
        x, u = arguments_of(step)
        terms = [step(x, u)]
        rows = [np.arange(model.n_states)]
        factors = [np.zeros((model.n_states, order), dtype=np.intp)]
        for _ in range(order):
            jacobian = ca.jacobian(terms[-1], x)
            parent, variable = np.array(jacobian.sparsity().get_triplet(), dtype=np.intp).reshape(2, -1)
            longer = np.c_[factors[-1][parent, 1:], variable + 1]
            new = np.flatnonzero(variable + 1 >= factors[-1][parent, -1])  # each product in one order only
            repeats = (longer[new] == longer[new, -1:]).sum(axis=1)
            terms.append(ca.vec(jacobian.nz[new.tolist()]) / repeats if len(new) else type(x)(0, 1))
            rows.append(rows[-1][parent[new]])
            factors.append(longer[new])
        self._rows = np.concatenate(rows)
        self._factors = np.concatenate(factors)
        self._coefficients = BatchFunction(ca.Function("taylor", [x, u], [ca.densify(ca.vertcat(*terms))]))

    def around(self, x: ArrayLike, u: ArrayLike | None = None) -> Polynomial:
        """Return the polynomial at the operating point `x`, for the input `u`."""
        point = as_finite_vector(x, self.model.n_states, "x")
        coefficients = self._coefficients(point[None], self.model.as_input(u)[None])[0][0]
        if not np.isfinite(coefficients).all():
            row = self._rows[np.argmin(np.isfinite(coefficients))]
            raise InputError(f"state {row} has no finite derivatives of order {self.order} at this point")
        used = coefficients != 0  # most belong to the idle branches of a minimum
        return Polynomial(point, self._rows[used], self._factors[used], coefficients[used])


def monomials(factors: Indices, x: ArrayLike, point: Array) -> Array:
    """Return for each row of `factors`, the product of those entries of (1, x − point)."""
    return np.r_[1.0, as_finite_vector(x, len(point), "x") - point][factors].prod(axis=1)
