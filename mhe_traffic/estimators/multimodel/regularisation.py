"""Keep particles diverse. Resampling leaves copies of a few, which only the process noise drives apart again.

A state with too little of it, such as a constant, is moved by a Gaussian kernel instead. The particles shrink
towards their regression on the other states by as much as the kernel spreads them, so their mean and
covariance stay (Liu and West 2001). If the readings would leave too few particles, all states are moved.

The likelihood is then applied in parts, with resampling and a move after each. That is the progressive
correction of Musso, Oudjane and Le Gland (2001). It all happens within each mode.
"""

import numpy as np
from scipy.optimize import brentq

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.state_space import StateSpace
from mhe_traffic.estimators.multimodel.particles import Particles, effective_size, systematic_resampling
from mhe_traffic.estimators.multimodel.smoother import regression

Moved = dict[int, Mask]  # the states that the kernel moves, for each mode that has any

_KEPT_SHARE = 0.5  # of the effective sample size, by each part of a likelihood
_PARTICLES_PER_STATE = 10  # the fewest that give a usable covariance
_TAIL_SHARE = 0.05
_CENTRAL_QUARTER_STDS = 0.64  # the width of a normal distribution's densest quarter


def lacks_diversity(states: Array, process_std: Array) -> Mask:
    """Return the states whose process noise cannot replace the variance that resampling loses.

    That is about one part in the number of particles. The variance is judged by the densest quarter of the
    (particles, states), so that the distance between separate clusters does not count.
    """
    widths = np.diff(np.quantile(states, np.linspace(0, 1, 5), axis=0), axis=0).min(axis=0)
    is_uncertain = np.ptp(states, axis=0) > 0
    return is_uncertain & (process_std * np.sqrt(len(states)) <= widths / _CENTRAL_QUARTER_STDS)


def moved_if_collapsing(particles: Particles, log_likelihoods: Array, moved: Moved) -> Moved:
    """Return all uncertain states if the likelihood would leave too few particles, or else `moved`."""
    is_uncertain = np.ptp(particles.states, axis=0) > 0
    kept = effective_size(particles.log_weights + log_likelihoods)
    if not is_uncertain.any() or kept >= _PARTICLES_PER_STATE * (is_uncertain.sum() + 1):
        return moved
    return dict.fromkeys(np.unique(particles.modes).tolist(), is_uncertain)


def next_exponent(particles: Particles, log_likelihoods: Array, moved: Moved, most: float) -> float:
    """Return the largest power of the likelihood, up to `most`, that keeps enough particles in each mode."""
    for mode in moved:
        rows = (particles.modes == mode) & np.isfinite(particles.log_weights)
        arguments = particles.log_weights[rows], log_likelihoods[rows]
        if rows.any() and _surplus(most, *arguments) < 0:
            most = brentq(_surplus, 0, most, arguments, xtol=np.finfo(float).tiny, rtol=0.01, disp=False)
    return most


def regularised(
    particles: Particles, moved: Moved, residuals: Array | None, model: StateSpace, rng: np.random.Generator
) -> Particles:
    """Resample within each mode of `moved`, which keeps its probability, and move those of its states.

    Args:
        residuals: the (particles, readings) y − h(x), if a part of the likelihood is still to come. Where a
            reading lies in the particles' tail, a narrow kernel would never reach it. They are then drawn
            anew from their normal distribution.
    """
    values = particles.both_steps.copy()
    log_weights = particles.log_weights.copy()
    steps = values.shape[1] // model.n_states
    for mode, states in moved.items():
        rows = np.flatnonzero(particles.modes == mode)
        log_probability = np.logaddexp.reduce(log_weights[rows])
        if np.isfinite(log_probability):
            parents = rows[systematic_resampling(np.exp(log_weights[rows] - log_probability), rng)]
            is_in_tail = residuals is not None and _is_in_tail(residuals[rows])
            bandwidth = 1.0 if is_in_tail else _silverman_bandwidth(len(rows), int(states.sum()))
            values[rows] = _moved_by_kernel(values[parents], np.tile(states, steps), bandwidth, rng)
            log_weights[rows] = log_probability - np.log(len(rows))
    clipped = model.clip(values.reshape(len(values), steps, -1)).reshape(values.shape)
    return particles.with_both_steps(clipped)._replace(log_weights=log_weights)


def _surplus(exponent: float, log_weights: Array, log_likelihoods: Array) -> float:
    kept = effective_size(log_weights + exponent * log_likelihoods)
    return kept - _KEPT_SHARE * effective_size(log_weights)


def _is_in_tail(residuals: Array) -> bool:
    below = (residuals > 0).mean(axis=0)
    return bool((np.minimum(below, 1 - below) <= _TAIL_SHARE).any())


def _silverman_bandwidth(particles: int, dimensions: int) -> float:
    return min((4 / (particles * (dimensions + 2))) ** (1 / (dimensions + 4)), 1.0)


def _moved_by_kernel(states: Array, moved: Mask, bandwidth: float, rng: np.random.Generator) -> Array:
    """Return equally weighted (particles, states), with a kernel on the `moved` columns."""
    deviations = states - states.mean(axis=0)
    others = deviations[:, ~moved]
    residuals = deviations[:, moved]
    if others.size:
        residuals = residuals - others @ regression(residuals.T @ others, others.T @ others).T
    root = np.linalg.qr(residuals, mode="r") / np.sqrt(max(len(states) - 1, 1))
    samples = bandwidth * rng.standard_normal((len(states), len(root))) @ root
    shrinkage = 1 - np.sqrt(1 - bandwidth**2)
    result = states.copy()
    result[:, moved] += samples - samples.mean(axis=0) - shrinkage * residuals
    return result
