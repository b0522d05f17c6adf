"""Check the matrices of a linear model."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import as_numbers
from mhe_traffic.core.errors import InputError


def checked_matrices(A: Any, B: Any, C: Any, D: Any) -> tuple[ca.DM, ca.DM, ca.DM, ca.DM]:
    """Return them as sparse matrices that fit together. None is the identity for C, or else zero."""
    B, D = (None if np.isscalar(matrix) and matrix == 0 else matrix for matrix in (B, D))
    A = _as_matrix(A, "A")
    states = A.shape[0]
    C = ca.DM.eye(states) if C is None else _as_matrix(C, "C")
    outputs = C.shape[0]
    B = None if B is None else _as_matrix(B, "B", states)
    D = None if D is None else _as_matrix(D, "D", outputs)
    inputs = next((matrix.shape[1] for matrix in (B, D) if matrix is not None), 0)
    B = ca.DM(states, inputs) if B is None else B
    D = ca.DM(outputs, inputs) if D is None else D
    shapes = (states, states), (states, inputs), (outputs, states), (outputs, inputs)
    for name, matrix, shape in zip("ABCD", (A, B, C, D), shapes, strict=True):
        if matrix.shape != shape:
            raise InputError(f"{name} has shape {matrix.shape}; expected {shape}")
    return A, B, C, D


def _as_matrix(value: Any, name: str, rows: int = 1) -> ca.DM:
    """Return a sparse matrix. A flat array is a row, or a column if it has as many entries as `rows`."""
    given = value if sp.issparse(value) else as_numbers(value, name)
    if given.ndim < 2:
        given = given.reshape((-1, 1) if given.size == rows else (1, -1))
    if given.ndim > 2 or not np.isfinite((matrix := sp.csc_matrix(given, dtype=float, copy=True)).data).all():
        raise InputError(f"{name} must be a matrix of finite numbers")
    matrix.sum_duplicates()
    return ca.DM(matrix)
