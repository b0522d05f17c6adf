"""What both settings of moving-horizon estimation share: a window that is kept, handed out and stored."""

from collections.abc import Mapping
from typing import Any

from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.estimators.estimator import Estimator, Snapshot
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon.record import Record
from mhe_traffic.horizon.snapshot import arrays_of, record_of
from mhe_traffic.horizon.statement import Statement
from mhe_traffic.horizon.window import Window
from mhe_traffic.horizon.workspace import Workspace
from mhe_traffic.qp.registry import get_solver
from mhe_traffic.qp.solver import Solver

MAX_WINDOW_VARIABLES = 2_000_000


class MovingHorizon(Estimator):
    """The record of its workspace is all that the estimator remembers."""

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
        self.model, self.horizon = model, int(horizon)
        self._statement = Statement(
            model, noise, prior, self.horizon, arrival_width=arrival_width, constraints=constraints
        )
        self._workspace = Workspace(self._statement, get_solver(solver), self._statement.first_record())
        self._spare: Workspace | None = None

    @property
    def solver(self) -> Solver:
        return self._workspace.solver

    @solver.setter
    def solver(self, solver: str | Solver) -> None:
        self._workspace.solver, self._spare = get_solver(solver), None

    @property
    def window(self) -> Window:
        """The current window, in the form that `HorizonBuilder` gives."""
        record = self._workspace.record
        if not record.length:
            raise InputError("there is no window before the first step")
        workspace = self._spare_with(record)
        self._linearise(workspace)
        return Window(self.model, *workspace.form.stated(workspace.work)[:2], record.first_step)

    def snapshot(self) -> Snapshot:
        return arrays_of(self._workspace.record)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._workspace.load(record_of(snapshot, self._statement, self._workspace.record))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_spare": None}

    def _linearise(self, workspace: Workspace) -> None:
        workspace.evaluate(r.VALUES)
        workspace.assemble(r.VALUES)

    def _spare_with(self, record: Record) -> Workspace:
        """A second workspace, for questions that must not disturb the running one."""
        if self._spare is None:
            self._spare = Workspace(self._statement, self.solver, record)
        self._spare.load(record)
        return self._spare
