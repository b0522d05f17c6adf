"""Draw the states of a run against time, one above the other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.figures import new_figure, saved
from mhe_traffic.core.files import PathLike

_ROWS_PER_COLUMN = 6


class Panel(NamedTuple):
    """A panel shows one state. Its curves have one value per step, and are NaN where they are unknown."""

    name: str
    unit: str
    lower: float
    upper: float
    estimate: Array
    low: Array
    high: Array
    truth: Array


def plot_panels(
    panels: Sequence[Panel],
    index: pd.Index,
    converged: Mask,
    confidence: float,
    title: str,
    path: PathLike | None,
) -> Figure:
    """Draw the panels against the `index`, if that is of numbers or times, and otherwise against the rows."""
    is_time = isinstance(index, pd.DatetimeIndex)
    if not (is_time or pd.api.types.is_numeric_dtype(index)):
        index = pd.RangeIndex(len(index))
    columns = 1 if len(panels) <= _ROWS_PER_COLUMN else 2
    rows = -(-len(panels) // columns)
    figure = new_figure(title, 4 + 4 * columns, 1 + 1.7 * rows)
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for axes in grid.T.flat[len(panels) :]:
        axes.set_visible(False)
    entries: dict[str, Artist] = {}
    for axes, panel in zip(grid.T.flat, panels, strict=False):
        _draw(axes, panel, index, converged, confidence)
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    time_axis = grid[-1, 0].xaxis
    if is_time:
        time_axis.set_major_formatter(ConciseDateFormatter(time_axis.get_major_locator(), index.tz))
    elif pd.api.types.is_integer_dtype(index):
        time_axis.set_major_locator(MaxNLocator(integer=True))
    for axes in grid[-1]:
        axes.set_xlabel(str(index.name or ("time" if is_time else "row")), parse_math=False)
    figure.legend(
        list(entries.values()), list(entries), loc="outside lower center", ncols=len(entries), frameon=False
    )
    return saved(figure, path)


def _draw(axes: Axes, panel: Panel, times: pd.Index, converged: Mask, confidence: float) -> None:
    axes.plot(times, panel.estimate, color="C0", marker="o" if len(times) == 1 else "", label="estimate")
    if np.isfinite(panel.low).any():
        label = f"{100 * confidence:g} % interval"
        axes.fill_between(times, panel.low, panel.high, color="C0", alpha=0.25, linewidth=0, label=label)
    if np.isfinite(panel.truth).any():
        axes.plot(times, panel.truth, color="black", linewidth=0.8, label="truth")
    if not converged.all():
        axes.plot(times[~converged], panel.estimate[~converged], "x", color="C1", label="not solved")
    bottom, top = axes.get_ylim()
    for bound in panel.lower, panel.upper:
        if 2 * bottom - top <= bound <= 2 * top - bottom:  # a distant one would flatten the curves
            axes.axhline(bound, color="C3", linestyle="--", linewidth=1, label="bound")
    axes.set_title(panel.name, loc="left", fontsize="medium", parse_math=False)
    axes.set_ylabel(panel.unit, parse_math=False)
    axes.grid(alpha=0.3)
