"""Records are one file's rows in our units. They come with an account of how they were read."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Mask
from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.columns import categorical, compact, first_row_where, table_of, take
from mhe_traffic.io.conventions.formats import Format
from mhe_traffic.traffic.readings import QUANTITIES
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.places import MAIN

MEASURED = [*QUANTITIES, "occupancy", "travel_time_s"]
# `marker_m` is a postmile in metres, and `occupancy` the share of the time, as the mean of the lanes.
_NUMBERS = ["time_s", "interval_s", "position_m", "marker_m", "length_m", "lanes", *MEASURED]
# `stalled` marks a speed of 0 that was set aside because vehicles were counted.
# `filled` marks an estimate of our own.
_FLAGS = ["stalled", "filled"]
# Each column of names, with its default. `kind` is main, on, off, or the file's word for another kind.
_NAMES = dict.fromkeys(["sensor", "lane", "vehicle_class", "edge", "trip", "freeway", "direction"], "")
_NAMES |= {"link": MAIN, "kind": MAIN}
STATION = ["sensor", "link", "position_m", "marker_m", "freeway", "direction"]
REPORT = [*STATION, "time_s", "interval_s"]
# More odd rows than this are no accident: the table is not what it was taken for.
MAX_ODD_SHARE = 0.2


def record_table(columns: Mapping[str, Any], count: int) -> pd.DataFrame:
    """Return a table with every column of a record, so that later steps need not check for any.

    It is kept small as `io.columns` describes. `line` is 0 in a file that has no lines to speak of.
    """
    table: dict[str, Any] = {"line": np.asarray(columns.get("line", 0), np.int32)}
    table |= {name: np.asarray(columns.get(name, np.nan), float) for name in _NUMBERS}
    table |= {name: np.asarray(columns.get(name, False), bool) for name in _FLAGS}
    table = {name: compact(values) if values.ndim else values for name, values in table.items()}
    for name, default in _NAMES.items():
        given = columns.get(name, default)
        table[name] = categorical(np.array(given, object)) if isinstance(given, list) else given
    return table_of(table, count)


@dataclass
class Account:
    """An account lists what the reader of one file assumed, and counts what it set aside or changed.

    Attributes:
        guessed: the quantities whose unit nothing stated.
        lost: the counts of the rows set aside that the user may have wanted, by "reason; hint".
        lost_sensors: the sensors of those rows.
        layout: what the time was read from and which columns were not used, to explain rows that clash.
        first_in_dates: whether the day, the month or the year comes first, if that was open.
        first_odd: the error of the first odd cell or row that was tolerated.
    """

    name: str
    assumed: dict[str, None] = field(default_factory=dict)
    set_aside: Counter[str] = field(default_factory=Counter)
    changed: Counter[str] = field(default_factory=Counter)
    remarks: dict[str, None] = field(default_factory=dict)
    guessed: set[str] = field(default_factory=set)
    lost: Counter[str] = field(default_factory=Counter)
    lost_sensors: dict[str, None] = field(default_factory=dict)
    layout: str = ""
    first_in_dates: str = ""
    first_odd: InputError | None = None

    def assume(self, text: str) -> None:
        """Note an assumption."""
        self.assumed[text] = None

    def caution(self, text: str) -> None:
        """Note a caution for the user."""
        self.remarks[Caution(text)] = None

    def note_overruled(self, key: str, stated: object, why: str) -> None:
        """Note that the setting `key` is not applied, and why."""
        self.remarks[f"The setting {key} = {json.dumps(stated)} is passed over where {why}."] = None

    def count_dropped(self, unwanted: Any, reason: str) -> None:
        """Count rows as set aside. `unwanted` is a mask or a number."""
        if count := int(np.sum(unwanted)):
            self.set_aside[reason] += count

    def drop_rows(self, table: pd.DataFrame, unwanted: Any, reason: str, hint: str = "") -> pd.DataFrame:
        """Return `table` without the `unwanted` rows. With a `hint`, they also count as `lost`."""
        unwanted = np.asarray(unwanted)
        if not unwanted.any():
            return table
        self.count_dropped(unwanted, reason)
        if hint:
            self.lost[f"{reason}; {hint}"] += int(unwanted.sum())
            self.lost_sensors |= dict.fromkeys(table["sensor"][unwanted].unique())
        return take(table, ~unwanted)

    def count_changed(self, affected: Any, what: str) -> None:
        """Count values as changed. `affected` is a mask or a number."""
        if count := int(np.sum(affected)):
            self.changed[what] += count

    def error(self, line: float, column: str, value: object, hint: str) -> InputError:
        """Return an error that names the file, the line, the column and the value."""
        shown = f"{value:.10g}" if isinstance(value, float) else " ".join(str(value).split())[:60]
        return InputError(f"{self.at(line)}: {column} is '{shown}'; {hint}")

    def at(self, line: float) -> str:
        """Return the file's name, with the line if there is one."""
        return f"{self.name}, line {line:.0f}" if line else self.name

    def tolerate(self, first: InputError, count: int, total: int, outcome: str) -> None:
        """Caution of a few odd rows with the error of the `first`, or raise it if they are many."""
        if count > MAX_ODD_SHARE * total:
            raise first
        self.first_odd = self.first_odd or first
        others = f", as are {count - 1:,} more" if count > 1 else ""
        self.caution(f"{first}. {outcome}{others}.")

    def refuse(self, table: pd.DataFrame, invalid: Any, column: str, hint: str) -> None:
        """Raise the error of the first `invalid` row, if there is one."""
        if np.any(invalid):
            row = first_row_where(table, invalid)
            raise self.error(row["line"], column, "" if pd.isna(row[column]) else row[column], hint)

    def check_rows(self, count: int) -> None:
        """Refuse more rows than the limit."""
        if count > limits.MAX_ROWS:
            raise InputError(
                f"{self.name} has more rows than the limit of {limits.MAX_ROWS:,}; "
                "split it, or pick one freeway"
            )


@dataclass
class Records:
    """This holds the records of one file or sheet.

    Attributes:
        table: a `record_table`.
        clock: the clock time at its `time_s` = 0.
        per_lane: the quantities that are still those of one lane.
        moving: whether the rows are the reports of vehicles.
        headings: those of the columns that named the freeway and the direction.
        open_stamps: the heading of stamps that are taken as their intervals' ends, though nothing says so.
        of_all_lanes: whether each detector reports on all lanes, even if it lies in one.
    """

    table: pd.DataFrame
    account: Account
    format: Format
    data_keys: DataKeys
    clock: pd.Timestamp | None = None
    postmile_unit: str = "km"
    per_lane: Sequence[str] = ()
    moving: bool = False
    headings: Sequence[str] = ()
    open_stamps: str = ""
    of_all_lanes: bool = False

    def release(self) -> pd.DataFrame:
        """Return the table and forget it, so that its memory is freed as soon as it is replaced."""
        table = self.table
        self.table = take(table, np.zeros(0, np.intp))
        return table


def with_a_value(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Return the rows that measure something."""
    return account.drop_rows(
        table, lacks_all(table, MEASURED), "that measure nothing", "check no_value and columns in [data]"
    )


def lacks_all(table: pd.DataFrame, names: Sequence[str]) -> Mask:
    """Mark the rows that have no value in any of these columns."""
    return np.logical_and.reduce([np.isnan(table[name].to_numpy()) for name in names])


def listed(counts: Counter[str]) -> str:
    """Return counts and their reasons as text, the largest first."""
    return "; ".join(f"{count:,} {reason}" for reason, count in counts.most_common())


def abbreviated(names: Sequence[str], most: int = 6) -> str:
    """Return the first `most` names as text, with the number of the others."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
