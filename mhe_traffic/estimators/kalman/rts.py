"""The backward pass of the smoother of Rauch, Tung and Striebel.

Means go by its adjoint form (Bryson and Frazier), which stays exact for readings that span several steps.
Covariances go by the usual recursion, which sees such a reading at its last step only.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from mhe_traffic.core.arrays import Array
from mhe_traffic.estimators.kalman.belief import AsMatrix, Belief, Innovation, Stage
from mhe_traffic.estimators.kalman.gaussian import square_root


class Filtered(NamedTuple):
    """What the smoother keeps of a step. Beliefs are large, so only enough are kept to cover all steps."""

    stage: Stage
    innovation: Innovation | None
    belief: Belief | None


def smoothed_means(steps: Sequence[Filtered], last: Belief, as_matrix: AsMatrix) -> Array:
    """One row per step. `last` is the belief at the last one."""
    before = len(last.means)  # the first steps' rows reach this far back
    means = np.empty((before + len(steps), len(last.mean)))
    pulls = np.zeros_like(means)  # of the later readings on each state
    means[-before:] = last.means
    for end, (stage, innovation, belief) in reversed(list(enumerate(steps, before + 1))):
        if belief is not None:
            rows = slice(end - len(belief.means), end)
            means[rows] = belief.means + belief.cross_covariance(pulls[rows, :, None], as_matrix)[..., 0]
        if innovation is not None:
            rows = slice(end - len(innovation.slopes), end)
            unexplained = innovation.value - np.tensordot(pulls[rows], innovation.cross)
            pulls[rows] += innovation.slopes @ np.linalg.solve(innovation.covariance, unexplained)
        pulls[end - 2] += as_matrix(stage.slope).T @ pulls[end - 1]
    return means[before:]


def smoothed_covariances(steps: Sequence[Filtered], as_matrix: AsMatrix) -> Iterator[Array]:
    """From the last step backwards."""
    covariance = steps[-1].stage.covariance
    yield covariance
    for following, stage in pairwise(step.stage for step in reversed(steps)):
        cross = as_matrix(following.slope) @ stage.covariance
        gain = cho_solve((square_root(following.predicted), True), cross, check_finite=False).T
        covariance = stage.covariance + gain @ (covariance - following.predicted) @ gain.T
        yield covariance
