"""This module puts the account of a read into words: what each format gave, and what was lost."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Mask
from mhe_traffic.core.errors import Caution
from mhe_traffic.io.columns import count_groups, only, take
from mhe_traffic.io.conventions.clock import clock_times
from mhe_traffic.io.conventions.values import name_key
from mhe_traffic.io.records.records import Records, abbreviated, listed
from mhe_traffic.traffic.display import note
from mhe_traffic.traffic.road.road import Road

_REPORT = ["sensor", "link", "time_s"]
_MOST_REMARKS = 12


def amounts_of(
    files: Sequence[Records], table: pd.DataFrame, clock: pd.Timestamp | None
) -> dict[str, tuple[str, int]]:
    """Return for each format a line on what all its files gave, and its number of rows."""
    amounts = {}
    columns = only(table, [*_REPORT, "interval_s", "length_m"])
    for name, numbers in by_format(files).items():
        own = rows_of(table, numbers)
        rows = columns if own.all() else take(columns, own)
        source = _kind_of_source(files[numbers[0]], rows)
        reports = len(rows) if len(numbers) == 1 else count_groups(rows, _REPORT)
        amount = f"{_counted(reports, 'reading')} of {_counted(rows['sensor'].nunique(), source)}"
        file_names = abbreviated([files[number].account.name for number in numbers], 2)
        amounts[name] = note("Read {} as {}: {}{}.", file_names, name, amount, _span(rows, clock)), len(rows)
    return amounts


def account_of(files: Sequence[Records], amounts: dict[str, tuple[str, int]]) -> list[str]:
    """Return a few lines of notes for each format, which begin with its line among the `amounts_of`."""
    lines = []
    for name, numbers in by_format(files).items():
        accounts = [files[number].account for number in numbers]
        amount, rows = amounts[name]
        lines.append(amount)
        details = {
            "Taken": "; ".join({text: None for account in accounts for text in account.assumed}),
            "Values": listed(sum((account.changed for account in accounts), Counter())),
            "Rows set aside": listed(sum((account.set_aside for account in accounts), Counter())),
        }
        lines += [f"  {what}: {text}." for what, text in details.items() if text]
        lost = sum((account.lost for account in accounts), Counter[str]())
        if lost.total() > rows:
            reason, _, hint = lost.most_common(1)[0][0].rpartition("; ")
            who = abbreviated([account.name for account in accounts if account.lost], 2)
            lines.append(
                Caution(f"Most rows of {who} are set aside, above all those {reason}. To keep them, {hint}.")
            )
    remarks = list({remark: None for records in files for remark in records.account.remarks})
    if len(remarks) > _MOST_REMARKS:
        remarks[_MOST_REMARKS:] = [
            f"There are {len(remarks) - _MOST_REMARKS:,} more remarks on single files."
        ]
    return [*lines, *remarks]


def rows_of(table: pd.DataFrame, numbers: Sequence[int]) -> Mask:
    """Mark the rows that come from the files with these numbers."""
    return np.isin(np.arange(table["file"].to_numpy().max(initial=0) + 1), numbers)[table["file"].to_numpy()]


def by_format(files: Sequence[Records]) -> dict[str, list[int]]:
    """Return the numbers of the files in each format. Tables of vehicles count as a format apart."""
    numbers: dict[str, list[int]] = {}
    for number, records in enumerate(files):
        name = records.format.name
        if records.moving and name == "a table":
            name += " of vehicles"
        numbers.setdefault(name, []).append(number)
    return numbers


def missing_station_notes(files: list[Records], table: pd.DataFrame, road: Road | None) -> list[str]:
    """Return a note on the stations that the road or the files have, but that have no reading left."""
    stations = [records for records in files if not records.moving]
    if not stations or (table["edge"] != "").all():
        return []
    sensors = road.sensors if road else ()
    present = set(map(name_key, table["sensor"].unique()))
    present |= {name_key(part) for sensor in sensors for part in sensor.parts or ()}
    expected = [sensor.name for sensor in sensors]
    expected += [name for records in stations for name in records.account.lost_sensors]
    names = [name for name in dict.fromkeys(expected) if name_key(name) not in present]
    return [f"Stations without a reading: {abbreviated(names, 12)}."] if names else []


def _kind_of_source(records: Records, rows: pd.DataFrame) -> str:
    if records.moving:
        return "vehicle"
    return "segment" if rows["length_m"].any() else "sensor"


def _span(rows: pd.DataFrame, clock: pd.Timestamp | None) -> str:
    if rows.empty:
        return ""
    ends_s = rows["time_s"].agg(["min", "max"]).to_numpy()
    period_s = rows["interval_s"].median()
    every = f", every {period_s:g} s" if period_s else ""
    if clock is None or abs(ends_s).max() > 2e9:
        return note("{}, from {:time} to {:time}", every, *map(float, ends_s))
    first, last = (time[:19].replace("T", " ") for time in clock_times(clock, ends_s))
    return f"{every}, from {first} to {last}"


def _counted(count: int, thing: str) -> str:
    return f"1 {thing}" if count == 1 else f"{count:,} {thing}s"
