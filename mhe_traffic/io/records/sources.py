"""Opens every source, tells its kind by its content, and reads it. Nothing is on a road yet."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Any, TypeAlias, cast

import pandas as pd

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.bytes.unpacking import File, files_in
from mhe_traffic.io.bytes.xml_file import root_of
from mhe_traffic.io.records.corridors import is_picked
from mhe_traffic.io.records.records import Records, some_of
from mhe_traffic.io.sumo.network import DEFINITIONS, Network
from mhe_traffic.io.sumo.outputs import OUTPUTS, read_output
from mhe_traffic.io.tables.formats import ANY_TABLE, TIDY
from mhe_traffic.io.tables.header import Header, find_header, find_list_header
from mhe_traffic.io.tables.headings import spellings
from mhe_traffic.io.tables.sheets import NoTable, Sheet, frame_sheet, sheets_of
from mhe_traffic.io.tables.station_list import StationList, read_station_list, with_listed_places
from mhe_traffic.io.tables.table_reader import read_table
from mhe_traffic.io.tables.table_times import in_usual_zone
from mhe_traffic.io.tables.values import name_key
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.units import squashed

Source: TypeAlias = PathLike | pd.DataFrame
Paths: TypeAlias = Source | Sequence[Source]


@dataclass
class Sources:
    """`records` has an entry for each file or sheet of readings. The rest says where their sensors are."""

    records: list[Records] = field(default_factory=list)
    stations: StationList | None = None
    network: Network = field(default_factory=Network)
    passed_over: list[str] = field(default_factory=list)
    unmatched: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        passed = [f"Passed over, as not readings: {some_of(self.passed_over)}."] if self.passed_over else []
        listed = [*self.stations.records.account.remarks, *self.stations.notes] if self.stations else []
        misspelt = [
            Caution(f"No file has the column of {key}; check its spelling.") for key in self.unmatched
        ]
        return [*dict.fromkeys(listed), *passed, *misspelt]


@dataclass
class _Opened:
    """What can be read only once all the files are known."""

    tables: list[tuple[Sheet, Header]] = field(default_factory=list)
    lists: list[tuple[Sheet, Header]] = field(default_factory=list)
    outputs: list[tuple[File, str]] = field(default_factory=list)


def open_sources(sources: Paths, data_keys: DataKeys, road: Road | None = None) -> Sources:
    """With a road that names its sensors, large files are read only for those."""
    found, opened = Sources(), _Opened()
    for source in _listed(sources):
        if isinstance(source, pd.DataFrame):
            _open_sheets([frame_sheet(source)], data_keys, opened)
            continue
        for file in files_in(source):
            try:
                _open(file, data_keys, opened, found.network)
            except NoTable:
                if not file.among_others:
                    raise
                found.passed_over.append(Path(file.name).name)
    found.records = [read_output(*output, data_keys, found.network) for output in opened.outputs]
    found.stations = stations = read_station_list(opened.lists)
    known = {name_key(n) for s in (road.sensors if road else ()) for n in (s.name, *(s.parts or ()))}
    wanted, wholes = set(known), {name_key(s.name) for s in (road.sensors if road else ()) if s.parts}
    if stations:
        listed = stations.records.table
        wholes |= {name_key(name) for name, _ in stations.parts.values()}
        # Segments count from the list's first, which need not be the first of a road that names some.
        if listed["length_m"].isna().all() or known.isdisjoint(listed.index):
            wanted |= {*listed.index, *stations.parts}
    for sheet, header in _without_results(opened.tables, found):
        if stations and not header.data_keys.time_zone:
            zones = stations.records.table["zone"]
            zones = zones[zones.index.isin(wanted)]
            header = replace(
                header, data_keys=in_usual_zone(header.data_keys, zones, stations.records.account)
            )
        # A lane's detector may have the number of some station.
        records = read_table(sheet, header, (wanted - wholes if header.format.of_parts else wanted) or None)
        other = ~is_picked(records.table, records.data_keys)
        records.table = records.account.drop_rows(records.table, other, "of another freeway or direction")
        found.records.append(with_listed_places(records, stations, known) if stations else records)
    headers = [header for _, header in opened.tables + opened.lists]
    found.unmatched = _unmatched(data_keys, headers, placed=bool(known))
    found.network.watched.update(*(records.table["edge"].unique() for records in found.records))
    return found


def _listed(sources: Paths) -> list[Source]:
    single = isinstance(sources, str | bytes | os.PathLike | pd.DataFrame) or not isinstance(
        sources, Iterable
    )
    listed: list[Any] = [sources] if single else list(cast(Iterable[Any], sources))
    for source in listed:
        if not isinstance(source, str | os.PathLike | pd.DataFrame):
            raise InputError(f"readings come from a path or a DataFrame, not from {type(source).__name__}")
    return listed


def _open(file: File, data_keys: DataKeys, opened: _Opened, network: Network) -> None:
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
    """If no sheet holds a table or a list, the first one's fault is raised."""
    faults = []
    for sheet in sheets:
        try:
            opened.tables.append((sheet, find_header(sheet, data_keys)))
        except NoTable as fault:
            if header := find_list_header(sheet, data_keys):
                opened.lists.append((sheet, header))
            else:
                faults.append(fault)
    if len(faults) == len(sheets):
        raise faults[0]


def _unmatched(data_keys: DataKeys, headers: list[Header], placed: bool) -> list[str]:
    """The settings that name a column which no table has. With `placed` sensors, `where` need not."""
    own = [header for header in headers if header.format is ANY_TABLE]
    keys = [
        f'columns.{role} = "{heading}"'
        for role, heading in (data_keys.columns or {}).items()
        if own and "{" not in heading and not any(_has_heading(header, role, heading) for header in own)
    ]
    picks = (
        [] if placed or not own else [n for n in data_keys.where or {} if n not in ("freeway", "direction")]
    )
    return keys + [f"where.{name}" for name in picks if all(h.number_of(name) is None for h in headers)]


def _has_heading(header: Header, role: str, names: str) -> bool:
    spelt = tuple(map(squashed, names.split("|")))
    return any(s.startswith(spelt) for c in header.columns.get(role, []) for s in spellings(c.heading))


def _without_results(tables: list[tuple[Sheet, Header]], found: Sources) -> list[tuple[Sheet, Header]]:
    """An estimate that lies among the readings must not be fed back as one of them."""
    is_result = [h.format is TIDY and "cell" in h.headings and "sensor" not in h.columns for _, h in tables]
    if all(is_result):
        return tables
    found.passed_over += [Path(sheet.name).name for sheet, _ in compress(tables, is_result)]
    return [table for table, result in zip(tables, is_result, strict=True) if not result]
