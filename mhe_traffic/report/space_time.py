"""Pictures of the main line over space and time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from mhe_traffic.core.arrays import Array
from mhe_traffic.io.output import PathLike
from mhe_traffic.report.figures import DENSITY_COLOURS, SPEED_COLOURS, new_figure, saved
from mhe_traffic.traffic.road import MAIN
from mhe_traffic.workflows.result import Result


def draw_field(
    axes: Axes, result: Result, field: Array, colours: str, top: float | None = None
) -> ScalarMappable:
    """One of a result's fields, with time in minutes and place in kilometres. Arrows mark the detectors."""
    main = field[:, result.grid.site_link == MAIN]
    minutes = np.r_[result.time_s[0] - result.every_s, result.time_s] / 60
    kilometres = result.grid.cuts[0].site_edges_m / 1000
    top = top or max(float(np.quantile(main, 0.998)), 1.0)
    image = axes.pcolormesh(minutes, kilometres, main.T, cmap=colours, vmin=0, vmax=top, rasterized=True)
    readings = result.readings
    detectors_km = np.unique(readings.position_m[(readings.link == MAIN) & ~readings.probe]) / 1000
    marks = np.zeros_like(detectors_km), detectors_km
    axes.plot(
        *marks, "k", linestyle="", marker=5, markersize=5, transform=axes.get_yaxis_transform(), clip_on=False
    )
    axes.set(xlabel="time (min)", ylabel="position (km), driving upwards")
    axes.label_outer()
    return image


def plot_result(result: Result, path: PathLike | None = None) -> Figure:
    method = result.settings.method + (", smoothed" if result.settings.smooth else "")
    figure = new_figure(f"{result.road.name} ({method})", 10, 7)
    panels = [
        (result.speed_km_h, SPEED_COLOURS, "speed (km/h)"),
        (result.density_veh_km, DENSITY_COLOURS, "density (veh/km)"),
    ]
    for axes, (field, colours, label) in zip(figure.subplots(2, sharex=True), panels, strict=True):
        figure.colorbar(draw_field(axes, result, field, colours), label=label, pad=0.01)
    return saved(figure, path)
