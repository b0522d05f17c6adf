"""Free and congested regimes over space and time, from the mode probabilities of a hybrid filter."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.report.axes import PlaceAxis, TimeAxis
from mhe_traffic.report.figures import new_figure, saved
from mhe_traffic.results.fields import Fields
from mhe_traffic.traffic.hybrid.model import MODE_LAYER
from mhe_traffic.traffic.hybrid.modes import REGIMES
from mhe_traffic.traffic.terms import units_named

# Light to dark, so that they stay apart for colour-blind readers and in print.
_COLOURS = {"free": "#d6e8f5", "between": "#f2a541", "congested": "#7a1030"}


def draw_regimes(axes: Axes, result: Fields, units: str = "metric") -> None:
    """Each main-line cell's colour is the mean of the regimes' colours, weighted by their probabilities."""
    if MODE_LAYER not in result.layers:
        raise InputError(f"{result.settings.method} has no modes; use hybrid-ekf, imm, rimm1, rimm2 or rimm3")
    colours = np.array([to_rgb(_COLOURS[regime]) for regime in REGIMES])
    picture = np.clip(result.layers[MODE_LAYER] @ colours, 0, 1).swapaxes(0, 1)
    times, places = TimeAxis(result), PlaceAxis(result, units_named(units))
    axes.pcolorfast(times.edges_s / 60, result.grid.cuts[0].cell_edges_m / 1000, picture)
    times.apply(axes)
    places.apply(axes)
    patches = [Patch(color=colour, label=regime) for regime, colour in _COLOURS.items()]
    axes.legend(handles=patches, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)


def plot_regimes(result: Fields, path: PathLike | None = None, units: str = "metric") -> Figure:
    figure = new_figure(f"{result.road.name} ({result.settings.method})", 10, 4.5)
    draw_regimes(figure.subplots(), result, units)
    return saved(figure, path)
