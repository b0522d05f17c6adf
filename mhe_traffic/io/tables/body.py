"""The rows below a header: picks the wanted ones as they are read, and hands out their columns."""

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
from mhe_traffic.io.records.records import Account
from mhe_traffic.io.tables import values as typed
from mhe_traffic.io.tables.formats import TIDY
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.headings import LABELS, STAMPS, Column
from mhe_traffic.io.tables.labels import is_same, role_of_values
from mhe_traffic.io.tables.sheets import Request, Sheet
from mhe_traffic.io.tables.values import BadValue, each_distinct, name_key, text_of
from mhe_traffic.traffic.units import Unit, squashed, unit_named, unit_names

FEW_VALUES = 12
_ASIDE = re.compile(r"(?i)# |(grand )?total$")
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|average|mean|gesamt|totaal|notes?|source)\b")


@dataclass(frozen=True)
class Body:
    """`frame` is indexed by line. It has the columns with a role, and the others that hold few values."""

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

    def also(self, heading: str) -> Array:
        """The numbers under one of the format's further headings; NaN if it is not there."""
        number = self.header.number_of(heading)
        return np.full(len(self.frame), np.nan) if number is None else self.numbers(Column(number, heading))

    def unit(self, kind: str, column: Column, otherwise: Unit | None = None) -> Unit:
        """The unit in the heading, or in the settings, or that which the name implies.

        A road may serve several kinds of file, so its setting overrules a heading only in `columns`.
        """
        key = f"{kind}_unit"
        usual, stated = (
            unit_named(kind, getattr(keys, key)) for keys in (self.header.data_keys, self.header.stated)
        )
        if column in self.header.columns.get("postmile", []) and column.implied:
            # The setting is meant for a position, if there is one or it is no unit of postmiles.
            for_position = self.column("position") or (usual and usual.name in ("m", "ft"))
            usual = None if for_position else usual
        named = "|".join((self.header.stated.columns or {}).values()).split("|")
        unit = (stated if squashed(column.heading) in map(squashed, named) else None) or column.unit or usual
        if not (unit := unit or column.implied or otherwise):
            raise InputError(
                f"{self.account.name}: the unit of {column.heading!r} cannot be known; "
                f"set {key} in the road's [data], or with --set, to one of {unit_names(kind)}"
            )
        if stated and stated is not unit:
            self.account.overrule(key, stated.name, f"{column.heading!r} is in {unit.name}")
        return unit

    def refuse(self, faulty: Mask, column: Column, hint: str) -> None:
        if faulty.any():
            raise self._fault(self.frame.index[faulty.argmax()], column, hint)

    @contextmanager
    def faults_named(self, column: Column) -> Iterator[None]:
        try:
            yield
        except BadValue as error:
            raise self._fault(error.row, column, str(error)) from None

    def _fault(self, line: int, column: Column, hint: str) -> InputError:
        value = self.frame[column.number][line]
        return self.account.fault(line, column.heading, "" if pd.isna(value) is True else value, hint)


def filters_of(header: Header) -> dict[int, tuple[Callable[[Any], bool], str]]:
    """For each column that `where` picks by: whether a value is wanted, and the reason for the others."""
    return {
        number: (partial(_is_among, name.lower(), values), f"with another {name}")
        for name, values in (header.data_keys.where or {}).items()
        if (number := header.number_of(name)) is not None
    }


def read_body(sheet: Sheet, header: Header, account: Account, sensors: Set[str] | None) -> Body:
    """With `sensors`, a set of `name_key`s, only the rows of these."""
    filters = filters_of(header)
    if sensors is not None and "sensor" in header.columns:
        wanted = (lambda name: name_key(name) in sensors), "of sensors not on this road"
        filters.setdefault(header.columns["sensor"][0].number, wanted)
    used = {column.number for columns in header.columns.values() for column in columns}
    further = (*header.format.also, *(flag for _, flag in header.format.voided_by))
    used |= {number for heading in further if (number := header.number_of(heading)) is not None}
    spare = set() if header.is_known else {number for number, h in enumerate(header.headings) if h} - used
    as_text = {c.number for role in LABELS for c in header.columns.get(role, [])} | set(filters)
    stamps = ("date",) if header.format is TIDY else STAMPS
    as_text |= {c.number for r in stamps for c in header.columns.get(r, []) if not (c.unit or c.implied)}
    decimal, width = header.data_keys.decimal or sheet.decimal, len(header.headings)

    kept, count = [], 0
    for chunk in sheet.body(Request(header.first, width, as_text, decimal, account)):
        if (furniture := _is_furniture(chunk, header)).any():
            chunk = chunk[~furniture]
        _check_widths(chunk, sheet, width)
        for number, (is_wanted, reason) in filters.items():
            chunk = account.drop_rows(chunk, ~each_distinct(chunk[number], is_wanted, bool), reason)
        spare = {number for number in spare if len(set(typed.names(chunk[number]))) <= FEW_VALUES}
        kept.append(chunk[sorted(used | spare)])
        account.check_rows(count := count + len(chunk))
    frame = pd.concat(kept, join="inner") if kept else pd.DataFrame(columns=sorted(used | spare))
    body = Body(header, frame, decimal, account)
    _give_roles_by_values(body, spare, set(filters))
    return body


def _is_among(role: str, values: Sequence[str], value: Any) -> bool:
    if role in ("freeway", "direction"):
        return any(is_same(role, typed.name_of(value), wanted) for wanted in values)
    return name_key(value) in map(name_key, values)


def _give_roles_by_values(body: Body, spare: Set[int], picked: Set[int]) -> None:
    """Directions and kinds of lane are known by their words, whatever the heading."""
    columns = body.header.columns
    if "vehicle" in columns:  # its type is its own, and its positions show its direction
        return
    # A "carriageway" may be either.
    for number in sorted({*spare, *(column.number for column in columns.get("direction", []))}):
        heading = body.header.headings[number]
        role = role_of_values(set(typed.names(body.frame[number])) - {None}, heading)
        if role == "kind" and number not in spare:
            del columns["direction"]
        if role and not (role == "kind" and number in picked and body.frame[number].nunique() == 1):
            columns.setdefault(role, [Column(number, heading)])


def _check_widths(chunk: pd.DataFrame, sheet: Sheet, width: int) -> None:
    too_long = each_distinct(chunk[width], lambda value: text_of(value) != "", bool)
    too_short = chunk[width - 1].isna().to_numpy() & sheet.spaced
    for faulty, more in ((too_long, "more"), (too_short, "fewer")):
        if faulty.any():
            raise InputError(
                f"{sheet.name}, line {chunk.index[faulty.argmax()]}: it has {more} cells than the header"
            )


def _is_furniture(chunk: pd.DataFrame, header: Header) -> Mask:
    """Empty rows, comments, totals and the header said again. None of them has a digit for a time."""
    roles = (*STAMPS, "position", "postmile", "length", "sensor", "freeway")
    stamp = next(header.columns[role][0] for role in roles if role in header.columns)
    furniture = np.zeros(len(chunk), dtype=bool)
    if pd.api.types.is_numeric_dtype(chunk[stamp.number]) or chunk[stamp.number].dtype.kind == "M":
        doubtful = chunk[stamp.number].isna().to_numpy()
    else:
        doubtful = each_distinct(chunk[stamp.number], lambda value: not text_of(value)[:1].isdigit(), bool)
    if not pd.api.types.is_numeric_dtype(chunk[0]) and stamp.number:
        doubtful = doubtful | each_distinct(chunk[0], lambda value: bool(_ASIDE.match(text_of(value))), bool)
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
