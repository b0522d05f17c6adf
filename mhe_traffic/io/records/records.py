"""One file's rows in our units, on their way to the tidy form, and the account of how they were read."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.tables.formats import Format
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
# For each name, what stands where it is not known. `kind` is main, on, off, or the file's word for another.
_NAMES = dict.fromkeys(["sensor", "lane", "edge", "trip", "freeway", "direction"], "")
_NAMES |= {"link": MAIN, "kind": MAIN}


def record_table(columns: dict[str, Any]) -> pd.DataFrame:
    """With every column, so that later steps need not ask."""
    index = pd.RangeIndex(len(columns["line"]))
    table: dict[str, Any] = {name: np.full(len(index), columns.get(name, np.nan), float) for name in _NUMBERS}
    for name, nothing in _NAMES.items():
        given = np.asarray(columns.get(name), dtype=object)
        table[name] = pd.Series(np.where(pd.isna(given), nothing, given)[()], index, object)
    return pd.DataFrame(table, copy=False)


@dataclass
class Account:
    """What the reader of one file assumed, and what it set aside or changed, with the count of each.

    Attributes:
        guessed: the quantities whose unit nothing stated.
        lost: the rows set aside that the user may have wanted, by what would cure that; and `losers` are
            their sensors.
    """

    name: str
    assumed: dict[str, None] = field(default_factory=dict)
    set_aside: Counter[str] = field(default_factory=Counter)
    changed: Counter[str] = field(default_factory=Counter)
    remarks: dict[str, None] = field(default_factory=dict)
    guessed: set[str] = field(default_factory=set)
    lost: Counter[str] = field(default_factory=Counter)
    losers: dict[str, None] = field(default_factory=dict)

    def assume(self, text: str) -> None:
        self.assumed[text] = None

    def caution(self, text: str) -> None:
        self.remarks[Caution(text)] = None

    def overrule(self, key: str, stated: object, why: str) -> None:
        self.remarks[f"The setting {key} = {json.dumps(stated)} is passed over where {why}."] = None

    def count_dropped(self, unwanted: Any, reason: str) -> None:
        if count := int(np.sum(unwanted)):
            self.set_aside[reason] += count

    def drop_rows(self, table: pd.DataFrame, unwanted: Any, reason: str, hint: str = "") -> pd.DataFrame:
        """With a `hint`, the rows were not dropped at the user's wish."""
        if not (unwanted := np.asarray(unwanted)).any():
            return table
        self.count_dropped(unwanted, reason)
        if hint:
            self.lost[f"{reason}; {hint}"] += int(unwanted.sum())
            self.losers |= dict.fromkeys(table["sensor"][unwanted].unique())
        return table[~unwanted]

    def count_changed(self, affected: Any, what: str) -> None:
        if count := int(np.sum(affected)):
            self.changed[what] += count

    def fault(self, line: float, column: str, value: object, hint: str) -> InputError:
        shown = f"{value:.10g}" if isinstance(value, float) else " ".join(str(value).split())[:60]
        return InputError(f"{self.name}, line {line:.0f}: {column} is '{shown}'; {hint}")

    def refuse(self, table: pd.DataFrame, faulty: Any, column: str, hint: str) -> None:
        if np.any(faulty):
            row = table.iloc[np.argmax(np.asarray(faulty))]
            raise self.fault(row["line"], column, "" if pd.isna(row[column]) else row[column], hint)

    def check_rows(self, count: int) -> None:
        if count > limits.MAX_ROWS:
            raise InputError(
                f"{self.name} has more rows than the limit of {limits.MAX_ROWS:,}; "
                "split it, or pick one freeway"
            )


@dataclass
class Records:
    """`table` is a `record_table`, and `clock` the clock time at its `time_s` = 0.

    Attributes:
        per_lane: the quantities that are still those of one lane.
        headings: of the columns that named the freeway and the direction.
        moving: whether the rows are the reports of vehicles.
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
    empty = table[MEASURED].isna().all(axis=1)
    return account.drop_rows(table, empty, "that measure nothing", "check no_value and columns in [data]")


def listed(counts: Counter[str]) -> str:
    return "; ".join(f"{count:,} {reason}" for reason, count in counts.most_common())


def some_of(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
