"""This module defines `mhe-traffic solve`."""

import json
import math
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import progress_bar, say

# Each column of the summary: its heading, a factor, and its format.
_COLUMNS = {
    "solved": ("solved", 1, "d"),
    "median_seconds": ("median ms", 1e3, ",.2f"),
    "longest_seconds": ("longest ms", 1e3, ",.2f"),
    "mean_iterations": ("iterations", 1, ",.1f"),
    "mean_objective": ("objective", 1, ".10g"),
    "worst_excess": ("above best", 1, ".0e"),
    "worst_error_std": ("error, sd", 1, ".0e"),
    "worst_residual": ("residual", 1, ".0e"),
}


def solve(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder of saved windows, or one of them.")],
    solver: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="banded, osqp, cvxpy, cvxpy:NAME or a plug-in. [default: banded, osqp]"),
    ] = None,
    warm: Annotated[bool, Option("--warm/--cold", help="Keep the workspace and give a start.")] = True,
    as_json: Annotated[bool, Option("--json", help="Print one object per window and solver.")] = False,
    plot: options.Plot = None,
) -> None:
    """Replay saved windows through several solvers, and compare them. Exits with 1 if one fails."""
    from mhe_traffic.io.output import check_outputs
    from mhe_traffic.workflows.replay import replay, summary, window_files

    check_outputs([plot], window_files(folder))
    if plot:
        from mhe_traffic.core.figures import check_picture_name
        from mhe_traffic.report.performance_profile import performance_profile

        check_picture_name(plot)
    # Whatever a solver prints must not end up in the table or the JSON.
    with progress_bar("Solving") as progress, redirect_stdout(sys.stderr):
        trials = replay(folder, solver or ["banded", "osqp"], warm=warm, progress=progress)
    for name, failed in trials[trials["message"] != ""].groupby("solver", sort=False):
        first = failed.iloc[0]
        say(f"{name} left {len(failed)} unsolved. The first is {first['window']}: {first['message']}")
    print(_json(trials) if as_json else _table(summary(trials), trials["window"].nunique()))
    if plot:
        performance_profile(trials, plot)
        say(f"Wrote {plot}")
    if (trials["status"] != "solved").any():
        raise Exit(1)


def _json(trials: Any) -> str:
    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    lines = ({key: plain(value) for key, value in line.items()} for line in trials.to_dict("records"))
    return "[\n" + ",\n".join(map(json.dumps, lines)) + "\n]"


def _table(summary: Any, windows: int) -> str:
    shown = summary[[]].rename_axis(None)
    for column, (heading, factor, form) in _COLUMNS.items():
        shown[heading] = [
            "-" if math.isnan(value) else format(factor * value, form) for value in summary[column]
        ]
    shown["solved"] += f"/{windows}"
    return shown.to_string()
