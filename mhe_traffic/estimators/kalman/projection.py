"""Holds a filter's estimate to its constraints, by the least move in units of its own uncertainty."""

import numpy as np

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.constraint import StateConstraints
from mhe_traffic.core.errors import SolveError
from mhe_traffic.core.model import Model
from mhe_traffic.estimators.kalman.triangle import condition

# Should the nearest point not settle, the later rounds seek any that is allowed.
_NEAREST_ROUNDS, _ROUNDS, _SETTLED = 60, 90, 1e-7
_HELD = 1e-9  # of the size of a row's terms


class Projection:
    """Estimate projection (Simon 2010). An equality also counts as a reading, and narrows the covariance."""

    def __init__(self, constraints: StateConstraints, model: Model) -> None:
        self._constraints, self._model = constraints, model

    def __call__(self, mean: Array, root: Array, inputs: Array) -> tuple[Array, Array]:
        """The state is the first of the quantities in `mean` and `root`."""
        rows, size = self._constraints, self._model.n_states
        mean = mean + root[:, :size] @ self._move(mean[:size], root[:size, :size], inputs, rows.std >= 0)
        if (equal := rows.lower == rows.upper).any():
            moved, zeros = self._tangent(mean[:size], inputs)[1][equal] @ root[:size], np.zeros(equal.sum())
            root = condition(
                mean, root, rows.lower[equal], zeros, moved, moved[:, :0].copy(), rows.std[equal], True
            )[1]
        return mean, root

    def held(self, state: Array, root: Array, inputs: Array) -> Array:
        """The nearest state that meets the hard constraints."""
        return state + root @ self._move(state, root, inputs, self._constraints.std == 0)

    def _move(self, start: Array, root: Array, inputs: Array, used: Mask) -> Array:
        """Of the sources, so that the `used` constraints and the bounds hold."""
        rows, model = self._constraints, self._model
        lower, upper = np.r_[rows.lower[used], model.lower], np.r_[rows.upper[used], model.upper]
        softness = np.r_[rows.std[used], np.zeros(len(start))]
        move, last_change, share, is_near = np.zeros(len(start)), np.zeros(len(start)), 1.0, False
        for done in range(_ROUNDS):
            state = start + root @ move
            within = model.clip(state)
            values, slopes = self._tangent(within, inputs)
            values = np.r_[(values + slopes @ (state - within))[used], state]
            slopes = np.r_[slopes[used], np.eye(len(start))]
            slack = _HELD * (np.abs(slopes) @ np.abs(state) + np.abs(values)) + np.finfo(float).tiny
            missed = (softness == 0) & (np.maximum(lower - values, values - upper) > slack)
            is_near = is_near or done >= _NEAREST_ROUNDS
            if is_near and not missed.any():
                return move
            anchor, moved = move * is_near, slopes @ root
            values += moved @ (anchor - move)
            # A hard row gives way by far less than its slack, so that rounding alone makes no conflict.
            giving = np.c_[moved, np.diag(softness)]
            step = _least_distance(giving, lower - values - slack / 100, upper - values + slack / 100)
            if step is None:
                break
            change = anchor + step[: len(start)] - move
            is_near = is_near or np.abs(change).max() < _SETTLED
            # Tangents overshoot a curved constraint. Aitken's rule tells by how much, from the last two.
            turn = change - last_change
            if done and not is_near and turn.any():
                share = min(max(-share * float(last_change @ turn / (turn @ turn)), 1e-3), 1.0)
            move, last_change = move + (1.0 if is_near else share) * change, change
        names = [*np.array(rows.names)[used], *(f"the bounds of {name}" for name in model.state_names)]
        raise SolveError(
            f"{names[missed.argmax()]} cannot be met. It may conflict with another constraint, or with a "
            "state that has no uncertainty left; give it a std to make it soft"
        )

    def _tangent(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        (values,), (entries,) = self._constraints.jacobian(state[None], inputs[None])
        if not (np.isfinite(values).all() and np.isfinite(entries).all()):
            raise SolveError("a constraint or its slope is not finite at the estimate")
        return values, self._constraints.jacobian.result_matrix(1, entries).toarray()


def _least_distance(rows: Array, lower: Array, upper: Array) -> Array | None:
    """The shortest z with lower ≤ rows z ≤ upper, or None (Lawson and Hanson 1974, chapter 23)."""
    from scipy.optimize import nnls  # slow to import, and only constraints need it

    sides, limits = np.r_[rows, -rows], np.r_[lower, -upper]
    lengths = np.linalg.norm(sides, axis=1)
    if (limits <= 0).all():
        return np.zeros(rows.shape[1])
    if (limits[lengths == 0] > 0).any():
        return None
    real = np.isfinite(limits) & (lengths > 0)
    sides, limits = sides[real] / lengths[real, None], limits[real] / lengths[real]
    furthest = limits.max()
    system, target = np.c_[sides, limits / furthest].T, np.eye(1, rows.shape[1] + 1, rows.shape[1])[0]
    weights, residual = nnls(system, target, maxiter=100 * len(limits))
    if residual < 1e-10:
        return None
    active = weights > 0
    return np.linalg.lstsq(sides[active], limits[active])[0]
