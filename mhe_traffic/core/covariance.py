"""A covariance is held apart from its units, so that they do not matter."""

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
_ROUNDING = 4 * np.finfo(float).eps
_NEGATIVE = -1e-7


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
        self.std = std
        self._whitener = whitener
        self._factor = correlation_factor
        self.is_diagonal = correlation_factor is None and (whitener is None or whitener.nnz == len(std))

    @classmethod
    def of(cls, value: ArrayLike | Covariance, size: int, name: str) -> Covariance:
        """Read one variance for all, one variance each, or a full matrix."""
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
        return cls(std, correlation_factor=_correlation_factor(numbers, std, name) if is_correlated else None)

    @cached_property
    def has_whitener(self) -> bool:
        """Return whether the correlation matrix is regular. A `std` of zero does not matter."""
        return self._factor is None or bool(self._factor.diagonal().all())

    @cached_property
    def whitener(self) -> sp.csc_matrix:
        """Return the sparse matrix that makes e / std standard normal."""
        if self._whitener is not None:
            return self._whitener
        if self._factor is None:
            return sp.identity(len(self.std), format="csc")
        if not self.has_whitener:
            raise InputError("this estimator needs covariance matrices that are positive definite")
        return sp.csc_matrix(scipy.linalg.solve_triangular(self._factor, np.eye(len(self.std)), lower=True))

    @cached_property
    def correlation_factor(self) -> Array:
        """Return the correlation matrix's lower triangular root, with zero columns if it is singular."""
        root = self._any_factor()
        return _lower_triangle(root) if np.triu(root, 1).any() else root

    @cached_property
    def correlation(self) -> Array:
        """Return the dense correlation matrix."""
        root = self._any_factor()
        return root if self.is_diagonal else root @ root.T

    def root(self) -> Array:
        """Return the dense lower triangle L for which the covariance matrix is L Lᵀ."""
        return self.std[:, None] * self.correlation_factor

    def matrix(self) -> Array:
        """Return the dense covariance matrix."""
        return self.correlation * np.outer(self.std, self.std)

    def information(self) -> sp.csc_matrix:
        """Return the sparse inverse of the covariance matrix."""
        root = self.whitener @ sp.diags(1 / self.std)
        return (root.T @ root).tocsc()

    def scaled(self, factors: Array | float) -> Covariance:
        """Return the covariance with these factors on the standard deviations."""
        return Covariance(self.std * factors, self._whitener, self._factor)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` random errors, one per row."""
        return self.correlated(rng.standard_normal((count, len(self.std))))

    def correlated(self, normals: Array) -> Array:
        """Turn rows of standard normal numbers into errors."""
        if self._whitener is not None:
            normals = self._whitener_lu.solve(normals.T).T
        elif self._factor is not None:
            normals = normals @ self._factor.T
        return normals * self.std

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.std, self._whitener, self._factor)  # the cached factor cannot be copied

    def _any_factor(self) -> Array:
        if self._factor is not None:
            return self._factor
        identity = np.eye(len(self.std))
        return identity if self.is_diagonal else np.ascontiguousarray(self._whitener_lu.solve(identity))

    @cached_property
    def _whitener_lu(self) -> SuperLU:
        return splu(self.whitener)


def chain_whitener(correlation: Array) -> sp.csc_matrix:
    """Whiten errors in a row, each with this correlation to the one before. A zero starts a new chain."""
    gain = 1 / np.sqrt(1 - correlation**2)
    chain = sp.diags([gain, -(gain * correlation)[1:]], [0, -1], format="csc")
    chain.eliminate_zeros()
    return chain


def _correlation_factor(matrix: Array, std: Array, name: str) -> Array:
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
    """Return a square triangle with the same product with its own transpose."""
    triangle = np.zeros((len(root), len(root)))
    triangle[:, : root.shape[1]] = np.linalg.qr(root.T).R.T
    return triangle
