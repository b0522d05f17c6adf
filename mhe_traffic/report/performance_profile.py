"""This module draws the performance profile of Dolan and Moré (2002), for replayed windows."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from mhe_traffic.core.estimate import Status
from mhe_traffic.core.figures import new_figure, saved
from mhe_traffic.core.files import PathLike

_LINE_STYLES = ("-", "--", "-.", ":")


def time_ratios(trials: pd.DataFrame) -> pd.DataFrame:
    """Return each solver's time over the fastest one's, by window and solver. A failure's is infinite."""
    seconds = trials.assign(seconds=trials["seconds"].where(trials["status"] == Status.SOLVED))
    table = seconds.pivot(index="window", columns="solver", values="seconds")[trials["solver"].unique()]
    return table.div(table.min(axis=1), axis=0).fillna(np.inf)


def performance_profile(trials: pd.DataFrame, path: PathLike | None = None) -> Figure:
    """Draw the share of windows that each solver solves within a multiple of the fastest one's time."""
    ratios = time_ratios(trials)
    figure = new_figure(f"Performance profile of {len(ratios):,} windows", 7.5, 4.2)
    axes = figure.subplots()
    longest = 1.5 * np.nan_to_num(ratios.to_numpy(), posinf=0).max(initial=2)
    for number, solver in enumerate(ratios):
        factors = np.r_[1, np.sort(ratios[solver][ratios[solver] < np.inf]), longest]
        shares = 100 * np.sort(ratios[solver]).searchsorted(factors, side="right") / len(ratios)
        style = _LINE_STYLES[number % len(_LINE_STYLES)]
        axes.step(factors, shares, style, where="post", label=solver.replace("$", r"\$"), linewidth=2)
    axes.set(xscale="log", xlim=(1, longest), ylim=(-2, 102), ylabel="Windows solved (%)")
    axes.set_xlabel("Time allowed, as a multiple of the fastest solver's")
    axes.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return saved(figure, path)
