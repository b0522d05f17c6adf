"""Evaluate a function for many rows in one call: from Python, or by its tape from a kernel."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import accumulate, pairwise

import casadi as ca
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.jit.kernels import usable_cores
from mhe_traffic.core.jit.tape import Tape, array_at, calling_back, run_tape
from mhe_traffic.core.jit.tape_writer import tape_of

_INSTRUCTIONS_PER_THREAD = 2_000_000  # about a millisecond, beside which starting a thread is little
_INTEGRATION_FAILED = (
    "the model's integration failed or is not finite. The solution may blow up from this state: bound the "
    "states, start nearer the truth or shorten the time step. For a DAE, try another algebraic_guess"
)


class PythonFunction:
    """This is a Python function from rows to rows, with a `tape` by which kernels call it."""

    def __init__(self, function: Callable[[Array], Array], arguments: int, results: int) -> None:
        self._parts = function, arguments, results
        self._callback = partial(_answer, *self._parts)
        self.tape = calling_back(self._callback, arguments, results)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), self._parts  # the tape holds an address


class BatchFunction:
    """Arguments and results have one row per evaluation. A matrix is its nonzeros in column order.

    It keeps nothing between calls, so threads may share it. Keep it alive while its `tape` is in use.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._argument_sizes = [function.nnz_in(i) for i in range(function.n_in())]
        self._result_edges = [0, *accumulate(function.nnz_out(i) for i in range(function.n_out()))]
        self._patterns: dict[int, sp.csc_matrix] = {}
        tape = tape_of(function)
        self.is_compiled = tape is not None
        self._fallback = PythonFunction(
            partial(_by_casadi, function), sum(self._argument_sizes), self._result_edges[-1]
        )
        self.tape: Tape = self._fallback.tape if tape is None else tape

    def __reduce__(self) -> tuple[type, tuple[ca.Function]]:
        return type(self), (self.function,)

    def __call__(self, *arguments: Array) -> list[Array]:
        """Evaluate all rows, and ignore further arguments. A failed integration is a `SolveError`."""
        rows = len(arguments[0])
        taken = arguments[: len(self._argument_sizes)]
        if len(taken) < len(self._argument_sizes):
            raise InputError("the model's output depends on the input, which is not given here")
        for index, (argument, size) in enumerate(zip(taken, self._argument_sizes, strict=True)):
            if argument.shape != (rows, size):
                raise ValueError(f"argument {index} has shape {argument.shape}, not {(rows, size)}")
        packed = np.empty((rows, sum(self._argument_sizes)))
        results = np.empty((rows, self._result_edges[-1]))
        if results.size:
            self._run(np.concatenate(taken, axis=1, out=packed), results)
        if not self.is_compiled and np.isnan(results).all(axis=1).any() and results.size:
            raise SolveError(_INTEGRATION_FAILED)
        return [np.ascontiguousarray(results[:, start:end]) for start, end in pairwise(self._result_edges)]

    def result_pattern(self, index: int) -> sp.csc_matrix:
        """Return ones at the nonzeros of one result."""
        if index not in self._patterns:
            self._patterns[index] = pattern_of(self.function.sparsity_out(index))
        return self._patterns[index]

    def result_matrix(self, index: int, nonzeros: Array) -> sp.csc_matrix:
        """Return one result, from its nonzeros."""
        pattern = self.result_pattern(index)
        return sp.csc_matrix((nonzeros, pattern.indices, pattern.indptr), shape=pattern.shape)

    def not_finite(self, what: str) -> SolveError:
        """Return the error for a result that is not finite. `what` is "step", "output" or "Jacobian"."""
        if not self.is_compiled:
            return SolveError(_INTEGRATION_FAILED)
        holds_nan = np.isnan(self.tape[1:].view(float)[self.tape[1:, 0] == ca.OP_CONST, 2]).any()
        hint = (
            "it holds a NaN, as math.sin leaves of a symbol; use ca.sin and its like"
            if holds_nan
            else "check its bounds, and keep them off a point such as 0 for sqrt or log"
        )
        return SolveError(f"the model's {what} is not finite; {hint}")

    def _run(self, arguments: Array, results: Array) -> None:
        threads = len(self.tape) * len(arguments) // _INSTRUCTIONS_PER_THREAD
        if threads < 2 or (threads := min(threads, usable_cores())) < 2:
            run_tape(self.tape, arguments, results)
            return
        with ThreadPoolExecutor(threads) as pool:
            parts = np.array_split(arguments, threads), np.array_split(results, threads)
            list(pool.map(partial(run_tape, self.tape), *parts))


def arguments_of(function: ca.Function) -> list[ca.SX | ca.MX]:
    """Return a symbol for each argument, of the function's own kind."""
    return function.sx_in() if function.is_a("SXFunction") else function.mx_in()


def with_jacobians(function: ca.Function, *arguments: int) -> BatchFunction:
    """Return a function of the same result, and then of its Jacobian in each of these arguments."""
    symbols = arguments_of(function)
    value = function(*symbols)
    # A second search for common subexpressions would find under 1 %, and take most of a long road's set-up.
    jacobians = [ca.jacobian(value, symbols[argument]) for argument in arguments]
    return BatchFunction(ca.Function("jacobian", symbols, [value, *jacobians]))


def pattern_of(sparsity: ca.Sparsity) -> sp.csc_matrix:
    """Return a matrix with ones where CasADi's sparsity has entries."""
    return sp.csc_matrix((np.ones(sparsity.nnz()), sparsity.row(), sparsity.colind()), shape=sparsity.shape)


def _answer(function: Callable[[Array], Array], taken: int, given: int, *numbers: int) -> None:
    arguments_at, results_at, rows, argument_width, result_width = numbers
    arguments = array_at(arguments_at, rows, argument_width)[:, :taken].copy()
    array_at(results_at, rows, result_width)[:, :given] = function(arguments)


def _by_casadi(function: ca.Function, arguments: Array) -> Array:
    """Evaluate a row at a time, so that a failure spoils its own row alone."""
    results = np.empty((len(arguments), function.nnz_out()))
    argument = np.empty(function.nnz_in())
    result = np.empty(function.nnz_out())
    buffer, evaluate = function.buffer()
    for whole, sizes, bind in (
        (argument, map(function.nnz_in, range(function.n_in())), buffer.set_arg),
        (result, map(function.nnz_out, range(function.n_out())), buffer.set_res),
    ):
        for index, (start, end) in enumerate(pairwise([0, *accumulate(sizes)])):
            if end > start:
                bind(index, whole[start:end].data)
    for row, values in enumerate(arguments):
        argument[:] = values
        try:
            evaluate()
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in f"{error!r}{error.__cause__!r}":
                raise KeyboardInterrupt from None
            results[row] = np.nan
        else:
            results[row] = np.nan if buffer.ret() else result
    return results
