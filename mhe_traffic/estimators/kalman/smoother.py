"""This is the backward pass of Rauch, Tung and Striebel (1965), for each form of the Kalman filter."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import StandardDeviations
from mhe_traffic.core.model import Model
from mhe_traffic.estimators.kalman.covariance_form import standard_deviations
from mhe_traffic.estimators.kalman.covariance_kernels import square_root
from mhe_traffic.estimators.kalman.projection import Projection
from mhe_traffic.estimators.kalman.square_root_form import RootGaussian, root_standard_deviations
from mhe_traffic.estimators.kalman.square_root_kernels import triangular_root
from mhe_traffic.estimators.kalman.window_gaussian import Innovation, Stage, WindowGaussian


class SmoothedStep(NamedTuple):
    """This is one step given all readings. `is_converged` is of its projection onto the constraints."""

    mean: Array
    std: StandardDeviations
    covariance: Array
    is_converged: bool = True


class FilteredStep(NamedTuple):
    """The smoother keeps this of a step in covariance form.

    Attributes:
        gaussian: the step's whole window. It is large, so only as many steps keep it as cover all steps.
    """

    stage: Stage
    innovation: Innovation | None
    gaussian: WindowGaussian | None


def smooth_roots(
    model: Model, gaussians: Sequence[RootGaussian], inputs: Sequence[Array], projection: Projection | None
) -> list[SmoothedStep]:
    """Smooth each step, from filtered Gaussians that are augmented with the step before.

    The pass runs on the whitened variables in place of the states, and so inverts nothing.
    """
    # The smoothed distribution of the current step's whitened variables.
    whitened_mean = np.zeros(len(gaussians[-1].root) - gaussians[-1].n_augmented)
    whitened_root = np.eye(len(whitened_mean))
    steps = []
    for gaussian, step_inputs in zip(reversed(gaussians), reversed(inputs), strict=True):
        count = len(whitened_mean)
        filtered_root = gaussian.root[: gaussian.size, :count]
        mean = gaussian.mean + filtered_root @ whitened_mean
        root = triangular_root(filtered_root @ whitened_root)
        is_converged = True
        if projection:
            mean, is_converged = projection.onto_hard_constraints(mean, root, step_inputs)
        mean = model.clip(mean)
        std = root_standard_deviations(model, mean, root, step_inputs)
        steps.append(SmoothedStep(mean, std, root @ root.T, is_converged))

        gain = gaussian.root[count:, :count]
        conditional_root = gaussian.root[count:, count:]
        whitened_mean = gaussian.joint_mean[count:] + gain @ whitened_mean
        whitened_root = triangular_root(np.c_[gain @ whitened_root, conditional_root])
    return steps[::-1]


def smooth_covariances(
    model: Model, steps: Sequence[FilteredStep], last: WindowGaussian, inputs: Sequence[Array], due: int
) -> list[SmoothedStep]:
    """Smooth the first `due` steps. `last` is the filtered Gaussian at the last of all `steps`."""
    means = model.clip(_smoothed_means(steps, last))
    smoothed = []
    for k, covariance in zip(reversed(range(len(steps))), _smoothed_covariances(steps), strict=True):
        if k < due:
            std = standard_deviations(model, means[k], covariance, inputs[k])
            smoothed.append(SmoothedStep(means[k], std, covariance))
    return smoothed[::-1]


def _smoothed_means(steps: Sequence[FilteredStep], last: WindowGaussian) -> Array:
    """Use the adjoint form of Bryson and Frazier, which stays exact for readings that span several steps."""
    before = len(last.means)  # the first steps' windows go back so far
    means = np.empty((before + len(steps), len(last.mean)))
    adjoints = np.zeros_like(means)  # the gradient of the later readings' log-likelihood in each state
    means[-before:] = last.means
    for end, (stage, innovation, gaussian) in reversed(list(enumerate(steps, before + 1))):
        if gaussian is not None:
            rows = slice(end - len(gaussian.means), end)
            means[rows] = gaussian.means + gaussian.cross_covariance(adjoints[rows, None])[..., 0]
        if innovation is not None:
            rows = slice(end - len(innovation.jacobians), end)
            residual = innovation.value - np.tensordot(adjoints[rows], innovation.cross_covariance)
            adjoints[rows] += np.linalg.solve(innovation.covariance, residual) @ innovation.jacobians
        adjoints[end - 2] += stage.jacobian.T @ adjoints[end - 1]
    return means[before:]


def _smoothed_covariances(steps: Sequence[FilteredStep]) -> Iterator[Array]:
    """Yield them from the last step backwards. A reading counts only at the step at which it arrived."""
    covariance = steps[-1].stage.covariance
    yield covariance
    for following, stage in pairwise(step.stage for step in reversed(steps)):
        cross_covariance = following.jacobian @ stage.covariance
        gain = cho_solve((square_root(following.predicted), True), cross_covariance, check_finite=False).T
        covariance = stage.covariance + gain @ (covariance - following.predicted) @ gain.T
        yield covariance
