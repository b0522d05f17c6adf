"""One file's rows in our units, on their way to the tidy form, and the account of how they were read."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.tables.formats import Format
from mhe_traffic.traffic.readings import QUANTITIES
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.road import MAIN

MEASURED = [*QUANTITIES, "occupancy"]
# `marker_m` is a postmile in metres, and `occupancy` the share of the time, as the mean of the lanes.
_NUMBERS = ["line", "time_s", "interval_s", "position_m", "marker_m", "lanes", *MEASURED]
_NAMES = ["sensor", "link", "lane", "edge", "trip", "freeway", "direction"]


def record_table(columns: dict[str, Any]) -> pd.DataFrame:
    """With every column, so that later steps need not ask. A name that is not known is empty."""
    index = pd.RangeIndex(len(columns["line"]))
    table = {name: pd.Series(columns.get(name, np.nan), index, float) for name in _NUMBERS}
    for name in _NAMES:
        nothing = MAIN if name == "link" else ""
        given = np.broadcast_to(np.asarray(columns.get(name, nothing), dtype=object), len(index))
        table[name] = pd.Series(np.where(pd.isna(given), nothing, given), index, object)
    return pd.DataFrame(table, copy=False)


@dataclass
class Account:
    """What the reader of one file assumed, and what it set aside or changed, with the count of each."""

    name: str
    assumed: dict[str, None] = field(default_factory=dict)
    set_aside: Counter[str] = field(default_factory=Counter)
    changed: Counter[str] = field(default_factory=Counter)

    def assume(self, text: str) -> None:
        self.assumed[text] = None

    def count_dropped(self, unwanted: Any, reason: str) -> None:
        if count := int(np.sum(unwanted)):
            self.set_aside[reason] += count

    def drop_rows(self, table: pd.DataFrame, unwanted: Any, reason: str) -> pd.DataFrame:
        self.count_dropped(unwanted, reason)
        return table[~np.asarray(unwanted)] if np.any(unwanted) else table

    def count_changed(self, affected: Any, what: str) -> None:
        if count := int(np.sum(affected)):
            self.changed[what] += count

    def fault(self, line: float, column: str, value: object, cure: str) -> InputError:
        shown = f"{value:.10g}" if isinstance(value, float) else " ".join(str(value).split())[:60]
        return InputError(f"{self.name}, line {line:.0f}: {column} is '{shown}'; {cure}")

    def refuse(self, table: pd.DataFrame, faulty: Any, column: str, cure: str) -> None:
        if np.any(faulty):
            row = table.iloc[np.argmax(np.asarray(faulty))]
            raise self.fault(row["line"], column, "" if pd.isna(row[column]) else row[column], cure)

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


def listed(counts: Counter[str]) -> str:
    return "; ".join(f"{count:,} {reason}" for reason, count in counts.most_common())


def some_of(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
