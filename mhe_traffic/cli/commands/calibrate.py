"""This module defines `mhe-traffic calibrate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import say
from mhe_traffic.core.progress import progress_bar


def calibrate(
    road: options.RoadFile,
    data: options.DataFiles,
    out: Annotated[Path, Option(metavar="FILE", help="Write the complete road file here.")],
    plot: options.Plot = None,
    model: options.Model = None,
) -> None:
    """Fit what a road file leaves out, and write one that leaves nothing out."""
    from mhe_traffic.core.figures import check_picture_name
    from mhe_traffic.io.output import check_outputs
    from mhe_traffic.io.road_file import check_road_name
    from mhe_traffic.workflows.calibrate import calibrate as run

    check_outputs([out, plot], [road, *data])
    check_road_name(out)
    check_picture_name(plot)
    with progress_bar("Calibrating") as progress:
        calibration = run(road, data, model=model, progress=progress)
    say(*calibration.notes)
    calibration.save(out)
    if plot:
        calibration.plot(plot)
    say(*(f"Wrote {path}" for path in (out, plot) if path))
