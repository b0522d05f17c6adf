"""This module reads and writes road files, the TOML that `docs/road-files.md` describes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike, check_ending, whole_file
from mhe_traffic.io.bytes.toml_file import checked, read_toml
from mhe_traffic.traffic.road.road import FORMAT_VERSION, Road
from mhe_traffic.traffic.table import plain_key


def read_road(source: PathLike | Mapping[str, Any] | Road) -> Road:
    """Read and check a road.

    Args:
        source: a road file in TOML, the same keys in a dictionary, or a `Road`.

    Returns:
        The `Road`.
    """
    if isinstance(source, Road):
        return source
    if isinstance(source, Mapping):
        return _checked(dict(source), "the road")
    keys = read_toml(source, "a road file")
    if "name" not in map(plain_key, keys):
        keys["name"] = Path(source).stem
    return _checked(keys, str(source))


def write_road(road: Road, path: PathLike, *, defaults: bool = True) -> None:
    """Write a road file, whole or not at all.

    Args:
        road: the road to write.
        path: the file to create or replace.
        defaults: whether to state every value. If not, what `road` left out stays out, to be fitted later.
    """
    check_road_name(path)
    with whole_file(path) as scratch:
        scratch.write_text(road_as_toml(road, defaults=defaults), encoding="utf-8")


def check_road_name(path: PathLike | None) -> None:
    """Refuse a name whose ending promises another format than TOML."""
    check_ending(path, (".toml", ".txt"), "a road file")


def road_as_toml(road: Road, *, defaults: bool) -> str:
    """Return the text that `write_road` writes."""
    keys = road.model_dump(mode="json", by_alias=True, exclude_none=True, exclude_unset=not defaults)
    lists = {name: keys.pop(name) for name in list(keys) if isinstance(keys[name], list)}
    text = tomli_w.dumps({name: value for name, value in keys.items() if value != {}})
    # Left to itself, the writer would squeeze short tables into one line each.
    for name, tables in lists.items():
        for table in tables:
            text += "\n" + tomli_w.dumps({name: table}).replace(f"[{name}]", f"[[{name}]]", 1)
    return text


def _checked(keys: dict[str, Any], where: str) -> Road:
    version = next((keys[key] for key in keys if plain_key(key) == "format_version"), FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{where} has format version {version}; upgrade mhe-traffic to read it")
    return checked(Road, keys, where)
