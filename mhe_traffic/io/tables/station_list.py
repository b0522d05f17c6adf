"""Lists of stations, such as that of PeMS: where each one is, on which freeway, and with how many lanes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mhe_traffic.io.records.records import Account, Records, record_table
from mhe_traffic.io.tables.body import read_body
from mhe_traffic.io.tables.formats import PEMS_MAIN_LINKS, Format
from mhe_traffic.io.tables.header import Header, header_at, rows_above_data
from mhe_traffic.io.tables.headings import QUANTITY_ROLES, STAMPS, columns_of
from mhe_traffic.io.tables.sheets import Sheet
from mhe_traffic.io.tables.table_places import read_places
from mhe_traffic.io.tables.values import each_distinct, name_key
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.road import MAIN
from mhe_traffic.traffic.units import squashed

STATION_LIST = Format("a station list", DataKeys(columns={"link": "Type|Lane Type|Kind"}))
_KINDS = {
    **dict.fromkeys(["", MAIN, "mainline", *map(squashed, PEMS_MAIN_LINKS)], MAIN),
    **dict.fromkeys(["or", "on", "onramp"], "on"),
    **dict.fromkeys(["fr", "off", "offramp"], "off"),
}


def find_list_header(sheet: Sheet, stated: DataKeys) -> Header | None:
    """A list names sensors and their places, and has neither times nor measurements."""
    for line, row in enumerate(rows_above_data(sheet.top)):
        roles = set(columns_of(row, {})) if any(cell[:1].isalpha() for cell in row) else set()
        if "sensor" in roles and roles & {"position", "postmile"} and not roles & {*STAMPS, *QUANTITY_ROLES}:
            header = header_at(sheet, STATION_LIST, stated, row, line + 1)
            return replace(header, data_keys=header.data_keys.changed(position_unit=stated.position_unit))
    return None


def read_station_list(sheet: Sheet, header: Header) -> Records:
    """One row for each station. Its `link` is `main`, `on`, `off`, or another kind as the list spells it."""
    records = Records(record_table({"line": []}), Account(sheet.name), header.format, header.data_keys)
    body = read_body(sheet, header, records.account, None)
    table = record_table(read_places(body, {}, sheet.label, records))
    kinds = each_distinct(table["link"], lambda kind: _KINDS.get(squashed(kind), kind), object)
    keys = each_distinct(table["sensor"], name_key, object)
    table = table.assign(link=kinds).set_axis(keys)
    records.table = table[~table.index.duplicated() & table[["position_m", "marker_m"]].notna().any(axis=1)]
    return records


def with_listed_places(records: Records, stations: Records) -> Records:
    """`records` with what the list says of its sensors. A ramp's station has no place on the main line."""
    table = records.table
    listed = stations.table.reindex(each_distinct(table["sensor"], name_key, object)).set_axis(table.index)
    known, main = listed["link"].notna(), listed["link"] == MAIN
    if records.moving or not known.any():
        return records
    filled: dict[str, pd.Series] = {
        name: table[name].fillna(listed[name].where(main)) for name in ("position_m", "marker_m")
    }
    filled |= {
        name: listed[name].where(known & (listed[name] != ""), table[name])
        for name in ("freeway", "direction")
    }
    off_main = known & ~main & (table["link"] == MAIN)
    filled["link"] = np.where(
        off_main, listed["link"].astype(object).fillna("") + " " + table["sensor"], table["link"]
    )
    table = table.assign(**filled, lanes=table["lanes"].fillna(listed["lanes"]))
    return replace(records, table=table, postmile_unit=stations.postmile_unit)
