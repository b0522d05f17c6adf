"""This module joins lists of stations, of their detectors, of segments and of freeways into one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mhe_traffic.io.conventions.labels import kind_of
from mhe_traffic.io.conventions.values import map_distinct, name_key
from mhe_traffic.io.records.corridors import is_picked
from mhe_traffic.io.records.lanes import as_parts
from mhe_traffic.io.records.records import Account, Records, abbreviated, record_table
from mhe_traffic.io.tables.body import read_body
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.sheets import Sheet
from mhe_traffic.io.tables.table_places import link_of, note_unused_columns, read_places
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M

_PLACES = ["position_m", "marker_m"]
SAME_PLACE_M = 10.0


@dataclass(frozen=True)
class StationList:
    """A station list holds what all the lists say.

    Attributes:
        records: one row for each picked station that has a place, indexed by `name_key`, with the further
            columns `zone` and `parts`, the names of its detectors.
        others: the `name_key`s of the stations and detectors on the freeways that were not picked.
    """

    records: Records
    others: set[str]
    notes: list[str]

    @property
    def parts(self) -> dict[str, tuple[str, float]]:
        """Return the name and the lanes of each detector's station, by the detector's `name_key`."""
        stations = self.records.table[["sensor", "lanes", "parts"]].to_numpy()
        return {name_key(part): (name, lanes) for name, lanes, parts in stations for part in parts}


def read_station_list(lists: Sequence[tuple[Sheet, Header]]) -> StationList | None:
    """Read and join the lists. If two describe one station, the second only fills the first's gaps."""
    files = [_read(*table) for table in lists]
    of_sensors = [records for records, (_, h) in zip(files, lists, strict=True) if "sensor" in h.columns]
    if not of_sensors:
        return None
    table = pd.concat([records.table for records in of_sensors], ignore_index=True)
    for records, (_, header) in zip(files, lists, strict=True):
        if "sensor" not in header.columns:
            table = _with_freeways(table, records.table)
    table = table.assign(key=map_distinct(table["sensor"], name_key, object))
    by_station = table.replace("", None).groupby("key", sort=False)
    stations = by_station.first().fillna(
        {"freeway": "", "direction": "", "freeway_name": "", "lane": "", "edge": ""}
    )
    stations = stations.assign(parts=_parts(table, stations))
    stations = stations.assign(lanes=stations["lanes"].fillna(stations["parts"].map(len).replace(0, np.nan)))

    picked = is_picked(stations, lists[0][1].stated)
    others = {name_key(n) for key, parts in stations["parts"][~picked].items() for n in (key, *parts)}
    stations = stations[picked]
    stations = stations.assign(freeway=stations["freeway_name"].replace("", None).fillna(stations["freeway"]))
    unplaced = stations[_PLACES].isna().all(axis=1)
    notes = [remark for records in files for remark in records.account.remarks]
    if unplaced.any():
        notes.append(
            f"Left out, as the list gives no postmile: {abbreviated(list(stations['sensor'][unplaced]))}."
        )
    unit = next((r.postmile_unit for r in of_sensors if r.table["marker_m"].notna().any()), "km")
    notes += _placed_twice(table[table["key"].isin(stations.index)], unit)
    return StationList(replace(of_sensors[0], table=stations[~unplaced], postmile_unit=unit), others, notes)


def with_listed_places(records: Records, stations: StationList, known: set[str]) -> Records:
    """Return `records` with what the list says of its sensors, except those `known` to the road."""
    table = records.table
    account = records.account
    parts = stations.parts
    if records.moving or table.empty:
        return records
    others = stations.others - known - parts.keys()
    elsewhere = map_distinct(table["sensor"], lambda n: name_key(n) in others, bool)
    table = account.drop_rows(table, elsewhere, "of another freeway or direction")
    table = as_parts(table, {key: station for key, station in parts.items() if key not in known})
    account.lost_sensors = {parts.get(name_key(name), (name,))[0]: None for name in account.lost_sensors}
    keys = map_distinct(table["sensor"], name_key, object)
    listed = stations.records.table.reindex(keys).set_axis(table.index)
    found = listed["kind"].notna()
    main = listed["kind"] == MAIN
    filled = {name: table[name].fillna(listed[name].where(main)) for name in (*_PLACES, "length_m")}
    filled |= {
        name: listed[name].where(found & (listed[name] != ""), table[name])
        for name in ("freeway", "direction")
    }
    kind = table["kind"].mask(found & (table["link"] == MAIN), listed["kind"]).to_numpy(object)
    filled |= {"kind": kind, "link": link_of(table["link"], kind, kind, table["sensor"].to_numpy(object))}
    table = table.assign(**filled, lanes=table["lanes"].fillna(listed["lanes"]))
    unit = stations.records.postmile_unit if listed["marker_m"].notna().any() else records.postmile_unit
    return replace(records, table=table, postmile_unit=unit)


def _read(sheet: Sheet, header: Header) -> Records:
    # The freeway is picked later, once all the lists are joined.
    where = {
        k: v for k, v in (header.data_keys.where or {}).items() if k.lower() not in ("freeway", "direction")
    }
    header = replace(header, data_keys=header.data_keys.changed(where=where))
    records = Records(record_table({"line": []}), Account(sheet.name), header.format, header.data_keys)
    body = read_body(sheet, header, records.account, None)
    rows = read_places(body, {}, sheet.label, records)
    note_unused_columns(body, rows)
    table = record_table(rows).assign(**{name: rows[name] for name in ("part", "zone", "freeway_name")})
    if rows["kind"] is None:
        table["kind"] = map_distinct(table["link"], kind_of, object)
    records.table = table.assign(link=table["kind"])
    return records


def _with_freeways(table: pd.DataFrame, freeways: pd.DataFrame) -> pd.DataFrame:
    """Add the freeways' names and directions from their own list, where stations give only a number."""
    listed = (
        freeways.drop_duplicates("freeway")
        .set_index("freeway")
        .reindex(table["freeway"])
        .set_axis(table.index)
    )
    direction = table["direction"].mask(table["direction"] == "", listed["direction"].fillna(""))
    return table.assign(
        direction=direction, freeway_name=table["freeway_name"].fillna(listed["freeway_name"])
    )


def _parts(table: pd.DataFrame, stations: pd.DataFrame) -> pd.Series:
    own = table[table["part"].notna() & (table["kind"] == table["key"].map(stations["kind"]))]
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
