"""This module sets aside the rows that hold no reading: remarks, and those with the wrong number of cells."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import categorical, map_distinct
from mhe_traffic.io.conventions.roles import STAMPS
from mhe_traffic.io.conventions.values import is_failed, text_of
from mhe_traffic.io.records.records import Account
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.headings import Column
from mhe_traffic.io.tables.sheets import Sheet

_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|average|mean|gesamt|totaal|notes?|source)\b")


class MisshapenRows:
    """This sets aside the rows whose values cannot be told apart, as they have too many cells or too few."""

    def __init__(self, sheet: Sheet, width: int, account: Account) -> None:
        self._spaced = sheet.spaced
        self._width = width
        self._account = account
        self._first: InputError | None = None
        self._count = 0
        self._total = 0

    def without(self, chunk: pd.DataFrame) -> pd.DataFrame:
        """Return a piece of the table without those rows."""
        too_long = map_distinct(chunk[self._width], lambda value: text_of(value) != "", bool)
        misshapen = too_long | (chunk[self._width - 1].isna().to_numpy() & self._spaced)
        self._count += int(misshapen.sum())
        self._total += len(chunk)
        if not misshapen.any():
            return chunk
        row = misshapen.argmax()
        text = f"it has {'more' if too_long[row] else 'fewer'} cells than the header"
        self._first = self._first or InputError(f"{self._account.at(chunk.index[row])}: {text}")
        return chunk[~misshapen]

    def report(self) -> None:
        """Count the rows in the account, or refuse the table if they are many."""
        if self._first:
            self._account.tolerate(self._first, self._count, self._total, "It is set aside")
            self._account.count_dropped(self._count, "with more or fewer cells than the header")


def without_remarks(chunk: pd.DataFrame, header: Header, account: Account) -> pd.DataFrame:
    """Drop the empty rows, and count the comments, totals and repeated headers. None has a time."""
    roles = (*STAMPS, "position", "postmile", "length", "sensor", "freeway")
    stamps = (header.columns[role][0] for role in roles if role in header.columns)
    stamp = next((column for column in stamps if column.number not in header.in_path), Column(0, ""))
    if chunk[stamp.number].dtype.kind in "fiuM":
        doubtful = chunk[stamp.number].isna().to_numpy()
    else:
        doubtful = map_distinct(chunk[stamp.number], lambda value: not text_of(value)[:1].isdigit(), bool)
    rows = chunk[doubtful].dropna(how="all")
    texts = [[text_of(value) for value in row] for row in rows.to_numpy(object)]
    at_stamp = chunk.columns.get_loc(stamp.number)
    remarks = chunk.index.isin(rows.index[[_is_remark(row, row[at_stamp], stamp) for row in texts]])
    remarks |= _is_commented_out(chunk[0], 0 in header.numbers_of_roles(["sensor", "vehicle"])) & ~doubtful
    account.count_dropped(remarks.sum() - sum(not any(row) for row in texts), "comments, totals or headers")
    not_data = remarks | (doubtful & ~chunk.index.isin(rows.index))
    return chunk[~not_data] if not_data.any() else chunk


def _is_remark(row: list[str], stamp_text: str, stamp: Column) -> bool:
    texts = [text for text in row if text]
    if (
        not texts
        or _SUMMARY.match(stamp_text or texts[0])
        or stamp_text.casefold() == stamp.heading.casefold()
    ):
        return True
    return is_comment(texts[0]) or not any(re.fullmatch(r"[-+]?[\d.,]+", text) for text in texts)


def is_comment(first_cell: str) -> bool:
    """Return whether a row that begins with this cell is a comment, as one with #VALUE! is not."""
    return first_cell.startswith("#") and (first_cell == "#" or not is_failed(first_cell))


def _is_commented_out(cells: pd.Series, are_sensors: bool) -> Mask:
    """Mark the rows of readings behind a #. A sensor may be called "# 12", unless another is called "12"."""
    if cells.dtype.kind in "fiuM":
        return np.zeros(len(cells), dtype=bool)
    names = {text_of(name) for name in categorical(cells).categories} if are_sensors else set()

    def is_out(cell: Any) -> bool:
        text = text_of(cell)
        return text.startswith("# ") and (not are_sensors or text.lstrip("# ") in names)

    return map_distinct(cells, is_out, bool)
