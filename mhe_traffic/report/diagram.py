"""This module draws a road's fundamental diagrams over its readings."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhe_traffic.core.figures import new_figure, saved
from mhe_traffic.core.files import PathLike
from mhe_traffic.fitting.quick_fit import per_lane_values
from mhe_traffic.traffic.display import Units, units_named
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road

_MOST_DOTS = 20_000


def draw_diagrams(axes: Axes, road: Road, readings: Readings, units: Units, quantity: int = FLOW) -> None:
    """Draw flow or speed against density, per lane: the main line's readings, and each of the diagrams."""
    main = readings[readings.link == MAIN]
    per_lane = per_lane_values(road, main[:: len(main) // _MOST_DOTS + 1])
    factor = 1.0 if quantity == FLOW else units.speed.of(1.0)
    axes.scatter(
        units.density.of(per_lane[:, DENSITY]),
        factor * per_lane[:, quantity],
        s=5,
        color="0.45",
        alpha=0.3,
        linewidths=0,
        label="readings",
        rasterized=True,
    )
    diagrams = {}
    if not all(section.diagram for section in road.sections):
        diagrams["road"] = road.diagram
    for number, section in enumerate(road.sections, 1):
        if section.diagram:
            diagrams[f"section {number}"] = section.diagram
    for label, diagram in diagrams.items():
        density = np.linspace(0, diagram.jam_density_veh_km, 400)
        curve = diagram.flow(density) if quantity == FLOW else diagram.speed(density)
        axes.plot(units.density.of(density), factor * curve, linewidth=2, label=f"{label} ({diagram.kind})")
    ylabel = "flow per lane (veh/h)" if quantity == FLOW else f"speed ({units.speed.name})"
    axes.set(xlabel=f"density per lane ({units.density.name})", ylabel=ylabel, xlim=(0, None), ylim=(0, None))
    axes.legend(loc="upper right", markerscale=3)
    axes.grid(color="0.9")


def plot_diagrams(road: Road, readings: Readings, path: PathLike | None = None) -> Figure:
    """Draw the flow–density and speed–density diagrams side by side, and save them if there is a `path`."""
    figure = new_figure(road.name, 11, 4.8)
    for axes, quantity in zip(figure.subplots(1, 2), (FLOW, SPEED), strict=True):
        draw_diagrams(axes, road, readings, units_named("metric"), quantity)
    return saved(figure, path)
