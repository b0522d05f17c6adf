"""Pictures of the main line over space and time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.files import PathLike
from mhe_traffic.report.axes import PlaceAxis, TimeAxis
from mhe_traffic.report.figures import DENSITY_COLOURS, SPEED_COLOURS, new_figure, saved
from mhe_traffic.report.regimes import draw_regimes
from mhe_traffic.results.fields import Fields
from mhe_traffic.traffic.hybrid.model import MODE_LAYER
from mhe_traffic.traffic.road.road import MAIN
from mhe_traffic.traffic.terms import units_named


def draw_field(
    axes: Axes, result: Fields, field: Array, colours: str, top: float | None = None, units: str = "metric"
) -> ScalarMappable:
    """One of a result's fields, drawn in minutes and kilometres. `units` are those of the ticks.

    Arrows mark the detectors, and white bars the incidents.
    """
    times, places = TimeAxis(result), PlaceAxis(result, units_named(units))
    main = field[:, result.grid.site_link == MAIN]
    top = top or max(_nearly_highest(main), 1.0)
    image = axes.pcolorfast(times.edges_s / 60, places.edges_m / 1000, main.T, cmap=colours, vmin=0, vmax=top)
    detectors = result.readings.detectors()[0]
    detectors_km = detectors.loc[detectors["link"] == MAIN, "position_m"].to_numpy() / 1000
    marks = np.zeros_like(detectors_km), detectors_km
    axes.plot(
        *marks, "k", linestyle="", marker=5, markersize=5, transform=axes.get_yaxis_transform(), clip_on=False
    )
    _mark_incidents(axes, result)
    times.apply(axes)
    places.apply(axes)
    axes.label_outer()
    return image


def density_top(result: Fields) -> float:
    """The end of the density's colour scale, in veh/km. Traffic that flows freely all day stays light."""
    grid = result.grid
    queue = 0.4 * float(np.median(grid.jam_density_veh_km[: grid.n_main]))
    return max(_nearly_highest(result.density_veh_km[:, grid.site_link == MAIN]), queue)


def plot_result(result: Fields, path: PathLike | None = None, units: str = "metric") -> Figure:
    method = result.settings.method + (", smoothed" if result.settings.smooth else "")
    count = 3 if MODE_LAYER in result.layers else 2
    figure, shown = new_figure(f"{result.road.name} ({method})", 10, 3.5 * count), units_named(units)
    stack = figure.subplots(count, sharex=True)
    top = shown.density.of(density_top(result))
    panels = [
        (shown.speed.of(result.speed_km_h), SPEED_COLOURS, f"speed ({shown.speed.name})", None),
        (shown.density.of(result.density_veh_km), DENSITY_COLOURS, f"density ({shown.density.name})", top),
    ]
    for axes, (field, colours, label, end) in zip(stack[:2], panels, strict=True):
        figure.colorbar(draw_field(axes, result, field, colours, end, units), label=label, pad=0.01)
    if MODE_LAYER in result.layers:
        draw_regimes(stack[2], result, units)
    return saved(figure, path)


def _nearly_highest(field: Array) -> float:
    return float(np.quantile(field, 0.998))


def _mark_incidents(axes: Axes, result: Fields) -> None:
    """A bar from start to end, with a diamond at the alarm. White with a black edge shows on any colour."""
    incidents = result.incidents
    if incidents is None or not len(incidents):
        return
    start, end, alarm = (
        incidents[["start_s", "end_s", "detected_s"]].fillna(result.time_s[-1]).to_numpy().T / 60
    )
    kilometres = incidents["position_m"] / 1000
    edge = [withStroke(linewidth=4.5, foreground="black")]
    bars = np.c_[start, end, np.nan * end].ravel(), kilometres.repeat(3)
    axes.plot(*bars, color="white", linewidth=2.5, path_effects=edge, label="incident")
    axes.plot(alarm, kilometres, "D", color="white", markeredgecolor="black", label="alarm")
    axes.legend(loc="upper right", ncols=2, fontsize="small")
