"""Write a problem in the formats that other programs read. Both state ½ zᵀPz + qᵀz + constant, so P = 2H."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.qp.problem import Problem

_MAT_INFINITY = 1e20


def write_mat(file: BinaryIO, problem: Problem) -> None:
    """Write l ≤ A z ≤ u as the Maros-Mészáros set has it: the last n rows of A are the bounds."""
    from scipy.io import savemat  # slow to import

    A, lower, upper = _rows(problem)
    A = sp.vstack([A, sp.identity(len(problem))], "csc")
    ends = np.clip([np.r_[lower, problem.lower], np.r_[upper, problem.upper]], -_MAT_INFINITY, _MAT_INFINITY)
    content = {
        "P": problem.hessian(),
        "q": problem.q,
        "r": problem.constant,
        "A": A,
        "l": ends[0],
        "u": ends[1],
        "m": float(A.shape[0]),
        "n": float(A.shape[1]),
    }
    savemat(file, content, oned_as="column")


def write_mps(file: BinaryIO, problem: Problem) -> None:
    """Write free MPS with a QUADOBJ section, which is also called QPS. Numbers keep all their digits."""
    file.writelines(f"{line}\n".encode() for line in _mps_lines(problem))


def _rows(problem: Problem) -> tuple[sp.csc_matrix, Array, Array]:
    """Return A and its ends, without rows that are open at both."""
    rows = problem.constraints
    if rows is None:
        return sp.csc_matrix((0, len(problem))), np.empty(0), np.empty(0)
    is_limited = np.isfinite(rows.lower) | np.isfinite(rows.upper)
    return rows.A[is_limited].tocsc(), rows.lower[is_limited], rows.upper[is_limited]


def _mps_lines(problem: Problem) -> Iterator[str]:
    A, lower, upper = _rows(problem)
    kinds = np.select([lower == upper, np.isfinite(lower)], ["E", "G"], "L")
    yield from ("NAME WINDOW", "ROWS", " N COST")
    yield from (f" {kind} R{i}" for i, kind in enumerate(kinds))

    yield "COLUMNS"
    for j, cost in enumerate(problem.q):
        yield f" Z{j} COST {cost}"  # also a zero, since readers number the columns as they first appear
        yield from (f" Z{j} R{i} {value}" for i, value in _column(A, j))

    yield "RHS"
    yield f" RHS COST {0.0 - problem.constant}"  # the format moves the constant to the other side
    yield from (f" RHS R{i} {end}" for i, end in enumerate(np.where(kinds == "L", upper, lower)))

    yield "RANGES"
    for i in np.flatnonzero((kinds == "G") & np.isfinite(upper)):
        yield f" RANGE R{i} {upper[i] - lower[i]}"

    yield "BOUNDS"
    for j, (low, high) in enumerate(zip(problem.lower, problem.upper, strict=True)):
        yield from _bound_lines(f"BOUND Z{j}", low, high)

    yield "QUADOBJ"
    triangle = sp.tril(problem.hessian(), format="csc")
    for j in range(len(problem)):
        yield from (f" Z{j} Z{i} {value}" for i, value in _column(triangle, j))
    yield "ENDATA"


def _column(matrix: sp.csc_matrix, j: int) -> Iterator[tuple[int, float]]:
    entries = slice(matrix.indptr[j], matrix.indptr[j + 1])
    return zip(matrix.indices[entries], matrix.data[entries], strict=True)


def _bound_lines(name: str, lower: float, upper: float) -> Iterator[str]:
    """State the lower bound always, since the format's default is zero."""
    if lower == upper:
        yield f" FX {name} {lower}"
    elif lower == -np.inf and upper == np.inf:
        yield f" FR {name}"
    else:
        yield f" MI {name}" if lower == -np.inf else f" LO {name} {lower}"
        if upper < np.inf:
            yield f" UP {name} {upper}"
