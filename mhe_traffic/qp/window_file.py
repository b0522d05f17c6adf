"""One window's QP is stored as an `.npz` file. `docs/windows.md` describes the format."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_finite_vector, as_vector, checked_count
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike, whole_file
from mhe_traffic.qp.interchange import write_mat, write_mps
from mhe_traffic.qp.problem import Multipliers, Problem, StateLayout

FORMAT_VERSION = 1
MAX_UNPACKED_BYTES = 4_000_000_000
EXPORTS = {".mps": write_mps, ".qps": write_mps, ".mat": write_mat}
_SPARSE_PARTS = ("data", "indices", "indptr")
_COUNTS = ("step", "iteration")


class SavedWindow(NamedTuple):
    """This is a window file's content. `z` is the solution that was used, and `start` the first guess.

    Either may be None.
    """

    problem: Problem
    z: Array | None
    start: Array | None

    def states(self, z: ArrayLike | None = None) -> Array:
        """Return the saved solution, or another z, as states in the model's units: one row per step."""
        point = self.z if z is None else z
        if self.problem.layout is None or point is None:
            lacking = "scales and layout" if self.problem.layout is None else "solution; pass z"
            raise InputError(f"this window was saved without its {lacking}")
        return self.problem.layout.states(as_vector(point, len(self.problem), "z"))


def save_window(
    path: PathLike, problem: Problem, z: ArrayLike | None = None, start: ArrayLike | None = None
) -> None:
    """Write a problem to a window file, with its solution and a solver's first guess if they are given.

    A name that ends in `.mps`, `.qps` or `.mat` gets the problem alone, in that format, for other programs.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in ("", ".npz", *EXPORTS):
        raise InputError(f"{path}: a window's name must end in .npz, .mps, .qps or .mat")
    with whole_file(path) as scratch, scratch.open("wb") as file:
        if suffix in EXPORTS:
            EXPORTS[suffix](file, problem)
        else:
            np.savez(file, **_arrays_of(problem, z, start))


def _arrays_of(problem: Problem, z: ArrayLike | None, start: ArrayLike | None) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        **{f"H_{part}": getattr(problem.H, part) for part in _SPARSE_PARTS},
        "q": problem.q,
        "lower": problem.lower,
        "upper": problem.upper,
        "z": as_vector(np.nan if z is None else z, len(problem), "z"),
        "order": problem.pattern.band.order,
        "constant": problem.constant,
        **{name: getattr(problem, name) for name in _COUNTS if getattr(problem, name) is not None},
    }
    if problem.dual_start:
        arrays["dual_start"] = np.concatenate(problem.dual_start)
    if start is not None:
        arrays["start"] = as_vector(start, len(problem), "start")
    if problem.layout is not None:
        arrays |= {"state_variables": problem.layout.variables, "state_scale": problem.layout.scale}
    if rows := problem.constraints:
        arrays |= {f"A_{part}": getattr(rows.A.tocsc(), part) for part in _SPARSE_PARTS}
        arrays |= {"A_lower": rows.lower, "A_upper": rows.upper, "A_names": rows.names}
    return arrays


def load_window(path: PathLike) -> SavedWindow:
    """Read a window file: its `problem`, `z` and `start`. Its `states()` reads z in the model's units."""
    try:
        return _window_of(_read(Path(path)))
    except KeyError as error:
        raise InputError(f"{path} is not a whole saved window: it has no array {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            assert archive.zip is not None
            if sum(member.file_size for member in archive.zip.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes")
            return {name: np.asarray(archive[name]) for name in archive.files}
    except InputError:
        raise
    except Exception as error:  # damage can surface in zipfile, in zlib or in NumPy's parser
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot be read: {error.strerror}") from None
        raise InputError(f"damaged, or not an .npz file of plain arrays ({error}); save it again") from None


def _window_of(arrays: Mapping[str, Any]) -> SavedWindow:
    version = as_vector(arrays["format_version"], 1, "format_version")[0]
    if version != FORMAT_VERSION:
        hint = "upgrade mhe-traffic" if version > FORMAT_VERSION else "save it again"
        raise InputError(
            f"its format is version {version:g}, and this release reads {FORMAT_VERSION}; {hint}"
        )
    size = arrays["q"].size
    rows = None
    if any(name.startswith("A_") for name in arrays):
        names = [str(name) for name in np.ravel(arrays.get("A_names", []))]
        A = _matrix(arrays, "A", (arrays["A_lower"].size, size))
        rows = Constraint(A, arrays["A_lower"], arrays["A_upper"], name=names or "")
    H = _matrix(arrays, "H", (size, size))
    problem = Problem(H, arrays["q"], arrays["lower"], arrays["upper"], rows, arrays.get("constant", 0.0))
    problem.step, problem.iteration = (
        checked_count(arrays[name], name, least=0) if name in arrays else None for name in _COUNTS
    )
    if "dual_start" in arrays:
        multipliers = as_finite_vector(arrays["dual_start"], size + len(rows or ()), "dual_start")
        problem.dual_start = Multipliers(*np.split(multipliers, [size]))
    if "order" in arrays:
        order = as_vector(arrays["order"], size, "order")
        if not np.array_equal(np.sort(order), np.arange(size)):
            raise InputError("order must name each variable once")
        problem.pattern.orders = [order.astype(np.intp)]
    if "state_variables" in arrays:
        problem.layout = _layout(arrays["state_variables"], arrays["state_scale"], size)
    z, start = (as_vector(arrays.get(name, np.nan), size, name) for name in ("z", "start"))
    return SavedWindow(problem, *(point if np.isfinite(point).all() else None for point in (z, start)))


def _layout(variables: Any, scale: Any, size: int) -> StateLayout:
    if (
        variables.ndim != 2
        or variables.dtype.kind not in "iu"
        or ((variables < 0) | (variables >= size)).any()
    ):
        raise InputError(f"state_variables must be a table of whole numbers from 0 to {size - 1}")
    return StateLayout(variables.astype(np.intp), as_finite_vector(scale, variables.shape[1], "state_scale"))


def _matrix(arrays: Mapping[str, Any], name: str, shape: tuple[int, int]) -> sp.csc_matrix:
    data, indices, indptr = (np.ravel(arrays[f"{name}_{part}"]) for part in _SPARSE_PARTS)
    try:
        if any((whole != whole.astype(np.int64)).any() for whole in (indices, indptr)):
            raise ValueError("its indices must be whole numbers")
        matrix = sp.csc_matrix((data.astype(float, casting="same_kind"), indices, indptr), shape)
        matrix.check_format()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a {shape[0]} by {shape[1]} matrix in CSC form: {error}") from None
    return matrix
