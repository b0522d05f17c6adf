"""Keep BLAS to one thread: on narrow bands, two threads are 5 to 20 times slower than one."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import LibController, ThreadpoolController

_limited: ContextVar[bool] = ContextVar("limited", default=False)


@cache
def _blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and give the caller's setting back afterwards. Nests at no cost."""
    if _limited.get():
        yield
        return
    # `threadpool_limits` gathers a full report at each entry, which costs as much as a small solve.
    counts = [(library, library.num_threads) for library in _blas_libraries()]
    threaded = [(library, count) for library, count in counts if count > 1]
    token = _limited.set(True)
    for library, _ in threaded:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in threaded:
            library.set_num_threads(count)
        _limited.reset(token)
