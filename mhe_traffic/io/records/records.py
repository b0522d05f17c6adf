"""Records are one file's rows in our units. They come with an account of how they were read."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.conventions.formats import Format
from mhe_traffic.traffic.readings import QUANTITIES
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.places import MAIN

MEASURED = [*QUANTITIES, "occupancy", "travel_time_s"]
# `marker_m` is a postmile in metres, and `occupancy` the share of the time, as the mean of the lanes.
# `stalled` is 1 where a speed of 0 was set aside because vehicles were counted.
_NUMBERS = [
    "line",
    "time_s",
    "interval_s",
    "position_m",
    "marker_m",
    "length_m",
    "lanes",
    "stalled",
    *MEASURED,
]
# Each column of names, with its default. `kind` is main, on, off, or the file's word for another kind.
_NAMES = dict.fromkeys(["sensor", "lane", "edge", "trip", "freeway", "direction"], "")
_NAMES |= {"link": MAIN, "kind": MAIN}


def record_table(columns: dict[str, Any]) -> pd.DataFrame:
    """Return a table with every column of a record, so that later steps need not check for any."""
    index = pd.RangeIndex(len(columns["line"]))
    table: dict[str, Any] = {name: np.full(len(index), columns.get(name, np.nan), float) for name in _NUMBERS}
    for name, default in _NAMES.items():
        given = np.asarray(columns.get(name), dtype=object)
        table[name] = pd.Series(np.where(pd.isna(given), default, given)[()], index, object)
    return pd.DataFrame(table, copy=False)


@dataclass
class Account:
    """An account lists what the reader of one file assumed, and counts what it set aside or changed.

    Attributes:
        guessed: the quantities whose unit nothing stated.
        lost: the counts of the rows set aside that the user may have wanted, by "reason; hint".
        lost_sensors: the sensors of those rows.
    """

    name: str
    assumed: dict[str, None] = field(default_factory=dict)
    set_aside: Counter[str] = field(default_factory=Counter)
    changed: Counter[str] = field(default_factory=Counter)
    remarks: dict[str, None] = field(default_factory=dict)
    guessed: set[str] = field(default_factory=set)
    lost: Counter[str] = field(default_factory=Counter)
    lost_sensors: dict[str, None] = field(default_factory=dict)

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
        return table[~unwanted]

    def count_changed(self, affected: Any, what: str) -> None:
        """Count values as changed. `affected` is a mask or a number."""
        if count := int(np.sum(affected)):
            self.changed[what] += count

    def error(self, line: float, column: str, value: object, hint: str) -> InputError:
        """Return an error that names the file, the line, the column and the value."""
        shown = f"{value:.10g}" if isinstance(value, float) else " ".join(str(value).split())[:60]
        return InputError(f"{self.name}, line {line:.0f}: {column} is '{shown}'; {hint}")

    def refuse(self, table: pd.DataFrame, invalid: Any, column: str, hint: str) -> None:
        """Raise the error of the first `invalid` row, if there is one."""
        if np.any(invalid):
            row = table.iloc[np.argmax(np.asarray(invalid))]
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


def with_a_value(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Return the rows that measure something."""
    empty = table[MEASURED].isna().all(axis=1)
    return account.drop_rows(table, empty, "that measure nothing", "check no_value and columns in [data]")


def listed(counts: Counter[str]) -> str:
    """Return counts and their reasons as text, the largest first."""
    return "; ".join(f"{count:,} {reason}" for reason, count in counts.most_common())


def abbreviated(names: Sequence[str], most: int = 6) -> str:
    """Return the first `most` names as text, with the number of the others."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
