"""This module draws a survey of detectors: what they observe of the main line, and what more would add."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhe_traffic.core.figures import new_figure, saved
from mhe_traffic.core.files import PathLike
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.road.places import MAIN

_EXISTING_COLOUR = "0.3"
_PROPOSED_COLOUR = "tab:orange"
_STD_LABELS = {"density_std_veh_km": "density std (veh/km)", "speed_std_km_h": "speed std (km/h)"}


def plot_survey(
    grid: Grid, cells: pd.DataFrame, proposed: pd.DataFrame, path: PathLike | None = None
) -> Figure:
    """Draw the detectors, the share of time observed and the standard deviations along the road."""
    figure = new_figure(f"{grid.road.name}: detectors", 10, 7)
    layout, coverage, *std_panels = figure.subplots(4, sharex=True, height_ratios=[2, 2, 3, 3])
    main = cells[cells["link"] == MAIN]
    edges_km = grid.meshes[0].site_edges_m / 1000
    _draw_layout(layout, grid, cells, proposed)
    coverage.stairs(100 * main["seen_share"], edges_km, fill=True, color="0.8")
    coverage.set(ylabel="seen (% of time)", ylim=(0, 105))
    for axes, (column, label) in zip(std_panels, _STD_LABELS.items(), strict=True):
        axes.stairs(main[column], edges_km, baseline=None, color=_EXISTING_COLOUR, linewidth=2)
        if len(proposed):
            axes.stairs(
                main[f"proposed_{column}"], edges_km, baseline=None, color=_PROPOSED_COLOUR, linewidth=1.5
            )
        axes.set(ylabel=label, ylim=(0, 1.1 * main[column].max()))
    std_panels[-1].set_xlabel("position (km)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return saved(figure, path)


def _draw_layout(axes: Axes, grid: Grid, cells: pd.DataFrame, proposed: pd.DataFrame) -> None:
    """Draw the road from above. A ramp's detector stands at its free end."""
    road = grid.road
    free_ends = {}
    axes.plot([0, road.length_m / 1000], [0, 0], color="0.75", linewidth=5, solid_capstyle="butt")
    for ramp in road.ramps:
        end_km = (ramp.position_m + road.length_m / 50 * (1 if ramp.kind == "off" else -1)) / 1000
        free_ends[ramp.name] = end_km, -1.0
        axes.plot([ramp.position_m / 1000, end_km], [0, -1], color="0.75", linewidth=3)
        axes.text(end_km, -1.4, ramp.name, ha="center", va="top", fontsize="small", parse_math=False)

    def places_of(table: pd.DataFrame) -> list[tuple[float, float]]:
        return [free_ends.get(line.link, (line.position_m / 1000, 0.0)) for line in table.itertuples()]

    existing = places_of(cells[cells["detector"]])
    added = places_of(proposed)
    for places, colour, label in (
        (existing, _EXISTING_COLOUR, "as it is"),
        (added, _PROPOSED_COLOUR, "proposed"),
    ):
        if places:
            axes.plot(*zip(*places, strict=True), "o", color=colour, markersize=8, label=label)
    for number, (place_km, _) in enumerate(added, 1):
        axes.text(place_km, 0.4, str(number), ha="center", color=_PROPOSED_COLOUR, fontweight="bold")
    axes.set(ylim=(-2, 1))
    axes.set_axis_off()
