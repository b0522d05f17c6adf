"""Sum up a Monte Carlo experiment in tables and a picture."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.files import PathLike
from mhe_traffic.testing.monte_carlo.scores import Run, mean_with_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ERROR_COLUMNS = ["rmse", "rmse_low", "rmse_high", "nees", "nees_low", "nees_high", "worst_error"]


class MonteCarlo:
    """This is what `monte_carlo` found. Print it for its table. A run that failed is in no figure.

    Attributes:
        errors: by estimator, (runs, steps, states): the estimate less the truth, or NaN in a run that failed.
            Angles wrap around.
        failures: a DataFrame of the `estimator`, the `run`, the `seed` that `simulate` repeats it with, and
            the error's `message`.
    """

    def __init__(
        self,
        runs: dict[str, list[Run]],
        failures: list[tuple[str, int, int, str]],
        state_names: Sequence[str],
        steps: int,
        burn_in: int,
        confidence: float,
    ) -> None:
        self._runs = {name: _stacked(own, steps, len(state_names)) for name, own in runs.items()}
        self._state_names = state_names
        self._burn_in = burn_in
        self._confidence = confidence
        self.failures = pd.DataFrame(failures, columns=["estimator", "run", "seed", "message"])
        self.errors = {name: self._errors_of_all_runs(name) for name in runs}

    @cached_property
    def table(self) -> pd.DataFrame:
        """Return a line per estimator.

        `rmse` and `worst_error` are over all states, in the model's units. `nees` is per state, so 1 is
        consistent and more is overconfident. `_low` and `_high` end their confidence intervals.
        `bounds_broken` and `unconverged` are shares of the steps, and `failures` counts runs.
        `seconds_per_step` is the median over the runs, without asking for covariances.
        """
        lines = {}
        for name, runs in self._scored().items():
            lines[name] = self._error_figures(runs.errors, runs.nees) | {
                "bounds_broken": pd.Series(runs.breaks_bounds.ravel()).mean(),
                "unconverged": pd.Series(~runs.is_solved.ravel()).mean(),
                "failures": int((self.failures["estimator"] == name).sum()),
                "seconds_per_step": pd.Series(runs.seconds.mean(axis=1)).median(),
            }
        return pd.DataFrame.from_dict(lines, "index").rename_axis("estimator")

    @cached_property
    def by_state(self) -> pd.DataFrame:
        """Return the columns from `rmse` to `worst_error`, with a line per estimator and state."""
        lines = {
            (name, state): self._error_figures(runs.errors[..., [j]], runs.nees_by_state[..., j])
            for name, runs in self._scored().items()
            for j, state in enumerate(self._state_names)
        }
        return pd.DataFrame.from_dict(lines, "index").rename_axis(["estimator", "state"])

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the RMSE and the NEES at each step, with their intervals. With a `path`, it is saved."""
        from mhe_traffic.testing.monte_carlo.plot import plot_runs

        return plot_runs(self._runs, self._burn_in, self._confidence, path)

    def __repr__(self) -> str:
        return self.table.rename_axis(None).to_string(float_format="{:.3g}".format, na_rep="-")

    def _errors_of_all_runs(self, name: str) -> Array:
        """Keep a place for each run that failed, so that the estimators' runs pair up."""
        failed = np.array(self.failures["run"][self.failures["estimator"] == name], dtype=int)
        errors = self._runs[name].errors
        return np.insert(errors, failed - np.arange(len(failed)), np.nan, axis=0) if len(failed) else errors

    def _scored(self) -> dict[str, Run]:
        return {
            name: Run._make(field[:, self._burn_in :] for field in runs) for name, runs in self._runs.items()
        }

    def _error_figures(self, errors: Array, nees: Array) -> dict[str, Any]:
        """Sum up (runs, steps, states) errors, and their (runs, steps) NEES."""
        rmse = np.sqrt(mean_with_interval(np.square(errors).mean(axis=(1, 2)), self._confidence))
        with warnings.catch_warnings(action="ignore"):  # an estimator may have no covariance at all
            nees_by_run = np.nanmean(nees, axis=1)
        worst = np.abs(errors).max() if len(errors) else np.nan
        figures = *rmse, *mean_with_interval(nees_by_run, self._confidence), worst
        return dict(zip(_ERROR_COLUMNS, figures, strict=True))


def _stacked(runs: list[Run], steps: int, states: int) -> Run:
    """Return the scores of all runs, which become the first axis."""
    if runs:
        return Run._make(map(np.array, zip(*runs, strict=True)))
    by_state = np.empty((0, steps, states))
    by_step = np.empty((0, steps))
    return Run(by_state, by_step, by_state, by_step > 0, by_step > 0, by_step)
