"""This module reads the rows below a header, keeps the wanted ones, and gives access to their columns."""

import re
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.conventions import values as typed
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.labels import is_same, role_of_values
from mhe_traffic.io.conventions.values import BadValue, map_distinct, name_key, text_of
from mhe_traffic.io.records.records import Account
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.headings import LABELS, STAMPS, Column
from mhe_traffic.io.tables.sheets import RowRequest, Sheet
from mhe_traffic.traffic.units import Unit, squashed, unit_named, unit_names

FEW_VALUES = 12
_COMMENT_OR_TOTAL = re.compile(r"(?i)# |(grand )?total$")
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|average|mean|gesamt|totaal|notes?|source)\b")


@dataclass(frozen=True)
class Body:
    """A body holds the rows below a header.

    `frame` is indexed by line. It has the columns with a role, and the others that hold few values.
    """

    header: Header
    frame: pd.DataFrame
    decimal: str | None
    account: Account

    def column(self, role: str) -> Column | None:
        """Return the first column with this role, or None."""
        return next(iter(self.header.columns.get(role, [])), None)

    def names(self, role: str) -> NDArray[np.object_] | None:
        """Return the values of the role's column as names, or None if there is no such column."""
        column = self.column(role)
        return typed.names(self.frame[column.number]) if column else None

    def numbers(self, column: Column) -> Array:
        """Return a column's values as numbers, with NaN for a blank."""
        with self.locating_errors(column):
            return typed.numbers(self.frame[column.number], self.decimal)

    def drop_per_cent_signs(self, column: Column) -> bool:
        """Remove the per cent signs from a column, and return whether there were any."""
        if self.frame[column.number].dtype.kind in "fiu":
            return False
        texts = map_distinct(self.frame[column.number], text_of, object)
        signed = any(text.endswith("%") for text in set(texts))
        if signed:
            self.frame[column.number] = [text.removesuffix("%") for text in texts]
        return signed

    def extra_numbers(self, heading: str) -> Array:
        """Return the numbers under one of the format's `extra_headings`, or NaN if it is absent."""
        number = self.header.number_of(heading)
        return np.full(len(self.frame), np.nan) if number is None else self.numbers(Column(number, heading))

    def unit(self, kind: str, column: Column, otherwise: Unit | None = None) -> Unit:
        """Return a column's unit: that in its heading, or in the settings, or implied by its name.

        A road may serve several kinds of file, so its setting overrules a heading only in `columns`.
        """
        key = f"{kind}_unit"
        usual = unit_named(kind, getattr(self.header.data_keys, key))
        stated = unit_named(kind, getattr(self.header.stated, key))
        if column in self.header.columns.get("postmile", []) and column.implied:
            # The setting is meant for a position, if there is one or it is no unit of postmiles.
            for_position = self.column("position") or (usual and usual.name in ("m", "ft"))
            usual = None if for_position else usual
        named = "|".join((self.header.stated.columns or {}).values()).split("|")
        overruling = stated if squashed(column.heading) in map(squashed, named) else None
        unit = overruling or column.unit or usual or column.implied or otherwise
        if not unit:
            raise InputError(
                f"{self.account.name}: the unit of {column.heading!r} cannot be known; "
                f"set {key} in the road's [data], or with --set, to one of {unit_names(kind)}"
            )
        if stated and stated is not unit:
            self.account.note_overruled(key, stated.name, f"{column.heading!r} is in {unit.name}")
        return unit

    def refuse(self, invalid: Mask, column: Column, hint: str) -> None:
        """Raise an error for the first `invalid` row, if there is one."""
        if invalid.any():
            raise self._error(self.frame.index[invalid.argmax()], column, hint)

    @contextmanager
    def locating_errors(self, column: Column) -> Iterator[None]:
        """Turn a `BadValue` into an error that names the file, the line and the column."""
        try:
            yield
        except BadValue as error:
            raise self._error(error.row, column, str(error)) from None

    def _error(self, line: int, column: Column, hint: str) -> InputError:
        value = self.frame[column.number][line]
        return self.account.error(line, column.heading, "" if pd.isna(value) is True else value, hint)


def filters_of(header: Header) -> dict[int, tuple[Callable[[Any], bool], str]]:
    """Return for each column in `where` a test of its values, and the reason to drop those that fail."""
    filters: dict[int, tuple[Callable[[Any], bool], str]] = {}
    for name, values in (header.data_keys.where or {}).items():
        number = header.number_of(name)
        if number is not None:
            filters[number] = partial(_is_among, name.lower(), values), f"with another {name}"
    return filters


def read_body(sheet: Sheet, header: Header, account: Account, sensors: Set[str] | None) -> Body:
    """Read the rows below the header. With `sensors`, a set of `name_key`s, keep only their rows."""
    filters = filters_of(header)
    if sensors is not None and "sensor" in header.columns:
        wanted = (lambda name: name_key(name) in sensors), "of sensors not on this road"
        filters.setdefault(header.columns["sensor"][0].number, wanted)
    used = {column.number for columns in header.columns.values() for column in columns}
    further = (*header.format.extra_headings, *(flag for _, flag in header.format.error_flags))
    used |= header.numbers_of(further)
    spare = set() if header.is_known else {number for number, h in enumerate(header.headings) if h} - used
    as_text = {c.number for role in LABELS for c in header.columns.get(role, [])} | set(filters)
    stamps = ("date",) if header.format is TIDY else STAMPS
    as_text |= {c.number for r in stamps for c in header.columns.get(r, []) if not (c.unit or c.implied)}
    decimal = header.data_keys.decimal or sheet.decimal
    width = len(header.headings)

    kept = []
    count = 0
    for chunk in sheet.body(RowRequest(header.first, width, as_text, decimal, account)):
        not_data = _is_not_data(chunk, header)
        if not_data.any():
            chunk = chunk[~not_data]
        _check_widths(chunk, sheet, width)
        for number, (is_wanted, reason) in filters.items():
            chunk = account.drop_rows(chunk, ~map_distinct(chunk[number], is_wanted, bool), reason)
        spare = {number for number in spare if len(set(typed.names(chunk[number]))) <= FEW_VALUES}
        kept.append(chunk[sorted(used | spare)])
        count += len(chunk)
        account.check_rows(count)
    frame = pd.concat(kept, join="inner") if kept else pd.DataFrame(columns=sorted(used | spare))
    body = Body(header, frame, decimal, account)
    _infer_roles_from_values(body, spare, set(filters))
    return body


def _is_among(role: str, values: Sequence[str], value: Any) -> bool:
    if role in ("freeway", "direction"):
        return any(is_same(role, typed.name_of(value), wanted) for wanted in values)
    return name_key(value) in map(name_key, values)


def _infer_roles_from_values(body: Body, spare: Set[int], picked: Set[int]) -> None:
    """Recognise columns of directions and kinds of lane by their values, whatever the heading."""
    columns = body.header.columns
    if "vehicle" in columns:  # a type is then the vehicle's, and its positions show its direction
        return
    # A column "carriageway" may hold directions or kinds of lane.
    for number in sorted({*spare, *(column.number for column in columns.get("direction", []))}):
        heading = body.header.headings[number]
        role = role_of_values(set(typed.names(body.frame[number])) - {None}, heading)
        if role == "kind" and number not in spare:
            del columns["direction"]
        if role and not (role == "kind" and number in picked and body.frame[number].nunique() == 1):
            columns.setdefault(role, [Column(number, heading)])


def _check_widths(chunk: pd.DataFrame, sheet: Sheet, width: int) -> None:
    too_long = map_distinct(chunk[width], lambda value: text_of(value) != "", bool)
    too_short = chunk[width - 1].isna().to_numpy() & sheet.spaced
    for invalid, more in ((too_long, "more"), (too_short, "fewer")):
        if invalid.any():
            raise InputError(
                f"{sheet.name}, line {chunk.index[invalid.argmax()]}: it has {more} cells than the header"
            )


def _is_not_data(chunk: pd.DataFrame, header: Header) -> Mask:
    """Return which rows are empty, comments, totals or a repeated header. None has a digit for a time."""
    roles = (*STAMPS, "position", "postmile", "length", "sensor", "freeway")
    stamp = next(header.columns[role][0] for role in roles if role in header.columns)
    not_data = np.zeros(len(chunk), dtype=bool)
    if pd.api.types.is_numeric_dtype(chunk[stamp.number]) or chunk[stamp.number].dtype.kind == "M":
        doubtful = chunk[stamp.number].isna().to_numpy()
    else:
        doubtful = map_distinct(chunk[stamp.number], lambda value: not text_of(value)[:1].isdigit(), bool)
    if not pd.api.types.is_numeric_dtype(chunk[0]) and stamp.number:
        doubtful = doubtful | map_distinct(
            chunk[0], lambda value: bool(_COMMENT_OR_TOTAL.match(text_of(value))), bool
        )
    rows = chunk[doubtful]
    filled = rows.notna().any(axis=1).to_numpy()
    not_data[doubtful] = ~filled
    lines = np.flatnonzero(doubtful)[filled]
    not_data[lines] = [_is_remark(row, stamp) for row in rows[filled].to_numpy(object)]
    return not_data


def _is_remark(row: Any, stamp: Column) -> bool:
    texts = [text for text in map(text_of, row) if text]
    if not texts or texts[0].startswith("#") or _SUMMARY.match(texts[0]):
        return True
    if text_of(row[stamp.number]).casefold() == stamp.heading.casefold():
        return True
    return not any(re.fullmatch(r"[-+]?[\d.,]+", text) for text in texts)
