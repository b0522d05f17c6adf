"""This module reads the rows below a header piece by piece, and keeps the wanted ones."""

from collections.abc import Callable, Sequence, Set
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.progress import Progress
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.columns import map_distinct, relabelled
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.labels import are_classes, is_same, role_of_values
from mhe_traffic.io.conventions.roles import CLOCK_PARTS, DATE_PARTS, LABELS, STAMPS
from mhe_traffic.io.conventions.values import label_of, name_key
from mhe_traffic.io.growing import GrowingArray, GrowingColumn
from mhe_traffic.io.records.records import Account
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.cells import NumberColumn, are_numbers
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.headings import Column
from mhe_traffic.io.tables.odd_rows import MisshapenRows, without_remarks
from mhe_traffic.io.tables.sheets import RowRequest, Sheet
from mhe_traffic.traffic.units import squashed

FEW_VALUES = 12
_OF_TIME = (*STAMPS, *DATE_PARTS, *CLOCK_PARTS, "interval")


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
    labels = header.numbers_of_roles(LABELS) | flags
    used = header.numbers_of_roles(header.columns) | header.numbers_of(header.format.extra_headings) | flags
    spare = set() if header.is_known else {number for number, h in enumerate(header.headings) if h} - used
    width = len(header.headings)
    decimal = header.data_keys.decimal or sheet.decimal
    in_file = {0, width - 1, width, *used, *spare, *filters} - header.in_path.keys()
    request = RowRequest(
        header.first, sorted(in_file), labels | spare | set(filters), decimal, account, progress
    )

    pieces = _Pieces(header, used - labels, decimal, account)
    misshapen = MisshapenRows(sheet, width, account)
    for chunk in sheet.body(request):
        for number, value in header.in_path.items():
            chunk[number] = value
        chunk = misshapen.without(without_remarks(chunk, header, account))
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


class _Pieces:
    """This collects the columns of a table's pieces, each in little memory."""

    def __init__(self, header: Header, numeric: Set[int], decimal: str | None, account: Account) -> None:
        self._header = header
        self._account = account
        # A column of time may hold numbers or text, and its first values tell which.
        self._undecided = (
            header.numbers_of_roles(
                ("date", *DATE_PARTS, *CLOCK_PARTS) if header.format is TIDY else _OF_TIME
            )
            & numeric
        )
        headings = {column.number: column.heading for found in header.columns.values() for column in found}
        self._readers = {
            number: NumberColumn(
                headings.get(number) or header.headings[number], decimal, header.data_keys, account
            )
            for number in numeric
        }
        self._stamps = header.numbers_of_roles(STAMPS)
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
    for number in sorted({*spare, *header.numbers_of_roles(("direction", "class"))} - header.in_path.keys()):
        heading = header.headings[number]
        values = set(relabelled(body.cells[number], label_of).categories) - {""}
        role = role_of_values(values, heading)
        if role == "kind" and number in header.numbers_of_roles(["direction"]):
            del columns["direction"]
        if number in header.numbers_of_roles(["class"]) and not _holds_classes(header, heading, values):
            del columns["class"]
        if role and not (role == "kind" and number in picked and len(values) == 1):
            columns.setdefault(role, [Column(number, heading)])


def _holds_classes(header: Header, heading: str, values: Set[str]) -> bool:
    is_named = "class" in (header.data_keys.columns or {}) or squashed(heading) not in ("class", "category")
    return is_named or are_classes(values) or all(value.isdecimal() or len(value) == 1 for value in values)
