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
from mhe_traffic.horizon.assembly import Assembler, WindowProblem
from mhe_traffic.horizon.record import Record
from mhe_traffic.horizon.weights import typical_sizes
from mhe_traffic.horizon.window import Window
from mhe_traffic.qp.registry import get_solver
from mhe_traffic.qp.solver import Solver

MAX_WINDOW_VARIABLES = 2_000_000


class MovingHorizon(Estimator):
    """`_record` is all that the estimator remembers."""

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
        self.builder = Assembler(model, ModelNoise(noise, model), scale, arrival_width, constraints)
        self._record = self.builder.first_window(mean, covariance)

    def step(self, y: Reading = None, u: ArrayLike | None = None) -> Estimate:
        observation = Observation.of(y, self.builder.noise.measurement_variances)
        inputs = self.model.as_input(u)
        try:
            with one_blas_thread():
                window = self._record.extended(self._predict(self._record.states[-1], inputs), inputs)
                self._record = self._update(window, observation)
        except SolveError as error:
            raise SolveError(error.reason, self._record.last_step + 1) from None
        return self._estimate(self._record)

    @property
    def window(self) -> Window:
        """The current window, in the form that `HorizonBuilder` gives."""
        if not self._record.length:
            raise InputError("there is no window before the first step")
        return self._built().public(self.model)

    def _built(self) -> WindowProblem:
        return self.builder.build(self._record)

    def snapshot(self) -> Snapshot:
        return self._record.arrays()

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        if missing := self.snapshot().keys() - snapshot.keys():
            raise InputError(f"the snapshot has no '{min(missing)}'; it is of another method, or damaged")
        window = Record.of_arrays(snapshot)
        sizes = [
            (w.states.shape[1:], w.inputs.shape[1:], w.arrival.information.shape)
            for w in (window, self._record)
        ]
        if sizes[0] != sizes[1]:
            raise InputError("the snapshot is of another model, or of other settings")
        self._record = window

    def _predict(self, state: Array, inputs: Array) -> Array:
        following = self.model.step(state, inputs)
        if not np.isfinite(following).all():
            raise SolveError("the model's step is not finite; check its bounds")
        moving = self.model.n_states - self.model.n_parameters
        following[moving:] = state[moving:]
        return self.model.clip(following)

    @abstractmethod
    def _update(self, window: Record, observation: Observation) -> Record:
        """`window`, which ends with a prediction, once it has taken in the readings of its last step."""

    def _estimate(self, window: Record) -> Estimate:
        return Estimate(window.last_step, window.states.copy())
