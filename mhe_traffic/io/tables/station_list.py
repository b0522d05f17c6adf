"""This module joins lists of stations, of their detectors, of segments and of freeways into one.

A list may have a row for each period in which a station was active, so it is joined for one time.
"""

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import Caution
from mhe_traffic.io.columns import (
    choose,
    compact,
    concatenated,
    map_distinct,
    plain,
    relabelled,
    take,
    with_columns,
)
from mhe_traffic.io.conventions.clock import since_1970_s
from mhe_traffic.io.conventions.formats import ENDS
from mhe_traffic.io.conventions.labels import kind_of
from mhe_traffic.io.conventions.values import BadValue, name_key, name_of, text_of
from mhe_traffic.io.records.corridors import is_picked
from mhe_traffic.io.records.lanes import as_parts
from mhe_traffic.io.records.loops import stations_of_loops
from mhe_traffic.io.records.records import Account, Records, abbreviated, record_table
from mhe_traffic.io.records.segments import segment_centres_m, with_blanks_filled
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.body_reader import read_body
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.sheets import Sheet
from mhe_traffic.io.tables.stamps import DateOrder, stamps_of
from mhe_traffic.io.tables.table_places import note_unused_columns, read_places, segment_columns, with_kinds
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M

SAME_PLACE_M = 10.0
_PLACES = ["position_m", "marker_m"]
_NAMES = ["freeway", "direction", "freeway_name", "lane", "edge", "zone"]


@dataclass(frozen=True)
class StationList:
    """A station list holds what all the lists say of one time.

    Attributes:
        records: one row for each picked station that has a place or a length, indexed by `name_key`, with
            the further columns `zone` and `parts`, the names of its detectors.
        others: the `name_key`s of the stations and detectors on the freeways that were not picked.
    """

    records: Records
    others: set[str]
    notes: list[str]

    @cached_property
    def parts(self) -> dict[str, tuple[str, float]]:
        """Return the name and the lanes of each detector's station, by the detector's `name_key`."""
        stations = self.records.table[["sensor", "lanes", "parts"]].to_numpy()
        return {name_key(part): (name, lanes) for name, lanes, parts in stations for part in parts}


class StationLists:
    """This holds the rows of all the lists. Of two for one station, the second fills the first's gaps."""

    def __init__(self, lists: Sequence[tuple[Sheet, Header]]) -> None:
        files = [(_read(sheet, header), "sensor" in header.columns) for sheet, header in lists]
        self._files = [records for records, _ in files]
        self._of_sensors = [records for records, of_sensors in files if of_sensors]
        self._stated = lists[0][1].stated
        tables = [records.table.assign(file=number) for number, records in enumerate(self._of_sensors)]
        rows = pd.concat(tables, ignore_index=True)
        for records, of_sensors in files:
            if not of_sensors:
                rows = _with_freeways(rows, records.table)
        self._rows = rows.assign(key=map_distinct(rows["sensor"], name_key, object))
        self._changes_s = np.unique(rows[["active_from_s", "active_to_s"]])
        self._joined: dict[tuple[int, frozenset[str] | None], StationList] = {}

    def at(self, wall_s: float = np.inf, reporting: Set[str] | None = None) -> StationList:
        """Return the list as it stood at a time, or as it was nearest to that time.

        A sensor that was not active then is kept only if its `name_key` is `reporting`; with None, all are.
        """
        period = int(
            np.clip(self._changes_s.searchsorted(wall_s, "right"), 1, max(len(self._changes_s) - 1, 1))
        )
        key = period, None if reporting is None or len(self._changes_s) <= 2 else frozenset(reporting)
        if key not in self._joined:
            self._joined[key] = self._join(self._active_rows(self._changes_s[period - 1 : period], key[1]))
        return self._joined[key]

    def applied_to(self, records: Records, known: Set[str]) -> Records:
        """Return `records` with what the lists say of their sensors, except those `known` to the road."""
        if records.moving or records.table.empty:
            return records
        table = records.release()
        reporting = set(map(name_key, table["sensor"].unique()))
        middle_s = wall_times_s(records, (table["time_s"] - table["interval_s"] / 2).to_numpy())
        inner_s = self._changes_s[(self._changes_s > middle_s.min()) & (self._changes_s <= middle_s.max())]
        parts = []
        for start_s, end_s in zip([middle_s.min(), *inner_s], [*inner_s, np.nan], strict=True):
            rows = take(table, (middle_s >= start_s) & ~(middle_s >= end_s)) if len(inner_s) else table
            stations = self.at(start_s, reporting)
            parts.append(_with_listed_places(rows, records, stations, known))
        is_marked = (
            stations.records.table["marker_m"].reindex(list(reporting | stations.parts.keys())).notna()
        )
        unit = stations.records.postmile_unit if is_marked.any() or stations.parts else records.postmile_unit
        return replace(records, table=concatenated(parts), postmile_unit=unit)

    def _active_rows(self, wall_s: Array, reporting: Set[str] | None) -> pd.DataFrame:
        rows = self._rows
        if not len(wall_s):
            return rows
        with np.errstate(invalid="ignore"):
            away_s = np.fmax(
                np.fmax(rows["active_from_s"] - wall_s[0], wall_s[0] - rows["active_to_s"] + 1), 0
            )
        nearest = away_s == away_s.groupby([rows["file"], rows["key"], rows["part"]]).transform("min")
        own = rows["part"].map(name_key).where(rows["part"] != "", rows["key"])
        return rows[(away_s == 0) | (nearest & (True if reporting is None else own.isin(reporting)))]

    def _join(self, rows: pd.DataFrame) -> StationList:
        rows, notes = _with_loops_grouped(rows)
        stations = rows.replace("", None).groupby("key", sort=False).first().fillna(dict.fromkeys(_NAMES, ""))
        stations = stations.assign(parts=_parts(rows, stations))
        stations = stations.assign(
            lanes=stations["lanes"].fillna(stations["parts"].map(len).replace(0, np.nan))
        )
        stations = with_blanks_filled(stations)
        is_segment = stations["length_m"].notna() & stations[_PLACES].isna().all(axis=1)
        stations["position_m"] = stations["position_m"].fillna(segment_centres_m(stations[is_segment]))

        picked = is_picked(stations, self._stated)
        if "freeway" in (self._stated.where or {}) and stations["freeway"].any():
            picked &= ~(is_segment & (stations["freeway"] == "")).to_numpy()  # ramps and connectors
        others = {name_key(n) for key, parts in stations["parts"][~picked].items() for n in (key, *parts)}
        stations = stations[picked]
        stations = stations.assign(
            freeway=stations["freeway_name"].replace("", None).fillna(stations["freeway"])
        )
        unplaced = stations[[*_PLACES, "length_m"]].isna().all(axis=1)
        notes += [remark for records in self._files for remark in records.account.remarks]
        if unplaced.any():
            notes.append(
                f"Left out, as the list gives no postmile: {abbreviated(list(stations['sensor'][unplaced]))}."
            )
        unit = next((r.postmile_unit for r in self._of_sensors if r.table["marker_m"].notna().any()), "km")
        rows = rows[rows["key"].isin(stations.index)]
        notes += _placed_twice(rows, unit) + _unsure_segments(rows, stations[is_segment[picked]])
        return StationList(
            replace(self._of_sensors[0], table=stations[~unplaced], postmile_unit=unit), others, notes
        )


def wall_times_s(records: Records, time_s: Any) -> Any:
    """Return times on the wall clock, in seconds since 1970. Without a clock they count as the latest."""
    return time_s + (since_1970_s(records.clock.tz_localize(None)) if records.clock else np.inf)


def _with_listed_places(
    table: pd.DataFrame, records: Records, stations: StationList, known: Set[str]
) -> pd.DataFrame:
    account = records.account
    parts = stations.parts
    others = stations.others - known - parts.keys()
    elsewhere = map_distinct(table["sensor"], lambda n: name_key(n) in others, bool)
    table = account.drop_rows(table, elsewhere, "of another freeway or direction")
    table = as_parts(
        table, {key: station for key, station in parts.items() if key not in known}, records.of_all_lanes
    )
    account.lost_sensors = {parts.get(name_key(name), (name,))[0]: None for name in account.lost_sensors}
    keys = relabelled(table["sensor"], name_key)
    listed = stations.records.table.reindex(keys.categories)
    main = listed["kind"] == MAIN
    numbers = {name: listed[name].where(main) for name in (*_PLACES, "length_m")} | {"lanes": listed["lanes"]}
    filled = {
        name: compact(np.where(table[name].isna(), values.to_numpy(float)[keys.codes], table[name]))
        for name, values in numbers.items()
    }
    names = {name: relabelled(keys, listed[name].dropna().get) for name in ("freeway", "direction", "kind")}
    filled |= {name: choose(names[name] != "", names[name], table[name]) for name in ("freeway", "direction")}
    kind = choose((names["kind"] != "") & (table["link"] == MAIN), names["kind"], table["kind"])
    return with_kinds(with_columns(table, **filled), kind, kind)


def _read(sheet: Sheet, header: Header) -> Records:
    # The freeway is picked later, once all the lists are joined.
    where = {
        k: v for k, v in (header.data_keys.where or {}).items() if k.lower() not in ("freeway", "direction")
    }
    header = replace(header, data_keys=header.data_keys.changed(where=where))
    records = Records(record_table({}, 0), Account(sheet.name), header.format, header.data_keys)
    body = read_body(sheet, header, records.account)
    table = read_places(body, {}, sheet.label, records)
    note_unused_columns(body, table)
    more = {role: body.names(role) for role in ("zone", "freeway_name", "cabinet")}
    more["part"] = body.names("part", name_of)
    kind = table["kind"] if body.column("kind") else relabelled(table["link"], kind_of)
    names = {role: "" if values is None else values for role, values in more.items()}
    records.table = plain(
        with_columns(table, kind=kind, link=kind, **names, **segment_columns(body), **_activity(body))
    )
    return records


def _activity(body: Body) -> dict[str, Array]:
    """Return the day on which each row becomes active, and that on which it ends."""
    days = {}
    for index, (side, otherwise_s) in enumerate((("active_from", -np.inf), ("active_to", np.inf))):
        dates = body.names(side)
        if dates is None:
            dates = body.names("active_dates", lambda text, index=index: _side_of(text_of(text), index))  # type: ignore[misc]
        try:
            day_s = np.nan if dates is None else stamps_of(dates, DateOrder(day_first=False)).day_s
        except BadValue:
            body.account.caution(
                f"{body.account.name}: its dates of activity are of several forms, and not used."
            )
            day_s = np.nan
        days[f"{side}_s"] = np.where(np.isnan(day_s), otherwise_s, day_s)
    return days


def _side_of(dates: str, index: int) -> str:
    """Return the first or the second date of a range, which is JSON or like [2012-01-01,2019-01-01)."""
    pattern = (
        rf"{('lower', 'upper')[index]}\W+([-\d]{{10}})|"
        + (r"^[\[(]\W*([-\d]{10})", r"^[\[(].*,\W*([-\d]{10})")[index]
    )
    found = re.search(pattern, dates)
    return (found[1] or found[2]) if found else ""


def _with_freeways(table: pd.DataFrame, freeways: pd.DataFrame) -> pd.DataFrame:
    """Add the freeways' names and directions from their own list, where stations give only a number."""
    listed = freeways.drop_duplicates("freeway").set_index("freeway").reindex(table["freeway"])
    listed = listed.set_axis(table.index)
    names = ("direction", "freeway_name")
    return table.assign(
        **{name: table[name].mask(table[name] == "", listed[name].fillna("")) for name in names}
    )


def _with_loops_grouped(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Make the loops at one place the parts of a station, and return a note on that."""
    alone = (rows["kind"] == MAIN) & ~rows["key"].isin(rows["key"][rows["part"] != ""])
    stations = stations_of_loops(rows[alone & rows["length_m"].isna()].drop_duplicates("key"), listed=True)
    if not stations:
        return rows, []
    station = rows["sensor"].map(stations)
    rows = rows.assign(
        part=rows["part"].mask(station.notna(), rows["sensor"]),
        sensor=station.fillna(rows["sensor"]),
        key=station.map(name_key, na_action="ignore").fillna(rows["key"]),
        lanes=rows["lanes"].mask(station.notna() & (rows["lanes"] == 1)),
    )
    return rows, [
        f"Sensors at one place are summed as the lanes of a station: {abbreviated(list(stations))}."
    ]


def _parts(table: pd.DataFrame, stations: pd.DataFrame) -> pd.Series:
    own = table[(table["part"] != "") & (table["kind"] == table["key"].map(stations["kind"]))]
    parts = own.drop_duplicates("part").groupby("key")["part"].agg(tuple).to_dict()
    return pd.Series([parts.get(key, ()) for key in stations.index], stations.index, object)


def _placed_twice(table: pd.DataFrame, unit: str) -> list[str]:
    table = table.assign(at_m=table["marker_m"].fillna(table["position_m"])).dropna(subset="at_m")
    taken_m = table.groupby("key")["at_m"].transform("first")
    twice = table.assign(taken_m=taken_m)[(table["at_m"] - taken_m).abs() > SAME_PLACE_M]
    twice = twice.drop_duplicates("key")
    if twice.empty:
        return []
    if table["marker_m"].notna().any():
        unit_m = POSTMILE_M[unit]
    else:
        unit = "m"
        unit_m = 1.0
    texts = [
        f"{s.sensor} at {s.taken_m / unit_m:g} {unit}, not {s.at_m / unit_m:g}" for s in twice.itertuples()
    ]
    return [f"The lists place some stations twice, and the first is taken: {abbreviated(texts)}."]


def _unsure_segments(rows: pd.DataFrame, segments: pd.DataFrame) -> list[str]:
    """Return cautions on segments with two lengths, and on those whose order nothing settles."""
    lengths_m = rows.groupby("sensor")["length_m"]
    uncharted = segments[segments[list(ENDS)].isna().any(axis=1) & segments["position_m"].notna()]
    apart_m = lengths_m.max() - lengths_m.min()
    differing = apart_m.index[apart_m > SAME_PLACE_M]
    tied = uncharted["sensor"][uncharted.duplicated(["freeway", "direction", "order"], keep=False)]
    findings = {
        "The lists give several lengths and no dates, and the first is taken": differing,
        "With the same road_order and no coordinates, these may be out of order": tied,
    }
    return [Caution(f"{text}: {abbreviated(list(names))}.") for text, names in findings.items() if len(names)]
