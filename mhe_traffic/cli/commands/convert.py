"""This module defines `mhe-traffic convert`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import say, standard_output


def convert(
    files: options.Files,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the table here. [default: standard output]")
    ] = None,
    road: Annotated[
        Path | None, Option(metavar="FILE", help="Keep to this road, and place the sensors on it.")
    ] = None,
    freeway: options.Freeway = None,
    direction: options.Direction = None,
    settings: options.DataSettings = None,
    probe_share: Annotated[
        float | None, Option(metavar="SHARE", help="Of the trajectories, keep this share as probes.")
    ] = None,
    detector: Annotated[
        list[float] | None,
        Option(metavar="METRES", help="Once per place at which to count trajectories."),
    ] = None,
    field: Annotated[bool, Option("--field", help="Make the true field of the trajectories.")] = False,
    cell: Annotated[float, Option(metavar="METRES", help="The length of the field's cells.")] = 100.0,
    every: Annotated[
        float | None, Option(metavar="SECONDS", help="Time between the rows made of trajectories.")
    ] = None,
    seed: options.Seed = 0,
) -> None:
    """Write detector files or trajectories in the tidy form."""
    from mhe_traffic.io.output import check_outputs, check_table_names, write_csv
    from mhe_traffic.workflows.convert import convert as run

    check_outputs([out], [*files, *filter(None, [road])])
    check_table_names(out)
    conversion = run(
        files,
        road,
        freeway=freeway,
        direction=direction,
        probe_share=probe_share,
        detectors_m=detector or (),
        field=field,
        cell_m=cell,
        every_s=every,
        seed=seed,
        **options.parse_data_settings(settings),
    )
    say(*conversion.notes)
    if out:
        conversion.save(out)
        say(f"Wrote {out}")
    else:
        with standard_output() as stream:
            write_csv(conversion.table, stream)
