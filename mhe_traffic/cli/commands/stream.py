"""This module defines `mhe-traffic stream`."""

import io
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import say, standard_output
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import check_ending, writing

if TYPE_CHECKING:
    import pandas as pd


def stream(
    road: options.RoadFile,
    checkpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Keep the state here, and resume from it.")
    ] = None,
    every: options.Every = None,
    wait: Annotated[
        float | None,
        Option(metavar="SECONDS", min=0, max=86_400, help="After this much silence, write the latest row."),
    ] = None,
    method: options.Method = "mhe",
    model: options.Model = None,
    solver: options.Solver = "banded",
    horizon: options.Horizon = None,
    seed: options.Seed = 0,
    history: options.History = None,
    incidents: Annotated[Path | None, Option(metavar="FILE", help="Keep the list of alarms here.")] = None,
    forecast: Annotated[
        Path | None, Option(metavar="FILE", help="Add each row's forecasts to this CSV.")
    ] = None,
    ahead: options.Ahead = None,
    incident_log: options.IncidentLog = None,
    alarm_after: options.AlarmAfter = 60.0,
    queue_below: Annotated[
        float | None,
        Option(metavar="KM_H", help="Slower traffic is a queue. [default: 60 % of the free speed]"),
    ] = None,
) -> None:
    """Estimate live: tidy readings on standard input; estimates on standard output, and alarms beside."""
    from mhe_traffic.cli.live_input import LiveInput, Stopped

    with LiveInput(wait) as source:
        from mhe_traffic.io.output import check_outputs, check_table_names, write_table
        from mhe_traffic.io.road_file import read_road
        from mhe_traffic.workflows.stream import Stream
        from mhe_traffic.workflows.stream import stream as run

        stated = read_road(road)
        check_outputs([checkpoint, incidents, forecast], filter(None, [road, *(history or ()), incident_log]))
        check_table_names(incidents)
        check_ending(forecast, (".csv",), "a live forecast")
        if ahead and not forecast:
            raise InputError("--ahead is for forecasts; add --forecast FILE")
        # A run that resumes goes on with the forecasts of the last one.
        forecast_mode = "a" if checkpoint and checkpoint.exists() else "w"
        tables: Stream = run(
            stated,
            source.pieces(before_waiting=lambda: tables.save(), code_page=stated.data.encoding),
            checkpoint=checkpoint,
            note=say,
            method=method,
            model=model,
            solver=solver,
            horizon=horizon,
            every_s=every,
            seed=seed,
            history=history or None,
            forecast=forecast is not None,
            ahead_s=ahead or (),
            incident_log=incident_log,
            alarm_after_s=alarm_after,
            queue_below_km_h=queue_below,
        )
        header = not _appending()
        listed = None
        try:
            for table in tables:
                # One write per time, so that a kill does not leave half of it.
                with standard_output() as output:
                    output.write(_as_csv(table, header))
                header = False
                if forecast:
                    with (
                        writing(forecast),
                        forecast.open(forecast_mode, encoding="utf-8", newline="") as file,
                    ):
                        file.write(_as_csv(tables.forecast(), header=not file.tell()))
                    forecast_mode = "a"
                if incidents:
                    alarms = tables.incidents
                    if not alarms.equals(listed):
                        write_table(alarms, incidents)
                        listed = alarms
        except (Stopped, BrokenPipeError):
            pass
        finally:
            tables.close()
        with suppress(BrokenPipeError):
            say(str(tables.counter))


def _as_csv(table: "pd.DataFrame", header: bool) -> str:
    from mhe_traffic.io.output import write_csv

    text = io.StringIO()
    write_csv(table.round(3), text, header=header)
    return text.getvalue()


def _appending() -> bool:
    """Return whether standard output is a file that already has its header, as after `>>`."""
    with suppress(OSError):
        return sys.stdout.seekable() and os.fstat(sys.stdout.fileno()).st_size > 0
    return False
