"""Sum up the trials of a replay in a table and a picture."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mhe_traffic.core.estimate import Status
from mhe_traffic.core.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIME_SHIFT_S = 1e-3  # shorter times are mostly Python's
# Each printed column: its heading, a factor, and its format.
_PRINTED = {
    "shifted_mean_seconds": ("shifted mean ms", 1e3, ",.2f"),
    "median_seconds": ("median ms", 1e3, ",.2f"),
    "setup_seconds": ("set-up ms", 1e3, ",.2f"),
    "solve_seconds": ("solve ms", 1e3, ",.2f"),
    "iterations": ("iterations", 1, ",.1f"),
    "mean_cost": ("cost", 1, ".7g"),
    "median_error_std": ("error, sd", 1, ".0e"),
    "worst_error_std": ("worst, sd", 1, ".0e"),
    "worst_residual": ("residual", 1, ".0e"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """This is what `replay` found. Print it for its table.

    Attributes:
        trials: a DataFrame with a line per window and solver, whose columns are those of `solve --json`.
        variants: for each solver's name there, its label and its swept options.
    """

    trials: pd.DataFrame
    variants: dict[str, tuple[str, dict[str, Any]]]

    @cached_property
    def table(self) -> pd.DataFrame:
        """Return a line per solver, with its swept options. `solved` is the share of windows that it solved.

        `shifted_mean_seconds`, `setup_seconds` and `solve_seconds` are geometric means with a shift of 1 ms.
        In the first, an unsolved window counts with the longest time of any trial. All other columns cover
        every answer, solved or not. A solver that counts no `iterations` has NaN there.
        """
        trials = self.trials.replace({"seconds": {0.0: np.nan}})  # those of a solver that never ran
        is_counted = trials.groupby("solver")["iterations"].transform("any")
        trials["iterations"] = trials["iterations"].where(is_counted)
        is_solved = trials["status"] == Status.SOLVED
        penalised = trials["seconds"].where(is_solved, trials["seconds"].max())
        lines = trials.assign(is_solved=is_solved, penalised=penalised).groupby("solver", sort=False)
        table = lines.agg(
            solved=("is_solved", "mean"),
            shifted_mean_seconds=("penalised", shifted_geometric_mean),
            median_seconds=("seconds", "median"),
            setup_seconds=("setup_seconds", shifted_geometric_mean),
            solve_seconds=("solve_seconds", shifted_geometric_mean),
            iterations=("iterations", "mean"),
            mean_cost=("cost", "mean"),
            median_error_std=("error_std", "median"),
            worst_error_std=("error_std", "max"),
            worst_residual=("residual", "max"),
        )
        options = pd.DataFrame([self.variants[name][1] for name in table.index], table.index)
        return table.join(options.rename(columns={name: f"{name}_option" for name in table}))

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw accuracy against time, beside the performance profile. With a `path`, the picture is saved."""
        from mhe_traffic.report.solver_plot import plot_solvers

        return plot_solvers(self.trials, self.variants, path)

    def __repr__(self) -> str:
        windows = self.trials["window"].nunique()
        shown = self.table[[]].rename_axis(None)
        shown["solved"] = [f"{share * windows:.0f}/{windows}" for share in self.table["solved"]]
        for column, (heading, factor, form) in _PRINTED.items():
            shown[heading] = ["-" if np.isnan(x) else format(factor * x, form) for x in self.table[column]]
        return shown.to_string()


def shifted_geometric_mean(seconds: pd.Series) -> float:
    """Return exp(mean(log(t + shift))) − shift, which neither very short nor very long times dominate."""
    return float(np.exp(np.log(seconds + _TIME_SHIFT_S).mean()) - _TIME_SHIFT_S)
