"""Constraints are inequalities and equalities, hard or soft."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_bounds, as_finite_vector, as_numbers, as_vector
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.formulas import call_with_fewest, function_of, symbols_for, takes
from mhe_traffic.core.model import Model
from mhe_traffic.core.model_function import Traced


class Constraint:
    """A constraint on the state is lower ≤ A x ≤ upper, or A x = equals; or the same of a formula.

    Args:
        A: one coefficient per state, or a dense or sparse matrix with one such row per condition. Or a
            formula of (x) or (x, u), written as a model's output is, with one value per condition.
        lower: one number for all rows, or one per row. So are `upper`, `equals` and `std`.
        std: makes it soft: a violation v costs (v / std)², as a reading's does. The default, zero, is hard.
        name: what an error message calls it; one name, or one per row.
    """

    def __init__(
        self,
        A: Any,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        equals: ArrayLike | None = None,
        std: ArrayLike = 0.0,
        name: str | Sequence[str] = "",
    ) -> None:
        self.formula: Callable[..., Any] | None = A if callable(A) else None
        if self.formula is None:
            self.A = _as_rows(A)
        # Until it meets a model, a formula has as many rows as its settings imply.
        settings = (lower, upper, equals, std, name)
        rows = self.A.shape[0] if self.formula is None else max(np.size(part) for part in settings)  # type: ignore[arg-type]
        if equals is not None:
            if np.isfinite(lower).any() or np.isfinite(upper).any():
                raise InputError("a constraint takes either `equals`, or `lower` and `upper`")
            lower = upper = as_finite_vector(equals, rows, "equals")
        self.lower, self.upper = as_bounds(lower, upper, rows, "row")
        self.std = as_finite_vector(std, rows, "std")
        if (self.std < 0).any():
            raise InputError("a constraint's std must not be negative")
        self.names = _row_names(name, len(self)) if isinstance(name, str) else list(name)
        if len(self.names) != len(self):
            raise InputError(f"the constraint has {len(self)} rows and {len(self.names)} names")

    def __len__(self) -> int:
        return len(self.lower)

    @classmethod
    def stack(cls, constraints: Constraints, size: int) -> Constraint | None:
        """Join all rows in one, checked against `size` variables. One without a name gets its number."""
        parts = listed(constraints, size)
        names = []
        for number, part in enumerate(parts, 1):
            if part.formula is not None:
                raise InputError(f"constraint {number} is a formula; only linear ones can be taken here")
            names += part.row_names(number, len(part))
        if not parts:
            return None
        lower, upper, std = np.hstack([(part.lower, part.upper, part.std) for part in parts])
        return cls(sp.vstack([part.A for part in parts]), lower, upper, std=std, name=names)

    def row_names(self, number: int, rows: int) -> list[str]:
        """Name the rows as constraint `number` of several, once it is known to have so many."""
        if all(self.names) and len(self) == rows:
            return self.names
        return _row_names(self.names[0] or f"constraint {number}", rows)

    def clip(self, values: Array) -> Array:
        """Return the nearest values of A x that are allowed."""
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def misses(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Return by how much each row lies above its range, or below it if negative.

        Only a formula that depends on the input needs `u`.
        """
        values = self._values_and_norms(x, u)[0]
        return values - self.clip(values)

    def holds(self, x: ArrayLike, u: ArrayLike | None = None) -> bool:
        """Return whether x violates no row by more than a solver's error."""
        values, norms = self._values_and_norms(x, u)
        tolerance = 1e-9 * norms * max(1.0, np.abs(x).max())
        return bool((np.abs(values - self.clip(values)) <= tolerance).all())

    def _values_and_norms(self, x: ArrayLike, u: ArrayLike | None) -> tuple[Array, Array]:
        """Return each row's value at x, and the length of its gradient there."""
        if self.formula is None:
            return self.A @ as_vector(x, self.A.shape[1], "x"), self.norms
        point = as_vector(x, np.size(x), "x")
        inputs = np.empty(0) if u is None else as_vector(u, np.size(u), "u")
        if u is None and not takes(self.formula, 1):
            raise InputError("the constraint depends on the input; pass u")
        symbols = symbols_for([len(point), len(inputs), 0], self.formula)[:2]
        rows = call_with_fewest(self.formula, "the constraint", x=symbols[0], u=symbols[1])
        if len(self) not in (1, rows.numel()):
            raise InputError(f"the constraint returns {rows.numel()} values for {len(self)} bounds")
        table = ca.horzcat(rows, ca.jacobian(rows, symbols[0]))
        numbers = function_of("constraint", list(symbols), table, self.formula)(point, inputs).full()
        return numbers[:, 0], np.nan_to_num(np.linalg.norm(numbers[:, 1:], axis=1), posinf=0.0)

    @cached_property
    def squares(self) -> sp.csr_matrix:
        """Return the squares of the entries of A."""
        return self.A.power(2)

    @cached_property
    def norms(self) -> Array:
        """Return the lengths of the rows of A."""
        return np.sqrt(self.squares @ np.ones(self.A.shape[1]))


Constraints = Constraint | Sequence[Constraint] | None


def listed(constraints: Constraints, size: int) -> list[Constraint]:
    """Return the constraints as a list, checked against `size` variables."""
    parts = [constraints] if isinstance(constraints, Constraint) else list(constraints or ())
    for number, part in enumerate(parts, 1):
        if not isinstance(part, Constraint):
            raise InputError(f"constraint {number} is a {type(part).__name__}, not a Constraint")
        if part.formula is None and part.A.shape[1] != size:
            raise InputError(f"constraint {number} has {part.A.shape[1]} coefficients; expected {size}")
    return parts


def _as_rows(A: Any) -> sp.csr_matrix:
    given = A if sp.issparse(A) else np.atleast_2d(as_numbers(A, "a constraint's A"))
    if given.ndim != 2 or not all(given.shape):
        raise InputError(f"a constraint's A must be a row or a matrix; it has shape {given.shape}")
    rows = sp.csr_matrix(given, dtype=float, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    if not (np.isfinite(rows.data).all() and np.diff(rows.indptr).all()):
        raise InputError("each row of a constraint's A must be finite, and not all zeros")
    return rows


def _row_names(name: str, count: int) -> list[str]:
    return [f"{name}, row {row}" for row in range(count)] if name and count > 1 else [name] * count


class StateConstraints:
    """These are all constraints as lower ≤ values(x, u) ≤ upper. Without rows it is false.

    A row is hard where its `std` is zero.

    Attributes:
        jacobian: (x, u) to the rows' values and the nonzeros of their Jacobian in x.
    """

    def __init__(self, constraints: Constraints, model: Model) -> None:
        parts = listed(constraints, model.n_states)
        x, u, _ = symbols_for([model.n_states, model.n_inputs, 0], *(part.formula for part in parts))
        values = [type(x)(0, 1)]
        settings = [np.empty((3, 0))]
        self.names: list[str] = []
        for number, part in enumerate(parts, 1):
            formula = partial(ca.mtimes, ca.DM(part.A.tocsc())) if part.formula is None else part.formula
            values.append(call_with_fewest(formula, f"constraint {number}", x=x, u=u))
            rows = values[-1].numel()
            if len(part) not in (1, rows):
                raise InputError(f"constraint {number} returns {rows} values for {len(part)} bounds")
            settings.append(np.broadcast_to([part.lower, part.upper, part.std], (3, rows)))
            self.names += part.row_names(number, rows)
        self.lower, self.upper, self.std = np.ascontiguousarray(np.hstack(settings))
        self.values = Traced(function_of("constraints", [x, u], ca.vertcat(*values), parts))
        self.jacobian = self.values.batch(0)
        self.is_linear = all(part.formula is None for part in parts)

    def __len__(self) -> int:
        return len(self.names)
