"""What both settings of moving-horizon estimation share: a window that grows, slides and is solved."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.estimator import Estimator, Reading, Snapshot
from mhe_traffic.horizon.builder import HorizonBuilder
from mhe_traffic.horizon.window import Window
from mhe_traffic.qp.registry import get_solver
from mhe_traffic.qp.solver import Solver

MAX_WINDOW_VARIABLES = 2_000_000


def typical_sizes(model: Model, otherwise: Array) -> Array:
    """The model's scale, or else the range between its bounds, or else `otherwise`."""
    if model.scale is not None:
        return model.scale
    extent = model.upper - model.lower
    # A bound like 1e20 stands for "none", and says nothing of the size.
    return np.where((extent > 0) & (extent < 1e4 * otherwise), extent, otherwise)


class MovingHorizon(Estimator):
    """`window` is all that the estimator remembers."""

    def __init__(
        self,
        model: Model,
        noise: Noise,
        prior: Prior,
        horizon: int,
        solver: str | Solver,
        arrival_width: int | None = None,
        constraints: Constraints = None,
    ) -> None:
        if horizon < 1 or horizon != int(horizon):
            raise InputError(f"the horizon must be a whole number of steps, at least 1, not {horizon}")
        if horizon * model.n_states > MAX_WINDOW_VARIABLES:
            raise InputError(
                f"{horizon:,} steps of {model.n_states:,} states pass the limit of "
                f"{MAX_WINDOW_VARIABLES:,} variables in a window; shorten the horizon"
            )
        self.model, self.horizon, self.solver = model, int(horizon), get_solver(solver)
        mean, covariance = prior.sized(model)
        scale = typical_sizes(model, np.maximum(np.abs(mean), covariance.std))
        self.builder = HorizonBuilder(model, ModelNoise(noise, model), scale, arrival_width, constraints)
        self.window = self.builder.first_window(mean, covariance)

    def step(self, y: Reading = None, u: ArrayLike | None = None) -> Estimate:
        observation = Observation.of(y, self.builder.noise.measurement_variances)
        inputs = self.model.as_input(u)
        try:
            with one_blas_thread():
                window = self.window.extended(self._predict(self.window.states[-1], inputs), inputs)
                self.window = self._update(window, observation)
        except SolveError as error:
            raise SolveError(error.reason, self.window.last_step + 1) from None
        return self._estimate(self.window)

    def snapshot(self) -> Snapshot:
        return self.window.arrays()

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        if missing := self.snapshot().keys() - snapshot.keys():
            raise InputError(f"the snapshot has no '{min(missing)}'; it is of another method, or damaged")
        window = Window.of_arrays(snapshot)
        sizes = [
            (w.states.shape[1:], w.inputs.shape[1:], w.arrival.information.shape)
            for w in (window, self.window)
        ]
        if sizes[0] != sizes[1]:
            raise InputError("the snapshot is of another model, or of other settings")
        self.window = window

    def _predict(self, state: Array, inputs: Array) -> Array:
        following = self.model.step(state, inputs)
        if not np.isfinite(following).all():
            raise SolveError("the model's step is not finite; check its bounds")
        moving = self.model.n_states - self.model.n_parameters
        following[moving:] = state[moving:]
        return self.model.clip(following)

    @abstractmethod
    def _update(self, window: Window, observation: Observation) -> Window:
        """`window`, which ends with a prediction, once it has taken in the readings of its last step."""

    def _estimate(self, window: Window) -> Estimate:
        return Estimate(window.last_step, window.states.copy())
