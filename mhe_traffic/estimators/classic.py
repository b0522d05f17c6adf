"""This is moving-horizon estimation as published: Algorithm 1 of Vishnoi et al. (2022)."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_finite_vector
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.estimate import Estimate, Status
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.tables import in_order
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.moving_horizon import MovingHorizon
from mhe_traffic.estimators.record import Step, StepReadings
from mhe_traffic.estimators.snapshots import shaped
from mhe_traffic.horizon.migration import is_classic, upgraded_window
from mhe_traffic.horizon.residuals import settle_first_guess
from mhe_traffic.horizon.state import Measurements, WindowState
from mhe_traffic.horizon.subproblem import factorise
from mhe_traffic.horizon.weights import Weights
from mhe_traffic.horizon.window import window_of
from mhe_traffic.horizon.work import DYNAMICS
from mhe_traffic.horizon.workspace import Workspace
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.solver import Solver


class ClassicMHE(MovingHorizon):
    """This is moving-horizon estimation as in Vishnoi et al. (2022), with scalar weights on scaled errors.

    It solves at every step, and takes no means over steps and no late readings. A step is linearised once, at
    its operating point. A window's prior is the model's prediction from the estimate that was given one step
    before the window starts. `smooth` gives each step as the last window that holds it does, so its lag is
    the horizon.

    Args:
        guess: the state at step 0.
        prior_weight: the paper's μ.
        reading_weight: its w₁.
        model_weight: its w₂. None takes the model as exact, which leaves only the first state to solve for.
        output_scale: each output's typical size.
        constraints: on each step's state. They need a `model_weight`.
        operating_point: where a new step is linearised: "mean", the paper's mean of the window before, or
            "last", the latest estimate.
        inexact: use an answer that the solver has not finished, as it is. The step's `status` marks it.
    """

    def __init__(
        self,
        model: Model,
        guess: ArrayLike,
        horizon: int = 24,
        solver: str | Solver = "banded",
        *,
        prior_weight: float = 100.0,
        reading_weight: float = 100.0,
        model_weight: float | None = 1.0,
        output_scale: ArrayLike = 1.0,
        constraints: Constraints = None,
        operating_point: str = "mean",
        inexact: bool = False,
    ) -> None:
        if constraints and model_weight is None:
            raise InputError("an exact model cannot take constraints; give a model_weight")
        if operating_point not in ("mean", "last"):
            raise InputError(f"operating_point is 'mean' or 'last', not {operating_point!r}")
        weights = Weights(
            prior_weight, reading_weight, 1.0 if model_weight is None else model_weight, output_scale
        )
        noise, prior = weights.as_variances(model, as_finite_vector(guess, model.n_states, "the guess"))
        self._averaged_stages = slice(None) if operating_point == "mean" else slice(-1, None)
        super().__init__(
            model, noise, prior, horizon, solver, arrival_width=1, constraints=constraints, inexact=inexact
        )
        self._exact_model = model_weight is None
        self._filtered = self._states(self._workspace.state.values)  # each stage's estimate at its own step

    def step(
        self, y: StepReadings = None, u: ArrayLike | None = None, noise: Noise | None = None
    ) -> Estimate:
        if noise is not None:
            raise InputError(
                "ClassicMHE has fixed weights in place of a noise; for a step's own noise, use MHE"
            )
        workspace = self._workspace
        before = workspace.state
        try:
            state = self._extended(before, y, self.model.as_input(u))
            workspace.load(state)
            workspace.begin_step()
            self._assemble(workspace)
            if self._exact_model:
                states = self._solve_for_first_state(workspace)
            else:
                factorise(workspace.work)
                states = workspace.solve()
        except BaseException as error:
            workspace.load(before)
            if isinstance(error, SolveError):
                raise SolveError(error.reason, before.last_step + 1) from None
            raise
        self._states(state.values)[:] = states
        self._filtered = np.r_[self._filtered[-state.length :], states[-1:]]
        status = Status.ITERATION_LIMIT if workspace.work.is_unfinished else Status.SOLVED
        return Estimate(state.last_step, states, status=status, **self._solver_fields())

    def make_room(self, span: int) -> int:
        return 1

    def _smooth(self, steps: Iterator[Step], lag: int | None) -> Iterator[Estimate]:
        return self._smooth_within_horizon(steps, lag)

    def _arrays(self) -> Snapshot:
        return {**super()._arrays(), "filtered": self._filtered}

    def _upgraded(self, old: Snapshot) -> Snapshot:
        arrays = upgraded_window(old, self._formulation)
        if not is_classic(old):
            raise ValueError("it is of another estimator, MHE")
        return {**arrays, "filtered": old["filtered"]}

    def _load(self, arrays: Snapshot) -> None:
        filtered = shaped(arrays, "filtered", len(arrays["table"]), self.model.n_states)
        super()._load(arrays)
        self._filtered = filtered

    def _states(self, variables: Array) -> Array:
        return variables[:, : self.model.n_states]

    def _extended(self, state: WindowState, y: StepReadings, u: Array) -> WindowState:
        """Add a stage at its operating point, and drop the first if that no longer fits."""
        formulation = self._formulation
        variances = formulation.model_noise.measurement_variances
        observation = Observation.of(in_order(y, self.model.output_names, "y"), variances)
        if observation.steps_needed > 1:
            raise InputError("ClassicMHE takes no reading that is late or a mean over steps; use MHE")
        instant = Observation(observation.outputs, observation.values, variances[observation.outputs])
        joined = Measurements.joined(
            state.measurements, formulation.noise.measurements(instant, state.length + 1)
        )
        cut = int(state.length >= self.horizon)
        measurements = joined.select(joined.readings["stage"] >= cut)
        measurements.readings["stage"] -= cut
        stages = np.r_[cut : state.length + 1, state.length]
        extended = state.part(stages, measurements, state.first_step + cut)
        extended.inputs[-1 if state.last_step else 0 :] = u
        moving = slice(formulation.n_moving)
        extended.points[-1, moving] = state.values[self._averaged_stages, moving].mean(axis=0)
        if cut:
            predicted = self.model.step(self._filtered[0], extended.inputs[0])
            extended.arrival_mean = predicted[formulation.state_order]
        return extended

    def _assemble(self, workspace: Workspace) -> None:
        """Linearise each step at the operating point of the stage that it leads to, as the paper does."""
        work = workspace.work
        points = self._states(workspace.state.points)
        dynamics = self._formulation.functions.dynamics_jacobian
        entries = dynamics.result_pattern(1).tocoo()
        workspace.linearise(work.state.points)
        following, derivatives = dynamics(points[1:], workspace.state.inputs[1:])
        np.add.at(following.T, entries.row, (derivatives * (points[:-1] - points[1:])[:, entries.col]).T)
        tangents = np.c_[following, derivatives]
        work.current.results[DYNAMICS, : len(tangents), : tangents.shape[1]] = tangents
        settle_first_guess(work, work.current, work.state.points)
        workspace.assemble()

    def _solve_for_first_state(self, workspace: Workspace) -> Array:
        """Solve as in section 4.1.5. Later states follow from the first, which alone is held in bounds."""
        state = workspace.state
        size = self.model.n_states
        scale = self._formulation.scale
        inputs = state.inputs[1:]
        linear = self.model.linearize(self._states(state.points)[1:], inputs)
        drive = (linear.B @ inputs.ravel()).reshape(-1, size) + linear.c
        jacobians = [sp.diags(scale, format="csr")]
        offsets = [np.zeros(size)]
        for step in range(state.length):
            block = linear.A[step * size : (step + 1) * size, step * size : (step + 1) * size]
            jacobians.append(block @ jacobians[-1])
            offsets.append(block @ offsets[-1] + drive[step])

        window = window_of(workspace)
        full = window.problem
        assert full.layout is not None
        rows = np.unique(full.layout.variables, return_index=True)[1]
        jacobian = sp.vstack([sp.diags(1 / scale) @ part for part in jacobians], format="csr")[rows]
        offset = (np.array(offsets) / scale).ravel()[rows]
        first = full.layout.variables[0]
        hessian = jacobian.T @ full.H @ jacobian
        q = jacobian.T @ full.gradient(offset)
        bounds = full.lower[first], full.upper[first]
        problem = Problem((hessian + hessian.T) / 2, q, *bounds, constant=full.cost(offset))
        z, _ = workspace.plug_in.answer(workspace.work, problem, window.start[first])
        return window.states(jacobian @ z + offset)
