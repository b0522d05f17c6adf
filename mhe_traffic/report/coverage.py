"""The picture of a survey of detectors: what they see along the main line, and what more would add."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhe_traffic.core.files import PathLike
from mhe_traffic.report.figures import new_figure, saved
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.road.places import MAIN

_NOW, _PROPOSED = "0.3", "tab:orange"
_SPREADS = {"density_std_veh_km": "density std (veh/km)", "speed_std_km_h": "speed std (km/h)"}


def plot_survey(
    grid: Grid, cells: pd.DataFrame, proposed: pd.DataFrame, path: PathLike | None = None
) -> Figure:
    figure = new_figure(f"{grid.road.name}: detectors", 10, 7)
    layout, sight, *spreads = figure.subplots(4, sharex=True, height_ratios=[2, 2, 3, 3])
    main, edges_km = cells[cells["link"] == MAIN], grid.cuts[0].site_edges_m / 1000
    _draw_layout(layout, grid, cells, proposed)
    sight.stairs(100 * main["seen_share"], edges_km, fill=True, color="0.8")
    sight.set(ylabel="seen (% of time)", ylim=(0, 105))
    for axes, (column, label) in zip(spreads, _SPREADS.items(), strict=True):
        axes.stairs(main[column], edges_km, baseline=None, color=_NOW, linewidth=2)
        if len(proposed):
            axes.stairs(main[f"proposed_{column}"], edges_km, baseline=None, color=_PROPOSED, linewidth=1.5)
        axes.set(ylabel=label, ylim=(0, 1.1 * main[column].max()))
    spreads[-1].set_xlabel("position (km)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return saved(figure, path)


def _draw_layout(axes: Axes, grid: Grid, cells: pd.DataFrame, proposed: pd.DataFrame) -> None:
    """The road from above. A ramp's detector stands at its free end."""
    road, free_ends = grid.road, {}
    axes.plot([0, road.length_m / 1000], [0, 0], color="0.75", linewidth=5, solid_capstyle="butt")
    for ramp in road.ramps:
        end_km = (ramp.position_m + road.length_m / 50 * (1 if ramp.kind == "off" else -1)) / 1000
        free_ends[ramp.name] = end_km, -1.0
        axes.plot([ramp.position_m / 1000, end_km], [0, -1], color="0.75", linewidth=3)
        axes.text(end_km, -1.4, ramp.name, ha="center", va="top", fontsize="small", parse_math=False)
    standing = cells[cells["detector"]]
    for table, colour, label in ((standing, _NOW, "as it is"), (proposed, _PROPOSED, "proposed")):
        places = [free_ends.get(line.link, (line.position_m / 1000, 0.0)) for line in table.itertuples()]
        if places:
            axes.plot(*zip(*places, strict=True), "o", color=colour, markersize=8, label=label)
    for number, (place_km, _) in enumerate(places, 1):
        axes.text(place_km, 0.4, str(number), ha="center", color=_PROPOSED, fontweight="bold")
    axes.set(ylim=(-2, 1))
    axes.set_axis_off()
