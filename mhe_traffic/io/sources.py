"""This module opens each source, detects its kind from its content, and reads it, without placing it."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.core.progress import Progress, progress_lines
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.bytes.unpacking import File, files_in
from mhe_traffic.io.bytes.xml_file import root_of
from mhe_traffic.io.conventions.formats import ANY_TABLE
from mhe_traffic.io.conventions.values import name_key
from mhe_traffic.io.own_results import FIELD, FILLED, result_in
from mhe_traffic.io.records.corridors import is_picked
from mhe_traffic.io.records.records import Records, abbreviated
from mhe_traffic.io.records.stamp_meaning import settle_stamps
from mhe_traffic.io.sumo.network import DEFINITIONS, SumoNetwork
from mhe_traffic.io.sumo.outputs import OUTPUTS, read_output
from mhe_traffic.io.tables.header import Header, NoTime, find_header, find_list_header
from mhe_traffic.io.tables.headings import spellings
from mhe_traffic.io.tables.moments import OpenDateOrder
from mhe_traffic.io.tables.paths import usual_step_s
from mhe_traffic.io.tables.sheets import NoTable, Sheet, frame_sheet, sheets_of
from mhe_traffic.io.tables.station_list import StationList, StationLists, wall_times_s
from mhe_traffic.io.tables.table_reader import read_table
from mhe_traffic.io.tables.table_times import in_commonest_zone
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.units import squashed

Source: TypeAlias = PathLike | pd.DataFrame
Paths: TypeAlias = Source | Sequence[Source]
_Table: TypeAlias = tuple[Sheet, Header]


@dataclass
class Sources:
    """This holds all that the sources contain.

    Attributes:
        records: an entry for each file or sheet of readings.
        stations: where their sensors are, according to station lists.
        network: where they are, according to SUMO's files.
        passed_over: the files that are not readings, by name, each with the reason.
        results: the names of our own results among the files.
        unmatched: the settings that name a column which no file has.
        rows: the number of all the records' rows.
        settled: the keys of `[data]` that nothing stated, and that the readings have shown.
        folders: the folders above the files, each with its final separator.
    """

    records: list[Records] = field(default_factory=list)
    stations: StationList | None = None
    network: SumoNetwork = field(default_factory=SumoNetwork)
    passed_over: dict[str, NoTable] = field(default_factory=dict)
    results: list[str] = field(default_factory=list)
    unmatched: list[str] = field(default_factory=list)
    rows: int = 0
    settled: dict[str, Any] = field(default_factory=dict)
    folders: tuple[str, ...] = ()

    @property
    def notes(self) -> list[str]:
        """Return the notes on station lists, on files passed over and on unmatched settings."""
        notes = [*self.stations.records.account.remarks, *self.stations.notes] if self.stations else []
        for what, names in (("not readings", list(self.passed_over)), ("results of ours", self.results)):
            if names:
                notes.append(f"Passed over, as {what}: {abbreviated([Path(name).name for name in names])}.")
        untimed = [error for error in self.passed_over.values() if isinstance(error, NoTime)]
        if untimed:
            notes.append(Caution(f"{untimed[0]}."))
        notes += [Caution(f"No file has the column of {key}; check its spelling.") for key in self.unmatched]
        return list(dict.fromkeys(notes))


@dataclass
class _Opened:
    """These inputs can be read only once all the files are known."""

    tables: list[_Table] = field(default_factory=list)
    lists: list[_Table] = field(default_factory=list)
    outputs: list[tuple[File, str]] = field(default_factory=list)
    results: list[tuple[Sheet, str]] = field(default_factory=list)


def open_sources(
    sources: Paths, data_keys: DataKeys, road: Road | None = None, truth: bool = False
) -> Sources:
    """Read every source. If the road names its sensors, large files are read only for those.

    With `truth`, the source may be a field.
    """
    found = Sources()
    report = progress_lines("Reading")
    opened = _open_all(sources, data_keys, found, report)
    _admit_results(opened, data_keys, found, (FILLED, FIELD) if truth else (FILLED,))
    count = len(opened.outputs) + len(opened.tables)

    def progress(share: float) -> None:
        report((len(found.records) + share) / count)

    for file, root in opened.outputs:
        _add(found, read_output(file, root, data_keys, found.network, progress))
    has_stations = any("sensor" in header.columns for _, header in opened.lists)
    lists = StationLists(opened.lists) if has_stations else None
    known = _read_tables(_with_steps_between_files(opened.tables), lists, road, found, progress)
    if stamp := settle_stamps(found.records):
        found.settled["stamp"] = stamp
    if lists:
        last_s = [wall_times_s(r, r.table["time_s"].max() - 1) for r in found.records if len(r.table)]
        reporting = {
            name_key(name) for r in found.records if not r.moving for name in r.table["sensor"].unique()
        }
        found.stations = lists.at(max(last_s, default=np.inf), reporting)
        found.records = [lists.applied_to(records, known) for records in found.records]
    headers = [header for _, header in opened.tables + opened.lists]
    found.unmatched = _unmatched(data_keys, headers, placed=bool(known))
    found.network.measured_edges.update(*(records.table["edge"].unique() for records in found.records))
    return found


def _open_all(sources: Paths, data_keys: DataKeys, found: Sources, report: Progress) -> _Opened:
    opened = _Opened()
    for source in _as_list(sources):
        if isinstance(source, pd.DataFrame):
            _open_sheets([frame_sheet(source)], data_keys, opened)
            continue
        path = Path(source)
        found.folders += tuple(f"{folder}{os.sep}" for folder in (path, path.parent) if folder.name)
        for file in files_in(source):
            report(0.0)
            try:
                _open(file, data_keys, opened, found.network)
            except NoTable as error:
                if not file.among_others:
                    raise
                found.passed_over[file.name] = error
    return opened


def _admit_results(opened: _Opened, data_keys: DataKeys, found: Sources, admitted: Sequence[str]) -> None:
    """Pass over our own results. Those of the `admitted` kinds are read if there is nothing else."""
    alone = not (opened.tables or opened.outputs)
    for sheet, kind in opened.results:
        if alone and kind in admitted:
            opened.tables.append((sheet, find_header(sheet, data_keys)))
        else:
            found.results.append(sheet.name)
    if found.results and not (opened.tables or opened.outputs or opened.lists or found.network.edges):
        sheet, kind = opened.results[0]
        raise InputError(f"{sheet.name} is {kind}, not measurements; give the readings that it was made from")


def _read_tables(
    tables: list[_Table], lists: StationLists | None, road: Road | None, found: Sources, progress: Progress
) -> set[str]:
    """Add the tables' records to `found`, and return the `name_key`s of the road's own sensors."""
    sensors = road.sensors if road else ()
    known = {name_key(name) for sensor in sensors for name in (sensor.name, *(sensor.parts or ()))}
    wanted = set(known)
    # A station that is called after its first loop is a detector too.
    with_parts = {
        name_key(sensor.name) for sensor in sensors if sensor.parts and sensor.name not in sensor.parts
    }
    stations = lists.at() if lists else None
    if stations:
        listed = stations.records.table
        with_parts |= {name_key(name) for name, _ in stations.parts.values()} - stations.parts.keys()
        # Segments count from the list's first, which need not be the first of a road that names some.
        if listed["length_m"].isna().all() or known.isdisjoint(listed.index):
            wanted |= {*listed.index, *stations.parts}

    def read(sheet: Sheet, header: Header) -> Records:
        # A read changes the columns' roles, and a table may be read again.
        header = replace(header, columns={role: list(own) for role, own in header.columns.items()})
        if stations and not header.data_keys.time_zone:
            zones = stations.records.table["zone"]
            zones = zones[zones.index.isin(wanted)]
            header = replace(
                header, data_keys=in_commonest_zone(header.data_keys, zones, stations.records.account)
            )
        # A lane's detector may have the number of some station.
        records = read_table(
            sheet, header, wanted - with_parts if header.format.sensors_are_lanes else wanted, progress
        )
        other = ~is_picked(records.table, records.data_keys)
        records.table = records.account.drop_rows(records.table, other, "of another freeway or direction")
        return records

    _read_in_one_date_order(tables, read, found)
    return known


def _read_in_one_date_order(
    tables: list[_Table], read: Callable[[Sheet, Header], Records], found: Sources
) -> None:
    """Add the tables' records. One with ambiguous dates takes the order of the files with its headings."""
    waiting = []
    orders: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for sheet, header in tables:
        try:
            _add(found, read(sheet, header))
            orders[tuple(header.headings)].add(found.records[-1].account.first_in_dates)
        except OpenDateOrder as error:
            waiting.append((sheet, header, error))
    for sheet, header, open_order in waiting:
        firsts = orders[tuple(header.headings)] - {""}
        if len(firsts) != 1:
            raise open_order
        order = {"year_first": True} if "year" in firsts else {"day_first": "day" in firsts}
        _add(found, read(sheet, replace(header, stated=header.stated.changed(**order))))


def _add(found: Sources, records: Records) -> None:
    found.records.append(records)
    found.rows += len(records.table)
    if found.rows > limits.MAX_ROWS:
        raise InputError(
            f"the files together have more rows than the limit of {limits.MAX_ROWS:,}; "
            "read fewer at a time, or pick one freeway"
        )


def _with_steps_between_files(tables: list[_Table]) -> list[_Table]:
    """Give each file that holds one moment, which its name states, the usual time between such files."""
    moments: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for _, header in tables:
        if moment := header.time_in_path:
            moments[tuple(header.headings)].append(moment)
    steps_s = {headings: usual_step_s(own) for headings, own in moments.items()}
    return [
        (
            sheet,
            replace(header, data_keys=header.data_keys.changed(interval_s=steps_s[tuple(header.headings)])),
        )
        if header.time_in_path and header.data_keys.interval_s is None
        else (sheet, header)
        for sheet, header in tables
    ]


def _as_list(sources: Paths) -> list[Source]:
    several = isinstance(sources, Iterable) and not isinstance(
        sources, str | bytes | os.PathLike | pd.DataFrame
    )
    listed: list[Any] = list(cast(Iterable[Any], sources)) if several else [sources]
    for source in listed:
        if not isinstance(source, str | os.PathLike | pd.DataFrame):
            raise InputError(f"readings come from a path or a DataFrame, not from {type(source).__name__}")
    return listed


def _open(file: File, data_keys: DataKeys, opened: _Opened, network: SumoNetwork) -> None:
    root = root_of(file)
    if root is None:
        _open_sheets(sheets_of(file, data_keys.encoding), data_keys, opened)
    elif root in OUTPUTS:
        opened.outputs.append((file, root))
    elif root in DEFINITIONS:
        network.read(file, root)
    else:
        raise NoTable(
            f"{file.name} is XML with <{root}>; SUMO's networks, loops, edge and floating-car data are read"
        )


def _open_sheets(sheets: list[Sheet], data_keys: DataKeys, opened: _Opened) -> None:
    """Add the tables and lists among the sheets to `opened`, or raise the first error if there is none."""
    errors = []
    for sheet in sheets:
        if kind := result_in(sheet):
            opened.results.append((sheet, kind))
            continue
        try:
            opened.tables.append((sheet, find_header(sheet, data_keys)))
        except NoTable as error:
            if header := find_list_header(sheet, data_keys):
                opened.lists.append((sheet, header))
            else:
                errors.append(error)
    if len(errors) == len(sheets):
        raise errors[0]


def _unmatched(data_keys: DataKeys, headers: list[Header], placed: bool) -> list[str]:
    """Return the settings that name a column in no table. `where` is exempt if sensors are `placed`."""
    own = [header for header in headers if header.format is ANY_TABLE]
    if not own:
        return []
    keys = [
        f'columns.{role} = "{heading}"'
        for role, heading in (data_keys.columns or {}).items()
        if "{" not in heading and not any(_has_heading(header, role, heading) for header in own)
    ]
    if placed:
        return keys
    filters = [name for name in data_keys.where or {} if name not in ("freeway", "direction")]
    return keys + [f"where.{name}" for name in filters if all(h.number_of(name) is None for h in headers)]


def _has_heading(header: Header, role: str, names: str) -> bool:
    spelt = tuple(squashed(name.partition("+")[0]) for name in names.split("|"))
    return any(s.startswith(spelt) for c in header.columns.get(role, []) for s in spellings(c.heading))
