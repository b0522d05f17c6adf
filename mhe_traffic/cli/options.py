"""Arguments and options that several commands share."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from mhe_traffic.core.errors import InputError

RoadFile = Annotated[Path, Argument(metavar="ROAD", help="The road file (TOML).")]
DataFiles = Annotated[list[Path], Argument(metavar="DATA...", help="Files of readings.")]
_METHODS = (
    "mhe, mhe-classic, ekf, ukf, enkf, hybrid-ekf, imm, rimm1, rimm2, rimm3, mmpf, imm-pf, imm-enkf, emmpf, "
    "interpolate or asm."
)
Method = Annotated[str, Option(metavar="NAME", help=_METHODS)]
Model = Annotated[str | None, Option(metavar="NAME", help="arz or ctm. [default: the method's]")]
Solver = Annotated[
    str, Option(metavar="NAME", help="The QP solver: banded, osqp, cvxpy[:NAME] or a plug-in.")
]
Horizon = Annotated[int | None, Option(metavar="STEPS", help="The length of MHE's window.")]
Smooth = Annotated[bool, Option("--smooth", help="Let each row rest on later readings too.")]
Every = Annotated[float | None, Option(metavar="SECONDS", help="Time between rows. [default: the readings']")]
Seed = Annotated[int, Option(metavar="N", help="For random draws.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Write a picture (.png, .svg or .pdf).")]


Files = Annotated[list[Path], Argument(metavar="FILE...", help="Files or folders in any known format.")]
Freeway = Annotated[str | None, Option(metavar="NAME", help="Keep to this freeway.")]
Direction = Annotated[
    str | None, Option(metavar="NAME", help="Keep to this direction, as the files spell it.")
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="A key of the road's [data], as in speed_unit=mph or columns.speed=V85.",
    ),
]


def settings_of(texts: list[str] | None) -> dict[str, Any]:
    """The keys of `[data]` that `--set` gave. Text needs no quotes."""
    from mhe_traffic.io.bytes.toml_file import checked
    from mhe_traffic.traffic.road.data_keys import DataKeys

    settings: dict[str, Any] = {}
    for text in texts or []:
        key, equals, value = text.partition("=")
        table, point, inner = key.strip().partition(".")
        if not equals or isinstance(settings.get(table, {}), dict) != (bool(point) or table not in settings):
            raise InputError(f"--set takes KEY=VALUE, each key once, not {text!r}")
        if point:
            settings.setdefault(table, {})[inner] = _value(value)
        else:
            settings[table] = _value(value)
    return checked(DataKeys, settings, "--set").given()


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


IncidentLog = Annotated[Path | None, Option(metavar="FILE", help="A patrol's log, as evidence of incidents.")]
AlarmAfter = Annotated[float, Option(metavar="SECONDS", help="Longer means fewer false alarms.")]
