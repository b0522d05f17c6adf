"""Draw the errors and the consistency of a Monte Carlo experiment, step by step."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from mhe_traffic.core.figures import new_figure, saved
from mhe_traffic.core.files import PathLike
from mhe_traffic.testing.monte_carlo.scores import Run, mean_with_interval


def plot_runs(runs: Mapping[str, Run], burn_in: int, confidence: float, path: PathLike | None) -> Figure:
    """Draw each estimator's stacked runs."""
    count = max(len(own.errors) for own in runs.values())
    figure = new_figure(f"{count:,} runs, with {100 * confidence:g} % intervals", 10, 6)
    above, below = figure.subplots(2, 1, sharex=True)
    for number, (name, own) in enumerate(runs.items()):
        steps = 1 + np.arange(own.errors.shape[1])
        rmse = np.sqrt(mean_with_interval(np.square(own.errors).mean(axis=2), confidence))
        label = str(name).replace("$", r"\$") + (
            f" ({len(own.errors)} runs)" if len(own.errors) < count else ""
        )
        for axes, (mean, low, high) in (above, rmse), (below, mean_with_interval(own.nees, confidence)):
            axes.plot(steps, mean, color=f"C{number}", label=label if axes is above else None)
            axes.fill_between(steps, low, high, color=f"C{number}", alpha=0.15, linewidth=0)
    below.axhline(1, color="black", linestyle="--", linewidth=1, label="consistent")
    above.set(ylabel="RMSE", ylim=(0, None))
    below.set(ylabel="NEES per state", xlabel="step", yscale="log")
    below.xaxis.set_major_locator(MaxNLocator(integer=True))
    low, high = below.get_ylim()
    ticks = LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,))
    below.yaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_formatter=NullFormatter())
    for axes in above, below:
        if burn_in:
            axes.axvspan(
                0.5, burn_in + 0.5, color="grey", alpha=0.15, label="burn-in" if axes is below else None
            )
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return saved(figure, path)
