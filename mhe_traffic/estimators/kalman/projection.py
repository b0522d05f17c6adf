"""Hold a filter's estimate to its constraints, by the shortest step in units of its own uncertainty."""

import numpy as np

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.constraint import StateConstraints
from mhe_traffic.core.errors import SolveError
from mhe_traffic.core.model import Model
from mhe_traffic.estimators.kalman.square_root_form import RootGaussian
from mhe_traffic.estimators.kalman.square_root_kernels import update_root
from mhe_traffic.qp.optimality import ACCEPTED_ERROR_STD

_OPTIMISING_ITERATIONS = 60
_ITERATIONS = 90
_CONVERGED = 1e-7  # standard deviations
_FEASIBLE = 1e-9  # of the size of a row's terms
_SHORTEST_STEP_LENGTH = 1e-3


class Projection:
    """This is estimate projection (Simon 2010).

    An equality also counts as a reading, and narrows the covariance.
    """

    def __init__(self, constraints: StateConstraints, model: Model) -> None:
        self._constraints = constraints
        self._model = model

    def project(self, gaussian: RootGaussian, inputs: Array) -> tuple[RootGaussian, bool]:
        """Project the last step's state. The other quantities go with it, as far as they are correlated.

        Returns:
            The Gaussian, and whether its mean is the most likely state, and not just a feasible one.
        """
        constraints = self._constraints
        size = gaussian.size
        root = gaussian.root
        every = np.ones(len(constraints), dtype=bool)
        step, is_converged = self._step(gaussian.mean, root[:size, :size], inputs, every)
        mean = gaussian.joint_mean + root[:, :size] @ step
        is_equality = constraints.lower == constraints.upper
        if is_equality.any():
            _, jacobian = self._linearise(mean[:size], inputs)
            linear = jacobian[is_equality] @ root[:size]
            values = constraints.lower[is_equality]
            no_innovations = np.zeros(len(values))
            nothing_shared = np.empty((len(values), 0))
            stds = constraints.std[is_equality]
            root = update_root(mean, root, values, no_innovations, linear, nothing_shared, stds, True)[1]
        return gaussian._replace(joint_mean=mean, root=root), is_converged

    def onto_hard_constraints(self, state: Array, root: Array, inputs: Array) -> tuple[Array, bool]:
        """Do as `project` for the hard constraints alone, on a state with a (states, states) `root`."""
        step, is_converged = self._step(state, root, inputs, self._constraints.std == 0)
        return state + root @ step, is_converged

    def _step(self, start: Array, root: Array, inputs: Array, used: Mask) -> tuple[Array, bool]:
        """Return the shortest whitened step z with which start + root z meets the `used` rows and the bounds.

        Each iteration solves the problem with the constraints linearised. Once that has converged, or has had
        its chance, the iterations only seek a feasible point near the last one. The flag says which it was.
        """
        constraints = self._constraints
        model = self._model
        size = len(start)
        lower = np.r_[constraints.lower[used], model.lower]
        upper = np.r_[constraints.upper[used], model.upper]
        stds = np.r_[constraints.std[used], np.zeros(size)]
        step = np.zeros(size)
        last_change = np.zeros(size)
        step_length = 1.0
        distance = np.inf  # from the optimum, in standard deviations
        for iteration in range(_ITERATIONS):
            state = start + root @ step
            clipped = model.clip(state)
            values, jacobian = self._linearise(clipped, inputs)
            values = np.r_[(values + jacobian @ (state - clipped))[used], state]
            jacobian = np.r_[jacobian[used], np.eye(size)]
            tolerance = _FEASIBLE * (np.abs(jacobian) @ np.abs(state) + np.abs(values)) + np.finfo(float).tiny
            violated = (stds == 0) & (np.maximum(lower - values, values - upper) > tolerance)
            seeks_feasibility = distance < _CONVERGED or iteration >= _OPTIMISING_ITERATIONS
            if seeks_feasibility and not violated.any():
                return step, distance <= ACCEPTED_ERROR_STD

            origin = step if seeks_feasibility else np.zeros(size)
            linear = jacobian @ root
            values += linear @ (origin - step)
            # A hard row is relaxed by far less than its tolerance, so that rounding alone makes no conflict.
            margin = tolerance / 100
            solution = _least_distance(
                np.c_[linear, np.diag(stds)], lower - values - margin, upper - values + margin
            )
            if solution is None:
                break
            change = origin + solution[:size] - step
            distance = distance if seeks_feasibility else float(np.abs(change).max())
            # A linearisation overshoots a curved constraint. Aitken's rule gives the step length.
            difference = change - last_change
            if seeks_feasibility or distance < _CONVERGED:
                step_length = 1.0
            elif iteration and difference.any():
                aitken = -step_length * float(last_change @ difference / (difference @ difference))
                step_length = min(max(aitken, _SHORTEST_STEP_LENGTH), 1.0)
            step = step + step_length * change
            last_change = change
        names = [*np.array(constraints.names)[used], *(f"the bounds of {name}" for name in model.state_names)]
        raise SolveError(
            f"{names[violated.argmax()]} cannot be met. It may conflict with another constraint, or with a "
            "state that has no uncertainty left; give it a std to make it soft"
        )

    def _linearise(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        (values,), (entries,) = self._constraints.jacobian(state[None], inputs[None])
        if not (np.isfinite(values).all() and np.isfinite(entries).all()):
            raise SolveError("a constraint or its Jacobian is not finite at the estimate")
        return values, self._constraints.jacobian.result_matrix(1, entries).toarray()


def _least_distance(rows: Array, lower: Array, upper: Array) -> Array | None:
    """Return the shortest z with lower ≤ rows z ≤ upper, or None (Lawson and Hanson 1974, chapter 23)."""
    from scipy.optimize import nnls  # slow to import, and only constraints need it

    sides = np.r_[rows, -rows]
    limits = np.r_[lower, -upper]
    lengths = np.linalg.norm(sides, axis=1)
    if (limits <= 0).all():
        return np.zeros(rows.shape[1])
    if (limits[lengths == 0] > 0).any():
        return None
    real = np.isfinite(limits) & (lengths > 0)
    sides = sides[real] / lengths[real, None]
    limits = limits[real] / lengths[real]
    furthest = limits.max()
    system = np.c_[sides, limits / furthest].T
    target = np.eye(1, rows.shape[1] + 1, rows.shape[1])[0]
    weights, residual = nnls(system, target, maxiter=100 * len(limits))
    if residual < 1e-10:
        return None
    active = weights > 0
    return np.linalg.lstsq(sides[active], limits[active])[0]
