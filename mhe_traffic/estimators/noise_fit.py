"""Find the noise levels that make a record most likely."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import chdtrc

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import ConvergenceWarning, InnovationWarning, InputError, SolveError
from mhe_traffic.core.model import Model, checked_model
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.estimators.estimates import Estimates
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.kalman.kalman_filter import EKF
from mhe_traffic.estimators.record import Record, StepReadings

_PARTS = ("process", "measurement")
# A level is the log of a factor on a variance. The likelihood is flat where one is far too small, so besides
# following the gradient the search tries jumps.
_JUMPS = np.log(10) * np.array([-8, -4, -2, -1, 1, 2, 4, 8, 12])
_WIDEST = np.log(1e24)
_DIFFERENCE = 1e-2
_IMPOSSIBLE = 1e-9  # a probability
_ROUNDS = 10
_SETTLED = 1e-3  # of the log-likelihood


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """This is what `fit_noise` found.

    Attributes:
        noise: the most likely one.
        log_likelihood: of the record under it.
        process_error: each fitted variance's standard error, as a share of that variance. Near 1 or above,
            the record does not determine it. Zero where it was not fitted.
        measurement_error: likewise.
        converged: false if the search was still climbing when it stopped.
    """

    noise: Noise
    log_likelihood: float
    process_error: Array
    measurement_error: Array
    converged: bool

    def __repr__(self) -> str:
        lines = [f"log-likelihood {self.log_likelihood:.2f}" + ("" if self.converged else ", not converged")]
        for name, errors in zip(_PARTS, (self.process_error, self.measurement_error), strict=True):
            given = getattr(self.noise, name)
            variances = np.diag(given) if np.ndim(given) == 2 else np.ravel(given)
            found = (
                f"{variance:.3g} ± {error:.0%}" for variance, error in zip(variances, errors, strict=False)
            )
            lines.append(f"{name} variance {', '.join(found)}")
        return f"NoiseFit({'; '.join(lines)})"


class _Part(NamedTuple):
    """This is the process or the measurement noise. `levels[i, j]` is 1 if level j scales variance i."""

    given: Any
    levels: Array

    def scaled(self, levels: Array) -> Array:
        """Return the variances at these levels, in the form in which they were given."""
        factors = np.exp(self.levels @ levels)
        if np.ndim(self.given) == 2:
            return self.given * np.sqrt(np.outer(factors, factors))
        return self.given * (factors if np.ndim(self.given) else factors[0])


def fit_noise(
    model: Model,
    noise: Noise,
    prior: Prior,
    ys: ArrayLike | Sequence[StepReadings],
    us: ArrayLike | None = None,
    *,
    fit: str | Sequence[str] = _PARTS,
    estimator: Callable[[Model, Noise, Prior], Estimator] = EKF,
) -> NoiseFit:
    """Fit the noise levels to a record by maximum likelihood.

    Args:
        noise: the first guess, which also gives the form. One number stays one number for all, a list is
            fitted entry by entry, and a matrix keeps its correlations. A zero stays zero.
        ys: (steps, outputs), and `us` (steps, inputs), as `run` takes them.
        fit: "process" or "measurement", to keep the other as it is.
        estimator: whose likelihood counts, such as `UKF` for a strongly curved model.
    """
    readings, inputs, *_ = Record.of(checked_model(model, "fit_noise"), ys, us)
    parts = _parts(noise, model, [fit] if isinstance(fit, str) else fit)

    def noise_at(levels: Array) -> Noise:
        process, measurement = (part.scaled(levels) for part in parts.values())
        return replace(noise, process=process, measurement=measurement)

    def run(levels: Array) -> Estimates:
        return estimator(model, noise_at(levels), prior).run(readings, inputs)

    def log_likelihoods(levels: Array) -> Array:
        return run(levels).log_likelihoods

    def cost(levels: Array) -> float:
        try:
            return -float(log_likelihoods(levels).sum())
        except SolveError:
            return np.inf

    levels = np.zeros(parts["process"].levels.shape[1])
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore", InnovationWarning)  # of course the trials' are too large
        start = log_likelihoods(levels)
        if np.isnan(start).any():
            raise InputError("this estimator gives no likelihood; use EKF or UKF")
        if np.count_nonzero(start) <= len(levels):
            raise InputError(
                f"{len(levels)} noise levels need more steps with readings than {np.count_nonzero(start)}"
            )
        levels, converged = _maximise(cost, levels)
        _check_prior(run(levels))
        errors = _standard_errors(log_likelihoods, levels)
    if not converged:
        warnings.warn(
            "fit_noise stopped short of the most likely levels; start it again from its result",
            ConvergenceWarning,
            2,
        )
    process_error, measurement_error = (parts[name].levels @ errors for name in _PARTS)
    return NoiseFit(
        noise_at(levels), float(log_likelihoods(levels).sum()), process_error, measurement_error, converged
    )


def _parts(noise: Noise, model: Model, fitted: Sequence[str]) -> dict[str, _Part]:
    if not set(fitted) <= set(_PARTS):
        raise InputError(f"fit must name {' or '.join(_PARTS)}, or both")
    checked = ModelNoise(noise, model)
    givens = []
    blocks = []
    for name in _PARTS:
        covariance = getattr(checked, name)
        given = getattr(noise, name)
        is_shared = np.isscalar(given)
        free = (covariance.std > 0) & (name in fitted)
        variances = covariance.std**2 if covariance.is_diagonal else covariance.matrix()
        givens.append(given if is_shared else variances)
        blocks.append(np.ones((len(free), int(free.any()))) if is_shared else np.eye(len(free))[:, free])
    levels = np.split(block_diag(*blocks), [len(blocks[0])])
    if not levels[0].shape[1]:
        raise InputError("there is nothing to fit: a variance of zero stays zero")
    return dict(zip(_PARTS, map(_Part, givens, levels), strict=True))


def _maximise(cost: Callable[[Array], float], levels: Array) -> tuple[Array, bool]:
    least = cost(levels)
    for _ in range(_ROUNDS):
        before = least
        for direction in (np.ones(len(levels)), *np.eye(len(levels))):
            for trial in np.clip(levels + _JUMPS[:, None] * direction, -_WIDEST, _WIDEST):
                if (found := cost(trial)) < least - _SETTLED:
                    levels = trial
                    least = found
        bounds = [(-_WIDEST, _WIDEST)] * len(levels)
        best = minimize(cost, levels, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-6, "ftol": 1e-11})
        if best.fun < least:
            levels = best.x
            least = best.fun
        if before - least < _SETTLED:
            return levels, True
    return levels, False


def _check_prior(run: Estimates) -> None:
    """Refuse a prior that the first readings contradict, since the fit would blame the noise for it."""
    counts = np.isfinite(run.innovations).sum(axis=1)
    first = np.argmax(counts > 0)
    if chdtrc(counts[first], run.costs[first]) < _IMPOSSIBLE:
        raise InputError(
            f"the first reading lies {np.sqrt(run.costs[first]):.0f} standard deviations from what the prior "
            "predicts, even with the fitted noise; move the prior's mean, or widen its covariance"
        )


def _standard_errors(log_likelihoods: Callable[[Array], Array], levels: Array) -> Array:
    """Return the larger of two estimates: by the observed information H, and by the sandwich H⁻¹ S Sᵀ H⁻¹.

    S has the steps' scores. The sandwich (White 1982) also holds if the noise is not normal.
    """

    def derivatives(function: Callable[[Array], Array], at: Array) -> Array:
        steps = _DIFFERENCE * np.eye(len(levels))
        return np.array([function(at + step) - function(at - step) for step in steps]) / (2 * _DIFFERENCE)

    scores = partial(derivatives, log_likelihoods)
    curvatures, directions = np.linalg.eigh(-derivatives(scores, levels).sum(axis=2))
    # A level of which the record says nothing is as uncertain as the search is wide.
    inverse = directions / (np.maximum(curvatures, 0) + _WIDEST**-2) @ directions.T
    return np.sqrt(np.maximum(inverse.diagonal(), np.square(inverse @ scores(levels)).sum(axis=1)))
