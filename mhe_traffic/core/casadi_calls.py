"""Evaluate a function in CasADi itself, if no tape can hold it, as with an integrator or a table."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import accumulate, pairwise
from threading import current_thread, main_thread

import casadi as ca
import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import last_line

INTEGRATION_FAILED = (
    "the model's integration failed or is not finite. The solution may blow up from this state, or one of "
    "its stages may leave the derivative's domain, as for the root of a negative level. Bound the "
    "states, start nearer the truth, shorten the time step, or guard the root with ca.fmax. For stiff "
    'equations take integrator="cvodes", and for a DAE try another algebraic_guess'
)
_ITERATIVE = "Cvodes", "Idas", "Collocation", "RungeKutta", "Newton", "FastNewton", "Kinsol"


def holds_callback(function: ca.Function) -> bool:
    """Return whether it calls a `casadi.Callback`, however deep."""
    return "CallbackInternal" in _kinds_within(function)


class CasadiCalls:
    """This evaluates a row at a time, so that a failure gives NaN in its own row alone.

    Attributes:
        failure: what to tell the user of a result that is NaN, if anything is known.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._iterates = any(kind.startswith(_ITERATIVE) for kind in _kinds_within(function))
        self._runs_apart = self._iterates or holds_callback(function)
        self.failure = INTEGRATION_FAILED if self._iterates else ""

    def __call__(self, arguments: Array) -> Array:
        if not (self._runs_apart and current_thread() is main_thread()):
            return self._evaluate(arguments, lambda: False)
        # An integrator or a callback takes Ctrl-C for a failure of its own. Other threads get no signals.
        is_stopped = False
        try:
            return _worker(os.getpid()).submit(self._evaluate, arguments, lambda: is_stopped).result()
        finally:
            is_stopped = True

    def _evaluate(self, arguments: Array, is_stopped: Callable[[], bool]) -> Array:
        function = self._function
        results = np.full((len(arguments), function.nnz_out()), np.nan)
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
            if is_stopped():
                break
            argument[:] = values
            try:
                evaluate()
            except (RuntimeError, SystemError) as error:
                if "KeyboardInterrupt" in f"{error!r}{error.__cause__!r}":
                    raise KeyboardInterrupt from None
                if not self._iterates:
                    self.failure = f"the model failed: {last_line(error)}"
            else:
                results[row] = np.nan if buffer.ret() else result
        return results


@cache
def _worker(process: int) -> ThreadPoolExecutor:
    """Return one thread for each process, since a forked one inherits none."""
    return ThreadPoolExecutor(1)


def _kinds_within(function: ca.Function) -> set[str]:
    return {inner.class_name() for inner in (function, *function.find_functions(-1))}
