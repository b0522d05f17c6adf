"""Readings that arrive bit by bit: as lines of tidy CSV, as tables, or as one dictionary each."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.io.live import tidy
from mhe_traffic.io.records.placing import Gazetteer
from mhe_traffic.io.records.records import Account
from mhe_traffic.io.tables.body import FEW_VALUES, filters_of
from mhe_traffic.io.tables.formats import TIDY
from mhe_traffic.io.tables.header import header_at, is_tidy
from mhe_traffic.io.tables.headings import QUANTITY_ROLES
from mhe_traffic.io.tables.labels import direction_of, kind_of, lane_name, role_of_values
from mhe_traffic.io.tables.quantities import NAMES
from mhe_traffic.io.tables.sheets import frame_sheet, separator_of, split_line
from mhe_traffic.io.tables.table_times import stated_clock, tidy_clock
from mhe_traffic.io.tables.values import BadValue, name_key, name_of, number_of
from mhe_traffic.traffic.readings import COLUMNS, QUANTITIES
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import END_SLACK_M, Road
from mhe_traffic.traffic.units import squashed

Piece: TypeAlias = str | pd.DataFrame | Mapping[str, Any]
# The tidy columns, `length_m`, and for one lane of a station its `lane` and the station's `lanes`.
Report: TypeAlias = dict[str, Any]

_SOURCE = "standard input"
_NUMBERS = {"time": "time_s", "interval": "interval_s", "position": "position_m", "length": "length_m"}
_NUMBERS |= {role: NAMES[role] for role in ("density", "speed", "flow")}


class TidyLines:
    """Reads single lines with the header, the rules and the places that a file of the tidy form gets.

    `clock` is the clock time at `time_s` = 0: as given, or from the first row's `time`, or from the road.
    `unused` are the headings of measurements that are not in the tidy form.
    """

    def __init__(self, header: str, road: Road, clock: pd.Timestamp | None = None) -> None:
        self.clock, self._account, self._places = clock, Account(_SOURCE), Gazetteer(road)
        self._separator = separator_of([header.strip()])
        self._decimal = road.data.decimal or (None if self._separator == ";" else ".")
        headings = split_line(header.rstrip("\r\n"), self._separator)
        self._header = header_at(frame_sheet(pd.DataFrame()), TIDY, road.data, headings, 0)
        columns = {role: found[0] for role, found in self._header.columns.items()}
        self._at = {role: column.number for role, column in columns.items() if is_tidy(role, column)}
        if "time" not in self._at or not self._at.keys() & QUANTITY_ROLES:
            raise InputError(f"{_SOURCE} must begin with a header such as {','.join(COLUMNS)}")
        self.unused = [columns[role].heading for role in QUANTITY_ROLES if role in columns.keys() - self._at]
        marker = columns.get("postmile")
        self._marker_unit_m = unit.worth if marker and (unit := marker.unit or marker.implied) else math.nan
        self._filters = filters_of(self._header)
        taken = {*self._filters, *(column.number for column in columns.values())}
        self._spare = {number: set[str]() for number in range(len(headings)) if number not in taken}
        self._lanes: dict[str, set[str]] = defaultdict(set)
        self._direction: str | None = None

    def read(self, text: str, line: int) -> Report | None:
        """The row, or None if the line holds no reading of this road."""
        values, headings = split_line(text.rstrip("\r\n"), self._separator), self._header.headings
        if (
            not any(values)
            or values[0].startswith("#")
            or (values[0][:1].isalpha() and self._is_header(values))
        ):
            return None
        if len(values) < len(headings) or any(values[len(headings) :]):
            raise InputError(
                f"{_SOURCE}, line {line}: it has {len(values)} cells, the header {len(headings)}"
            )
        if not all(is_wanted(values[number]) for number, (is_wanted, _) in self._filters.items()):
            return None
        self._give_roles_by_values(values)
        given = {_NUMBERS.get(role, role): values[number] for role, number in self._at.items()}
        row: Report = {name: self._number(given, name, line) for name in _NUMBERS.values()}
        if math.isnan(row["interval_s"]):
            row["interval_s"] = 0.0 if "interval" in self._at else self._header.data_keys.interval_s or 0.0
        row["speed_km_h"], row["length_m"] = float(tidy.speed_km_h(row)), float(tidy.length_m(row))
        if all(math.isnan(row[name]) for name in QUANTITIES):
            return None
        self._check(tidy.faults(row), given, line)
        if not self._place(row, given, line):
            return None
        self._check(self._places.faults(row["link"], row["position_m"]), given, line)
        if self.clock is None:
            self._set_clock(row["time_s"], given.get("date", ""), line)
        return row

    def _is_header(self, values: list[str]) -> bool:
        return list(map(squashed, values)) == list(map(squashed, self._header.headings))

    def _give_roles_by_values(self, values: list[str]) -> None:
        for number, seen in self._spare.items():
            if values[number] and values[number] not in seen and len(seen) < FEW_VALUES:
                seen.add(values[number])
                if role := role_of_values(seen, self._header.headings[number]):
                    self._at.setdefault(role, number)

    def _number(self, given: dict[str, str], name: str, line: int) -> float:
        try:
            return number_of(given[name], self._decimal) if given.get(name) else math.nan
        except BadValue as error:
            raise self._account.fault(line, name, given[name], str(error)) from None

    def _check(self, faults: Any, given: dict[str, str], line: int) -> None:
        for faulty, name, hint in faults:
            if faulty:
                raise self._account.fault(line, name, given.get(name, ""), hint)

    def _place(self, row: Report, given: dict[str, str], line: int) -> bool:
        """Adds the sensor, its link, its position and its lane. Tells whether that is on the road."""
        places, road, marker = self._places, self._places.road, self._number(given, "postmile", line)
        unnamed = round(row["position_m"] if math.isnan(marker) else marker, 3)
        name, link = (
            name_of(given.get("sensor")) or name_of(unnamed) or "sensor",
            name_of(given.get("link")) or MAIN,
        )
        row |= {
            "sensor": name,
            "link": places.links.get(MAIN if squashed(link) == MAIN else name_key(link), link),
            "lane": "",
            "lanes": math.nan,
        }
        if lane := lane_name(name_of(given.get("lane"))):
            self._lanes[name].add(lane)
            row |= {"lane": lane, "lanes": float(len(self._lanes[name]))}
        elif station := places.parts.get(name_key(name)):
            row |= {"sensor": station[0], "lane": name, "lanes": station[1]}
        sensor = places.sensors.get(name_key(row["sensor"]))
        if sensor:
            row["link"], row["position_m"] = sensor.link, max(road.position_of(sensor), 0.0)
            row["length_m"] = row["length_m"] if row["length_m"] > 0 else sensor.length_m or math.nan
        elif row["link"] == MAIN and kind_of(name_of(given.get("kind"))) != MAIN:
            return False
        elif not math.isnan(marker) and (road.postmiles or math.isnan(row["position_m"])):
            position_m = round(places.at_marker_m(marker * self._marker_unit_m), 3)
            if not -END_SLACK_M <= position_m <= road.length_m + END_SLACK_M:
                return False
            row["position_m"] = max(position_m, 0.0)
        if math.isnan(row["position_m"]) and not road.sensors:
            raise self._account.fault(line, "position_m", "", "every reading needs one")
        if row["link"] == MAIN and (direction := direction_of(name_of(given.get("direction")))):
            self._check_direction(direction, bool(sensor), line)
        return not math.isnan(row["position_m"])

    def _check_direction(self, direction: str, named: bool, line: int) -> None:
        """That of the sensors which the road names counts, or else the first."""
        self._direction = direction if named else self._direction or direction
        if direction != self._direction and "direction" not in (self._header.data_keys.where or {}):
            hint = f'others have {self._direction}; pick one in [data], as in where = {{ direction = "N" }}'
            raise self._account.fault(line, "direction", direction, hint)

    def _set_clock(self, time_s: float, text: str, line: int) -> None:
        data_keys = self._header.data_keys
        try:
            told = tidy_clock(np.array([time_s]), pd.Series([text]), data_keys) if text else None
        except BadValue as error:
            raise self._account.fault(line, "time", text, str(error)) from None
        self.clock = told or stated_clock(data_keys)


class Feed:
    """`header` and `clock` are those of an earlier run, for a feed that goes on where it was."""

    def __init__(
        self,
        road: Road,
        note: Callable[[str], None],
        header: str | None = None,
        clock: pd.Timestamp | None = None,
    ) -> None:
        self._road, self._note, self.header, self.clock = road, note, header, clock
        self._lines = TidyLines(header, road, clock) if header else None
        self._header_may_come = True
        self.line_number = 0

    def read(self, piece: Piece) -> Iterator[Report | InputError]:
        """For each line that holds a reading, its tidy columns or what is wrong with it."""
        if not isinstance(piece, str):
            table = piece if isinstance(piece, pd.DataFrame) else pd.DataFrame([piece])
            header, _, piece = table.to_csv(index=False, lineterminator="\n").partition("\n")
            self._take_header(header)
        for line in piece.removesuffix("\n").split("\n"):
            self.line_number += 1
            try:
                if report := self._report(line.rstrip("\r")):
                    yield report
            except InputError as error:
                yield error

    def _report(self, line: str) -> Report | None:
        if not line.strip():
            return None
        if self._header_may_come:
            try:
                self._take_header(line)
                return None
            except InputError:
                if self._lines is None:
                    raise
        assert self._lines is not None
        report = self._lines.read(line, self.line_number)
        self.clock = self._lines.clock
        self._header_may_come &= report is None
        return report

    def _take_header(self, header: str) -> None:
        if header != self.header:
            self._lines, self.header = TidyLines(header, self._road, self.clock), header
            if unused := ", ".join(self._lines.unused):
                self._note(Caution(f"Not used, as a live feed must be in the tidy form: {unused}."))
        self._header_may_come = False
