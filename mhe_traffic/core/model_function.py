"""A model's step or output is one of these, whether it is a CasADi formula or is computed by other means."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.casadi_calls import CasadiCalls
from mhe_traffic.core.differences import difference_jacobians
from mhe_traffic.core.errors import InputError, last_line
from mhe_traffic.core.evaluation import BatchFunction, arguments_of
from mhe_traffic.core.formulas import (
    Formula,
    call_with_fewest,
    call_with_most,
    function_of,
    sizes_of,
    symbols_for,
)


class ModelFunction(ABC):
    """This is a function of (x), (x, u) or (x, u, w), with `sizes` for those arguments and `n_values`."""

    is_integrated = False  # whether it is the solution of differential equations

    def __init__(self, sizes: Sequence[int], n_values: int) -> None:
        self.sizes = list(sizes)
        self.n_values = n_values
        self._batches: dict[tuple[int, ...], BatchFunction] = {}

    @property
    @abstractmethod
    def function(self) -> ca.Function:
        """Return it as a CasADi function."""

    def batch(self, *arguments: int) -> BatchFunction:
        """Return the function of many rows, which gives the value and its Jacobian in each of `arguments`."""
        if arguments not in self._batches:
            self._batches[arguments] = self._batch(arguments)
        return self._batches[arguments]

    def columns_of(self, arguments: Sequence[int]) -> list[Indices]:
        """Return where each of these arguments stands in a row of all."""
        starts = np.cumsum([0, *self.sizes])
        return [np.arange(starts[number], starts[number + 1]) for number in arguments]

    @abstractmethod
    def _batch(self, arguments: tuple[int, ...]) -> BatchFunction: ...


class Traced(ModelFunction):
    """This function is a CasADi formula, with exact Jacobians."""

    def __init__(self, function: ca.Function) -> None:
        super().__init__([function.numel_in(i) for i in range(function.n_in())], function.numel_out(0))
        self._function = function

    @property
    def function(self) -> ca.Function:
        return self._function

    def _batch(self, arguments: tuple[int, ...]) -> BatchFunction:
        if not arguments:
            return BatchFunction(self._function)
        symbols = arguments_of(self._function)
        value = self._function(*symbols)
        try:
            # A second search for common subexpressions would find under 1 %, at a great cost on roads.
            jacobians = [ca.jacobian(value, symbols[argument]) for argument in arguments]
        except RuntimeError as error:
            raise InputError(
                f"CasADi cannot differentiate the model ({last_line(error)}). Give a Callback the option "
                "enable_fd, or use Model.from_numpy"
            ) from None
        function = ca.Function("jacobian", symbols, [value, *jacobians])
        return BatchFunction(function, _SingularPoints(function, self._function, self.columns_of(arguments)))


class Computed(ModelFunction):
    """This function is computed from arrays, by `evaluate`.

    Attributes:
        failure: what to tell the user of a result that is NaN, if anything is known.
    """

    failure = ""

    @abstractmethod
    def evaluate(self, points: Array, columns: Indices) -> tuple[Array, Array]:
        """Return the (rows, values) and their (rows, values, columns) derivatives, with NaN where it fails.

        Args:
            points: (rows, variables), each with all arguments end to end.
        """

    def shortcut(self, *symbols: Any) -> Any:
        """Return a formula that gives the value, or else NaN. It is compiled, and runs before `evaluate`."""
        return np.nan * type(symbols[0]).ones(self.n_values)

    def sparsity(self, argument: int) -> ca.Sparsity:
        """Return that of the Jacobian in one argument."""
        return ca.Sparsity.dense(self.n_values, self.sizes[argument])

    @cached_property
    def function(self) -> ca.Function:
        return _Callback(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "function"} | {"_batches": {}}

    def _batch(self, arguments: tuple[int, ...]) -> BatchFunction:
        symbols = [ca.SX.sym(name, size) for name, size in zip("xuw", self.sizes, strict=False)]
        value = self.shortcut(*symbols)
        jacobians = [ca.project(ca.jacobian(value, symbols[a]), self.sparsity(a)) for a in arguments]
        function = ca.Function("shortcut", symbols, [value, *jacobians])
        return BatchFunction(
            function, _Evaluation(self, function, self.columns_of(arguments)), is_whole=False
        )


def traced_step(
    step: Formula | ModelFunction, states: int | None, inputs: int, disturbances: int
) -> ModelFunction:
    """Return a user's step as a function of (x, u, w). Another model's `step_function` is taken as it is."""
    if isinstance(known := getattr(step, "source", step), ModelFunction):
        return known
    assert not isinstance(step, ModelFunction)
    x, u, w = symbols_for(sizes_of(step, states, inputs, disturbances), step)
    following = call_with_most(step, "step", x=x, u=u, w=w)
    if following.numel() != x.numel():
        raise InputError(f"step returns {following.numel()} values for {x.numel()} states")
    if w.numel() and not ca.depends_on(following, w):
        raise InputError("the model has disturbances, so its step must take (x, u, w) and use w")
    return Traced(function_of("step", [x, u, w], following, [step]))


def traced_output(output: Formula | ModelFunction | None, states: int, inputs: int) -> ModelFunction:
    """Return a user's output as a function of x alone, unless it depends on u."""
    if isinstance(output, ModelFunction):
        return output
    x, u, _ = symbols_for([states, inputs, 0], output)
    measured = x if output is None else call_with_fewest(output, "output", x=x, u=u)
    if inputs and ca.depends_on(measured, u):
        return Traced(function_of("output", [x, u], measured, [output]))
    return Traced(function_of("output", [x], ca.substitute(measured, u, type(u).zeros(inputs)), [output]))


def with_added_noise(step: ModelFunction) -> ModelFunction:
    """Return (x, u, w) to step(x, u) + w, for a step without disturbances."""
    if isinstance(step, Computed):
        return _AddedNoise(step)
    x, u, w = symbols_for([*step.sizes[:2], step.n_values], step.function)
    return Traced(ca.Function("step", [x, u, w], [step.function(x, u, ca.DM(0, 1)) + w]))


def stacked(*outputs: ModelFunction) -> ModelFunction:
    """Return the function of (x) or (x, u) that gives the values of all `outputs`, end to end."""
    sizes = max((output.sizes for output in outputs), key=len)
    if any(isinstance(output, Computed) for output in outputs):
        return _Stacked(outputs, sizes)
    symbols = symbols_for([*sizes, 0, 0][:3], *(output.function for output in outputs))
    values = [output.function(*symbols[: len(output.sizes)]) for output in outputs]
    function = ca.Function("output", symbols[: len(sizes)], [ca.vertcat(*values)])
    function.source = outputs
    return Traced(function)


class _AddedNoise(Computed):
    def __init__(self, step: Computed) -> None:
        super().__init__([*step.sizes[:2], step.n_values], step.n_values)
        self._step = step

    @property
    def failure(self) -> str:  # type: ignore[override]
        return self._step.failure

    def evaluate(self, points: Array, columns: Indices) -> tuple[Array, Array]:
        own = sum(self._step.sizes)
        values, derivatives = self._step.evaluate(points[:, :own].copy(), columns[columns < own])
        in_noise = np.eye(self.n_values)[:, columns[columns >= own] - own]
        return values + points[:, own:], np.dstack([derivatives, np.tile(in_noise, (len(points), 1, 1))])

    def shortcut(self, *symbols: Any) -> Any:
        x, u, w = symbols
        return self._step.shortcut(x, u, ca.DM(0, 1)) + w

    def sparsity(self, argument: int) -> ca.Sparsity:
        return ca.Sparsity.diag(self.n_values) if argument == 2 else self._step.sparsity(argument)


class _Stacked(Computed):
    """Like all outputs, it is differentiated in x alone."""

    def __init__(self, parts: Sequence[ModelFunction], sizes: Sequence[int]) -> None:
        super().__init__(sizes, sum(part.n_values for part in parts))
        self._parts = parts

    @property
    def failure(self) -> str:  # type: ignore[override]
        return "; ".join(filter(None, (part.batch().failure for part in self._parts)))

    def evaluate(self, points: Array, columns: Indices) -> tuple[Array, Array]:
        values = []
        derivatives = []
        for part in self._parts:
            batch = part.batch(0) if len(columns) else part.batch()
            results = batch.of_rows(points[:, : sum(part.sizes)])
            values.append(results[:, : part.n_values])
            derivatives.append(np.zeros((len(points), part.n_values, len(columns))))
            if len(columns):
                entries = batch.result_pattern(1).tocoo()
                derivatives[-1][:, entries.row, entries.col] = results[:, part.n_values :]
        return np.hstack(values), np.hstack(derivatives)


class _Entries:
    """These are the nonzeros of a function's Jacobians, which are its results after the first.

    Attributes:
        columns: the variables that they are in, as places in a row of all arguments.
        index: picks the nonzeros from (rows, values, columns) derivatives.
    """

    def __init__(self, function: ca.Function, columns: list[Indices]) -> None:
        self.columns = np.concatenate([np.empty(0, np.intp), *columns])
        sparsities = [function.sparsity_out(i) for i in range(1, function.n_out())]
        rows, places = ca.horzcat(ca.Sparsity(function.numel_out(0), 0), *sparsities).get_triplet()
        self.index = slice(None), np.array(rows, np.intp), np.array(places, np.intp)


class _Evaluation:
    """This is the fallback of a `Computed` function."""

    def __init__(self, computed: Computed, function: ca.Function, columns: list[Indices]) -> None:
        self._computed = computed
        self._entries = _Entries(function, columns)

    @property
    def failure(self) -> str:
        return self._computed.failure

    def __call__(self, arguments: Array) -> Array:
        values, derivatives = self._computed.evaluate(arguments, self._entries.columns)
        return np.hstack([values, derivatives[self._entries.index]])


class _SingularPoints:
    """This fallback finds a derivative that exists where the chain rule gives 0/0, as for ‖v‖ v at rest."""

    failure = ""

    def __init__(self, jacobian: ca.Function, value: ca.Function, columns: list[Indices]) -> None:
        self._jacobian = jacobian
        self._value = value
        self._columns = columns

    def __call__(self, arguments: Array) -> Array:
        results = CasadiCalls(self._jacobian)(arguments)
        values, nonzeros = np.hsplit(results, [self._value.numel_out(0)])
        if (singular := np.isfinite(values).all(axis=1)).any():
            entries = _Entries(self._jacobian, self._columns)
            points = arguments[singular]
            sizes = np.maximum(np.abs(points), 1)
            differences = difference_jacobians(CasadiCalls(self._value), points, entries.columns, sizes)
            exact = nonzeros[singular]
            nonzeros[singular] = np.where(np.isnan(exact), differences[entries.index], exact)
        return results


class _Callback(ca.Callback):
    """This hands a `Computed` function to a user's own CasADi code."""

    def __init__(self, computed: Computed) -> None:
        super().__init__()
        self.source = computed
        self.construct("computed", {"enable_fd": True})

    def get_n_in(self) -> int:
        return len(self.source.sizes)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.source.sizes[index])

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.source.n_values)

    def eval(self, arguments: list[ca.DM]) -> list[Array]:
        return [self.source.batch().of_rows(ca.vertcat(*arguments).full().T)[0]]
