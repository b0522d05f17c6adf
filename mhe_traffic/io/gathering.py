"""This module joins the records of several files on one clock and one road."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.conventions.clock import seconds_between, since_1970_s
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.records.account import account_of, missing_station_notes
from mhe_traffic.io.records.corridors import on_one_corridor
from mhe_traffic.io.records.lanes import summed_over_lanes, without_repeats
from mhe_traffic.io.records.placing import as_quantities, placed
from mhe_traffic.io.records.plausibility import plausibility_cautions
from mhe_traffic.io.records.records import Account, Records, abbreviated, listed
from mhe_traffic.io.sources import Sources
from mhe_traffic.io.sumo.road import find_route, road_along
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.road.road import Road

_GAP_S = DAY_S + 7200  # daily readings have no such gap, even when the clocks change
_STRAY_SHARE = 0.01


@dataclass(frozen=True)
class Gathered:
    """This holds all the files' rows on one clock, and the notes on how they were read.

    `table` is a `record_table`, with the number of each row's `Records` in the column `file`.
    """

    table: pd.DataFrame
    clock: pd.Timestamp | None
    notes: tuple[str, ...]


def gather(found: Sources, road: Road | None) -> Gathered:
    """Join the files into one row for each sensor and time. With a road, keep only what lies on it."""
    if road and found.network.edges and not road.edges:
        road = _with_network(road, found)
    files = found.records
    tables = [placed(records, road) if road and len(records.table) else records.table for records in files]
    if not any(map(len, tables)):
        raise InputError(_no_reading_message(found))
    table, clock = joined(files, tables)
    if road:
        table = on_one_corridor(table, files)
    table = with_parts_summed(table, files)
    table = pd.concat([as_quantities(rows, files[number], road) for number, rows in table.groupby("file")])
    if table.empty:
        raise InputError(_no_reading_message(found))
    notes = account_of(files, table, clock)
    between = Account("the files together")
    if table["file"].nunique() > 1:
        table = without_repeats(table, between)
    if between.set_aside:
        notes.append(f"Set aside between files: {listed(between.set_aside)}.")
    notes += found.notes
    notes += missing_station_notes(files, table, road)
    notes += plausibility_cautions(files, table, road)
    return Gathered(table, clock, tuple(notes))


def joined(files: list[Records], tables: list[pd.DataFrame]) -> tuple[pd.DataFrame, pd.Timestamp | None]:
    """Return the tables as one, with the number of each row's file, and their common clock."""
    filled = [number for number, table in enumerate(tables) if len(table)]
    clock, shifts_s = _common_clock([files[number] for number in filled])
    parts = [
        tables[number].assign(time_s=(tables[number]["time_s"] + shift_s).round(6), file=number)
        for number, shift_s in zip(filled, shifts_s, strict=True)
    ]
    return pd.concat(parts, ignore_index=True), clock


def with_parts_summed(table: pd.DataFrame, files: list[Records]) -> pd.DataFrame:
    """Sum the detectors of each station, which may each have had a file of their own."""
    is_part = table["lane"] != ""
    if not is_part.any():
        return table
    account = files[table["file"][is_part].iloc[0]].account
    return summed_over_lanes(pd.concat([table[~is_part], without_repeats(table[is_part], account)]), account)


def check_no_stray_time(gathered: Gathered, found: Sources) -> None:
    """Refuse a few rows whose distance in time from the rest exceeds both a day and the rest's span."""
    time_s = np.sort(gathered.table["time_s"].to_numpy())
    runs = np.split(time_s, np.flatnonzero(np.diff(time_s) > _GAP_S) + 1)
    bulk = max(runs, key=len)
    for run in runs:
        away_s = max(run[0] - bulk[-1], bulk[0] - run[-1])
        if away_s > bulk[-1] - bulk[0] and (run[0] == run[-1] or len(run) < _STRAY_SHARE * len(time_s)):
            row = gathered.table.loc[(gathered.table["time_s"] == run[0]).idxmax()]
            raise InputError(
                f"{found.records[row['file']].account.name}, line {row['line']:.0f}: a stray time stamp, "
                f"{away_s / DAY_S:,.1f} days from the other readings; correct it or remove the line"
            )


def _with_network(road: Road, found: Sources) -> Road:
    """Return `road` with the network's edges and loops, if it is the road through that network."""
    route = find_route(found.network)
    drafted = road_along(found.network, route)
    if abs(drafted.length_m / road.length_m - 1) > 0.02:
        raise InputError(
            f"{found.network.name} runs {drafted.length_m:g} m from {route[0]} to {route[-1]}, but the road "
            f"is {road.length_m:g} m long; let `mhe-traffic draft --route` write the road"
        )
    taken = {name for sensor in road.sensors for name in (sensor.name, *(sensor.parts or ()))}
    sensors = [s for s in drafted.sensors if s.link in road.links and not taken & {s.name, *(s.parts or ())}]
    edges = tuple(edge for edge in drafted.edges if edge.link in road.links)
    return road.model_copy(update={"sensors": (*road.sensors, *sensors), "edges": edges})


def _common_clock(files: list[Records]) -> tuple[pd.Timestamp | None, list[float]]:
    """Return the earliest file's clock, and how many seconds later each file's is."""
    clocks = [records.clock for records in files if records.clock is not None]
    if not clocks:
        return None, [0.0] * len(files)
    undated = [records for records in files if records.clock is None]
    if undated and any(records.clock is not None and records.format is not TIDY for records in files):
        raise InputError(
            f"{undated[0].account.name} has no dates, but other files do; "
            "set time_zero in [data] to the date and time at which its times start"
        )
    clock = min(clocks, key=since_1970_s)
    return clock, [0.0 if r.clock is None else seconds_between(clock, r.clock) for r in files]


def _no_reading_message(found: Sources) -> str:
    if not found.records:
        has_places = found.stations or found.network.edges or found.network.loops
        hint = "; `mhe-traffic draft` makes a road of it" if has_places else ""
        return f"there is no reading in what was given{hint}"
    set_aside = sum((records.account.set_aside for records in found.records), Counter[str]())
    why = f"; rows set aside: {listed(set_aside)}" if set_aside else ""
    if lost := sum((records.account.lost for records in found.records), Counter[str]()):
        why += f". To keep them, {lost.most_common(1)[0][0].rpartition('; ')[2]}"
    names = abbreviated([records.account.name for records in found.records], 3)
    return f"{names} holds no reading of density, speed or flow{why}"
