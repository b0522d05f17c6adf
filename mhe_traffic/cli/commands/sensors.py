"""This module defines `mhe-traffic sensors`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import say, show
from mhe_traffic.core.progress import progress_bar


def sensors(
    road: options.RoadFile,
    data: Annotated[
        list[Path] | None, Argument(metavar="[DATA...]", help="Readings of the detectors that stand already.")
    ] = None,
    detector: Annotated[
        list[str] | None,
        Option(metavar="PLACE", help="Once per further detector: metres, or a ramp's name."),
    ] = None,
    add: Annotated[int, Option(metavar="K", help="Propose where K more detectors help most.")] = 0,
    candidate: Annotated[
        list[str] | None, Option(metavar="PLACE", help="Once per place where one may go. [default: anywhere]")
    ] = None,
    plot: options.Plot = None,
) -> None:
    """Say which cells the detectors cannot see, and where more would help most."""
    from mhe_traffic.io.output import check_outputs
    from mhe_traffic.workflows.sensors import sensors as run

    check_outputs([plot], [road, *(data or [])])
    if plot:
        from mhe_traffic.core.figures import check_picture_name

        check_picture_name(plot)
    with progress_bar("Surveying") as progress:
        survey = run(
            road,
            data or None,
            detectors=detector or (),
            add=add,
            candidates=candidate or None,
            progress=progress,
        )
    say(*survey.notes)
    show(survey)
    if plot:
        survey.plot(plot)
        say(f"Wrote {plot}")
