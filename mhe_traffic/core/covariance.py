"""A covariance held as standard deviations and a root of the correlation, so that units do not matter."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import SuperLU, splu

from mhe_traffic.core.arrays import Array, as_finite_vector, as_numbers
from mhe_traffic.core.errors import InputError

# Eigenvalues of a correlation matrix, per row: up to the first is rounding, and below the second a mistake.
_ROUNDING, _NEGATIVE = 4 * np.finfo(float).eps, -1e-7


class Covariance:
    """A covariance is held as standard deviations and a factor of the correlation matrix.

    It may be singular, and any `std` may be zero. With neither factor, the errors are independent.

    Args:
        std: (n,) the standard deviations of an error e.
        whitener: (n, n) sparse, such that `whitener @ (e / std)` is standard normal. It keeps chains cheap.
        correlation_factor: (n, n) in its place, a dense lower triangle L with e / std = L z, z ~ N(0, I).
    """

    def __init__(
        self, std: Array, whitener: sp.csc_matrix | None = None, correlation_factor: Array | None = None
    ) -> None:
        self.std, self._whitener, self._mixing = std, whitener, correlation_factor
        self.is_diagonal = correlation_factor is None and (whitener is None or whitener.nnz == len(std))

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
        is_correlated = is_matrix and np.count_nonzero(numbers) > np.count_nonzero(variances)
        return cls(std, correlation_factor=_mixing(numbers, std, name) if is_correlated else None)

    @cached_property
    def has_whitener(self) -> bool:
        """False if the correlation matrix is singular. A `std` of zero does not make it so."""
        return self._mixing is None or bool(self._mixing.diagonal().all())

    @cached_property
    def whitener(self) -> sp.csc_matrix:
        if self._whitener is not None:
            return self._whitener
        if self._mixing is None:
            return sp.identity(len(self.std), format="csc")
        if not self.has_whitener:
            raise InputError("this estimator needs covariance matrices that are positive definite")
        return sp.csc_matrix(scipy.linalg.solve_triangular(self._mixing, np.eye(len(self.std)), lower=True))

    @cached_property
    def correlation_factor(self) -> Array:
        """The dense root of the correlation matrix: lower triangular, with zero columns if it is singular."""
        root = self._any_mixing()
        return _lower_triangle(root) if np.triu(root, 1).any() else root

    @cached_property
    def correlation(self) -> Array:
        """The dense correlation matrix."""
        root = self._any_mixing()
        return root if self.is_diagonal else root @ root.T

    def root(self) -> Array:
        """The dense lower triangle L for which the covariance matrix is L Lᵀ."""
        return self.std[:, None] * self.correlation_factor

    def matrix(self) -> Array:
        """The dense covariance matrix."""
        return self.correlation * np.outer(self.std, self.std)

    def information(self) -> sp.csc_matrix:
        """The sparse inverse of the covariance matrix."""
        root = self.whitener @ sp.diags(1 / self.std)
        return (root.T @ root).tocsc()

    def scaled(self, factors: Array | float) -> Covariance:
        """With these factors on the standard deviations."""
        return Covariance(self.std * factors, self._whitener, self._mixing)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """`count` errors, one per row."""
        return self.correlated(rng.standard_normal((count, len(self.std))))

    def correlated(self, draws: Array) -> Array:
        """Errors from rows of standard normal draws."""
        if self._whitener is not None:
            draws = self._colouring.solve(draws.T).T
        elif self._mixing is not None:
            draws = draws @ self._mixing.T
        return draws * self.std

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.std, self._whitener, self._mixing)  # the cached factor cannot be copied

    def _any_mixing(self) -> Array:
        if self._mixing is not None:
            return self._mixing
        identity = np.eye(len(self.std))
        return identity if self.is_diagonal else np.ascontiguousarray(self._colouring.solve(identity))

    @cached_property
    def _colouring(self) -> SuperLU:
        return splu(self.whitener)


def chain_whitener(correlation: Array) -> sp.csc_matrix:
    """For errors in a row, each with this correlation to the one before it. A zero starts a new chain."""
    gain = 1 / np.sqrt(1 - correlation**2)
    chain = sp.diags([gain, -(gain * correlation)[1:]], [0, -1], format="csc")
    chain.eliminate_zeros()
    return chain


def _mixing(matrix: Array, std: Array, name: str) -> Array:
    divisor = np.where(std > 0, std, 1.0)
    correlation = matrix / np.outer(divisor, divisor) + np.diag(std == 0)
    if not (np.isfinite(correlation).all() and np.allclose(correlation, correlation.T, atol=1e-8)):
        raise InputError(f"{name} must be a finite, symmetric matrix")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < _NEGATIVE * len(std) or matrix[std == 0].any():
        raise InputError(f"{name} is not positive definite, nor semidefinite, so it is no covariance")
    kept = values > _ROUNDING * len(std) * values[-1]
    if kept.all():
        return np.linalg.cholesky(correlation)
    return _lower_triangle(vectors[:, kept] * np.sqrt(values[kept]))


def _lower_triangle(root: Array) -> Array:
    """Square, with the same product with its own transpose."""
    triangle = np.zeros((len(root), len(root)))
    triangle[:, : root.shape[1]] = np.linalg.qr(root.T).R.T
    return triangle
