"""The rows below a header: picks the wanted ones as they are read, and hands out their columns."""

import re
from collections.abc import Iterator, Set
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.records.records import Account
from mhe_traffic.io.tables import values as typed
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.headings import LABELS, STAMPS, Column
from mhe_traffic.io.tables.sheets import Request, Sheet
from mhe_traffic.io.tables.values import BadValue, each_distinct, name_key, text_of
from mhe_traffic.traffic.units import Unit, unit_named, unit_names

_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|average|mean|gesamt|totaal|notes?|source)\b")


@dataclass(frozen=True)
class Body:
    """`frame` has the columns that the header gave a role, and is indexed by line."""

    header: Header
    frame: pd.DataFrame
    decimal: str | None
    account: Account

    def column(self, role: str) -> Column | None:
        return next(iter(self.header.columns.get(role, [])), None)

    def names(self, role: str) -> NDArray[np.object_] | None:
        column = self.column(role)
        return typed.names(self.frame[column.number]) if column else None

    def numbers(self, column: Column) -> Array:
        with self.faults_named(column):
            return typed.numbers(self.frame[column.number], self.decimal)

    def drop_per_cent_signs(self, column: Column) -> bool:
        """Tells whether there were any."""
        if self.frame[column.number].dtype.kind in "fiu":
            return False
        texts = each_distinct(self.frame[column.number], text_of, object)
        if signed := any(text.endswith("%") for text in set(texts)):
            self.frame[column.number] = [text.removesuffix("%") for text in texts]
        return signed

    def unit(self, kind: str, column: Column, otherwise: Unit | None = None) -> Unit:
        """The unit in the heading, or in the settings, or that which the name implies."""
        stated = unit_named(kind, getattr(self.header.data_keys, f"{kind}_unit"))
        if unit := column.unit or stated or column.implied or otherwise:
            return unit
        raise InputError(
            f"{self.account.name}: the unit of {column.heading!r} cannot be known; "
            f"set {kind}_unit in the road's [data], or with --set, to one of {unit_names(kind)}"
        )

    def refuse(self, faulty: Mask, column: Column, cure: str) -> None:
        if faulty.any():
            raise self._fault(self.frame.index[faulty.argmax()], column, cure)

    @contextmanager
    def faults_named(self, column: Column) -> Iterator[None]:
        try:
            yield
        except BadValue as error:
            raise self._fault(error.row, column, str(error)) from None

    def _fault(self, line: int, column: Column, cure: str) -> InputError:
        cell = self.frame[column.number][line]
        return self.account.fault(line, column.heading, "" if pd.isna(cell) is True else cell, cure)


def read_body(sheet: Sheet, header: Header, account: Account, sensors: Set[str] | None) -> Body:
    """With `sensors`, a set of `name_key`s, only the rows of these."""
    filters = {
        number: ({name_key(value) for value in values}, f"with another {name}")
        for name, values in (header.data_keys.where or {}).items()
        if (number := header.number_of(name)) is not None
    }
    if sensors is not None and "sensor" in header.columns:
        filters.setdefault(header.columns["sensor"][0].number, (set(sensors), "of sensors not on this road"))
    used = {column.number for columns in header.columns.values() for column in columns}
    used |= {n for _, flag in header.format.voided_by if (n := header.number_of(flag)) is not None}
    as_text = {c.number for role in LABELS for c in header.columns.get(role, [])} | set(filters)
    as_text |= {
        c.number for role in STAMPS for c in header.columns.get(role, []) if not (c.unit or c.implied)
    }
    decimal, width = header.data_keys.decimal or sheet.decimal, len(header.headings)

    kept, count = [], 0
    for chunk in sheet.body(Request(header.first, width, as_text, decimal, account)):
        if (furniture := _is_furniture(chunk, header)).any():
            chunk = chunk[~furniture]
        _check_widths(chunk, sheet, width)
        for number, (wanted, reason) in filters.items():
            chunk = _only(chunk, number, wanted, reason, account)
        kept.append(chunk[sorted(used)])
        account.check_rows(count := count + len(chunk))
    frame = pd.concat(kept) if kept else pd.DataFrame(columns=sorted(used))
    return Body(header, frame, decimal, account)


def _check_widths(chunk: pd.DataFrame, sheet: Sheet, width: int) -> None:
    too_long = each_distinct(chunk[width], lambda cell: text_of(cell) != "", bool)
    too_short = chunk[width - 1].isna().to_numpy() & sheet.spaced
    for faulty, more in ((too_long, "more"), (too_short, "fewer")):
        if faulty.any():
            raise InputError(
                f"{sheet.name}, line {chunk.index[faulty.argmax()]}: it has {more} cells than the header"
            )


def _only(chunk: pd.DataFrame, number: int, wanted: Set[str], reason: str, account: Account) -> pd.DataFrame:
    return account.drop_rows(
        chunk, each_distinct(chunk[number], lambda c: name_key(c) not in wanted, bool), reason
    )


def _is_furniture(chunk: pd.DataFrame, header: Header) -> Mask:
    """Empty rows, comments, totals and the header said again. None of them has a digit for a time."""
    stamp = next(
        header.columns[role][0] for role in (*STAMPS, "position", "postmile") if role in header.columns
    )
    furniture = np.zeros(len(chunk), dtype=bool)
    if pd.api.types.is_numeric_dtype(chunk[stamp.number]) or chunk[stamp.number].dtype.kind == "M":
        doubtful = chunk[stamp.number].isna().to_numpy()
    else:
        doubtful = each_distinct(chunk[stamp.number], lambda cell: not text_of(cell)[:1].isdigit(), bool)
    if not pd.api.types.is_numeric_dtype(chunk[0]) and stamp.number:
        doubtful = doubtful | each_distinct(chunk[0], lambda cell: text_of(cell).startswith("# "), bool)
    rows = chunk[doubtful]
    filled = rows.notna().any(axis=1).to_numpy()
    furniture[doubtful] = ~filled
    lines = np.flatnonzero(doubtful)[filled]
    furniture[lines] = [_is_remark(row, stamp) for row in rows[filled].to_numpy(object)]
    return furniture


def _is_remark(row: Any, stamp: Column) -> bool:
    texts = [text for text in map(text_of, row) if text]
    if not texts or texts[0].startswith("#") or _SUMMARY.match(texts[0]):
        return True
    if text_of(row[stamp.number]).casefold() == stamp.heading.casefold():
        return True
    return not any(re.fullmatch(r"[-+]?[\d.,]+", text) for text in texts)
