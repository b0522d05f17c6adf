"""Road files, in TOML. `docs/road-files.md` describes them."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.output import PathLike, whole_file
from mhe_traffic.traffic.road import FORMAT_VERSION, Road


def read_road(source: PathLike | Mapping[str, Any] | Road) -> Road:
    """From a road file, or from the same keys in a dictionary."""
    if isinstance(source, Road):
        return source
    if isinstance(source, Mapping):
        return _checked(dict(source), "the road")
    try:
        keys = tomllib.loads(Path(source).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{source} is not a road file in TOML: {error}") from None
    return _checked({"name": Path(source).stem, **keys}, str(source))


def write_road(road: Road, path: PathLike) -> None:
    """With every value stated, defaults too."""
    keys = road.model_dump(mode="json", by_alias=True, exclude_none=True)
    lists = {name: keys.pop(name) for name in list(keys) if isinstance(keys[name], list)}
    text = tomli_w.dumps(keys)
    # Left to itself, the writer would squeeze short tables into one line each.
    for name, tables in lists.items():
        for table in tables:
            text += "\n" + tomli_w.dumps({name: table}).replace(f"[{name}]", f"[[{name}]]", 1)
    with whole_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _checked(keys: dict[str, Any], where: str) -> Road:
    version = keys.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{where} has format version {version}; upgrade mhe-traffic to read it")
    try:
        return Road(**keys)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the better clue.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{where}: {_in_words(first)}") from None


def _in_words(fault: Any) -> str:
    parts = [str(part + 1) if isinstance(part, int) else part for part in fault["loc"]]
    inside = f" in {' '.join(parts[:-1])}" if len(parts) > 1 else ""
    if fault["type"] == "extra_forbidden":
        return f"unknown key {parts[-1]!r}{inside}; check its spelling"
    if fault["type"] == "missing":
        return f"{parts[-1]!r} is missing{inside}"
    if fault["type"] == "tuple_type":
        return f"write each {parts[-1]} as [[{parts[-1]}]], with double brackets"
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "value_error":
        return ": ".join(filter(None, [" ".join(parts), message]))
    return f"{parts[-1]}{inside} is {fault['input']!r}, but {message.removeprefix('Input ')}"
