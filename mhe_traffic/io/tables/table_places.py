"""Who reported each row of a table, and from where."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.io.records.records import Records, record_table, some_of
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.formats import TIDY
from mhe_traffic.io.tables.headings import LABELS
from mhe_traffic.io.tables.labels import (
    direction_of,
    directions_in,
    freeway_and_direction,
    kind_of,
    lane_name,
)
from mhe_traffic.io.tables.segments import centres_m
from mhe_traffic.io.tables.values import each_distinct, name_of, names, number_of
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M
from mhe_traffic.traffic.units import squashed, unit_named

_ONE_WAY = 1  # the type of facility, as the Highway Performance Monitoring System numbers them
_OUR_OWN = ("cell", "density_std_veh_km", "speed_std_km_h", "filled")


def read_places(body: Body, title: dict[str, str], label: str, records: Records) -> dict[str, Any]:
    """Columns for a `record_table`. `title` is what the text above the header tells."""
    known, count = body.header.format, len(body.frame)
    rows: dict[str, Any] = {role: body.names(role) for role in LABELS}
    rows["line"] = body.frame.index.to_numpy()
    for role, name in (("position", "position_m"), ("postmile", "marker_m")):
        if column := body.column(role):
            unit = body.unit("position", column)
            # A position in miles or kilometres is a marker; a distance counts from the road's start.
            is_marker = role == "postmile" or (
                unit.name in ("mi", "km") and "dist" not in column.heading.lower()
            )
            rows["marker_m" if is_marker else name] = body.numbers(column) * unit.worth
            records.postmile_unit = "mi" if unit.name == "mi" else "km"
            if known is not TIDY:
                body.account.assume(f"positions in {unit.name}")
    if "postmile" in title and (stated := unit_named("position", known.data_keys.position_unit)):
        rows["marker_m"] = np.full(count, number_of(title["postmile"].replace(",", "."), ".") * stated.worth)
    rows["lanes"] = _lanes(body, title)

    vehicle = rows.pop("vehicle")
    rows["sensor"] = _sensor_names(
        rows["sensor"] if vehicle is None else vehicle, rows, title, label, records
    )
    if (
        rows["direction"] is None
        and not body.header.is_known
        and (ways := directions_in(set(rows["sensor"])))
    ):
        rows["direction"] = each_distinct(pd.Series(rows["sensor"]), ways.get, object)
    rows |= _corridor(rows, title)
    records.headings = [column.heading for role in ("freeway", "direction") if (column := body.column(role))]
    if known.in_name:
        rows |= _place_in_name(rows["sensor"], known.in_name)
    if rows["link"] is not None:
        rows["link"] = each_distinct(
            pd.Series(rows["link"]), lambda k: MAIN if squashed(k) == MAIN else k, object
        )
    if rows["kind"] is not None:
        words, rows["kind"] = rows["kind"], each_distinct(pd.Series(rows["kind"]), kind_of, object)
        rows["link"] = link_of(rows["link"], rows["kind"], words, rows["sensor"])
    if rows["lane"] is not None:
        rows["lane"] = each_distinct(pd.Series(rows["lane"]), lane_name, object)
    if length := body.column("length"):
        rows["length_m"] = body.numbers(length) * body.unit("position", length).worth
        body.refuse(rows["length_m"] < 0, length, "it cannot be negative")
        if not {"position_m", "marker_m"} & set(rows):
            rows["position_m"] = centres_m(body, rows)
    return rows


def link_of(link: Any, kind: Any, word: Any, sensor: Any) -> Any:
    """A sensor that is not on the main line has a link of its own, until a road says which that is."""
    link = np.where(pd.isna(link), MAIN, link) if link is not None else np.full(len(kind), MAIN, dtype=object)
    apart = (kind != MAIN) & (link == MAIN)
    link[apart] = word[apart] + " " + sensor[apart]
    return link


def _lanes(body: Body, title: dict[str, str]) -> Array:
    column = body.column("lanes")
    lanes = body.numbers(column) if column else np.full(len(body.frame), float(title.get("lanes", "nan")))
    if column and squashed(column.heading) == "thrulanes":
        lanes = np.where(body.also("faciltype") == _ONE_WAY, lanes, np.ceil(lanes / 2))
        body.account.assume("thrulanes counts both directions, except on one-way roads")
    return np.where(lanes > 0, lanes, np.nan)


def _corridor(rows: dict[str, Any], title: dict[str, str]) -> dict[str, Any]:
    """The freeway and the direction, each in one spelling."""
    if rows["freeway"] is None and rows["direction"] is None:
        return {role: title.get(role) for role in ("freeway", "direction")}
    freeways, directions = (
        pd.Series(rows[role], range(len(rows["line"])), object) for role in ("freeway", "direction")
    )
    freeway, in_name = each_distinct(freeways, freeway_and_direction, object).T
    direction = each_distinct(directions, direction_of, object)
    return {"freeway": freeway, "direction": np.where(direction == "", in_name, direction)}


def _sensor_names(
    names: Any, rows: dict[str, Any], title: dict[str, str], label: str, records: Records
) -> Any:
    """A sensor without a name is called after the title, its position or the file."""
    count = len(rows["line"])
    names = np.full(count, title.get("sensor"), dtype=object) if names is None else names
    unit_m = POSTMILE_M[records.postmile_unit]
    places = (
        rows["marker_m"] / unit_m if "marker_m" in rows else rows.get("position_m", np.full(count, np.nan))
    )
    nameless = pd.isna(names)
    names[nameless] = each_distinct(
        pd.Series(places[nameless].round(3)), lambda p: name_of(p) or label, object
    )
    return names


def _place_in_name(sensors: Any, pattern: str) -> dict[str, Any]:
    codes, distinct = pd.factorize(sensors)
    parts = pd.Series(distinct, dtype=object).str.extract(pattern, flags=re.IGNORECASE).iloc[codes]
    return {
        "marker_m": 100 * parts["postmile"].astype(float).to_numpy(),
        "freeway": parts["freeway"].astype(object).fillna("").str.lstrip("0").to_numpy(object),
        "direction": np.select(
            [parts["rising"].notna(), parts["falling"].notna()], ["rising", "falling"], ""
        ),
    }


def tell_of_unused_columns(body: Body, rows: dict[str, Any]) -> None:
    """A misspelt heading must not pass in silence, nor a column that tells two carriageways apart."""
    header = body.header
    used = {column.number for columns in header.columns.values() for column in columns}
    used |= {n for name in header.data_keys.where or {} if (n := header.number_of(name)) is not None}
    unused = {n: h for n, h in enumerate(header.headings) if h and n not in used and h not in _OUR_OWN}
    if header.is_known or not unused:
        return
    body.account.assume(f"columns not used: {some_of(list(unused.values()))}")
    stations = record_table(rows)
    stations = stations.assign(at_m=stations["marker_m"].fillna(stations["position_m"]))
    for number in unused.keys() & set(body.frame):
        main = stations.assign(value=names(body.frame[number]))[stations["link"] == MAIN]
        if values := _side_by_side(main[["freeway", "direction", "sensor", "at_m", "value"]].dropna()):
            body.account.caution(
                f"{body.account.name}: {unused[number]!r} sorts the stations of one stretch into "
                f"{some_of(values)}. If those are directions or kinds of lane, keep one in [data], as in "
                f'where = {{ "{unused[number]}" = "{values[0]}" }}; if not, list them all there.'
            )


def _side_by_side(stations: pd.DataFrame) -> list[str]:
    """The values, if each station has one and they take turns all along the road."""
    stations = stations.drop_duplicates().sort_values(["freeway", "direction", "at_m"])
    counts = stations["value"].value_counts()
    if stations["sensor"].duplicated().any() or len(counts) not in (2, 3) or counts.iloc[1] < 2:
        return []
    turns = (stations["value"] != stations["value"].shift()).sum() - 1
    return sorted(counts.index) if turns > max(len(stations) / 3, len(counts)) else []
