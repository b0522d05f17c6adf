"""This module draws a comparison: what is known, beside each method's estimate."""

import numpy as np
from matplotlib.figure import Figure

from mhe_traffic.core.figures import new_figure, saved
from mhe_traffic.core.files import PathLike
from mhe_traffic.report.colours import DENSITY_COLOURS, SPEED_COLOURS
from mhe_traffic.report.space_time import draw_field
from mhe_traffic.results.scores import Scores

_QUANTITIES = (
    ("speed_km_h", "speed_mae_km_h", SPEED_COLOURS, "speed"),
    ("density_veh_km", "density_mae_veh_km", DENSITY_COLOURS, "density"),
)


def plot_comparison(comparison: Scores, path: PathLike | None = None, units: str = "metric") -> Figure:
    """Draw speed and density over space and time, first as known and then by each method."""
    results = comparison.results
    first = next(iter(results.values()))
    known_title = "detectors left out" if comparison.left_out else "truth"
    figure = new_figure(first.road.name, 11, 1.4 + 2.2 * (1 + len(results)))
    panels = figure.subplots(1 + len(results), len(_QUANTITIES), sharex=True, sharey=True)
    for column, (field, error, colours, name) in zip(panels.T, _QUANTITIES, strict=True):
        unit = getattr(first.display(units).units, name)
        shown = {known_title: unit.of(getattr(comparison, field))}
        for method, result in results.items():
            title = f"{method}: mean error {unit.text(comparison.table.loc[method, error], 1)}"
            shown[title] = unit.of(getattr(result, field))
        top = max(float(np.nanquantile(list(shown.values()), 0.998)), 1.0)
        for axes, (title, values) in zip(column, shown.items(), strict=True):
            image = draw_field(axes, first, values, colours, top, units)
            axes.set_title(title, fontsize="medium")
            axes.set_facecolor("0.85")
            axes.yaxis.label.set_fontsize("small")
        figure.colorbar(
            image, ax=column, location="bottom", label=f"{name} ({unit.name})", aspect=40, pad=0.01
        )
    return saved(figure, path)
