"""A model's step or output may be a plain Python function of NumPy arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, as_numbers
from mhe_traffic.core.differences import difference_jacobians
from mhe_traffic.core.errors import InputError, last_line
from mhe_traffic.core.formulas import Formula, fewest_arguments, most_arguments
from mhe_traffic.core.model_function import Computed


class NumpyFunction(Computed):
    """This calls a user's function with one vector for each argument, a row at a time.

    Args:
        what: "step" or "output".
        jacobian: of the same arguments, the (values, states) Jacobian in x. Other derivatives are
            differences.
        sizes: of x, u and w.
        bounds: (2, states). No difference steps beyond them.
        scale: (states,) the states' typical sizes, or None.
        n_values: None finds it by one call.
    """

    def __init__(
        self,
        what: str,
        formula: Formula,
        jacobian: Formula | None,
        sizes: Sequence[int],
        bounds: Array,
        scale: Array | None,
        n_values: int | None,
    ) -> None:
        named = dict(zip("xuw" if what == "step" else "xu", sizes, strict=False))
        choose = most_arguments if what == "step" else fewest_arguments
        self._what = what
        self._formula = formula
        self._jacobian = jacobian
        self._taken = choose(formula, what, named)
        self._taken_by_jacobian = choose(jacobian, f"{what}_jacobian", named) if jacobian is not None else []
        if sizes[2] and what == "step" and 2 not in self._taken:
            raise InputError("the model has disturbances, so its step must take (x, u, w) and use w")
        if what == "output":
            sizes = sizes[: 1 + max(self._taken + self._taken_by_jacobian)]
        super().__init__(sizes, n_values or 0)
        self._parts = [slice(sum(sizes[:k]), sum(sizes[: k + 1])) for k in range(len(sizes))]
        self._bounds = bounds
        self._scale = scale
        self.n_values = n_values or self._count_values()

    def evaluate(self, points: Array, columns: Indices) -> tuple[Array, Array]:
        values = self._values(points)
        derivatives = np.full((*values.shape, len(columns)), np.nan)
        rows = np.flatnonzero(np.isfinite(values).all(axis=1))
        is_given = (columns < self.sizes[0]) & (self._jacobian is not None)
        if is_given.any():
            for row in rows:
                derivatives[row][:, is_given] = self._given_jacobian(points[row])[:, columns[is_given]]
        if len(rows) and not is_given.all():
            index = np.ix_(rows, np.arange(self.n_values), np.flatnonzero(~is_given))
            derivatives[index] = self._differences(points[rows], columns[~is_given])
        return values, derivatives

    def _call(self, formula: Formula, taken: list[int], point: Array) -> Any:
        """Pass copies, since a function may write to its arguments."""
        return formula(*[point[self._parts[argument]].copy() for argument in taken])

    @np.errstate(all="ignore")
    def _values(self, points: Array) -> Array:
        values = np.full((len(points), self.n_values), np.nan)
        for row in np.flatnonzero(np.isfinite(points).all(axis=1)):
            try:
                given = self._call(self._formula, self._taken, points[row])
            except (ArithmeticError, ValueError) as error:
                # It may be a line search's trial, out of the domain.
                self.failure = f"the model's {self._what} failed or is not finite ({last_line(error)})"
                continue
            vector = self._as_vector(given)
            if len(vector) != self.n_values:
                raise InputError(f"{self._what} returns {len(vector)} values; expected {self.n_values}")
            values[row] = vector
        return values

    def _as_vector(self, given: Any) -> Array:
        if given is None:
            raise InputError(f"{self._what} returns nothing; it must return its values")
        if type(given) is np.ndarray and given.dtype == float:
            return given.ravel()
        parts = given if isinstance(given, list | tuple) else [given]
        return np.concatenate([as_numbers(part, f"what {self._what} returns").ravel() for part in parts])

    def _given_jacobian(self, point: Array) -> Array:
        assert self._jacobian is not None
        name = f"{self._what}_jacobian"
        given = self._call(self._jacobian, self._taken_by_jacobian, point)
        matrix = as_numbers(given.toarray() if sp.issparse(given) else given, name)
        shape = self.n_values, self.sizes[0]
        if matrix.squeeze().shape != tuple(length for length in shape if length > 1):
            raise InputError(f"{name} returns shape {matrix.shape}; expected {shape}")
        return matrix.reshape(shape)

    def _differences(self, points: Array, columns: Indices) -> Array:
        states = self._parts[0]
        lower = np.minimum(self._bounds[0], points[:, states].min(axis=0))
        upper = np.maximum(self._bounds[1], points[:, states].max(axis=0))

        def within_bounds(moved: Array) -> Array:
            is_outside = ((moved[:, states] < lower) | (moved[:, states] > upper)) & (lower < upper)
            return self._values(np.where(is_outside.any(axis=1, keepdims=True), np.nan, moved))

        sizes = np.maximum(np.abs(points), 1)
        if self._scale is not None:
            sizes[:, states] = np.maximum(np.abs(points[:, states]), self._scale)
        return difference_jacobians(within_bounds, points, columns, sizes)

    @np.errstate(all="ignore")
    def _count_values(self) -> int:
        point = np.ones(sum(self.sizes))
        point[self._parts[0]] = np.clip(1, *self._bounds)
        try:
            given = self._call(self._formula, self._taken, point)
        except Exception as error:
            raise InputError(
                f"{self._what} failed at x = {point[self._parts[0]]}, where it was tried to count its values "
                f"({last_line(error)}). If it is not defined there, give their number as outputs="
            ) from error
        return len(self._as_vector(given))
