"""A covariance held as standard deviations and a sparse whitener, so that long chains stay cheap."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import SuperLU, splu

from mhe_traffic.core.arrays import Array, as_finite_vector, as_numbers
from mhe_traffic.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of an error e for which `whitener @ (e / std)` is standard normal."""

    std: Array
    whitener: sp.csc_matrix

    @classmethod
    def of(cls, value: ArrayLike | Covariance, size: int, name: str) -> Covariance:
        """From one variance for all, one variance each, or a full matrix."""
        if isinstance(value, Covariance):
            as_finite_vector(value.std, size, name)
            return value
        numbers = as_numbers(value.toarray() if sp.issparse(value) else value, name)  # type: ignore[union-attr]
        is_matrix = numbers.shape == (size, size)
        variances = as_finite_vector(np.diag(numbers) if is_matrix else numbers, size, name)
        if (variances < 0).any():
            raise InputError(f"{name} has a negative variance at entry {np.argmin(variances)}")
        std = np.sqrt(variances)
        return cls(std, _whitener(numbers, std, name) if is_matrix else sp.identity(size, format="csc"))

    @cached_property
    def correlation(self) -> Array:
        """The dense correlation matrix."""
        root = self._colouring.solve(np.eye(len(self.std)))
        return root @ root.T

    def matrix(self) -> Array:
        """The dense covariance matrix."""
        return self.correlation * np.outer(self.std, self.std)

    def information(self) -> sp.csc_matrix:
        """The sparse inverse of the covariance matrix."""
        root = self.whitener @ sp.diags(1 / self.std)
        return (root.T @ root).tocsc()

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """`count` errors, one per row."""
        return self._colouring.solve(rng.standard_normal((count, len(self.std))).T).T * self.std

    def __reduce__(self) -> tuple[type, tuple[Array, sp.csc_matrix]]:
        return type(self), (self.std, self.whitener)  # the cached factor cannot be copied

    @cached_property
    def _colouring(self) -> SuperLU:
        return splu(self.whitener)


def chain_whitener(correlation: Array) -> sp.csc_matrix:
    """For errors in a row, each with this correlation to the one before it. A zero starts a new chain."""
    gain = 1 / np.sqrt(1 - correlation**2)
    chain = sp.diags([gain, -(gain * correlation)[1:]], [0, -1], format="csc")
    chain.eliminate_zeros()
    return chain


def _whitener(matrix: Array, std: Array, name: str) -> sp.csc_matrix:
    divisor = np.where(std > 0, std, 1.0)
    correlation = matrix / np.outer(divisor, divisor) + np.diag(std == 0)
    if not np.allclose(correlation, correlation.T, atol=1e-8):
        raise InputError(f"{name} must be a finite, symmetric matrix")
    try:
        root = scipy.linalg.cholesky(correlation, lower=True)
    except np.linalg.LinAlgError:
        raise InputError(f"{name} is not positive definite; add a small variance to its diagonal") from None
    return sp.csc_matrix(scipy.linalg.solve_triangular(root, np.eye(len(std)), lower=True))
