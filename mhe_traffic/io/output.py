"""This module writes tables as CSV or Parquet, and checks that no output would replace an input."""

import gzip
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike, whole_file
from mhe_traffic.io.bytes.limits import need_parquet
from mhe_traffic.io.bytes.unpacking import paths_in
from mhe_traffic.io.csv_text import write_csv


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike]) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would destroy something."""
    paths = [Path(output) for output in outputs if output is not None]
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file")
        if not path.parent.is_dir():
            raise InputError(f"{path} cannot be written, because there is no folder {path.parent}")
        _check_kind(path)
    if path_in_use := first_in_use(paths, inputs):
        raise InputError(f"{path_in_use} is already an input or another output; choose another name")


def first_in_use(outputs: Iterable[Path], inputs: Iterable[PathLike]) -> Path | None:
    """Return the first output that is an input, data in a folder of inputs, or an earlier output."""
    sources = set(map(Path, inputs))
    taken = set(map(_identity, sources))
    in_folders = {_identity(path) for source in sources if source.is_dir() for path in paths_in(source)}
    for path in outputs:
        if _identity(path) in taken or (_identity(path) in in_folders and _holds_data(path)):
            return path
        taken.add(_identity(path))
    return None


def _identity(path: Path) -> object:
    """Return a key that is the same for every name of one file."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()


def _holds_data(path: Path) -> bool:
    """Return whether the file may be read as data, as any table may with the right settings.

    A picture, a page or a road file is not, so it may be written anew.
    """
    return path.suffix.lower() not in (".toml", ".html", ".png", ".svg", ".pdf")


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write Parquet if the name ends in `.parquet`, and otherwise CSV, gzipped if it ends in `.gz`."""
    _check_kind(path)
    suffix = Path(path).suffix.lower()
    with whole_file(path) as scratch:
        if suffix == ".parquet":
            table.to_parquet(scratch, index=False)
            return
        with scratch.open("wb") as stored:
            packed: Any = gzip.GzipFile(path, "wb", fileobj=stored, mtime=0) if suffix == ".gz" else stored
            with io.TextIOWrapper(packed, encoding="utf-8", newline="") as out:
                write_csv(table, out)


def _check_kind(path: PathLike) -> None:
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} would be a workbook; name a .csv file, which any spreadsheet opens")
    if suffix == ".parquet":
        need_parquet(path)
