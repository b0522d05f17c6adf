"""Draw replayed windows: accuracy against time, and the performance profile of Dolan and Moré (2002)."""

import re
from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from mhe_traffic.core.estimate import Status
from mhe_traffic.core.figures import new_figure, saved
from mhe_traffic.core.files import PathLike
from mhe_traffic.qp.optimality import ACCEPTED_ERROR_STD

_LINE_STYLES = ("-", "--", "-.", ":", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 4)), (0, (3, 5)))
_LEAST_ERROR_STD = 1e-12  # an exact answer is drawn here


def plot_solvers(
    trials: pd.DataFrame, variants: Mapping[str, tuple[str, dict[str, Any]]], path: PathLike | None
) -> Figure:
    """Give each solver a colour, and each point of its sweep a line style. The arguments are `Replay`'s."""
    ratios = time_ratios(trials)
    width_in = 11.5 + 0.08 * max(len(_label(name)) for name in variants)
    figure = new_figure(
        f"{len(ratios):,} window" + "s" * (len(ratios) > 1), width_in, max(4.8, 0.25 * len(variants))
    )
    accuracy, profile = figure.subplots(1, 2)
    longest = 1.5 * np.nan_to_num(ratios.to_numpy(), posinf=0).max(initial=2)
    for colour, (_, group) in enumerate(groupby(variants, lambda name: variants[name][0])):
        names = list(group)
        for _, line in groupby(names, lambda name: list(variants[name][1].values())[:-1]):
            _draw_accuracy(accuracy, trials, {name: variants[name][1] for name in line}, f"C{colour}")
        for number, name in enumerate(names):
            style = _LINE_STYLES[number % len(_LINE_STYLES)]
            _draw_profile(profile, ratios[name], longest, color=f"C{colour}", linestyle=style)

    accuracy.axhline(ACCEPTED_ERROR_STD, color="grey", linewidth=1, linestyle="--")
    accuracy.set(xscale="log", yscale="log", xlabel="Time (ms)", ylabel="Error (standard deviations)")
    accuracy.set_title("Accuracy: medians and quartiles. Below the line is solved", fontsize="medium")
    profile.set(xscale="log", xlim=(1, longest), ylim=(-2, 102), ylabel="Windows solved (%)")
    profile.set_xlabel("Time allowed, as a multiple of the fastest solver's")
    profile.set_title("Performance profile", fontsize="medium")
    for axes in accuracy, profile:
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
        )
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return saved(figure, path)


def time_ratios(trials: pd.DataFrame) -> pd.DataFrame:
    """Return each solver's time over the fastest one's, by window and solver. A failure's is infinite."""
    seconds = trials.assign(seconds=trials["seconds"].where(trials["status"] == Status.SOLVED))
    table = seconds.pivot(index="window", columns="solver", values="seconds")[trials["solver"].unique()]
    return table.div(table.min(axis=1), axis=0).fillna(np.inf)


def _label(name: str) -> str:
    """Leave out the folder of a solver's file, and let `$` start no formula."""
    return re.sub(r"^.*[/\\](?=.*\.py:)", "", name).replace("$", r"\$")


def _draw_accuracy(axes: Axes, trials: pd.DataFrame, sweep: dict[str, dict[str, Any]], colour: str) -> None:
    """Join the medians of one solver, along the last of its swept options."""
    medians = []
    for name, options in sweep.items():
        answers = trials[trials["solver"] == name].dropna(subset="error_std")
        if answers.empty:
            continue
        points = np.c_[1e3 * answers["seconds"], answers["error_std"].clip(lower=_LEAST_ERROR_STD)]
        low, median, high = np.quantile(points, [0.25, 0.5, 0.75], axis=0)
        across, up = np.c_[median - low, high - median][..., None]
        axes.errorbar(median[0], median[1], yerr=up, xerr=across, color=colour, alpha=0.35, linewidth=1)
        text = ", ".join(map(str, options.values()))
        axes.annotate(
            text, median, (5, 4), textcoords="offset points", color=colour, size=8, parse_math=False
        )
        medians.append(median)
    axes.plot(*np.reshape(medians, (-1, 2)).T, "o-", color=colour)


def _draw_profile(axes: Axes, ratios: pd.Series, longest: float, **style: Any) -> None:
    """Draw the share of windows that a solver solves within a multiple of the fastest one's time."""
    factors = np.r_[1, np.sort(ratios[ratios < np.inf]), longest]
    shares = 100 * np.sort(ratios).searchsorted(factors, side="right") / len(ratios)
    axes.step(factors, shares, where="post", label=_label(ratios.name), linewidth=2, **style)
