"""Build one window with no estimator around it: problem (18) of Vishnoi et al. (2022)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_finite_vector, as_numbers
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.tables import in_order
from mhe_traffic.horizon.formulation import Formulation
from mhe_traffic.horizon.residuals import settle_first_guess
from mhe_traffic.horizon.state import Measurements, first_stage_of
from mhe_traffic.horizon.weights import Weights
from mhe_traffic.horizon.window import Window, window_of
from mhe_traffic.horizon.workspace import Workspace
from mhe_traffic.linalg.ordering import half_bandwidth
from mhe_traffic.qp.solvers.banded.solver import BandedSolver


class HorizonBuilder:
    """This builds the quadratic program of one window, with the model's bounds on every state.

    With a `noise` the errors are weighted by their inverse covariances. Without one they get the three
    weights of Algorithm 1 of Vishnoi et al. (2022), and the problem is their (18).

    Args:
        noise: the covariances. Leave it out to use the weights.
        prior_weight: the paper's μ, by default 100.
        reading_weight: its w₁, by default 100.
        model_weight: its w₂, by default 1.
        state_scale: the weights act on states divided by this, which are also the variables z. By default
            it is the model's scale. With 1, z and (18) are in the model's own units.
        output_scale: likewise for the readings; one number, or one per output. By default 1.
        constraints: on each step's state.
    """

    def __init__(
        self,
        model: Model,
        noise: Noise | None = None,
        *,
        prior_weight: float | None = None,
        reading_weight: float | None = None,
        model_weight: float | None = None,
        state_scale: ArrayLike | None = None,
        output_scale: ArrayLike | None = None,
        constraints: Constraints = None,
    ) -> None:
        given: dict[str, Any] = {
            "prior": prior_weight,
            "reading": reading_weight,
            "model": model_weight,
            "state_scale": state_scale,
            "output_scale": output_scale,
        }
        given = {name: value for name, value in given.items() if value is not None}
        if noise is not None and given:
            raise InputError("give either a noise, or weights and their scales")
        self.model = model
        self._noise = noise
        self._constraints = constraints
        self._weights = Weights(**{"prior": 100.0, "reading": 100.0, "model": 1.0} | given)

    def build(
        self,
        prior: Prior | ArrayLike,
        ys: ArrayLike | Sequence[Any],
        us: ArrayLike | None = None,
        *,
        around: ArrayLike | None = None,
        first_reading: ArrayLike | None = None,
    ) -> Window:
        """Return the window whose row 0 is the prior's state, and whose later rows are the steps.

        Args:
            prior: a `Prior`. With weights its mean alone counts, and a plain state will do.
            ys: (steps, outputs), with NaN for "not measured"; or one `Observation` or None per step.
            us: (steps, inputs). Row k drives the step that `ys[k]` reads.
            around: where the model is linearised: one operating point, or (steps + 1, states). By default,
                along the model's prediction from the prior.
            first_reading: a reading of the prior's own state, as the paper's sliding windows have.
        """
        model = self.model
        noise, prior, scale = self._weighted(prior)
        steps = [first_reading, *_steps(ys, model.output_names, "ys")]
        given = [None] * (len(steps) - 1) if us is None else _steps(us, model.input_names, "us")
        if len(given) != len(steps) - 1 or not given:
            raise InputError(f"ys has {len(steps) - 1} rows and us {len(given)}; each needs one per step")
        formulation = Formulation(
            model,
            noise,
            prior,
            len(given),
            arrival_width=None if model.n_parameters else "auto",
            constraints=self._constraints,
            scale=scale,
        )
        _widen_to_prior(formulation)
        inputs = np.array([model.as_input(u) for u in given])
        if around is None:
            points = _predictions(model, formulation.mean, inputs)
        else:
            points = _points(around, (len(steps), model.n_states))
        state = formulation.state_of(0, points, inputs).part(
            slice(None), _measurements(formulation, steps), 0
        )
        workspace = Workspace(formulation, BandedSolver(), state)
        work = workspace.work
        workspace.linearise(work.state.values)
        settle_first_guess(work, work.current, work.state.values)
        workspace.assemble()
        window = window_of(workspace)
        window.problem.iteration = 1
        return window

    def _weighted(self, prior: Prior | ArrayLike) -> tuple[Noise, Prior, Array | None]:
        model = self.model
        if self._noise is None:
            mean = prior.mean if isinstance(prior, Prior) else prior
            guess = as_finite_vector(mean, model.n_states, "the prior's mean")
            return *self._weights.as_variances(model, guess), self._weights.scale(model, guess)
        if not isinstance(prior, Prior):
            raise InputError("with a noise, the prior needs a covariance: pass Prior(mean, covariance)")
        return self._noise, prior, None


def _steps(rows: Any, names: Sequence[str], name: str) -> list[Any]:
    if hasattr(rows, "columns"):
        rows = in_order(rows, names, name)
    try:
        return list(rows.to_numpy() if hasattr(rows, "to_numpy") else rows)
    except TypeError:
        raise InputError(f"{name} must have one row per step") from None


def _widen_to_prior(formulation: Formulation) -> None:
    """Widen the band to hold the prior's inverse. It is then exact, and spares a long model memory."""
    if formulation.is_banded:
        needed = half_bandwidth(formulation.covariance.information(), formulation.state_order) + 1
        formulation.use_arrival_cost(max(formulation.width, needed))


def _measurements(formulation: Formulation, steps: Sequence[Any]) -> Measurements:
    observations = map(formulation.model_noise.observation, steps)
    joined = Measurements.joined(*(formulation.noise.measurements(y, k) for k, y in enumerate(observations)))
    if (first_stage_of(joined.readings) < 0).any():
        raise InputError("a reading's span or delay reaches back to before the window's first state")
    return joined


def _predictions(model: Model, first: Array, inputs: Array) -> Array:
    states = [model.clip(first)]
    for u in inputs:
        states.append(model.clip(model.step(states[-1], u)))
    return np.array(states)


def _points(around: ArrayLike, shape: tuple[int, ...]) -> Array:
    points = as_numbers(around, "around")
    if points.shape not in (shape, shape[1:]) or not np.isfinite(points).all():
        raise InputError(f"around must be finite, of shape {shape[1:]} or {shape}; it has {points.shape}")
    return np.broadcast_to(points, shape).copy()
