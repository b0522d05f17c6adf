"""`mhe-traffic estimate`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import progress_bar, say


def estimate(
    road: options.RoadFile,
    data: options.DataFiles,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the estimate here. [default: standard output]")
    ] = None,
    method: options.Method = "mhe",
    model: options.Model = None,
    solver: options.Solver = "banded",
    horizon: options.Horizon = None,
    smooth: options.Smooth = False,
    every: options.Every = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    exact_model: Annotated[bool, Option("--exact-model", help="mhe-classic without model error.")] = False,
) -> None:
    """Estimate density, speed and flow everywhere on a road."""
    from mhe_traffic.io.output import check_outputs
    from mhe_traffic.io.table_output import write_csv
    from mhe_traffic.workflows.estimate import estimate as run

    outputs = [out, plot]
    check_outputs(outputs, [road, *data])
    if plot:
        from mhe_traffic.report.figures import check_picture_name

        check_picture_name(plot)
    with progress_bar("Estimating") as progress:
        result = run(
            road,
            data,
            progress=progress,
            method=method,
            model=model,
            solver=solver,
            horizon=horizon,
            smooth=smooth,
            every_s=every,
            seed=seed,
            exact_model=exact_model,
        )
    say(*result.notes)
    if out:
        result.save(out)
    if plot:
        result.plot(plot)
    if not any(outputs):
        write_csv(result.to_frame().round(3), sys.stdout)
    say(*(f"Wrote {path}" for path in outputs if path))
