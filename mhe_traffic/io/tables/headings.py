"""This module infers from a heading what its column holds, in which unit, and for which lane or station."""

import re
from collections.abc import Mapping
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from mhe_traffic.io.conventions.labels import ALL_VEHICLES, classes_in, is_shoulder
from mhe_traffic.io.conventions.roles import CLOCK_PARTS, QUANTITY_ROLES, UNIT_KINDS, USUAL
from mhe_traffic.traffic.units import COUNT, UNITS, Unit, squashed, unit_named

_WORD = re.compile(r"[^\W\d_]+|\d+|%")
_LANE = re.compile(r"(?i)(?:(.*?)[\W_]*(?:lane|ln|spur)|l)[\W_]*([01]?\d)")  # V85 is no lane
SHOULDER_LANE = 19  # the number of a column of the hard shoulder
_MOST_WORDS = 12
_compiled = lru_cache(maxsize=1024)(re.compile)
# What R and MATLAB put before a heading that begins with no letter, or make of a byte-order mark.
_ADDED_PREFIX = re.compile(r"^(?:X\.U\.FEFF\.|ï\.+|[Xx](?=\d)|X(?=\.)|x(?=_[A-Z]))")


class Column(NamedTuple):
    """A column has the `unit` that its heading states, and the unit `implied` by its name.

    It may hold the values of only one `lane`, one `sensor` among several, or one `vehicle_class`.
    """

    number: int
    heading: str
    unit: Unit | None = None
    implied: Unit | None = None
    per_lane: bool = False
    lane: int | None = None
    sensor: str | None = None
    vehicle_class: str | None = None


Columns = dict[str, list[Column]]


@lru_cache(maxsize=4096)
def spellings(heading: str) -> tuple[str, ...]:
    """Return a heading `squashed`, and also as it was before R or MATLAB made a variable's name of it."""
    return tuple(dict.fromkeys(map(squashed, (heading, _ADDED_PREFIX.sub("", heading)))))


def columns_of(headings: list[str], stated: Mapping[str, str], agency: bool = False) -> Columns:
    """Return the columns of each role that has any.

    Args:
        stated: the headings of some roles, which come before the usual ones.
        agency: whether they are those of an agency's format, which states its units and totals too.
    """
    free = {number: heading for number, heading in enumerate(headings) if squashed(heading)}
    columns: Columns = {}

    def take(role: str, found: list[Column]) -> None:
        if found:
            columns.setdefault(role, []).extend(found)
        for column in found:
            del free[column.number]

    templates = [(role, text) for role, texts in stated.items() for text in texts.split("|")]
    for role, text in templates:
        if "{" not in text and role not in columns:
            found = _named(free, role, text)
            take(role, found if agency else [_with_its_unit(role, column) for column in found])
    named = set(columns)
    by_class = {} if agency or "flow" in stated else _class_columns(free)
    for column in chain.from_iterable(by_class.values()):
        del free[column.number]
    for role, patterns in USUAL.items():
        if role not in columns:
            take(role, _plain(free, role, patterns))
    for role, text in templates:
        if "{" in text and role in QUANTITY_ROLES:
            usual = _with_its_unit(role, Column(0, re.sub(r"{\w*}", " ", text)))
            pattern = re.escape(squashed(usual.heading))
            found = _labelled(free, role, {pattern: None}, numbered_lanes="{lane}" in text)
            found = [c._replace(unit=c.unit or usual.unit, implied=usual.implied) for c in found]
            take(role, [column for column in found if column.lane is not None or "{sensor}" in text])
            if found:
                named.add(role)
    for role in by_class.keys() - named:
        columns[role] = [*columns.get(role, []), *by_class[role]]
    _complete_stamps(columns)
    if "vehicle" in columns and "freeway" in columns and squashed(columns["freeway"][0].heading) == "route":
        del columns["freeway"]  # it is the vehicle's own
    placed = bool({"sensor", "position", "postmile", "vehicle"} & set(columns))
    per_station = not placed and not set(QUANTITY_ROLES) & set(columns)
    for role in QUANTITY_ROLES:
        found = _labelled(free, role, USUAL[role], numbered_lanes=placed or bool(by_class))
        if role not in named:
            take(role, [c for c in found if per_station or (c.lane is not None and c.sensor is None)])
    return columns


def _complete_stamps(columns: Columns) -> None:
    """Let the day stand for a missing date, and the largest part of a clock time for a missing time."""
    if day := columns.get("day") or columns.get("day_of_year"):
        columns.setdefault("date", day)
    parts = [columns[role] for role in CLOCK_PARTS if role in columns]
    if parts and not columns.keys() & {"time", "start", "end"}:
        columns["time"] = parts[0]


def _named(free: dict[int, str], role: str, text: str) -> list[Column]:
    """Return the column with this heading, or those of the vehicle classes in "Cars + Lorries"."""
    if whole := _plain(free, role, {re.escape(squashed(text)): None}):
        return whole
    terms = [_plain(free, role, {re.escape(squashed(term)): None}) for term in text.split("+")]
    if role not in QUANTITY_ROLES or not all(terms) or len({term[0] for term in terms}) < len(terms):
        return []
    return [term[0]._replace(vehicle_class=str(number)) for number, term in enumerate(terms)]


def _with_its_unit(role: str, column: Column) -> Column:
    """Return a named column with the unit that its heading gives, as a usual one or in its last words."""
    kind = UNIT_KINDS.get(role)
    if kind is None or column.unit:
        return column
    for like in (role, *(CLOCK_PARTS if kind == "time" else ())):
        if usual := _plain({column.number: column.heading}, like, USUAL[like]):
            return usual[0]._replace(vehicle_class=column.vehicle_class)
    for word in list(_WORD.finditer(column.heading))[1:]:
        ending = squashed(column.heading[word.start() :])
        if len(ending) > 1 and (found := _column(column.number, column.heading, ending, role, "", None)):
            return found._replace(vehicle_class=column.vehicle_class)
    return column


def _class_columns(free: dict[int, str]) -> Columns:
    """Return the columns of single vehicle classes and of their total, if two or more of them count."""
    columns: Columns = {}
    for number, heading in free.items():
        for name, rest in classes_in(heading):
            bare = re.sub(r"(?i)^[\W_]*(?:n|no|nr|num|number|anzahl)(?:[\W_]*of)?\b", "", rest)
            counted = not squashed(bare) or _LANE.fullmatch(bare.strip(" _"))
            if found := _quantity_column(number, f"count {bare}" if counted else rest):
                role, column = found
                own = None if name == ALL_VEHICLES else name
                columns.setdefault(role, []).append(column._replace(heading=heading, vehicle_class=own))
                break
    classes = {column.vehicle_class for column in columns.get("flow", [])}
    if len(classes) < 2:
        return {}
    if None not in classes:
        taken = {column.number for column in chain.from_iterable(columns.values())}
        columns["flow"] += _further_classes({n: heading for n, heading in free.items() if n not in taken})
    return columns


def _further_classes(free: dict[int, str]) -> list[Column]:
    """Return the counts of classes that we have no word for, as rv_count and "cars with trailer" are."""
    found = [c for c in _labelled(free, "flow", USUAL["flow"], True) if c.sensor and c.lane is None]
    found += [
        Column(number, heading, implied=COUNT)
        for number, heading in free.items()
        if any(
            re.fullmatch(r"(?i)\W*(with|mit|\+)\W*(trailers?|anh\w*)\W*", rest)
            for _, rest in classes_in(heading)
        )
    ]
    return [column._replace(sensor=None, vehicle_class=squashed(column.heading)) for column in found]


def _quantity_column(number: int, heading: str) -> tuple[str, Column] | None:
    """Return the role and the column, if the heading is that of a quantity of all lanes or of one."""
    for role in QUANTITY_ROLES:
        found = _plain({number: heading}, role, USUAL[role])
        found += _labelled({number: heading}, role, USUAL[role], numbered_lanes=True)
        if found and found[0].sensor is None:
            return role, found[0]
    return None


def _plain(free: dict[int, str], role: str, patterns: Mapping[str, str | None]) -> list[Column]:
    """Return the one best column, if any. Among equals, that is the first that states its unit."""
    for pattern, implied in patterns.items():
        found = [
            _column(number, text, spelt, role, pattern, implied)
            for number, text in free.items()
            for spelt in spellings(text)
        ]
        # A location without a unit is a name.
        found = [
            c for c in found if c and (c.unit or role != "position" or squashed(c.heading) != "location")
        ]
        if found:
            return [min(filter(None, found), key=lambda column: column.unit is None)]
    return []


def _labelled(
    free: dict[int, str], role: str, patterns: Mapping[str, str | None], numbered_lanes: bool
) -> list[Column]:
    """Return the columns whose headings fit once the name of a lane or a station is taken out."""
    found = []
    for number, heading in free.items():
        for label, rest in _splits(heading):
            label = f"lane{SHOULDER_LANE}" if is_shoulder(label) else label
            lane = _LANE.fullmatch(f"lane{label}" if numbered_lanes and label.isdecimal() else label)
            if len(rest) == 1 and not lane:  # K12 is a station, not a density
                continue
            fits = (_column(number, heading, rest, role, *usual) for usual in patterns.items())
            if column := next(filter(None, fits), None):
                if lane:
                    found.append(column._replace(lane=int(lane[2]), sensor=lane[1] or None))
                else:
                    found.append(column._replace(sensor=label))
                break
    return found


@lru_cache(maxsize=4096)
def _splits(heading: str) -> list[tuple[str, str]]:
    """Return each run of words, shortest first, with what is left of the heading without it."""
    words = list(_WORD.finditer(heading))
    spans = [
        (words[first].start(), words[first + count].end())
        for count in range(len(words) if len(words) <= _MOST_WORDS else 0)
        for first in range(len(words) - count)
    ]
    return [(heading[start:end], squashed(heading[:start] + heading[end:])) for start, end in spans]


def _column(number: int, heading: str, text: str, role: str, name: str, implied: str | None) -> Column | None:
    # The whole pattern is slow to compile, so its start is tried first.
    found = _compiled(name).match(text) and _pattern(role, name).fullmatch(text)
    if not found:
        return None
    kind = UNIT_KINDS.get(role)
    if kind is None:
        return Column(number, heading)
    per_lane = bool(found["before"] or found["after"])
    return Column(number, heading, unit_named(kind, found["unit"]), unit_named(kind, implied), per_lane)


@lru_cache(maxsize=1024)
def _pattern(role: str, name: str) -> re.Pattern[str]:
    if role not in UNIT_KINDS:
        return re.compile(name)
    units = "|".join(unit.spellings for unit in UNITS[UNIT_KINDS[role]])
    return re.compile(
        f"(?:{name})(?P<before>perlane)?(?:(?:in)?(?P<unit>{units})(?P<after>(?:per)?(?:lane|ln)|pl)?)?"
    )
