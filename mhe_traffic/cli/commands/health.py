"""This module defines `mhe-traffic health`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import say, standard_output


def health(
    road: options.RoadFile,
    data: options.DataFiles,
    history: options.History = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the list here. [default: standard output]")
    ] = None,
    units: Annotated[str, Option(metavar="NAME", help="metric or us, for the evidence.")] = "metric",
) -> None:
    """List the faulty detectors, worst first, with their spells and the evidence."""
    from mhe_traffic.io.output import check_outputs, check_table_names, write_csv, write_table
    from mhe_traffic.workflows.health import health as run

    check_outputs([out], [road, *data, *(history or ())])
    check_table_names(out)
    table = run(road, data, history=history or None, units=units, note=say).round(3)
    say(f"Faulty detectors: {(table['fault'] != '').sum()} of {len(table)}.")
    if out:
        write_table(table, out)
        say(f"Wrote {out}")
    else:
        with standard_output() as stream:
            write_csv([table], stream)
