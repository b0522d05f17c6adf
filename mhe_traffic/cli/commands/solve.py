"""This module defines `mhe-traffic solve`."""

import json
import math
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import say, show
from mhe_traffic.core.errors import InputError

_SOLVER = (
    "banded, osqp, cvxpy[:NAME], qpsolvers:NAME, a plug-in or FILE.py:CLASS. Options follow after commas, "
    "as in osqp,tolerance=1e-3. [default: banded, osqp]"
)
_SWEEP = "Try these values of an option, as in tolerance=1e-3,1e-6 or max_iterations=10,100."


def solve(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder of saved windows, or one of them.")],
    solver: Annotated[list[str] | None, Option(metavar="NAME", help=_SOLVER)] = None,
    sweep: Annotated[list[str] | None, Option(metavar="OPTION=VALUES", help=_SWEEP)] = None,
    first: Annotated[bool, Option("--first", help="Take only each step's first window.")] = False,
    warm: Annotated[bool, Option("--warm/--cold", help="Keep the workspace and give a start.")] = True,
    as_json: Annotated[bool, Option("--json", help="Print one object per window and solver.")] = False,
    plot: options.Plot = None,
) -> None:
    """Replay saved windows through several solvers, and compare them. Exits with 1 if one fails.

    In a sweep, an answer that is merely unfinished is no failure.
    """
    from mhe_traffic.core.estimate import Status
    from mhe_traffic.io.output import check_outputs
    from mhe_traffic.qp.checked import UNFINISHED
    from mhe_traffic.workflows.solver_benchmark.replay import replay, window_files

    check_outputs([plot], window_files(folder))
    if plot:
        from mhe_traffic.core.figures import check_picture_name

        check_picture_name(plot)
    # Whatever a solver prints must not end up in the table or the JSON.
    with redirect_stdout(sys.stderr):
        result = replay(
            folder, solver or ["banded", "osqp"], sweep=_sweep(sweep or []), first=first, warm=warm
        )
    trials = result.trials
    failures = trials[~trials["status"].isin([Status.SOLVED, *(UNFINISHED if sweep else ())])]
    for name, failed in failures.groupby("solver", sort=False):
        example = failed.iloc[0]
        say(f"{name} left {len(failed)} unsolved. The first is {example['window']}: {example['message']}")
    show(_json(trials) if as_json else result)
    if plot:
        result.plot(plot)
        say(f"Wrote {plot}")
    if len(failures):
        raise Exit(1)


def _sweep(texts: list[str]) -> dict[str, list[Any]]:
    from mhe_traffic.qp.registry import option_value

    sweep: dict[str, list[Any]] = {}
    for text in texts:
        option, _, listed = text.partition("=")
        values = listed.split(",")
        if not all(map(str.strip, [option, *values])):
            raise InputError(f"--sweep {text}: write an option and its values, as in tolerance=1e-3,1e-6")
        sweep.setdefault(option.strip(), []).extend(map(option_value, values))
    return sweep


def _json(trials: Any) -> str:
    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    lines = ({key: plain(value) for key, value in line.items()} for line in trials.to_dict("records"))
    return "[\n" + ",\n".join(map(json.dumps, lines)) + "\n]"
