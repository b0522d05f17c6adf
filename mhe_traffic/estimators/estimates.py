"""The estimates of a whole record are arrays, which also make a table or a picture."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from mhe_traffic.core.arrays import Array, as_numbers
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Estimate, Status
from mhe_traffic.core.files import PathLike
from mhe_traffic.core.state_space import StateSpace
from mhe_traffic.core.tables import in_order, usual_names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PANELS = 12
SOLVER_FIELDS = "inner_iterations", "solver_seconds", "error_std"


class StateLabels(NamedTuple):
    """This describes one state."""

    name: str
    unit: str = ""
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True, eq=False)
class Estimates:
    """`run` returns the fields of each step's `Estimate` as arrays, with one row per step.

    What a method does not have is NaN.

    Attributes:
        steps: (steps,) their numbers, which count the estimator's steps from 1.
        states: (steps, states).
        std: (steps, states).
        innovations: (steps, outputs), with NaN for "not measured".
        log_likelihoods: (steps,). Their sum is the record's.
        costs: (steps,).
        iterations: (steps,).
        converged: (steps,): whether the status is "solved".
        covariances: (steps, states, states), if asked for.
        mode_probabilities: (steps, modes), of a switching model.
        inner_iterations: (steps,), of a plugged-in solver. So are `solver_seconds` and `error_std`.
    """

    steps: NDArray[Any]
    states: Array
    std: Array
    innovations: Array
    log_likelihoods: Array
    costs: Array
    iterations: NDArray[Any]
    converged: NDArray[Any]
    covariances: Array | None = None
    mode_probabilities: Array | None = None
    inner_iterations: NDArray[Any] | None = None
    solver_seconds: Array | None = None
    error_std: Array | None = None
    _labels: Sequence[StateLabels] = field(default=(), repr=False)
    _index: Any = field(default=None, repr=False)

    @classmethod
    def of(cls, estimates: Iterable[Estimate], ys: Iterable[Any], covariances: bool) -> Estimates:
        """Gather each step's estimate. `ys` are their readings."""
        rows = [_row(estimate, y, covariances) for estimate, y in zip(estimates, ys, strict=True)]
        return cls(*map(_stacked, zip(*rows, strict=True)))  # type: ignore[arg-type]

    def labelled(self, model: StateSpace | None, index: Any) -> Estimates:
        """Return the same with the labels of the model's states, and the index of the user's table."""
        labels = [StateLabels(name) for name in usual_names("x", self.states.shape[1])]
        if model is not None and model.n_states == len(labels):
            labels = list(map(StateLabels, model.state_names, model.state_units, model.lower, model.upper))
        return replace(self, _labels=labels, _index=index)

    @property
    def log_likelihood(self) -> float:
        """Return the log-likelihood of the whole record."""
        return float(self.log_likelihoods.sum())

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """Return the (steps, states) ends of the normal confidence intervals, clipped to the bounds."""
        if not 0 < confidence < 1:
            raise InputError("the confidence must lie between 0 and 1, as 0.95 does")
        _, _, lower, upper = zip(*self._labels, strict=True)
        margin = ndtri((1 + confidence) / 2) * self.std
        return np.clip(self.states - margin, lower, upper), np.clip(self.states + margin, lower, upper)

    def to_frame(self, confidence: float = 0.95) -> pd.DataFrame:
        """Return a row per step, with the index of the table that `run` was given, or else the steps.

        Each state has a column under its name. Its standard deviation and the ends of its `interval` follow
        as NAME_std, NAME_low and NAME_high. Then come a plugged-in solver's three columns, and `converged`.
        The frame's `attrs` hold the `units` and the `bounds`, by the states' names.
        """
        import pandas as pd  # slow to import

        columns = [label.name + suffix for suffix in ("", "_std", "_low", "_high") for label in self._labels]
        values = np.hstack([self.states, self.std, *self.interval(confidence)])
        index = pd.Index(self.steps, name="step") if self._index is None else self._index
        frame = pd.DataFrame(values, index, columns)
        for name in (*SOLVER_FIELDS, "converged"):
            if getattr(self, name) is not None:
                frame.insert(frame.shape[1], name, getattr(self, name), allow_duplicates=True)
        frame.attrs["units"] = {label.name: label.unit for label in self._labels}
        frame.attrs["bounds"] = {
            label.name: (float(label.lower), float(label.upper)) for label in self._labels
        }
        return frame

    def plot(
        self,
        path: PathLike | None = None,
        states: str | Sequence[str | int] | None = None,
        *,
        truth: ArrayLike | None = None,
        confidence: float = 0.95,
    ) -> Figure:
        """Draw each state with its confidence interval and its bounds. With a `path`, the picture is saved.

        Args:
            states: names or numbers. By default all, or twelve that are spread evenly from the first to the
                last.
            truth: (steps, states), to draw beside the estimate.
        """
        from mhe_traffic.estimators.plot import Panel, plot_panels

        names = [label.name for label in self._labels]
        true = np.full_like(self.states, np.nan)
        if truth is not None:
            true = as_numbers(in_order(truth, names, "truth") if np.ndim(truth) == 2 else truth, "truth")
            if true.size != self.states.size or len(true) != len(self.states):
                raise InputError(f"truth has shape {true.shape}; expected {self.states.shape}")
        curves = np.array([self.states, *self.interval(confidence), true.reshape(self.states.shape)])
        panels = [Panel(*self._labels[j], *curves[..., j]) for j in _chosen(states, names)]
        title = f"{len(panels)} of {len(names)} states" if len(panels) < len(names) else ""
        return plot_panels(panels, self.to_frame().index, self.converged, confidence, title, path)


def _chosen(states: str | Sequence[str | int] | None, names: list[str]) -> list[int]:
    if states is None:
        return np.linspace(0, len(names) - 1, min(len(names), _MOST_PANELS)).round().astype(int).tolist()
    numbers: dict[str | int, int] = {name: j for j, name in enumerate(names)}
    numbers |= {j: j for j in range(len(names))}
    wanted = [states] if isinstance(states, str | int) else list(states)
    for state in wanted or [None]:  # type: ignore[list-item]
        if state not in numbers:
            raise InputError(f"there is no state {state!r}; the names run from {names[0]!r} to {names[-1]!r}")
    return [numbers[state] for state in wanted]


def _row(estimate: Estimate, y: Any, with_covariance: bool) -> tuple[Any, ...]:
    """Return one step's part of each field of `Estimates`, in their order."""
    unknown = np.full_like(estimate.state, np.nan)
    std = estimate.std
    covariance = estimate.covariance if with_covariance else None
    return (
        estimate.step,
        estimate.state,
        unknown if std is None else std,
        np.full(np.size(y), np.nan) if estimate.innovations is None else estimate.innovations,
        np.nan if estimate.log_likelihood is None else estimate.log_likelihood,
        np.nan if estimate.cost is None else estimate.cost,
        estimate.iterations,
        estimate.status == Status.SOLVED,
        np.outer(unknown, unknown) if with_covariance and covariance is None else covariance,
        getattr(estimate, "mode_probabilities", None),
        *(getattr(estimate, name) for name in SOLVER_FIELDS),
    )


def _stacked(column: Sequence[Any]) -> NDArray[Any] | None:
    """Stack a column. Rows that differ in length, as those of `Observation`s do, are filled up with NaN."""
    if column[0] is None:
        return None
    lengths = {np.size(row) for row in column}
    if len(lengths) == 1:
        return np.array(column)
    return np.array([np.r_[row, np.full(max(lengths) - len(row), np.nan)] for row in column])
