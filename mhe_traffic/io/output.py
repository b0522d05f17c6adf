"""Writes tables as CSV or Parquet, after checking that no output would replace an input."""

import gzip
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import TextIO

import pandas as pd

from mhe_traffic.core.errors import InputError, install_hint
from mhe_traffic.core.files import PathLike, whole_file
from mhe_traffic.io.tables.values import FORMULA_START


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike]) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would destroy something."""
    taken = [Path(path) for path in inputs]
    for path in (Path(output) for output in outputs if output is not None):
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file")
        if not path.parent.is_dir():
            raise InputError(f"{path} cannot be written, because there is no folder {path.parent}")
        if any(_same_file(path, other) for other in taken):
            raise InputError(f"{path} is already an input or another output; choose another name")
        taken.append(path)


def _same_file(a: Path, b: Path) -> bool:
    return a.resolve() == b.resolve() or (a.exists() and b.exists() and a.samefile(b))


def write_csv(table: pd.DataFrame, stream: TextIO, *, header: bool = True) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    safe = {}
    for name in table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        texts = pd.Series(table[name].dropna().unique()).astype(str)
        risky = texts[texts.str.match(FORMULA_START)]
        if len(risky):
            safe[name] = table[name].astype(object).replace(dict(zip(risky, "'" + risky, strict=True)))
    table.assign(**safe).to_csv(stream, index=False, header=header, lineterminator="\n")


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """As Parquet if the name ends in `.parquet`, and otherwise as CSV, gzipped if it ends in `.gz`."""
    check_table_name(path)
    suffix = Path(path).suffix.lower()
    with whole_file(path) as scratch:
        if suffix == ".parquet":
            table.to_parquet(scratch, index=False)
        else:
            with (gzip.open if suffix == ".gz" else open)(scratch, "wt", encoding="utf-8", newline="") as out:
                write_csv(table, out)


def check_table_name(path: PathLike) -> None:
    """Refuse, before any work is done, a kind of file that cannot be written."""
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} would be a workbook; name a .csv file, which any spreadsheet opens")
    if suffix == ".parquet":
        need_parquet(path)


def need_parquet(name: object) -> None:
    if find_spec("pyarrow") is None:
        raise InputError(f"{name} is Parquet, which needs pyarrow: {install_hint('parquet')}")
