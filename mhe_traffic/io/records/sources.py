"""Opens every source, tells its kind by its content, and reads it. Nothing is on a road yet."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias, cast

import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.bytes.unpacking import File, files_in
from mhe_traffic.io.bytes.xml_file import root_of
from mhe_traffic.io.records.records import Records, some_of
from mhe_traffic.io.sumo.network import DEFINITIONS, Network
from mhe_traffic.io.sumo.outputs import OUTPUTS, read_output
from mhe_traffic.io.tables.header import Header, find_header
from mhe_traffic.io.tables.sheets import NoTable, Sheet, frame_sheet, sheets_of
from mhe_traffic.io.tables.station_list import (
    STATION_LIST,
    find_list_header,
    read_station_list,
    with_listed_places,
)
from mhe_traffic.io.tables.table_reader import read_table
from mhe_traffic.io.tables.values import each_distinct, name_key
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.road import Road

Source: TypeAlias = PathLike | pd.DataFrame
Paths: TypeAlias = Source | Sequence[Source]


@dataclass
class Sources:
    """`records` has an entry for each file or sheet of readings. The rest says where their sensors are."""

    records: list[Records] = field(default_factory=list)
    stations: Records | None = None
    network: Network = field(default_factory=Network)
    passed_over: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return [f"Passed over, as not data: {some_of(self.passed_over)}."] if self.passed_over else []


def open_sources(sources: Paths, data_keys: DataKeys, road: Road | None = None) -> Sources:
    """With a road that names its sensors, large files are read only for those."""
    found = Sources()
    tables: list[tuple[Sheet, Header]] = []
    for source in _listed(sources):
        if isinstance(source, pd.DataFrame):
            tables += _headers([frame_sheet(source)], data_keys)
            continue
        for file in files_in(source):
            try:
                tables += _open(file, data_keys, found)
            except NoTable:
                if not file.among_others:
                    raise
                found.passed_over.append(Path(file.name).name)
    lists = [read_station_list(*table) for table in tables if table[1].format is STATION_LIST]
    wanted = {name_key(n) for s in (road.sensors if road else ()) for n in (s.name, *(s.parts or ()))}
    if lists:
        stations = pd.concat([listed.table for listed in lists])
        found.stations = replace(lists[0], table=stations[~stations.index.duplicated()])
        wanted |= set(stations.index)
    for sheet, header in tables:
        if header.format is not STATION_LIST:
            records = _picked(read_table(sheet, header, wanted or None))
            found.records.append(with_listed_places(records, found.stations) if found.stations else records)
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


def _open(file: File, data_keys: DataKeys, found: Sources) -> list[tuple[Sheet, Header]]:
    root = root_of(file)
    if root is None:
        return _headers(sheets_of(file), data_keys)
    if root in OUTPUTS:
        found.records.append(read_output(file, root, data_keys))
    elif root in DEFINITIONS:
        found.network.read(file, root)
    else:
        raise NoTable(
            f"{file.name} is XML with <{root}>; SUMO's networks, loops, edge and floating-car data are read"
        )
    return []


def _headers(sheets: list[Sheet], data_keys: DataKeys) -> list[tuple[Sheet, Header]]:
    """The sheets that hold a table. If none does, the first one's fault is raised."""
    tables, faults = [], []
    for sheet in sheets:
        try:
            tables.append((sheet, find_header(sheet, data_keys)))
        except NoTable as fault:
            if header := find_list_header(sheet, data_keys):
                tables.append((sheet, header))
            faults.append(fault)
    if not tables:
        raise faults[0]
    return tables


def _picked(records: Records) -> Records:
    """Applies `where` to a freeway and a direction that were read from the sensors' names."""
    for role in ("freeway", "direction"):
        if wanted := {name_key(value) for value in (records.data_keys.where or {}).get(role, ())}:
            other = ~pd.Series(each_distinct(records.table[role], name_key, object)).isin({"", *wanted})
            records.table = records.account.drop_rows(records.table, other, f"with another {role}")
    return records
