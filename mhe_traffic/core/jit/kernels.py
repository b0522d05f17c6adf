"""A decorator makes a function native code, and a cache lets that happen once."""

import hashlib
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.dispatcher import Dispatcher

# Lets sums be reordered into SIMD vectors. Unlike full `fastmath`, it keeps NaN and infinity.
VECTOR_SUMS = {"reassoc", "contract"}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile a function, as `@kernel`, or as `@kernel(...)` with options of `numba.njit`.

    A kernel releases the GIL, and divides by zero as NumPy does. It is compiled at its first call, and again
    only when its module changes, or one whose kernels it imports.
    """
    if function is None:
        return partial(kernel, **options)
    compiled = numba.njit(function, **{**_OPTIONS, **options})
    if isinstance(compiled, Dispatcher):  # it is not under NUMBA_DISABLE_JIT
        try:
            compiled._cache = _Cache(function)  # type: ignore[attr-defined]
        except RuntimeError:
            _say("No folder can be written, so each run compiles anew. Set NUMBA_CACHE_DIR to one that can.")
    return compiled


def internal_kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile a kernel that Python never calls. It compiles sooner without a way in."""
    return kernel(function, no_cpython_wrapper=True, **options)


def for_types_of(function: Any, *arguments: Any) -> Callable[..., Any]:
    """Return a way into a kernel that skips the look at its arguments' types, 5 µs for nested tuples.

    Later arguments must have exactly the types and layouts of these.
    """
    if not isinstance(function, Dispatcher):
        return function
    return function.compile(tuple(map(numba.typeof, arguments)))  # type: ignore[attr-defined]


def usable_cores() -> int:
    """Return the cores of this process. Workers that share a machine get their part by OMP_NUM_THREADS."""
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return max(min(cores, int(allowed)), 1) if allowed.isdigit() else cores


class _Cache(FunctionCache):
    """The cache lies beside the module or, if that is read-only, in the user's cache folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, _stamp(function.__module__))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = super().load_overload(sig, target_context)
        if found is None:
            _say("Compiling for this machine. It takes about a minute, and happens once.")
        return found


class _Files(IndexDataCacheFile):
    """Each file is named for what it holds. Numba numbers them in an index, for which workers would race."""

    def __init__(self, folder: str, base: str, stamp: str) -> None:
        super().__init__(folder, base, stamp)
        self._folder = Path(folder)
        self._kernel = base.rpartition("-")[0]
        self._prefix = f"{self._kernel}-{stamp}"

    def load(self, key: Any) -> Any:
        try:
            return self._load_data(self._name(key))
        except Exception:  # absent or damaged: compile it
            return None

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk only costs time
            self._save_data(self._name(key), data)
            for path in self._folder.glob(f"{self._kernel}-*.nbc"):
                if not path.name.startswith(self._prefix):
                    path.unlink()

    def _name(self, key: Any) -> str:
        return f"{self._prefix}-{_digest(repr((key, numba.__version__, sys.version)))}.nbc"


@cache
def _stamp(name: str) -> str:
    """Return a digest of a module's text, and of the kernels, named tuples and numbers that it imports.

    Numba looks at a kernel's own file alone, though the code of all that it calls is stored with it.
    """
    module = sys.modules[name]
    package = name.partition(".")[0]
    homes = {__name__}
    numbers = []
    for key, value in vars(module).items():
        if isinstance(value, int | float):
            numbers.append((key, value))
        elif isinstance(value, ModuleType):
            homes.add(value.__name__)
        elif isinstance(value, Dispatcher) or (isinstance(value, type) and issubclass(value, tuple)):
            homes.add(value.__module__)
    ours = sorted(home for home in homes - {name} if home.partition(".")[0] in (package, "mhe_traffic"))
    text = Path(str(module.__file__)).read_text(encoding="utf-8")
    return _digest(repr((text, numbers, [_stamp(home) for home in ours])))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def _say(note: str) -> None:
    logging.getLogger("mhe_traffic").warning(note)
