"""This module opens each source, detects its kind from its content, and reads it, without placing it."""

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
from mhe_traffic.io.conventions.formats import ANY_TABLE, TIDY
from mhe_traffic.io.conventions.values import name_key
from mhe_traffic.io.records.corridors import is_picked
from mhe_traffic.io.records.records import Records, abbreviated
from mhe_traffic.io.sumo.network import DEFINITIONS, SumoNetwork
from mhe_traffic.io.sumo.outputs import OUTPUTS, read_output
from mhe_traffic.io.tables.header import Header, find_header, find_list_header
from mhe_traffic.io.tables.headings import spellings
from mhe_traffic.io.tables.sheets import NoTable, Sheet, frame_sheet, sheets_of
from mhe_traffic.io.tables.station_list import StationList, read_station_list, with_listed_places
from mhe_traffic.io.tables.table_reader import read_table
from mhe_traffic.io.tables.table_times import in_commonest_zone
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.units import squashed

Source: TypeAlias = PathLike | pd.DataFrame
Paths: TypeAlias = Source | Sequence[Source]


@dataclass
class Sources:
    """This holds all that the sources contain.

    Attributes:
        records: an entry for each file or sheet of readings.
        stations: where their sensors are, according to station lists.
        network: where they are, according to SUMO's files.
        passed_over: the names of the files that are not readings.
        unmatched: the settings that name a column which no file has.
    """

    records: list[Records] = field(default_factory=list)
    stations: StationList | None = None
    network: SumoNetwork = field(default_factory=SumoNetwork)
    passed_over: list[str] = field(default_factory=list)
    unmatched: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        """Return the notes on station lists, on files passed over and on unmatched settings."""
        passed = (
            [f"Passed over, as not readings: {abbreviated(self.passed_over)}."] if self.passed_over else []
        )
        listed = [*self.stations.records.account.remarks, *self.stations.notes] if self.stations else []
        misspelt = [
            Caution(f"No file has the column of {key}; check its spelling.") for key in self.unmatched
        ]
        return [*dict.fromkeys(listed), *passed, *misspelt]


@dataclass
class _Opened:
    """These inputs can be read only once all the files are known."""

    tables: list[tuple[Sheet, Header]] = field(default_factory=list)
    lists: list[tuple[Sheet, Header]] = field(default_factory=list)
    outputs: list[tuple[File, str]] = field(default_factory=list)


def open_sources(sources: Paths, data_keys: DataKeys, road: Road | None = None) -> Sources:
    """Read every source. If the road names its sensors, large files are read only for those."""
    found = Sources()
    opened = _Opened()
    for source in _as_list(sources):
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
    stations = read_station_list(opened.lists)
    found.stations = stations
    sensors = road.sensors if road else ()
    known = {name_key(name) for sensor in sensors for name in (sensor.name, *(sensor.parts or ()))}
    wanted = set(known)
    with_parts = {name_key(sensor.name) for sensor in sensors if sensor.parts}
    if stations:
        listed = stations.records.table
        with_parts |= {name_key(name) for name, _ in stations.parts.values()}
        # Segments count from the list's first, which need not be the first of a road that names some.
        if listed["length_m"].isna().all() or known.isdisjoint(listed.index):
            wanted |= {*listed.index, *stations.parts}
    for sheet, header in _without_results(opened.tables, found):
        if stations and not header.data_keys.time_zone:
            zones = stations.records.table["zone"]
            zones = zones[zones.index.isin(wanted)]
            data_keys_in_zone = in_commonest_zone(header.data_keys, zones, stations.records.account)
            header = replace(header, data_keys=data_keys_in_zone)
        # A lane's detector may have the number of some station.
        names = wanted - with_parts if header.format.sensors_are_lanes else wanted
        records = read_table(sheet, header, names or None)
        other = ~is_picked(records.table, records.data_keys)
        records.table = records.account.drop_rows(records.table, other, "of another freeway or direction")
        found.records.append(with_listed_places(records, stations, known) if stations else records)
    headers = [header for _, header in opened.tables + opened.lists]
    found.unmatched = _unmatched(data_keys, headers, placed=bool(known))
    found.network.measured_edges.update(*(records.table["edge"].unique() for records in found.records))
    return found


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
    spelt = tuple(map(squashed, names.split("|")))
    return any(s.startswith(spelt) for c in header.columns.get(role, []) for s in spellings(c.heading))


def _without_results(tables: list[tuple[Sheet, Header]], found: Sources) -> list[tuple[Sheet, Header]]:
    """Leave out estimates that lie among the readings, which must not be fed back as readings."""
    is_result = [h.format is TIDY and "cell" in h.headings and "sensor" not in h.columns for _, h in tables]
    if all(is_result):
        return tables
    found.passed_over += [Path(sheet.name).name for sheet, _ in compress(tables, is_result)]
    return [table for table, result in zip(tables, is_result, strict=True) if not result]
