"""Both settings of moving-horizon estimation keep, hand out and store their window in the same way."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import partial
from threading import RLock
from typing import Any, Self

from mhe_traffic.core.arrays import checked_count
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Estimate, StandardDeviations
from mhe_traffic.core.model import Model, checked_model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.estimators.estimates import SOLVER_FIELDS
from mhe_traffic.estimators.estimator import Estimator, Snapshot
from mhe_traffic.estimators.record import Step
from mhe_traffic.estimators.snapshots import opened, sealed
from mhe_traffic.horizon.formulation import Formulation
from mhe_traffic.horizon.snapshot import arrays_of, state_of
from mhe_traffic.horizon.state import WindowState
from mhe_traffic.horizon.window import Window, window_of
from mhe_traffic.horizon.workspace import Workspace
from mhe_traffic.qp.registry import get_solver
from mhe_traffic.qp.solver import Solver

MAX_WINDOW_VARIABLES = 2_000_000
# A smoothed estimate takes these from its step of the forward pass.
FORWARD_FIELDS = "status", "iterations", "cost", "innovations", *SOLVER_FIELDS


class MovingHorizon(Estimator):
    """The state of its workspace is all that the estimator remembers.

    An estimate works some things out only when asked, perhaps in another thread. So whoever uses a workspace
    holds the lock. The `settings` are those of `Formulation`.
    """

    def __init__(
        self,
        model: Model,
        noise: Noise,
        prior: Prior,
        horizon: int,
        solver: str | Solver,
        **settings: Any,
    ) -> None:
        if horizon is None:
            raise InputError(
                "the horizon must be a number of steps; mt.full_information solves a whole record"
            )
        horizon = checked_count(horizon, "the horizon")
        checked_model(model, type(self).__name__)
        if horizon * model.n_states > MAX_WINDOW_VARIABLES:
            raise InputError(
                f"{horizon:,} steps of {model.n_states:,} states pass the limit of "
                f"{MAX_WINDOW_VARIABLES:,} variables in a window; shorten the horizon"
            )
        self.model = model
        self.horizon = horizon
        self._formulation = Formulation(model, noise, prior, self.horizon, **settings)
        self._lock = RLock()
        self._begin(get_solver(solver), self._formulation.first_state())

    @property
    def solver(self) -> Solver:
        return self._workspace.solver

    @solver.setter
    def solver(self, solver: str | Solver) -> None:
        with self._lock:
            self._begin(get_solver(solver), self._workspace.state)

    @property
    def window(self) -> Window:
        """Return the current window, in the form that `HorizonBuilder` gives."""
        with self._lock:
            state = self._workspace.state
            if not state.length:
                raise InputError("there is no window before the first step")
            if self._formulation.objective is not None:
                raise InputError("a window with an objective of your own is no QP, and cannot be handed out")
            workspace = self._spare_with(state)
            self._assemble(workspace)
            return window_of(workspace)

    def snapshot(self) -> Snapshot:
        return sealed(self, self._arrays())

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        with opened(self, snapshot, self._upgraded) as arrays, self._lock:
            self._load(arrays)

    def __copy__(self) -> Self:
        """Return a branch of its own, which shares the model and the solver."""
        twin = object.__new__(type(self))
        twin.__setstate__(self.__getstate__())
        twin._formulation = copy(self._formulation)
        twin._formulation.noise = copy(self._formulation.noise)
        twin._begin(self.solver, self._workspace.state)
        return twin

    def _branch(self) -> Self:
        with self._lock:
            return copy(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_spare": None, "_lock": None}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, _lock=RLock())

    def _arrays(self) -> Snapshot:
        return arrays_of(self._workspace.state)

    @abstractmethod
    def _upgraded(self, old: Snapshot) -> Snapshot:
        """Convert the arrays of a snapshot of version 1 or 2."""

    def _load(self, arrays: Snapshot) -> None:
        self._workspace.load(state_of(arrays, self._formulation))

    def _begin(self, solver: Solver, state: WindowState) -> None:
        self._workspace = Workspace(self._formulation, solver, state)
        self._spare: Workspace | None = None

    def _assemble(self, workspace: Workspace) -> None:
        workspace.linearise(workspace.work.state.values)
        workspace.assemble()

    def _solver_fields(self) -> dict[str, Any]:
        """Return what an `Estimate` says of a plugged-in solver in the latest step."""
        calls = self._workspace.plug_in.calls
        if calls is None:
            return {}
        return dict(zip(SOLVER_FIELDS, (calls.iterations, calls.seconds, calls.error_std), strict=True))

    def _smooth_within_horizon(self, steps: Iterator[Step], lag: int | None) -> Iterator[Estimate]:
        """Give each step as the last window that holds it does."""
        if lag is not None and lag > self.horizon:
            name = type(self).__name__
            raise InputError(f"this {name} cannot smooth over {lag} steps; its horizon has {self.horizon}")
        forward: dict[int, dict[str, Any]] = {}
        latest = None
        for step in steps:
            estimate = self.step(*step)
            while latest and forward and min(forward) <= estimate.step - len(estimate.trajectory):
                yield _row_of(latest, min(forward), forward)
            forward[estimate.step] = {name: getattr(estimate, name) for name in FORWARD_FIELDS}
            latest = estimate
        while latest and forward:
            yield _row_of(latest, min(forward), forward)

    def _spare_with(self, state: WindowState) -> Workspace:
        """Return a second workspace, for questions that must not disturb the running one."""
        if self._spare is None:
            self._spare = Workspace(self._formulation, self.solver, state)
        self._spare.load(state)
        return self._spare


def _row_of(estimate: Estimate, step: int, forward: dict[int, dict[str, Any]]) -> Estimate:
    """Return an earlier step as a later estimate has it, and pop that step from `forward`."""
    row = step - estimate.step - 1
    spread = estimate.spread and partial(only_row, partial(estimate.spread, row))
    return Estimate(step, estimate.trajectory[None, row], spread, **forward.pop(step))


def only_row(std: Callable[[], StandardDeviations], row: int) -> StandardDeviations:
    """Serve as the `spread` of a smoothed estimate."""
    if row not in (0, -1):
        raise IndexError("a smoothed estimate has one row")
    return std()
