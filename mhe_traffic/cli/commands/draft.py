"""This module defines `mhe-traffic draft`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import say, show


def draft(
    files: options.Files,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the road here. [default: standard output]")
    ] = None,
    freeway: options.Freeway = None,
    direction: options.Direction = None,
    rising: Annotated[
        bool | None,
        Option("--rising/--falling", help="What postmiles do as traffic goes. [default: as the files show]"),
    ] = None,
    between: Annotated[
        tuple[float, float] | None,
        Option(metavar="POSTMILE POSTMILE", help="Keep to the stations between these."),
    ] = None,
    first_postmile: Annotated[
        float | None,
        Option(
            metavar="POSTMILE", help="Where a list's first segment starts, beside stations with postmiles."
        ),
    ] = None,
    route: Annotated[
        str,
        Option(
            metavar="EDGES",
            help="For SUMO: edges to pass through, or a route's name. [default: the main way]",
            show_default=False,
        ),
    ] = "",
    settings: options.DataSettings = None,
) -> None:
    """Draft a road file from a station list, from readings, or from SUMO's network."""
    from mhe_traffic.io.output import check_outputs
    from mhe_traffic.io.road_file import check_road_name, road_as_toml
    from mhe_traffic.workflows.draft import draft as run

    check_outputs([out], files)
    check_road_name(out)
    drafted = run(
        files,
        freeway=freeway,
        direction=direction,
        rising=rising,
        between=between,
        first_postmile=first_postmile,
        route=route.replace(",", " ").split(),
        **options.parse_data_settings(settings),
    )
    say(*drafted.notes)
    if out:
        drafted.save(out)
        say(f"Wrote {out}")
    else:
        show(road_as_toml(drafted.road, defaults=False).removesuffix("\n"))
