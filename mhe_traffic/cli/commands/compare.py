"""This module defines `mhe-traffic compare`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import say, show
from mhe_traffic.core.progress import progress_bar

_HEADINGS = {
    "density_rmse_veh_km": ("density", "RMSE"),
    "density_mae_veh_km": ("density", "MAE"),
    "speed_rmse_km_h": ("speed", "RMSE"),
    "speed_mae_km_h": ("speed", "MAE"),
    "nrmse": ("", "NRMSE"),
    "srmse": ("", "SRMSE"),
    "ms_per_step": ("", "ms/step"),
}


def compare(
    road: options.RoadFile,
    data: options.DataFiles,
    method: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Once per method. [default: mhe, ekf, asm, interpolate]"),
    ] = None,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="The true traffic. [default: leave detectors out]")
    ] = None,
    leave_out: Annotated[
        list[str] | None, Option(metavar="SENSOR", help="Once per detector. [default: every second one]")
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Also write the table here.")] = None,
    model: options.Model = None,
    solver: options.Solver = "banded",
    horizon: options.Horizon = None,
    smooth: options.Smooth = False,
    every: options.Every = None,
    seed: options.Seed = 0,
    members: Annotated[int | None, Option(metavar="N", help="The size of an ensemble.")] = None,
    plot: options.Plot = None,
    units: Annotated[str, Option(metavar="NAME", help="metric or us, for all but --out.")] = "metric",
) -> None:
    """Score several methods on the same readings."""
    import pandas as pd

    from mhe_traffic.io.output import check_outputs, check_table_names, write_table
    from mhe_traffic.results.notes import cautions_first
    from mhe_traffic.traffic.display import units_named
    from mhe_traffic.workflows.compare import USUAL_METHODS
    from mhe_traffic.workflows.compare import compare as run

    shown_units = units_named(units)
    check_outputs([out, plot], [road, *data, *([truth] if truth else [])])
    check_table_names(out)
    if plot:
        from mhe_traffic.core.figures import check_picture_name

        check_picture_name(plot)
    with progress_bar("Comparing") as progress:
        found = run(
            road,
            data,
            method or USUAL_METHODS,
            truth=truth,
            leave_out=leave_out or (),
            progress=progress,
            model=model,
            solver=solver,
            horizon=horizon,
            smooth=smooth,
            every_s=every,
            seed=seed,
            members=members,
        )
    against = truth or f"the detectors left out: {', '.join(found.left_out)}"
    display = next(iter(found.results.values())).display(units)
    notes = map(display.render, found.notes)
    say(*cautions_first(notes), f"Errors on the main line, against {against}")
    shown = {}
    for column, errors in found.table.rename_axis(None).items():
        quantity, error = _HEADINGS[column]
        unit = getattr(shown_units, quantity, None)
        if unit:
            shown[f"{quantity} {error}", unit.name] = unit.of(errors)
        else:
            shown[f"{quantity} {error}", ""] = errors
    with pd.option_context("display.multi_sparse", False):
        show(pd.DataFrame(shown).to_string(float_format="{:.2f}".format, na_rep="-", col_space=8))
    if out:
        write_table(found.table.round(3).reset_index(), out)
    if plot:
        found.plot(plot, units)
    say(*(f"Wrote {path}" for path in (out, plot) if path))
