"""The account of a read, in words: what came of each format, and what was lost on the way."""

from collections import Counter

import pandas as pd

from mhe_traffic.core.errors import Caution
from mhe_traffic.io.records.records import Records, listed, some_of
from mhe_traffic.io.tables.clock import clock_times
from mhe_traffic.io.tables.values import name_key
from mhe_traffic.traffic.display import note
from mhe_traffic.traffic.road.road import Road

_REPORT = ["sensor", "link", "time_s"]


def account_of(files: list[Records], table: pd.DataFrame, clock: pd.Timestamp | None) -> list[str]:
    """A few lines for each format, however many files it came in."""
    lines = []
    for name, numbers in by_format(files).items():
        accounts, rows = [files[number].account for number in numbers], table[table["file"].isin(numbers)]
        who = "vehicle" if files[numbers[0]].moving else "segment" if rows["length_m"].any() else "sensor"
        reports = len(rows) if len(numbers) == 1 else len(rows[_REPORT].drop_duplicates())
        amount = f"{_counted(reports, 'reading')} of {_counted(rows['sensor'].nunique(), who)}"
        lines.append(
            note(
                "Read {} as {}: {}{}.",
                some_of([a.name for a in accounts], 2),
                name,
                amount,
                _span(rows, clock),
            )
        )
        details = {
            "Taken": "; ".join({text: None for account in accounts for text in account.assumed}),
            "Values": listed(sum((account.changed for account in accounts), Counter())),
            "Rows set aside": listed(sum((account.set_aside for account in accounts), Counter())),
        }
        lines += [f"  {what}: {text}." for what, text in details.items() if text]
        lost = sum((account.lost for account in accounts), Counter[str]())
        if lost.total() > len(rows):
            reason, _, hint = lost.most_common(1)[0][0].rpartition("; ")
            who = some_of([account.name for account in accounts if account.lost], 2)
            lines.append(
                Caution(f"Most rows of {who} are set aside, above all those {reason}. To keep them, {hint}.")
            )
    return [*lines, *{remark: None for records in files for remark in records.account.remarks}]


def by_format(files: list[Records]) -> dict[str, list[int]]:
    """The numbers of the files in each format. Vehicles and detectors are told of apart."""
    numbers: dict[str, list[int]] = {}
    for number, records in enumerate(files):
        of_vehicles = records.moving and records.format.name == "a table"
        numbers.setdefault(records.format.name + " of vehicles" * of_vehicles, []).append(number)
    return numbers


def unheard(files: list[Records], table: pd.DataFrame, road: Road | None) -> list[str]:
    """Names the stations that the road or the files have, but that are left with no reading."""
    stations = [records for records in files if not records.moving]
    if not stations or (table["edge"] != "").all():
        return []
    heard = set(map(name_key, table["sensor"].unique()))
    heard |= {name_key(part) for sensor in (road.sensors if road else ()) for part in sensor.parts or ()}
    expected = [sensor.name for sensor in (road.sensors if road else ())]
    expected += [name for records in stations for name in records.account.losers]
    names = [name for name in dict.fromkeys(expected) if name_key(name) not in heard]
    return [f"Stations without a reading: {some_of(names, 12)}."] if names else []


def _span(rows: pd.DataFrame, clock: pd.Timestamp | None) -> str:
    if rows.empty:
        return ""
    ends_s, period_s = rows["time_s"].agg(["min", "max"]).to_numpy(), rows["interval_s"].median()
    every = f", every {period_s:g} s" if period_s else ""
    if clock is None or abs(ends_s).max() > 2e9:
        return note("{}, from {:time} to {:time}", every, *map(float, ends_s))
    first, last = (time[:19].replace("T", " ") for time in clock_times(clock, ends_s))
    return f"{every}, from {first} to {last}"


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"
