"""This module reads the rows below a header, keeps the wanted ones, and gives access to their columns."""

import re
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.progress import Progress
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.columns import categorical, map_distinct, relabelled, taken
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.labels import are_classes, is_same, role_of_values
from mhe_traffic.io.conventions.values import is_failed, label_of, name_key, text_of, typed_text
from mhe_traffic.io.growing import GrowingArray, GrowingColumn
from mhe_traffic.io.records.records import Account
from mhe_traffic.io.tables.cells import NumberColumn, are_numbers
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.headings import CLOCK_PARTS, DATE_PARTS, LABELS, STAMPS, Column
from mhe_traffic.io.tables.sheets import RowRequest, Sheet
from mhe_traffic.traffic.units import Unit, squashed, unit_named, unit_names

FEW_VALUES = 12
_OF_TIME = (*STAMPS, *DATE_PARTS, *CLOCK_PARTS, "interval")
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|average|mean|gesamt|totaal|notes?|source)\b")


@dataclass
class Body:
    """A body holds the rows below a header.

    Attributes:
        cells: by number, the columns with a role, and the others that hold few values.
        lines: each row's line in the file.
        numeric: the columns that hold numbers.
        in_per_cent: those of them that had per cent signs.
    """

    header: Header
    account: Account
    cells: dict[int, Any]
    lines: Indices
    numeric: set[int] = field(default_factory=set)
    in_per_cent: set[int] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, rows: Indices) -> "Body":
        """Return a body of some of the rows."""
        cells = {number: taken(values, rows) for number, values in self.cells.items()}
        return replace(self, cells=cells, lines=self.lines[rows])

    def column(self, role: str) -> Column | None:
        """Return the first column with this role, or None."""
        return next(iter(self.header.columns.get(role, [])), None)

    def put(self, role: str, heading: str, values: Any, unit: Unit | None = None) -> None:
        """Give a role to a column that was worked out from others. With a `unit`, it holds numbers."""
        number = min(*self.cells, 0) - 1
        self.cells[number] = values
        self.header.columns[role] = [Column(number, heading, unit)]
        if unit:
            self.numeric.add(number)

    def names(self, role: str, spell: Callable[[Any], str | None] = label_of) -> pd.Categorical | None:
        """Return the values of the role's column as names, or None if there is no such column."""
        column = self.column(role)
        return relabelled(self.cells[column.number], spell) if column else None

    def numbers(self, column: Column) -> Array:
        """Return the values of a `numeric` column, with NaN for a blank."""
        values = self.cells[column.number]
        if isinstance(values, pd.Categorical):
            return np.append(values.categories.to_numpy(float), np.nan)[values.codes]
        return np.asarray(values)

    def extra_numbers(self, heading: str) -> Array:
        """Return the numbers under one of the format's `extra_headings`, or NaN if it is absent."""
        number = self.header.number_of(heading)
        return np.broadcast_to(np.nan, len(self)) if number is None else self.numbers(Column(number, heading))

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
        named = re.split("[|+]", "|".join((self.header.stated.columns or {}).values()))
        is_named = any(re.fullmatch(_as_pattern(name), squashed(column.heading)) for name in named)
        overruling = stated if is_named else None
        unit = overruling or column.unit or usual or column.implied or otherwise
        if not unit:
            raise InputError(
                f"{self.account.name}: the unit of {column.heading!r} cannot be known; "
                f"set {key} in the road's [data], or with --set, to one of {unit_names(kind)}"
            )
        if stated and stated is not unit:
            why = f"{column.heading!r} is in {unit.name}, unless `columns` names that heading"
            self.account.note_overruled(key, stated.name, why)
        return unit

    def refuse(self, invalid: Mask, column: Column, hint: str) -> None:
        """Raise an error for the first `invalid` row, if there is one."""
        if invalid.any():
            raise self.error(int(invalid.argmax()), column, hint)

    def error(self, row: int, column: Column, hint: str) -> InputError:
        """Return an error that names the file, the line, the column and the value."""
        value = self.cells[column.number][row]
        value = typed_text(value) if isinstance(value, bytes) else value
        return self.account.error(self.lines[row], column.heading, "" if pd.isna(value) else value, hint)


def _as_pattern(heading: str) -> str:
    """Return a pattern for the `squashed` headings that a setting names, perhaps with {lane} or {sensor}."""
    return ".+".join(map(squashed, re.split(r"{\w*}", heading)))


def filters_of(header: Header) -> dict[int, tuple[Callable[[Any], bool], str]]:
    """Return for each column in `where` a test of its values, and the reason to drop those that fail."""
    filters: dict[int, tuple[Callable[[Any], bool], str]] = {}
    for name, values in (header.data_keys.where or {}).items():
        number = header.number_of(name)
        if number is not None:
            filters[number] = partial(_is_among, name.lower(), values), f"with another {name}"
    return filters


def read_body(
    sheet: Sheet,
    header: Header,
    account: Account,
    sensors: Set[str] | None = None,
    progress: Progress = lambda share: None,
) -> Body:
    """Read the rows below the header. With `sensors`, a set of `name_key`s, keep only their rows."""
    filters = filters_of(header)
    if sensors is not None and "sensor" in header.columns:
        wanted = (lambda name: name_key(name) in sensors), "of sensors not on this road"
        filters.setdefault(header.columns["sensor"][0].number, wanted)
    flags = header.numbers_of(flag for _, flag in header.format.error_flags)
    labels = _numbers_of(header, LABELS) | flags
    used = _numbers_of(header, header.columns) | header.numbers_of(header.format.extra_headings) | flags
    spare = set() if header.is_known else {number for number, h in enumerate(header.headings) if h} - used
    width = len(header.headings)
    decimal = header.data_keys.decimal or sheet.decimal
    in_file = {0, width - 1, width, *used, *spare, *filters} - header.in_path.keys()
    request = RowRequest(
        header.first, sorted(in_file), labels | spare | set(filters), decimal, account, progress
    )

    pieces = _Pieces(header, used - labels, decimal, account)
    misshapen = _MisshapenRows(sheet, width, account)
    for chunk in sheet.body(request):
        for number, value in header.in_path.items():
            chunk[number] = value
        chunk = misshapen.without(_without_remarks(chunk, header, account))
        for number, (is_wanted, reason) in filters.items():
            keep = map_distinct(chunk[number], is_wanted, bool)
            account.count_dropped(~keep, reason)
            chunk = chunk[keep]
        spare = {number for number in spare if chunk[number].astype(object).nunique() <= FEW_VALUES}
        pieces.add(chunk, used | spare)
    misshapen.report()
    body = pieces.body(used | spare)
    _infer_roles_from_values(body, spare, set(filters))
    return body


def _numbers_of(header: Header, roles: Any) -> set[int]:
    return {column.number for role in roles for column in header.columns.get(role, [])}


class _Pieces:
    """This collects the columns of a table's pieces, each in little memory."""

    def __init__(self, header: Header, numeric: Set[int], decimal: str | None, account: Account) -> None:
        self._header = header
        self._account = account
        # A column of time may hold numbers or text, and its first values tell which.
        self._undecided = (
            _numbers_of(header, ("date", *DATE_PARTS, *CLOCK_PARTS) if header.format is TIDY else _OF_TIME)
            & numeric
        )
        headings = {column.number: column.heading for found in header.columns.values() for column in found}
        self._readers = {
            number: NumberColumn(
                headings.get(number) or header.headings[number], decimal, header.data_keys, account
            )
            for number in numeric
        }
        self._stamps = _numbers_of(header, STAMPS)
        self._columns: dict[int, GrowingColumn] = {}
        self._lines = GrowingArray(np.int32)
        self._count = 0

    def add(self, chunk: pd.DataFrame, numbers: Set[int]) -> None:
        if chunk.empty:
            return
        for number in self._undecided:
            if not are_numbers(chunk[number]):
                del self._readers[number]
        self._undecided = set()
        for number in numbers:
            column = self._columns.setdefault(number, GrowingColumn(stamps=number in self._stamps))
            reader = self._readers.get(number)
            column.add(reader.read(chunk[number]) if reader else chunk[number].array)
            if column.distinct > limits.MAX_NAMES:
                raise InputError(
                    f"{self._account.name}: {self._header.headings[number]!r} has more distinct values "
                    f"than the limit of {limits.MAX_NAMES:,}; split the file, or remove that column"
                )
        self._lines.add(chunk.index.to_numpy(np.int32))
        self._count += len(chunk)
        self._account.check_rows(self._count)

    def body(self, numbers: Set[int]) -> Body:
        for number in sorted(self._readers):
            self._readers[number].report()
        cells = {number: self._columns.pop(number, GrowingColumn()).values() for number in numbers}
        in_per_cent = {number for number, reader in self._readers.items() if reader.in_per_cent}
        lines = self._lines.values()
        return Body(self._header, self._account, cells, lines, set(self._readers), in_per_cent)


class _MisshapenRows:
    """This sets aside the rows whose values cannot be told apart, as they have too many cells or too few."""

    def __init__(self, sheet: Sheet, width: int, account: Account) -> None:
        self._spaced = sheet.spaced
        self._width = width
        self._account = account
        self._first: InputError | None = None
        self._count = 0
        self._total = 0

    def without(self, chunk: pd.DataFrame) -> pd.DataFrame:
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
        if self._first:
            self._account.tolerate(self._first, self._count, self._total, "It is set aside")
            self._account.count_dropped(self._count, "with more or fewer cells than the header")


def _is_among(role: str, values: Sequence[str], value: Any) -> bool:
    if role in ("freeway", "direction"):
        return any(is_same(role, label_of(value), wanted) for wanted in values)
    return name_key(value) in map(name_key, values)


def _infer_roles_from_values(body: Body, spare: Set[int], picked: Set[int]) -> None:
    """Recognise columns of directions, kinds of lane and vehicle classes by their values."""
    header = body.header
    columns = header.columns
    if "vehicle" in columns:  # a type is then the vehicle's, and its positions show its direction
        return
    # A column "carriageway" may hold directions or kinds of lane, and one called "class" anything.
    for number in sorted({*spare, *_numbers_of(header, ("direction", "class"))} - header.in_path.keys()):
        heading = header.headings[number]
        values = set(relabelled(body.cells[number], label_of).categories) - {""}
        role = role_of_values(values, heading)
        if role == "kind" and number in _numbers_of(header, ["direction"]):
            del columns["direction"]
        if number in _numbers_of(header, ["class"]) and not _holds_classes(header, heading, values):
            del columns["class"]
        if role and not (role == "kind" and number in picked and len(values) == 1):
            columns.setdefault(role, [Column(number, heading)])


def _holds_classes(header: Header, heading: str, values: Set[str]) -> bool:
    is_named = "class" in (header.data_keys.columns or {}) or squashed(heading) not in ("class", "category")
    return is_named or are_classes(values) or all(value.isdecimal() or len(value) == 1 for value in values)


def _without_remarks(chunk: pd.DataFrame, header: Header, account: Account) -> pd.DataFrame:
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
    remarks |= _is_commented_out(chunk[0], 0 in _numbers_of(header, ["sensor", "vehicle"])) & ~doubtful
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
