"""Score an estimate against the truth, and give a mean over runs its confidence interval."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.state_space import StateSpace

_ROUNDING = 1e-9  # of a number's size
_SINGULAR = 1e-12  # an eigenvalue of the correlation matrix


class Run(NamedTuple):
    """These are the scores of one estimator on one record, with a row per step.

    Attributes:
        errors: (steps, states) the estimate less the truth.
        nees: (steps,) with `nees_by_state`: (steps, states), as `normalised_squares` gives them.
    """

    errors: Array
    nees: Array
    nees_by_state: Array
    breaks_bounds: Mask
    is_solved: Mask
    seconds: Array


def normalised_squares(error: Array, estimate: Estimate) -> tuple[float, Array]:
    """Return the normalised estimation error squared, eᵀP⁻¹e over the rank of P; and each state's own.

    Without a covariance the states count as independent, and without standard deviations both are NaN. A
    state that is claimed to be exact has NaN if it is, and infinity if not.
    """
    covariance = estimate.covariance
    if covariance is None:
        if estimate.std is None:
            return np.nan, np.full_like(error, np.nan)
        covariance = np.diag(np.square(estimate.std))
    std = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    is_uncertain = std > 0
    standardised = np.where(np.abs(error) > _ROUNDING * np.abs(estimate.state), np.inf, np.nan)
    standardised[is_uncertain] = error[is_uncertain] / std[is_uncertain]
    squares = standardised**2
    if np.isinf(squares).any():
        return np.inf, squares
    if not is_uncertain.any():
        return np.nan, squares
    correlation = covariance[np.ix_(is_uncertain, is_uncertain)] / np.outer(*[std[is_uncertain]] * 2)
    variances, directions = np.linalg.eigh(correlation)
    varies = variances > _SINGULAR
    return float(
        np.mean((standardised[is_uncertain] @ directions[:, varies]) ** 2 / variances[varies])
    ), squares


def breaks_bounds(state: Array, model: StateSpace) -> bool:
    """Return whether a state lies beyond a bound by more than rounding."""
    return bool((np.abs(state - model.clip(state)) > _ROUNDING * np.abs(state).max()).any())


def mean_with_interval(by_run: Array, confidence: float) -> Array:
    """Return the mean over the first axis, and the two ends of its interval, as three rows.

    The runs are independent, whatever their steps are. Means of squares are positive and skewed, so Student's
    interval is taken for the logarithm.
    """
    count = len(by_run)
    with np.errstate(all="ignore"):  # without enough runs, or without a spread, a figure is NaN
        mean = by_run.sum(axis=0) / count
        standard_error = np.sqrt(np.square(by_run - mean).sum(axis=0) / (count - 1) / count)
        factor = np.exp(stdtrit(count - 1, (1 + confidence) / 2) * standard_error / mean)
        return np.array([mean, mean / factor, mean * factor])
