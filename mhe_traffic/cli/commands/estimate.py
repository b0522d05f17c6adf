"""`mhe-traffic estimate`."""

import math
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import progress_bar, say
from mhe_traffic.core.errors import InputError


def _file(purpose: str) -> Any:
    return Option(metavar="FILE", help=purpose)


def estimate(
    road: options.RoadFile,
    data: options.DataFiles,
    out: Annotated[Path | None, _file("Write the estimate here. [default: standard output]")] = None,
    method: options.Method = "mhe",
    model: options.Model = None,
    solver: options.Solver = "banded",
    horizon: options.Horizon = None,
    smooth: options.Smooth = False,
    every: options.Every = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    report: Annotated[Path | None, _file("Write an HTML page that works offline.")] = None,
    units: Annotated[str, Option(metavar="NAME", help="Of the plot and report: metric or us.")] = "metric",
    incidents: Annotated[Path | None, _file("Look for incidents, and list them here.")] = None,
    incident_log: options.IncidentLog = None,
    alarm_after: options.AlarmAfter = 60.0,
    save_windows: Annotated[Path | None, Option(metavar="DIR", help="Save each QP, for `solve`.")] = None,
    members: Annotated[int | None, Option(metavar="N", help="Ensemble members or particles.")] = None,
    history: Annotated[Path | None, _file("Earlier readings, from which rimm3 learns.")] = None,
    exact_model: Annotated[bool, Option("--exact-model", help="mhe-classic without model error.")] = False,
) -> None:
    """Estimate density, speed and flow everywhere on a road."""
    from mhe_traffic.io.output import check_outputs, write_csv, write_table
    from mhe_traffic.qp.saving import SavingSolver
    from mhe_traffic.traffic.terms import units_named
    from mhe_traffic.workflows.estimate import estimate as run

    outputs = [out, incidents, plot, report]
    check_outputs(outputs, filter(None, [road, *data, history, incident_log]))
    units_named(units)
    if plot:
        from mhe_traffic.report.figures import check_picture_name

        check_picture_name(plot)
    if save_windows and not method.startswith("mhe"):
        raise InputError(f"{method} solves no windows; --save-windows needs mhe or mhe-classic")
    saver = SavingSolver(save_windows, solver) if save_windows else None
    with progress_bar("Estimating") as progress:
        result = run(
            road,
            data,
            progress=progress,
            method=method,
            model=model,
            solver=saver or solver,
            horizon=horizon,
            smooth=smooth,
            every_s=every,
            seed=seed,
            incidents=incidents is not None,
            incident_log=incident_log,
            alarm_after_s=alarm_after,
            members=members,
            history=history,
            exact_model=exact_model,
        )
    say(*result.notes)
    if result.incidents is not None:
        say(*[_in_words(incident) for incident in result.incidents.itertuples()] or ["No incident found."])
    if out:
        result.save(out)
    if incidents:
        write_table(result.incidents, incidents)
    if plot:
        result.plot(plot, units)
    if report:
        result.report(report, units)
    if not (saver or any(outputs)):
        write_csv(result.to_frame().round(3), sys.stdout)
    say(*(f"Wrote {path}" for path in outputs if path))
    if saver:
        say(f"Wrote {saver.count} windows to {save_windows}")


def _in_words(incident: Any) -> str:
    end = "the end of the record" if math.isnan(incident.end_s) else f"{incident.end_s:.10g} s"
    return (
        f"Incident at {incident.position_m:.0f} m from {incident.start_s:.10g} s to {end}: "
        f"{incident.lanes_blocked:g} lane(s) blocked, alarm at {incident.detected_s:.10g} s."
    )
