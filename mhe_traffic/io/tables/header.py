"""This module finds a sheet's header below any titles, and with it the format and each column's role."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import zip_longest
from typing import Any

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.conventions.formats import ANY_TABLE, FORMATS, LISTS, STATION_LIST, TIDY, Format
from mhe_traffic.io.conventions.roles import CLOCK_PARTS, DATE_PARTS, QUANTITY_ROLES, STAMPS
from mhe_traffic.io.conventions.values import agency_label, text_of
from mhe_traffic.io.tables.headings import Column, Columns, columns_of, spellings
from mhe_traffic.io.tables.paths import values_in_path
from mhe_traffic.io.tables.sheets import NoTable, Sheet
from mhe_traffic.traffic.readings import QUANTITIES
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.units import UNITS, Unit, squashed, unit_named

# A road may serve several kinds of file. These keys are for the tables that have no rules of their own.
_FOR_ANY_TABLE = {"columns", "per_lane", *(f"{kind}_unit" for kind in UNITS)}
_COORDINATES = ({"latitude", "lat"}, {"longitude", "lon", "lng", "long"})
_VALUE_HEADINGS = ("value", "values", "val", "wert", "valeur", "waarde", "valor", "reading", "measurement")
_TIDY_HEADINGS = dict(zip(("density", "speed", "flow"), QUANTITIES, strict=True))
_TIDY_HEADINGS |= {
    "time": "time_s",
    "date": "time",
    "interval": "interval_s",
    "position": "position_m",
    "occupancy": "",
}


class NoTime(NoTable):
    """A table has measurements, but nothing gives their times."""


@dataclass(frozen=True)
class Header:
    """A header says how to read the rows below it.

    Attributes:
        data_keys: the format's settings, merged with those that the user `stated`.
        first: the number of rows above the data.
        title: the text above and beside the table, and the file's path.
        in_path: the values that the file's path gives to every row, as further columns with these numbers.
    """

    format: Format
    data_keys: DataKeys
    stated: DataKeys
    headings: list[str]
    columns: Columns
    first: int
    title: str
    in_workbook: bool = False
    in_path: dict[int, str] = field(default_factory=dict)

    @property
    def is_known(self) -> bool:
        """Return whether this is an agency's format, in which the meaning of every column is known."""
        return self.format not in (ANY_TABLE, TIDY, STATION_LIST)

    @property
    def time_in_path(self) -> str | None:
        """Return the time of all the rows, if only the file's name gives it."""
        return next((self.in_path.get(column.number) for column in self.columns.get("time", [])), None)

    def number_of(self, name: str) -> int | None:
        """Return the number of the column with this heading, or else with this role."""
        spelt = [squashed(heading) for heading in self.headings]
        if squashed(name) and squashed(name) in spelt:
            return spelt.index(squashed(name))
        return self.columns[name.lower()][0].number if name.lower() in self.columns else None

    def numbers_of_roles(self, roles: Iterable[str]) -> set[int]:
        """Return the numbers of all the columns with these roles."""
        return {column.number for role in roles for column in self.columns.get(role, [])}

    def numbers_of(self, names: Iterable[str]) -> set[int]:
        """Return the `number_of` each of the names that has a column."""
        return {number for number in map(self.number_of, names) if number is not None}


def find_header(sheet: Sheet, stated: DataKeys) -> Header:
    """Return the header of a table of readings, or raise `NoTable`."""
    if max(map(len, sheet.top), default=0) > limits.MAX_COLUMNS:
        raise InputError(f"{sheet.name} has more columns than the limit of {limits.MAX_COLUMNS:,}")
    sheet = _with_index_named(sheet)
    rows = rows_above_data(sheet.top)
    for line, row in enumerate(rows):
        joined = "|".join(agency_label(value) or "" for value in row)
        for known in FORMATS:
            if _has_key_headings(row, known):
                headings = _aligned_with_data(row, sheet.top[line + 1 :])
                return _require_time(
                    sheet, _with_path(sheet, header_at(sheet, known, stated, headings, line + 1))
                )
            if known.row and re.fullmatch(known.row, joined, re.IGNORECASE):
                return _without_header(sheet, known, stated, line)
    candidates = [
        header_at(sheet, ANY_TABLE, stated, *_with_units(sheet.top, line))
        for line, row in enumerate(rows)
        if sum(map(bool, row)) > 1 and any(re.search(r"[^\W\d_]", value) for value in row)
    ]
    candidates = [
        h
        for h in candidates
        if h.columns or 2 * sum(map(_is_numeric, h.headings)) < sum(map(bool, h.headings))
    ]
    if not candidates:
        if _is_matrix_of_stations(sheet.top):
            raise NoTime(
                f"{sheet.name} has a column of numbers for each station, but none of the time; "
                "add a first column with the heading time"
            )
        if not any(map(any, sheet.top)):
            raise NoTable(f"{sheet.name} is empty: it holds no reading")
        start = ", ".join(next(filter(any, sheet.top))[:4])[:80]
        raise NoTable(
            f"{sheet.name} begins with {start!r}, which is neither a header nor a row of a known format "
            "with a date and a time; name its columns in a first row"
        )
    best = max(candidates, key=lambda h: (_has(h, STAMPS), len(h.columns), _is_all_words(h), h.first))
    if _is_tidy(best):
        return _with_path(sheet, header_at(sheet, TIDY, stated, best.headings, best.first))
    best = _require_time(sheet, _with_path(sheet, best))
    has_quantity = _has(best, (*QUANTITY_ROLES, "travel_time"))
    has_trajectories = _has(best, ("vehicle",)) and _has(best, ("position", "postmile"))
    if has_quantity or has_trajectories or stated.per_vehicle:
        return best
    if all(_spelt(tuple(best.headings)) & names for names in _COORDINATES):
        raise NoTable(
            f"{sheet.name} has coordinates, which must first become positions along the road; "
            "add a column position_m or postmile"
        )
    return _with_station_columns(sheet, best)


def find_list_header(sheet: Sheet, stated: DataKeys) -> Header | None:
    """Return the header of a list of sensors or of their freeways, or None.

    A list has neither times nor measurements.
    """
    for line, row in enumerate(rows_above_data(sheet.top)):
        if any(value[:1].isalpha() for value in row):
            known = next((known for known in LISTS if _has_key_headings(row, known)), STATION_LIST)
            header = header_at(sheet, known, stated, row, line + 1)
            roles = set(header.columns)
            of_sensors = "sensor" in roles and roles & {"position", "postmile", "length", "part"}
            of_freeways = roles >= {"freeway", "freeway_name"}
            if (of_sensors or of_freeways) and roles.isdisjoint((*STAMPS, *QUANTITY_ROLES)):
                unit = known.data_keys.position_unit or stated.position_unit
                return replace(header, data_keys=header.data_keys.changed(position_unit=unit))
    return None


def _has_key_headings(row: list[str], known: Format) -> bool:
    return bool(known.key_headings) and set(map(squashed, known.key_headings)) <= _spelt(tuple(row))


@lru_cache(maxsize=16)
def _spelt(row: tuple[str, ...]) -> set[str]:
    return {spelt for heading in row for spelt in spellings(heading)}


def is_tidy(role: str, column: Column) -> bool:
    """Return whether the heading is the tidy form's own, where that has one for this role."""
    return role not in _TIDY_HEADINGS or squashed(column.heading) == squashed(_TIDY_HEADINGS[role])


def _is_tidy(header: Header) -> bool:
    spelt = set(map(squashed, header.headings))
    ours = all(
        is_tidy(role, column)
        for role, columns in header.columns.items()
        for column in columns
        if role not in STAMPS
    )
    ours &= "lane" not in header.columns
    # An estimate or a truth has cells instead of intervals.
    return ours and "times" in spelt and bool(spelt & {"intervals", "cell"}) and _has(header, QUANTITY_ROLES)


def rows_above_data(top: list[list[str]]) -> list[list[str]]:
    """Return the rows of `top` before the third in a run of rows that are mostly numbers."""
    run = 0
    for line, row in enumerate(top):
        values = list(filter(None, row))
        numeric = sum(map(_is_numeric, values))
        run = run + 1 if numeric >= max(2, len(values) / 3) else 0
        if run == 3:
            return top[:line]
    return top


def _is_numeric(value: str) -> bool:
    return bool(re.fullmatch(r"[-+.,:/\dTZ ]+", text_of(value)))


def _is_all_words(header: Header) -> bool:
    return not any(map(_is_numeric, header.headings))


def _is_matrix_of_stations(top: list[list[str]]) -> bool:
    """Return whether the first row is of distinct whole numbers, as the names of stations are."""
    return len(set(top[0])) == len(top[0]) > 2 and all(map(str.isdecimal, top[0]))


def _with_path(sheet: Sheet, header: Header) -> Header:
    """Add the columns that the table lacks and the file's path gives, such as station=11 or a time."""
    values = values_in_path(sheet.path)
    if _has(header, STAMPS) or not _has(header, (*QUANTITY_ROLES, "travel_time")):
        values.pop("time", None)
    first = len(header.headings) + 1
    named = {str(role): text for role, text in (header.data_keys.columns or {}).items()}
    added = {
        role: [column._replace(number=first + column.number) for column in columns]
        for role, columns in columns_of(list(values), named).items()
        if role not in header.columns and role not in QUANTITY_ROLES
    }
    if _has(header, ("time", "start", "end")):
        added.pop("time", None)
    in_path = {column.number: values[column.heading] for columns in added.values() for column in columns}
    return replace(header, columns=header.columns | added, in_path=in_path)


def _with_index_named(sheet: Sheet) -> Sheet:
    """Name the column of times that pandas saves from a frame's index under no heading."""
    first, second, *_ = [*(row for row in sheet.top[:2] if row), ["-"], ["-"]]
    if first[0] in ("", "Unnamed: 0") and all(first[1:]) and re.match(r"\d{4}-\d\d-\d\d", second[0]):
        return replace(sheet, top=[["time", *first[1:]], *sheet.top[1:]])
    return sheet


def _require_time(sheet: Sheet, header: Header) -> Header:
    if not _has(header, STAMPS):
        error = NoTime if _has(header, QUANTITY_ROLES) else NoTable
        raise error(_no_column_message(sheet, header, "the time", 'time = "..."'))
    return header


def _aligned_with_data(headings: list[str], rows: list[list[str]]) -> list[str]:
    """Move the headings over the filled columns, where a spreadsheet made empty ones of doubled tabs."""
    filled = sorted({number for row in rows for number, value in enumerate(row) if value})
    named = list(filter(None, headings))
    if len(filled) != len(named) or headings[: len(named)] != named:
        return headings
    at = dict(zip(filled, named, strict=True))
    return [at.get(number, "") for number in range(filled[-1] + 1)]


def _without_header(sheet: Sheet, known: Format, stated: DataKeys, first: int) -> Header:
    # A faulty row at the top is data, to be reported as an error, and not a title.
    while (
        first
        and len(sheet.top[first - 1]) == len(sheet.top[first])
        and re.match(r"\d.*\|\d", "|".join(sheet.top[first - 1][:2]))
    ):
        first -= 1
    unnamed = max(map(len, sheet.top[first:])) - len(known.headings)
    return header_at(sheet, known, stated, [*known.headings, *[""] * unnamed], first)


def _with_units(top: list[list[str]], line: int) -> tuple[list[str], int]:
    """Return the headings at `line`, joined with any row of units below; and the first line after."""
    row = top[line]
    below = top[line + 1] if line + 1 < len(top) else []
    if any(re.match(r"[-+]?\d", value) for value in below):
        return row, line + 1
    units = [value if any(unit_named(kind, value) for kind in UNITS) else "" for value in below[: len(row)]]
    joined = [
        name if _states_unit(name) else f"{name} {unit}".strip()
        for name, unit in zip_longest(row, units, fillvalue="")
    ]
    return (joined, line + 2) if any(units) else (row, line + 1)


def _states_unit(heading: str) -> bool:
    return any(columns[0].unit for columns in columns_of([heading], {}).values())


def header_at(sheet: Sheet, known: Format, stated: DataKeys, headings: list[str], first: int) -> Header:
    """Return the header that these headings make in the format `known`, with data from row `first`."""
    own: dict[str, Any] = {key: value for key, value in stated if value is not None}
    if known is not ANY_TABLE:
        own = {key: value for key, value in own.items() if key not in _FOR_ANY_TABLE}
        own["interval_s"] = known.data_keys.interval_s or stated.interval_s
    where = {**(known.data_keys.where or {}), **(stated.where or {})}
    data_keys = known.data_keys.model_copy(update={**own, "where": where})
    named: dict[str, str] = {str(role): text for role, text in (data_keys.columns or {}).items()}
    title = "\n".join([*(" ".join(row) for row in sheet.top[:first]), sheet.about, sheet.name])
    ignored = set(map(squashed, known.ignored))
    heeded = ["" if squashed(heading) in ignored else heading for heading in headings]
    columns = columns_of(heeded, named, agency=known is not ANY_TABLE)
    return Header(known, data_keys, stated, headings, columns, first, title, sheet.in_workbook)


def _with_station_columns(sheet: Sheet, header: Header) -> Header:
    """Take each remaining column as a station, if the name, title or settings give the quantity."""
    taken = {
        column.number
        for role in (*STAMPS, *DATE_PARTS, *CLOCK_PARTS, "half", "interval")
        for column in header.columns.get(role, [])
    }
    with_units = {role: None for role in QUANTITY_ROLES if getattr(header.data_keys, f"{role}_unit")}
    in_titles = {
        role: columns[0].unit or columns[0].implied
        for text in (sheet.label, *(value for row in sheet.top[: header.first - 1] for value in row))
        for role, columns in columns_of([text], {}).items()
        if role in QUANTITY_ROLES
    }
    chosen = in_titles or with_units
    others = {n: heading for n, heading in enumerate(header.headings) if heading and n not in taken}
    values = [number for number, heading in others.items() if squashed(heading) in _VALUE_HEADINGS]
    if len(chosen) == len(values) == 1:
        return _with_value_column(sheet, header, values[0], *next(iter(chosen.items())))
    if len(chosen) != 1 or _has(header, ("sensor", "position", "postmile", "lane")):
        hint = 'speed = "..."; or speed = "{sensor}" if each station has a column'
        hint += ". If each row is one vehicle, set per_vehicle = true"
        raise NoTable(_no_column_message(sheet, header, "flow, speed, density or occupancy", hint))
    ((role, unit),) = chosen.items()
    header.columns[role] = [
        Column(number, heading, unit, sensor=heading) for number, heading in others.items()
    ]
    return header


def _with_value_column(sheet: Sheet, header: Header, number: int, role: str, unit: Unit | None) -> Header:
    """Take a column called "value" as the quantity, and the rest of a name like speed_a17 as the station."""
    in_name = columns_of([sheet.label], {}).get(role)
    sensor = in_name[0].sensor if in_name and "sensor" not in header.columns else None
    header.columns[role] = [Column(number, header.headings[number], unit, sensor=sensor)]
    return header


def _has(header: Header, roles: tuple[str, ...]) -> bool:
    return any(role in header.columns for role in roles)


def _no_column_message(sheet: Sheet, header: Header, what: str, hint: str) -> str:
    shown = ", ".join(heading[:30] for heading in header.headings[:12] if heading)
    return f"{sheet.name} has no column of {what} among {shown}; name it in [data.columns], as in {hint}"
