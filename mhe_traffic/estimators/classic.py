"""Moving-horizon estimation as published: Algorithm 1 of Vishnoi et al. (2022)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_finite_vector
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.model import Model
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.estimator import Reading, Snapshot
from mhe_traffic.estimators.moving_horizon import MovingHorizon
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.costs import TO_START
from mhe_traffic.horizon.linear_step import factorise
from mhe_traffic.horizon.record import Record
from mhe_traffic.horizon.weights import Weights
from mhe_traffic.horizon.window import Window
from mhe_traffic.horizon.workspace import Workspace
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.solver import Solver, checked_solve


class ClassicMHE(MovingHorizon):
    """Moving-horizon estimation as Vishnoi et al. (2022) published it, with scalar weights on scaled errors.

    It solves at every step, and every reading counts as instant. A step is linearised once, at its
    operating point. A window's prior is the model's prediction from the estimate that was given one step
    before the window starts.

    Args:
        guess: the state at step 0.
        prior_weight: the paper's μ.
        reading_weight: its w₁.
        model_weight: its w₂. None takes the model as exact, which leaves only the first state to solve for.
        output_scale: each output's typical size.
        constraints: on each step's state. They need a `model_weight`.
        operating_point: where a new step is linearised: "mean", the paper's mean of the window before, or
            "last", the latest estimate.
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
    ) -> None:
        if constraints and model_weight is None:
            raise InputError("an exact model cannot take constraints; give a model_weight")
        if operating_point not in ("mean", "last"):
            raise InputError(f"operating_point is 'mean' or 'last', not {operating_point!r}")
        weights = Weights(
            prior_weight, reading_weight, 1.0 if model_weight is None else model_weight, output_scale
        )
        noise, prior = weights.as_variances(model, as_finite_vector(guess, model.n_states, "the guess"))
        self._averaged_rows = slice(None) if operating_point == "mean" else slice(-1, None)
        super().__init__(model, noise, prior, horizon, solver, arrival_width=1, constraints=constraints)
        self._exact_model = model_weight is None
        self._given = self._states(self._workspace.record)  # each row's estimate at its own step

    def step(self, y: Reading = None, u: ArrayLike | None = None) -> Estimate:
        workspace, before = self._workspace, self._workspace.record
        try:
            record = self._extended(before, y, self.model.as_input(u))
            workspace.load(record)
            self._linearise(workspace)
            if self._exact_model:
                states = self._solve_for_first_state(workspace)
            else:
                factorise(workspace.work, False)
                states = workspace.solve()
        except BaseException as error:
            workspace.load(before)
            if isinstance(error, SolveError):
                raise SolveError(error.reason, before.last_step + 1) from None
            raise
        record.table[:, r.VALUES, : self.model.n_states] = states
        self._given = np.r_[self._given[-record.length :], states[-1:]]
        return Estimate(record.last_step, states)

    def snapshot(self) -> Snapshot:
        return {**super().snapshot(), "filtered": self._given.copy()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        if "filtered" not in snapshot or ("states" in snapshot) != ("points" in snapshot):
            raise InputError(
                "the snapshot has no 'filtered' or 'points'; it is of another method, or damaged"
            )
        super().restore(snapshot)
        self._given = np.array(snapshot["filtered"], dtype=float)
        if "points" in snapshot:  # as release 0.1 stored them
            self._workspace.record.table[:, r.POINTS, : self.model.n_states] = snapshot["points"]

    def _states(self, record: Record, field: int = r.VALUES) -> Array:
        return record.table[:, field, : self.model.n_states]

    def _extended(self, record: Record, y: Reading, u: Array) -> Record:
        """With one more step, at its operating point, and without the first if that no longer fits."""
        statement, model, (_, arrival, table, conditions, readings) = self._statement, self.model, record
        variances = statement.given.measurement_variances
        seen = Observation.of(y, variances)
        new = statement.noise.readings(
            Observation(seen.outputs, seen.values, variances[seen.outputs]), len(table)
        )
        table, conditions = np.r_[table, table[-1:]], np.r_[conditions, conditions[-1:]]
        readings = r.joined(readings, new)
        conditions[-1 if record.last_step else 0 :, : model.n_inputs] = u
        table[-1, r.POINTS, : statement.moving] = self._states(record)[self._averaged_rows].mean(axis=0)[
            : statement.moving
        ]
        cut = int(len(table) > self.horizon + 1)
        if cut:
            arrival, readings = arrival.copy(), readings[readings[:, r.ROW] > 0]
            arrival[:, r.MEAN] = model.step(self._given[0], conditions[1, : model.n_inputs])[statement.line]
            readings[:, r.ROW] -= 1
        parts = {
            "arrival": arrival,
            "table": table[cut:],
            "conditions": conditions[cut:],
            "readings": readings,
        }
        return record.changed(record.first_step + cut, **parts)

    def _linearise(self, workspace: Workspace) -> None:
        """The paper linearises a step at the operating point of the row that it leads to."""
        work, record, states = workspace.work, workspace.record, self.model.n_states
        points, slopes = self._states(record, r.POINTS), self._statement.step.result_pattern(1).tocoo()
        workspace.evaluate(r.POINTS)
        following, values = self._statement.step(points[1:], record.conditions[1:, : self.model.n_inputs])
        np.add.at(following.T, slopes.row, (values * (points[:-1] - points[1:])[:, slopes.col]).T)
        work.evaluated[w.STEPPED, 1 : len(points), : states + slopes.nnz] = np.c_[following, values]
        workspace.assemble(r.POINTS, TO_START)

    def _solve_for_first_state(self, workspace: Workspace) -> Array:
        """Section 4.1.5. Later states follow from the first, so only the first can be held in bounds."""
        record, size, scale = workspace.record, self.model.n_states, self._statement.scale
        inputs = record.conditions[1:, : self.model.n_inputs]
        window = Window(self.model, *workspace.form.stated(workspace.work)[:2])
        full, linear = window.problem, self.model.linearize(self._states(record, r.POINTS)[1:], inputs)
        assert full.layout is not None
        slopes, offsets = [sp.diags(scale, format="csr")], [np.zeros(size)]
        drive = (linear.B @ inputs.ravel()).reshape(-1, size) + linear.c
        for step in range(record.length):
            block = linear.A[step * size : (step + 1) * size, step * size : (step + 1) * size]
            slopes.append(block @ slopes[-1])
            offsets.append(block @ offsets[-1] + drive[step])
        rows = np.unique(full.layout.variables, return_index=True)[1]
        slope = sp.vstack([sp.diags(1 / scale) @ part for part in slopes], format="csr")[rows]
        offset = (np.array(offsets) / scale).ravel()[rows]
        first, hessian = full.layout.variables[0], slope.T @ full.H @ slope
        q = slope.T @ full.gradient(offset)
        problem = Problem((hessian + hessian.T) / 2, q, full.lower[first], full.upper[first])
        return window.states(slope @ checked_solve(self.solver, problem, window.start[first]) + offset)
