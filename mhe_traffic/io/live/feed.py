"""This module reads readings as they arrive: as lines of tidy CSV, as tables or as dictionaries."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.labels import class_name, direction_of, kind_of, lane_name, role_of_values
from mhe_traffic.io.conventions.roles import QUANTITY_ROLES
from mhe_traffic.io.conventions.values import (
    LARGEST,
    BadValue,
    is_failed,
    label_of,
    name_key,
    name_of,
    number_of,
)
from mhe_traffic.io.own_results import FILLED, result_with
from mhe_traffic.io.records.placing import Locator
from mhe_traffic.io.records.records import Account
from mhe_traffic.io.tables import tidy
from mhe_traffic.io.tables.body_reader import FEW_VALUES, filters_of
from mhe_traffic.io.tables.header import header_at, is_tidy
from mhe_traffic.io.tables.odd_rows import is_comment
from mhe_traffic.io.tables.quantities import NAMES
from mhe_traffic.io.tables.sheets import frame_sheet, separator_of, split_line
from mhe_traffic.io.tables.table_places import is_true
from mhe_traffic.io.tables.table_times import stated_clock, tidy_clock
from mhe_traffic.traffic.readings import COLUMNS, QUANTITIES
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.units import squashed

Piece: TypeAlias = str | pd.DataFrame | Mapping[str, Any]
# The tidy columns, `length_m`, and for one lane of a station its `lane` and the station's `lanes`.
Report: TypeAlias = dict[str, Any]

_SOURCE = "standard input"
_NUMBERS = {"time": "time_s", "interval": "interval_s", "position": "position_m", "length": "length_m"}
_NUMBERS |= {role: NAMES[role] for role in ("density", "speed", "flow")}


class TidyLines:
    """This reader takes single lines, and applies the rules that hold for a file of the tidy form.

    Attributes:
        clock: the clock time at `time_s` = 0: as given, or from the first row's `time`, or from the road.
        unused: the headings of measurements that are not in the tidy form.
    """

    def __init__(self, header: str, road: Road, clock: pd.Timestamp | None = None) -> None:
        self.clock = clock
        self._account = Account(_SOURCE)
        self._locator = Locator(road)
        self._separator = separator_of([header.strip()])
        self._decimal = road.data.decimal or (None if self._separator == ";" else ".")
        headings = split_line(header.rstrip("\r\n"), self._separator)
        if (kind := result_with(headings)) not in (None, FILLED):
            raise InputError(f"{_SOURCE} is {kind}, not measurements")
        self._header = header_at(frame_sheet(pd.DataFrame()), TIDY, road.data, headings, 0)
        columns = {role: found[0] for role, found in self._header.columns.items()}
        self._column_numbers = {
            role: column.number for role, column in columns.items() if is_tidy(role, column)
        }
        roles = self._column_numbers.keys()
        if "time" not in roles or not roles & QUANTITY_ROLES:
            raise InputError(f"{_SOURCE} must begin with a header such as {','.join(COLUMNS)}")
        self.unused = [columns[role].heading for role in QUANTITY_ROLES if role in columns.keys() - roles]
        marker = columns.get("postmile")
        marker_unit = (marker.unit or marker.implied) if marker else None
        self._marker_unit_m = marker_unit.factor if marker_unit else math.nan
        self._filters = filters_of(self._header)
        taken = {*self._filters, *(column.number for column in columns.values())}
        self._spare = {number: set[str]() for number in range(len(headings)) if number not in taken}
        self._lanes: dict[str, set[str]] = defaultdict(set)
        self._direction: str | None = None

    def read(self, text: str, line: int) -> Report | None:
        """Return the line's row, or None if it holds no reading of this road."""
        values = split_line(text.rstrip("\r\n"), self._separator)
        headings = self._header.headings
        if not any(values) or self._is_remark(values):
            return None
        if len(values) < len(headings) or any(values[len(headings) :]):
            raise InputError(
                f"{_SOURCE}, line {line}: it has {len(values)} cells, the header {len(headings)}"
            )
        if not all(is_wanted(values[number]) for number, (is_wanted, _) in self._filters.items()):
            return None
        self._infer_roles_from_values(values)
        given = {_NUMBERS.get(role, role): values[number] for role, number in self._column_numbers.items()}
        row: Report = {name: self._number(given, name, line) for name in _NUMBERS.values()}
        if math.isnan(row["interval_s"]):
            stated_s = self._header.data_keys.interval_s or 0.0
            row["interval_s"] = 0.0 if "interval" in self._column_numbers else stated_s
        row["speed_km_h"] = float(tidy.speed_km_h(row))
        row["length_m"] = float(tidy.length_m(row))
        if all(math.isnan(row[name]) for name in QUANTITIES):
            self._check(
                [(is_failed(given.get(n, "")), n, "it must be a number") for n in QUANTITIES], given, line
            )
            return None
        if is_true(given.get("filled")):
            return None
        if row["flow_veh_h"] >= 0 and class_name(label_of(given.get("class"))) and row["interval_s"]:
            raise self._account.error(
                line, "class", given["class"], "a live feed must count all vehicles together"
            )
        self._check(tidy.violations(row), given, line)
        marker = self._number(given, "postmile", line)
        row |= self._identify(given, row["position_m"] if math.isnan(marker) else marker)
        if not self._place(row, marker * self._marker_unit_m, given, line):
            return None
        self._check(self._locator.violations(row["link"], row["position_m"]), given, line)
        if self.clock is None:
            self._set_clock(row["time_s"], given.get("date", ""), line)
        return row

    def _is_remark(self, values: list[str]) -> bool:
        """Return whether a line is a comment or the header. A sensor's name may begin with a #."""
        if is_comment(values[0]):
            return self._column_numbers.get("sensor") != 0 or len(values) < len(self._header.headings)
        if not values[0][:1].isalpha():
            return False
        return list(map(squashed, values)) == list(map(squashed, self._header.headings))

    def _infer_roles_from_values(self, values: list[str]) -> None:
        for number, seen in self._spare.items():
            if values[number] and values[number] not in seen and len(seen) < FEW_VALUES:
                seen.add(values[number])
                if role := role_of_values(seen, self._header.headings[number]):
                    self._column_numbers.setdefault(role, number)

    def _number(self, given: dict[str, str], name: str, line: int) -> float:
        text = given.get(name)
        if not text or (name in QUANTITIES and is_failed(text)):
            return math.nan
        try:
            number = number_of(text, self._decimal)
        except BadValue as error:
            raise self._account.error(line, name, text, str(error)) from None
        self._check([(abs(number) > LARGEST, name, "it must be a number")], given, line)
        return number

    def _check(self, violations: Any, given: dict[str, str], line: int) -> None:
        for invalid, name, hint in violations:
            if invalid:
                raise self._account.error(line, name, given.get(name, ""), hint)

    def _identify(self, given: dict[str, str], place: float) -> Report:
        """Return a line's sensor, lane and number of lanes. A sensor without a name is called `place`."""
        name = name_of(given.get("sensor")) or name_of(round(place, 3)) or "sensor"
        if lane := lane_name(label_of(given.get("lane"))):
            self._lanes[name].add(lane)
            return {"sensor": name, "lane": lane, "lanes": float(len(self._lanes[name]))}
        if station := self._locator.parts.get(name_key(name)):
            station_name, lanes = station
            return {"sensor": station_name, "lane": name, "lanes": lanes}
        return {"sensor": name, "lane": "", "lanes": math.nan}

    def _place(self, row: Report, marker_m: float, given: dict[str, str], line: int) -> bool:
        """Set the row's link and position by the rules for a file, and return whether it is on the road."""
        locator = self._locator
        row["link"] = locator.link_named(name_of(given.get("link")) or MAIN)
        stated = locator.sensors.get(name_key(row["sensor"]))
        if stated:
            row["link"] = stated.link
            row["position_m"] = stated.position_m
            if not row["length_m"] > 0:
                row["length_m"] = stated.length_m
        elif row["link"] == MAIN and kind_of(label_of(given.get("kind"))) != MAIN:
            return False
        elif locator.uses_marker(marker_m, row["position_m"]):
            position_m = round(locator.at_marker_m(marker_m), 3)
            if not locator.is_within_ends(position_m):
                return False
            row["position_m"] = max(position_m, 0.0)
        if math.isnan(row["position_m"]) and not locator.sensors:
            raise self._account.error(line, "position_m", "", "every reading needs one")
        direction = direction_of(label_of(given.get("direction")))
        if direction and row["link"] == MAIN:
            self._check_direction(direction, stated is not None, line)
        return not math.isnan(row["position_m"])

    def _check_direction(self, direction: str, named: bool, line: int) -> None:
        """Refuse a second direction. That of the road's `named` sensors counts, or else the first seen."""
        if named or self._direction is None:
            self._direction = direction
        if direction != self._direction and "direction" not in (self._header.data_keys.where or {}):
            hint = f'others have {self._direction}; pick one in [data], as in where = {{ direction = "N" }}'
            raise self._account.error(line, "direction", direction, hint)

    def _set_clock(self, time_s: float, text: str, line: int) -> None:
        data_keys = self._header.data_keys
        try:
            clock = tidy_clock(np.array([time_s]), np.array([text], object), self._header) if text else None
        except BadValue as error:
            raise self._account.error(line, "time", text, str(error)) from None
        self.clock = clock or stated_clock(data_keys)


class Feed:
    """A feed turns pieces of input into rows, and keeps the header and the clock between them.

    To resume a feed, give it the `header` and the `clock` of the earlier run.
    """

    def __init__(
        self,
        road: Road,
        note: Callable[[str], None],
        header: str | None = None,
        clock: pd.Timestamp | None = None,
    ) -> None:
        self._road = road
        self._note = note
        self.header = header
        self.clock = clock
        self._lines = TidyLines(header, road, clock) if header else None
        self._header_may_come = True
        self.line_number = 0

    def read(self, piece: Piece) -> Iterator[Report | InputError]:
        """Yield the row of each line that holds a reading, or the error of a line that is invalid."""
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
        if report is not None:
            self._header_may_come = False
        return report

    def _take_header(self, header: str) -> None:
        if header != self.header:
            self._lines = TidyLines(header, self._road, self.clock)
            self.header = header
            if unused := ", ".join(self._lines.unused):
                self._note(Caution(f"Not used, as a live feed must be in the tidy form: {unused}."))
        self._header_may_come = False
