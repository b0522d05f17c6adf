"""Options of the commands that read raw files before there is a road."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from mhe_traffic.core.errors import InputError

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
    from mhe_traffic.io.toml_file import checked
    from mhe_traffic.traffic.data_layout import DataLayout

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
    return checked(DataLayout, settings, "--set").given()


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
