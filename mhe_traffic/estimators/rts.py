"""The backward pass of Rauch, Tung and Striebel, over runs of steps.

Where no reading spans two runs, the first state of a run tells all that later readings know of the run before.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.linalg import cho_solve

from mhe_traffic.core.arrays import Array
from mhe_traffic.estimators.belief import AsMatrix, Belief
from mhe_traffic.estimators.square_root import square_root


def sweep_back(
    runs: Sequence[Belief], as_matrix: AsMatrix, clip: Callable[[Array], Array]
) -> Iterator[tuple[Array, Array]]:
    """The smoothed mean and covariance of each step, from the last one backwards.

    `runs` follow one another, and each rests on the readings up to its own last step.
    """
    for row in reversed(range(len(runs[-1].means))):
        mean, covariance = runs[-1].means[row], runs[-1].covariance_of(row)
        yield mean, covariance
    for run, following in zip(runs[-2::-1], runs[:0:-1], strict=True):
        stage, into_next = following.stages[0], np.zeros((len(run.means), *covariance.shape))
        into_next[-1] = as_matrix(stage.slope).T @ np.eye(len(mean))
        root = square_root(stage.predicted)
        learnt_mean, learnt_covariance = mean - stage.forecast, covariance - stage.predicted
        for row, cross in reversed(list(enumerate(run.cross_covariance(into_next, as_matrix)))):
            gain = cho_solve((root, True), cross.T, check_finite=False).T
            mean = clip(run.means[row] + gain @ learnt_mean)
            covariance = run.covariance_of(row) + gain @ learnt_covariance @ gain.T
            yield mean, covariance
