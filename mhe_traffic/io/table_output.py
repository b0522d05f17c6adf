"""Writes tables as CSV."""

from typing import TextIO

import pandas as pd

from mhe_traffic.io.output import PathLike, whole_file

_FORMULA_START = r"^(?=[=+\-@\t\r])"


def write_csv(table: pd.DataFrame, stream: TextIO, *, header: bool = True) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    safe = {}
    for name in table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        texts = pd.Series(table[name].dropna().unique()).astype(str)
        risky = texts[texts.str.contains(_FORMULA_START)]
        if len(risky):
            safe[name] = table[name].astype(object).replace(dict(zip(risky, "'" + risky, strict=True)))
    table.assign(**safe).to_csv(stream, index=False, header=header, lineterminator="\n")


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    with whole_file(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        write_csv(table, stream)
