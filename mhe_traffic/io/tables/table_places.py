"""This module finds the sensor and the place of each row of a table."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.io.conventions.formats import ENDS, TIDY
from mhe_traffic.io.conventions.labels import (
    direction_of,
    directions_in,
    freeway_and_direction,
    kind_of,
    lane_name,
)
from mhe_traffic.io.conventions.values import map_distinct, name_of, names, number_of
from mhe_traffic.io.records.records import Records, abbreviated, record_table
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.headings import LABELS
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M
from mhe_traffic.traffic.units import squashed, unit_named

_ONE_WAY = 1  # the type of facility, as the Highway Performance Monitoring System numbers them
_OUR_OWN = ("cell", "density_std_veh_km", "speed_std_km_h", "filled")
_DEGREE_M = 111_195.0
_ROUNDING_M = 20.0
_CORRIDOR = ["freeway", "direction"]


def read_places(body: Body, title: dict[str, str], label: str, records: Records) -> dict[str, Any]:
    """Return the columns of a `record_table` that say which sensor reported, and from where.

    Args:
        title: the values found in the text above the header.
        label: the name for a sensor that has neither a name nor a place.
        records: receives `postmile_unit` and `headings`.
    """
    known = body.header.format
    count = len(body.frame)
    rows: dict[str, Any] = {role: body.names(role) for role in LABELS}
    rows["line"] = body.frame.index.to_numpy()
    for role, name in (("position", "position_m"), ("postmile", "marker_m")):
        if column := body.column(role):
            unit = body.unit("position", column)
            # A position in miles or kilometres is a marker; a distance counts from the road's start.
            is_marker = role == "postmile" or (
                unit.name in ("mi", "km") and "dist" not in column.heading.lower()
            )
            rows["marker_m" if is_marker else name] = body.numbers(column) * unit.factor
            records.postmile_unit = "mi" if unit.name == "mi" else "km"
            if known is not TIDY:
                body.account.assume(f"positions in {unit.name}")
    stated = unit_named("position", known.data_keys.position_unit)
    if "postmile" in title and stated:
        rows["marker_m"] = np.full(count, number_of(title["postmile"].replace(",", "."), ".") * stated.factor)
    rows["lanes"] = _lanes(body, title)

    vehicle = rows.pop("vehicle")
    given_names = rows["sensor"] if vehicle is None else vehicle
    rows["sensor"] = _sensor_names(given_names, rows, title, label, records)
    if rows["direction"] is None and not body.header.is_known:
        directions = directions_in(set(rows["sensor"]))
        if directions:
            rows["direction"] = map_distinct(pd.Series(rows["sensor"]), directions.get, object)
    rows |= _corridor(rows, title)
    corridor_columns = (body.column("freeway"), body.column("direction"))
    records.headings = [column.heading for column in corridor_columns if column]
    if known.in_name:
        rows |= _place_in_name(rows["sensor"], known.in_name)
    if rows["link"] is not None:
        rows["link"] = map_distinct(
            pd.Series(rows["link"]), lambda k: MAIN if squashed(k) == MAIN else k, object
        )
    if rows["kind"] is not None:
        words = rows["kind"]
        rows["kind"] = map_distinct(pd.Series(words), kind_of, object)
        rows["link"] = link_of(rows["link"], rows["kind"], words, rows["sensor"])
    if rows["lane"] is not None:
        rows["lane"] = map_distinct(pd.Series(rows["lane"]), lane_name, object)
    if length := body.column("length"):
        rows["length_m"] = body.numbers(length) * body.unit("position", length).factor
        body.refuse(rows["length_m"] < 0, length, "it cannot be negative")
        if not {"position_m", "marker_m"} & set(rows):
            rows["position_m"] = _segment_centres_m(body, rows)
    return rows


def link_of(link: Any, kind: Any, word: Any, sensor: Any) -> Any:
    """Return each row's link. A sensor off the main line has its own, until a road says which it is."""
    link = np.where(pd.isna(link), MAIN, link) if link is not None else np.full(len(kind), MAIN, dtype=object)
    apart = (kind != MAIN) & (link == MAIN)
    link[apart] = word[apart] + " " + sensor[apart]
    return link


def _segment_centres_m(body: Body, rows: dict[str, Any]) -> Array:
    """Return each segment's centre, from the start of the first on its freeway and direction.

    Lists of segments give lengths and an order but no positions, so the segments are laid end to end.
    A list need not have every segment: where it has the ends' coordinates, each gap keeps its length.
    The centres are NaN if nothing gives the order.
    """
    table = record_table(rows)
    latitude, longitude, end_latitude, end_longitude = (body.extra_numbers(heading) for heading in ENDS)
    # Points are complex numbers, so that they add and project like vectors.
    table["start"] = latitude + 1j * longitude
    table["end"] = end_latitude + 1j * end_longitude
    if column := body.column("order"):
        table["order"] = body.numbers(column)
    else:
        bearing = (
            (table["end"] - table["start"]).groupby([table[name] for name in _CORRIDOR]).transform("sum")
        )
        table["order"] = np.real((table["start"] + table["end"]).to_numpy() * np.conj(bearing.to_numpy()))
    segments = table.dropna(subset=["order", "length_m"]).drop_duplicates("sensor")
    segments = segments.sort_values([*_CORRIDOR, "order"], kind="stable")
    start = segments["start"].to_numpy()
    step = start - np.roll(segments["end"].to_numpy(), 1)
    gap_m = _DEGREE_M * np.hypot(step.real, step.imag * np.cos(np.radians(start.real)))
    gap_m = np.where(segments.duplicated(_CORRIDOR) & (gap_m > _ROUNDING_M), gap_m, 0.0)
    end_m = (segments["length_m"] + gap_m).groupby([segments[name] for name in _CORRIDOR]).cumsum()
    centre_m = pd.Series((end_m - segments["length_m"] / 2).to_numpy(), segments["sensor"])
    return centre_m.reindex(table["sensor"]).to_numpy(float)


def _lanes(body: Body, title: dict[str, str]) -> Array:
    column = body.column("lanes")
    lanes = body.numbers(column) if column else np.full(len(body.frame), float(title.get("lanes", "nan")))
    if column and squashed(column.heading) == "thrulanes":
        lanes = np.where(body.extra_numbers("faciltype") == _ONE_WAY, lanes, np.ceil(lanes / 2))
        body.account.assume("thrulanes counts both directions, except on one-way roads")
    return np.where(lanes > 0, lanes, np.nan)


def _corridor(rows: dict[str, Any], title: dict[str, str]) -> dict[str, Any]:
    """Return the freeway and the direction, each in one spelling."""
    if rows["freeway"] is None and rows["direction"] is None:
        return {role: title.get(role) for role in ("freeway", "direction")}
    index = range(len(rows["line"]))
    freeways = pd.Series(rows["freeway"], index, object)
    directions = pd.Series(rows["direction"], index, object)
    freeway, in_name = map_distinct(freeways, freeway_and_direction, object).T
    direction = map_distinct(directions, direction_of, object)
    return {"freeway": freeway, "direction": np.where(direction == "", in_name, direction)}


def _sensor_names(
    names: Any, rows: dict[str, Any], title: dict[str, str], label: str, records: Records
) -> Any:
    """Return each row's sensor. One without a name is called after the title, its place or the file."""
    count = len(rows["line"])
    names = np.full(count, title.get("sensor"), dtype=object) if names is None else names
    if "marker_m" in rows:
        places = rows["marker_m"] / POSTMILE_M[records.postmile_unit]
    else:
        places = rows.get("position_m", np.full(count, np.nan))
    nameless = pd.isna(names)
    names[nameless] = map_distinct(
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


def note_unused_columns(body: Body, rows: dict[str, Any]) -> None:
    """Note the unused columns, as one may be misspelt or may separate two carriageways."""
    header = body.header
    used = {column.number for columns in header.columns.values() for column in columns}
    used |= header.numbers_of(header.data_keys.where or {})
    unused = {n: h for n, h in enumerate(header.headings) if h and n not in used and h not in _OUR_OWN}
    if header.is_known or not unused:
        return
    body.account.assume(f"columns not used: {abbreviated(list(unused.values()))}")
    stations = record_table(rows)
    stations = stations.assign(at_m=stations["marker_m"].fillna(stations["position_m"]))
    for number in unused.keys() & set(body.frame):
        main = stations.assign(value=names(body.frame[number]))[stations["link"] == MAIN]
        if values := _side_by_side(main[["freeway", "direction", "sensor", "at_m", "value"]].dropna()):
            body.account.caution(
                f"{body.account.name}: {unused[number]!r} sorts the stations of one stretch into "
                f"{abbreviated(values)}. If those are directions or kinds of lane, keep one in [data], as in "
                f'where = {{ "{unused[number]}" = "{values[0]}" }}; if not, list them all there.'
            )


def _side_by_side(stations: pd.DataFrame) -> list[str]:
    """Return the values, if each station has one and they alternate all along the road."""
    stations = stations.drop_duplicates().sort_values(["freeway", "direction", "at_m"])
    counts = stations["value"].value_counts()
    if stations["sensor"].duplicated().any() or len(counts) not in (2, 3) or counts.iloc[1] < 2:
        return []
    changes = (stations["value"] != stations["value"].shift()).sum() - 1
    return sorted(counts.index) if changes > max(len(stations) / 3, len(counts)) else []
