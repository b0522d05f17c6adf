"""This module joins the records of several files on one clock and one road."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.io.columns import concatenated, first_row_where, relabelled, with_columns
from mhe_traffic.io.conventions.clock import seconds_between, since_1970_s
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.values import label_of
from mhe_traffic.io.records.account import account_of, amounts_of, missing_station_notes
from mhe_traffic.io.records.corridors import on_one_corridor
from mhe_traffic.io.records.derived import with_densities, with_totals_and_speeds
from mhe_traffic.io.records.lanes import station_totals
from mhe_traffic.io.records.placing import placed
from mhe_traffic.io.records.plausibility import Finding, check_plausibility
from mhe_traffic.io.records.records import MEASURED, Account, Records, abbreviated, lacks_all, listed
from mhe_traffic.io.records.repeats import without_repeats
from mhe_traffic.io.sources import Sources
from mhe_traffic.io.sumo.road import find_route, road_along
from mhe_traffic.io.tables.header import NoTime
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.road.road import Road

_GAP_S = DAY_S + 7200  # daily readings have no such gap, even when the clocks change
_STRAY_SHARE = 0.01


@dataclass(frozen=True)
class Gathered:
    """This holds all the files' rows on one clock, and the notes on how they were read.

    Attributes:
        table: a `record_table`, with the number of each row's `Records` in the column `file`.
        impossible: the findings of values that must not go into an estimate.
    """

    table: pd.DataFrame
    clock: pd.Timestamp | None
    notes: tuple[str, ...]
    impossible: tuple[Finding, ...]


def gather(found: Sources, road: Road | None) -> Gathered:
    """Join the files into one row for each sensor and time. With a road, keep only what lies on it.

    The records in `found` give up their tables.
    """
    if road and found.network.edges and not road.edges:
        road = _with_network(road, found)
    files = found.records
    tables = [placed(records, road) if road else records.release() for records in files]
    if not any(map(len, tables)):
        raise InputError(_no_reading_message(found))
    table, clock = joined(files, tables)
    if road:
        table = on_one_corridor(table, files)
    table = with_parts_summed(table, files)
    table = with_totals_and_speeds(table, files, road)
    amounts = amounts_of(files, table, clock)
    between = Account("the files together")
    if len(files) > 1:
        table = without_repeats(table, between)
    table = with_densities(table, files, road, found.settled)
    if table.empty:
        raise InputError(_no_reading_message(found))
    notes = account_of(files, amounts)
    if between.set_aside:
        notes.append(f"Set aside between files: {listed(between.set_aside)}.")
    if filled := int(table["filled"].sum()):
        notes.append(Caution(f"{filled:,} lines were filled in by an earlier run, and are no measurements."))
    notes += found.notes
    notes += missing_station_notes(files, table, road)
    findings = check_plausibility(files, table, road)
    notes += [finding.caution for finding in findings]
    return Gathered(table, clock, tuple(notes), tuple(finding for finding in findings if finding.quantities))


def joined(files: list[Records], tables: list[pd.DataFrame]) -> tuple[pd.DataFrame, pd.Timestamp | None]:
    """Return the tables as one, with the number of each row's file, and their clock. `tables` is emptied."""
    filled = [number for number, table in enumerate(tables) if len(table)]
    clock, shifts_s = _common_clock([files[number] for number in filled])
    parts = []
    for number, shift_s in zip(filled, shifts_s, strict=True):
        time_s = (tables[number]["time_s"].to_numpy() + shift_s).round(6)
        parts.append(with_columns(tables[number], time_s=time_s, file=np.int32(number)))
        tables[number] = None
    tables.clear()
    table = concatenated(parts)
    # A name that a program has saved again in another spelling keeps its first.
    spellings: dict[str | None, str] = {}
    sensor = relabelled(table["sensor"], lambda name: spellings.setdefault(label_of(name), name))
    return with_columns(table, sensor=sensor), clock


def with_parts_summed(table: pd.DataFrame, files: list[Records]) -> pd.DataFrame:
    """Sum the detectors of each station, which may each have had a file of their own."""
    is_part = (table["lane"] != "").to_numpy()
    repeating = [records for records in files if records.of_all_lanes]
    if not (is_part.any() or repeating):
        return table
    first = repeating[0] if repeating else files[table["file"].iloc[is_part.argmax()]]
    table = station_totals(table, first.account)
    return first.account.drop_rows(table, lacks_all(table, MEASURED), "that measure nothing")


def check_no_stray_time(gathered: Gathered, found: Sources) -> None:
    """Refuse a few rows whose distance in time from the rest exceeds both a day and the rest's span."""
    time_s = np.sort(gathered.table["time_s"].to_numpy())
    runs = np.split(time_s, np.flatnonzero(np.diff(time_s) > _GAP_S) + 1)
    bulk = max(runs, key=len)
    for run in runs:
        away_s = max(run[0] - bulk[-1], bulk[0] - run[-1])
        if away_s > bulk[-1] - bulk[0] and (run[0] == run[-1] or len(run) < _STRAY_SHARE * len(time_s)):
            row = first_row_where(gathered.table, gathered.table["time_s"] == run[0])
            raise InputError(
                f"{found.records[row['file']].account.at(row['line'])}: a stray time stamp, "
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
        reasons = sorted(found.passed_over.values(), key=lambda error: not isinstance(error, NoTime))
        return f"there is no reading in what was given{f': {reasons[0]}' if reasons else hint}"
    set_aside = sum((records.account.set_aside for records in found.records), Counter[str]())
    why = f"; rows set aside: {listed(set_aside)}" if set_aside else ""
    if lost := sum((records.account.lost for records in found.records), Counter[str]()):
        why += f". To keep them, {lost.most_common(1)[0][0].rpartition('; ')[2]}"
    names = abbreviated([records.account.name for records in found.records], 3)
    return f"{names} holds no reading of density, speed or flow{why}"
