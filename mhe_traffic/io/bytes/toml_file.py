"""This module reads settings that a person typed in TOML, and puts their errors into plain words."""

import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.bytes.text import read_text

Checked = TypeVar("Checked", bound=BaseModel)

_TYPOGRAPHY = str.maketrans("“”„‘’−\u00a0\u202f\u3000", '"""\'\'-   ', "\u200b\ufeff")
_VALUE = r"(?m)^(\s*[\w.]+\s*=\s*){}(?=\s*(#.*)?$)"
# Not 1,500, which may be either of two numbers.
_DECIMAL_COMMA = re.compile(_VALUE.format(r"(?![-+]?[1-9]\d{0,2},\d{3}\b)([-+]?\d+),(\d+)"))
_CAPITAL_BOOLEAN = re.compile(_VALUE.format("(True|TRUE|False|FALSE)"))


def read_toml(path: PathLike, kind: str) -> dict[str, Any]:
    """Read a TOML file. An error says that it is not `kind`, such as "a road file"."""
    text = read_text(path)
    with suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    text = _DECIMAL_COMMA.sub(r"\1\2.\3", text.translate(_TYPOGRAPHY))
    text = _CAPITAL_BOOLEAN.sub(lambda found: found[1] + found[2].lower(), text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:60] if place else ""
        hint = "; put text in quotes, and write numbers like 1500.5" if "=" in line else ""
        shown = f" in {line!r}{hint}" if line else ""
        raise InputError(f"{path} is not {kind} in TOML: {error}{shown}") from None


def checked(model: type[Checked], keys: Mapping[str, Any], where: str) -> Checked:
    """Return `keys` validated as a `model`, or raise an error that begins with `where`."""
    try:
        return model.model_validate(dict(keys))
    except ValidationError as error:
        raise InputError(f"{where}: {_describe(error)}") from None


def _describe(error: ValidationError) -> str:
    """Return the most helpful of pydantic's errors in plain words."""
    # A misspelt key also shows as a missing one; the misspelling is the better clue.
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    parts = [str(part + 1) if isinstance(part, int) else part for part in problem["loc"]]
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "value_error" or not parts:
        return ": ".join(filter(None, [" ".join(parts), message]))
    inside = f" in {' '.join(parts[:-1])}" if len(parts) > 1 else ""
    if problem["type"] == "extra_forbidden":
        return f"unknown key {parts[-1]!r}{inside}; check its spelling"
    if problem["type"] == "missing":
        return f"{parts[-1]!r} is missing{inside}"
    if problem["type"] == "tuple_type" and isinstance(problem["input"], dict):
        return f"write each {parts[-1]} as [[{parts[-1]}]], with double brackets"
    return f"{parts[-1]}{inside} is {problem['input']!r}, but {message.removeprefix('Input ')}"
