"""This module finds the sensor and the place of each row of a table."""

import re
from collections.abc import Set
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.io.columns import (
    choose,
    compact,
    distinct_rows,
    map_distinct,
    relabelled,
    table_of,
    with_columns,
)
from mhe_traffic.io.conventions.formats import ENDS, TIDY
from mhe_traffic.io.conventions.labels import (
    class_name,
    direction_of,
    directions_in,
    freeway_and_direction,
    is_shoulder,
    kind_of,
    lane_name,
)
from mhe_traffic.io.conventions.roles import CLOCK_PARTS, DATE_PARTS, STAMPS
from mhe_traffic.io.conventions.values import agency_label, label_of, name_key, name_of, number_of
from mhe_traffic.io.records.loops import stations_of_loops
from mhe_traffic.io.records.records import Records, abbreviated, record_table
from mhe_traffic.io.records.segments import segment_centres_m
from mhe_traffic.io.tables.body import Body
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M
from mhe_traffic.traffic.units import squashed, unit_named

_ONE_WAY = 1  # the type of facility, as the Highway Performance Monitoring System numbers them
_OUR_OWN = ("cell", "density_std_veh_km", "speed_std_km_h", "flow_std_veh_h")
_MOST_SENSORS_NAMED = 100_000


def read_places(body: Body, title: dict[str, str], label: str, records: Records) -> pd.DataFrame:
    """Return a `record_table` that says which sensor reported, and from where.

    Args:
        title: the values found in the text above the header.
        label: the name for a sensor that has neither a name nor a place.
        records: receives `postmile_unit` and `headings`.
    """
    known = body.header.format
    rows: dict[str, Any] = {
        "line": body.lines,
        "lanes": _lanes(body, title),
        **_distances(body, title, records),
    }
    # An agency's numbers are repaired. A user's names stay as they were typed.
    spell = (agency_label if known.row else label_of) if body.header.is_known else name_of
    names = body.names("vehicle" if body.column("vehicle") else "sensor", spell)
    rows["sensor"] = _sensor_names(title.get("sensor", "") if names is None else names, rows, label, records)
    labels = {
        "trip": body.names("trip"),
        "link": body.names("link", lambda link: MAIN if squashed(link or MAIN) == MAIN else name_of(link)),
        "lane": body.names("lane", lambda lane: lane_name(label_of(lane))),
        "vehicle_class": None
        if body.header.is_known
        else body.names("class", lambda c: class_name(label_of(c))),
    }
    rows |= {name: values for name, values in labels.items() if values is not None}
    rows |= _place_in_name(rows["sensor"], known.in_name) if known.in_name else _corridor(body, rows, title)
    records.headings = [column.heading for column in map(body.column, ("freeway", "direction")) if column]
    if column := body.column("filled"):
        rows["filled"] = map_distinct(body.cells[column.number], is_true, bool)
    table = record_table(rows, len(body))
    if (words := body.names("kind")) is not None:
        on_shoulder = map_distinct(words, is_shoulder, bool) & (table["lane"] != "")
        table = with_columns(table, lane=choose(on_shoulder, words, table["lane"]))
        table = with_kinds(table, choose(on_shoulder, MAIN, relabelled(words, kind_of)), words)
    return table


def is_true(cell: Any) -> bool:
    """Return whether a cell says "true", as we write it or a spreadsheet saves it."""
    return name_key(cell) in ("true", "1", "wahr", "vrai", "waar", "verdadero")


def with_kinds(table: pd.DataFrame, kind: Any, word: Any) -> pd.DataFrame:
    """Set the rows' `kind`. A sensor off the main line has its own link, until a road says which it is."""
    apart = (kind != MAIN) & (table["link"] == MAIN).to_numpy()
    link = table["link"]
    for each in pd.unique(word[apart]):
        own = relabelled(table["sensor"], lambda sensor, each=each: f"{each} {sensor}")  # type: ignore[misc]
        link = choose(apart & (word == each), own, link)
    return with_columns(table, kind=kind, link=link)


def segment_columns(body: Body) -> dict[str, Any]:
    """Return the columns that put segments in order: their `order` and their `ENDS`."""
    order = body.column("order")
    return {
        "order": body.numbers(order) if order else np.nan,
        **{end: body.extra_numbers(end) for end in ENDS},
    }


def with_segments_placed(table: pd.DataFrame, body: Body) -> pd.DataFrame:
    """Give their positions to segments that a table of readings describes itself."""
    if not body.column("length") or body.column("position") or body.column("postmile"):
        return table
    columns = segment_columns(body)
    names = ["sensor", "freeway", "direction", "length_m", *columns]
    segments = distinct_rows(with_columns(table, **columns), names).dropna(subset="length_m")
    segments = segments.drop_duplicates("sensor").set_index("sensor")
    centres_m = segment_centres_m(segments).to_dict()
    return with_columns(table, position_m=compact(map_distinct(table["sensor"], centres_m.get, float)))


def with_loops_as_lanes(table: pd.DataFrame, body: Body, named: Set[str]) -> pd.DataFrame:
    """Make the loops at one place the lanes of a station, unless a road or a list has `named` them."""
    if body.header.is_known or body.header.format is TIDY or not body.column("sensor"):
        return table
    sensors = distinct_rows(
        table, ["sensor", "link", "lane", "lanes", "position_m", "marker_m", "freeway", "direction"]
    )
    sensors = sensors[(sensors["link"] == MAIN) & ~sensors["sensor"].map(name_key).isin(named)]
    stations = stations_of_loops(sensors, listed=False)
    if not stations:
        return table
    body.account.assume(f"sensors at one place as the lanes of a station: {abbreviated(list(stations), 3)}")
    is_loop = map_distinct(table["sensor"], stations.__contains__, bool)
    return with_columns(
        table,
        sensor=relabelled(table["sensor"], lambda name: stations.get(name, name)),
        lane=choose(is_loop & (table["lane"] == ""), table["sensor"], table["lane"]),
        lanes=compact(np.where(is_loop & (table["lanes"] == 1), np.nan, table["lanes"])),
    )


def _distances(body: Body, title: dict[str, str], records: Records) -> dict[str, Any]:
    """Return those of `position_m`, `marker_m` and `length_m` that the table has."""
    known = body.header.format
    rows: dict[str, Any] = {}
    for role in ("position", "postmile"):
        if column := body.column(role):
            unit = body.unit("position", column)
            # A position in miles or kilometres is a marker; a distance counts from the road's start.
            is_marker = role == "postmile" or (
                unit.name in ("mi", "km") and "dist" not in column.heading.lower()
            )
            rows["marker_m" if is_marker else "position_m"] = body.numbers(column) * unit.factor
            records.postmile_unit = "mi" if unit.name == "mi" else "km"
            if known is not TIDY:
                body.account.assume(f"positions in {unit.name}")
    stated = unit_named("position", known.data_keys.position_unit)
    if "postmile" in title and stated:
        rows["marker_m"] = number_of(title["postmile"].replace(",", "."), ".") * stated.factor
    if length := body.column("length"):
        rows["length_m"] = body.numbers(length) * body.unit("position", length).factor
        body.refuse(rows["length_m"] < 0, length, "it cannot be negative")
    return rows


def _lanes(body: Body, title: dict[str, str]) -> Array:
    column = body.column("lanes")
    lanes = body.numbers(column) if column else np.array(float(title.get("lanes", "nan")))
    if column and squashed(column.heading) == "thrulanes":
        lanes = np.where(body.extra_numbers("faciltype") == _ONE_WAY, lanes, np.ceil(lanes / 2))
        body.account.assume("thrulanes counts both directions, except on one-way roads")
    elif column and squashed(column.heading) == "thrulanesunidir":
        lanes = np.ceil(lanes)  # it is often half of an odd number
    return np.where(lanes >= 1, lanes, np.nan)


def _corridor(body: Body, rows: dict[str, Any], title: dict[str, str]) -> dict[str, Any]:
    """Return the freeway and the direction, each in one spelling."""
    freeways = body.names("freeway")
    directions = body.names("direction", lambda text: direction_of(label_of(text)))
    sensors = rows["sensor"]
    if directions is None and not body.header.is_known and len(sensors.categories) < _MOST_SENSORS_NAMED:
        for names in (sensors, body.names("lane")):
            if names is not None and (in_names := directions_in(list(names.categories))):
                directions = relabelled(names, in_names.get)
    if freeways is None:
        return {
            "freeway": title.get("freeway", ""),
            "direction": title.get("direction", "") if directions is None else directions,
        }
    in_name = relabelled(freeways, lambda text: freeway_and_direction(text)[1])
    return {
        "freeway": relabelled(freeways, lambda text: freeway_and_direction(text)[0]),
        "direction": in_name if directions is None else choose(directions == "", in_name, directions),
    }


def _sensor_names(names: Any, rows: dict[str, Any], label: str, records: Records) -> pd.Categorical:
    """Return each row's sensor. One without a name is called after its place, or if all are so, the file."""
    table = table_of(
        {"name": names, "m": rows.get("marker_m", rows.get("position_m", np.nan))}, len(rows["line"])
    )
    nameless = table["name"] == ""
    if not nameless.any():
        return table["name"].array
    unit_m = POSTMILE_M[records.postmile_unit] if "marker_m" in rows else 1.0
    label = label if nameless.all() else ""
    places = (table["m"].where(nameless) / unit_m).round(3)
    return choose(nameless, relabelled(places, lambda place: name_of(place) or label), table["name"])


def _place_in_name(sensors: pd.Categorical, pattern: str) -> dict[str, Any]:
    def part(name: str | None, group: str) -> str:
        found = re.search(pattern, name or "", re.IGNORECASE)
        return (found[group] if found else None) or ""

    return {
        "marker_m": map_distinct(sensors, lambda name: 100 * float(part(name, "postmile") or "nan"), float),
        "freeway": relabelled(sensors, lambda name: part(name, "freeway").lstrip("0")),
        "direction": relabelled(
            sensors, lambda name: next((w for w in ("rising", "falling") if part(name, w)), "")
        ),
    }


def note_unused_columns(body: Body, table: pd.DataFrame, moving: bool = False) -> None:
    """Note the unused columns, as one may be misspelt or may separate two carriageways."""
    header = body.header
    parts = (*DATE_PARTS, *CLOCK_PARTS)
    used = {column.number for columns in header.columns.values() for column in columns}
    used |= header.numbers_of(header.data_keys.where or {})
    unused = {n: h for n, h in enumerate(header.headings) if h and n not in used and h not in _OUR_OWN}
    stamps = dict.fromkeys(repr(column.heading) for column in map(body.column, (*STAMPS, *parts)) if column)
    body.account.layout = f"The time is that of {', '.join(stamps)}"
    if header.is_known or not unused:
        return
    body.account.layout += f". Columns not used: {abbreviated(list(unused.values()), 12)}"
    flows = header.columns.get("flow", [])
    if (
        flows
        and all(column.vehicle_class for column in flows)
        and "flow" not in (header.stated.columns or {})
    ):
        among = range(min(c.number for c in flows), max(c.number for c in flows) + 2)
        if beside := [unused[number] for number in among if number in unused]:
            terms = " + ".join([*(column.heading for column in flows), *beside])
            body.account.caution(
                f"{body.account.name}: {abbreviated(beside)} is not taken for a vehicle class. "
                f'If it is one, set columns.flow = "{terms}".'
            )
    body.account.assume(f"columns not used: {abbreviated(list(unused.values()))}")
    for number in () if moving else unused.keys() & body.cells.keys():
        labelled = with_columns(table, value=relabelled(body.cells[number], label_of))
        main = distinct_rows(
            labelled, ["freeway", "direction", "sensor", "link", "marker_m", "position_m", "value"]
        )
        main = main.assign(at_m=main["marker_m"].fillna(main["position_m"])).query(
            "link == @MAIN and value != ''"
        )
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
