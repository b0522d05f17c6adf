"""This module makes records of a table's rows, which may hold several stations, lanes and vehicle classes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.io.columns import choose, named_by_codes, take, with_columns
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.values import name_of
from mhe_traffic.io.records.records import MEASURED, Account
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.headings import SHOULDER_LANE
from mhe_traffic.io.tables.quantities import NAMES, Scale, drop_false_values, read_quantity, travel_times_s

_Values: TypeAlias = dict[str, Array]  # by the name of the quantity
_Lanes: TypeAlias = dict[int | None, _Values]  # the station's own totals stand under None


def measured_rows(body: Body, places: pd.DataFrame, scales: Sequence[Scale], moving: bool) -> pd.DataFrame:
    """Return a `record_table`. `places` holds the times and places, which all of a row's columns share."""
    interval_s = places["interval_s"].to_numpy()
    by_class: dict[tuple[str, int | None], dict[str | None, _Values]] = defaultdict(lambda: defaultdict(dict))
    for scale in scales:
        column = scale.column
        values = by_class[name_of(column.sensor) or "", column.lane][column.vehicle_class]
        values.setdefault(NAMES[scale.role], read_quantity(body, scale, interval_s))
    stations: dict[str, _Lanes] = defaultdict(dict)
    for (sensor, lane), classes in by_class.items():
        stations[sensor][lane] = _of_all_classes(classes, body.account)

    shared = {
        **dict.fromkeys(MEASURED, np.nan),
        "lanes": places["lanes"],
        "travel_time_s": travel_times_s(body),
    }
    parts = [
        (sensor, lane, {**shared, **own}, np.flatnonzero(kept))
        for sensor, lanes in (stations or {"": {}}).items()
        for lane, own, kept in _station_parts(
            lanes, places["lanes"].to_numpy(), body.header.format.time_mean_speed
        )
    ]
    sensors, lane_names, own_values, rows = zip(*parts, strict=True)
    columns = {
        name: np.concatenate(
            [np.broadcast_to(own[name], len(body))[kept] for own, kept in zip(own_values, rows, strict=True)]
        )
        for name in shared
    }
    if body.header.format is not TIDY:
        drop_false_values(columns, body, moving)
    table = take(places, np.concatenate(rows))
    part = np.arange(len(parts)).repeat([len(kept) for kept in rows])
    for name, own_names in (("sensor", sensors), ("lane", lane_names)):
        if any(own_names):
            names = named_by_codes(part, own_names)
            columns[name] = choose(names != "", names, table[name])
    return with_columns(table, **columns)


def _of_all_classes(classes: dict[str | None, _Values], account: Account) -> _Values:
    """Return the values of all vehicles: as the table has them, or else from those of the classes."""
    totals = classes.pop(None, {})
    for name in ("flow_veh_h", "density_veh_km", "occupancy"):
        own = np.array([values[name] for values in classes.values() if name in values])
        if len(own) and name not in totals:
            totals[name] = own.sum(axis=0)
            partial = np.isnan(totals[name]) & np.isfinite(own).any(axis=0)
            account.count_changed(partial, "sums left out, as a vehicle class was not counted")
    if "speed_km_h" not in totals and any("speed_km_h" in values for values in classes.values()):
        uncounted = [values for values in classes.values() if "flow_veh_h" not in values]
        counted = sum(values.get("flow_veh_h", 0) for values in classes.values())
        for values in uncounted:  # as cars are, beside all vehicles and lorries
            values["flow_veh_h"] = np.asarray(totals.get("flow_veh_h", counted + 1) - counted) / len(
                uncounted
            )
        timed = [values for values in classes.values() if "speed_km_h" in values]
        flow = np.array([np.broadcast_to(v["flow_veh_h"], v["speed_km_h"].shape) for v in timed])
        speed = np.array([values["speed_km_h"] for values in timed])
        flow = np.where((speed > 0) & (flow > 0), flow, 0.0)
        totals["speed_km_h"] = _harmonic_km_h(flow, speed, np.full(flow.shape[1], np.nan))
    return totals


def _station_parts(
    lanes: _Lanes, stated_lanes: Array, time_mean_speed: bool
) -> Iterator[tuple[str, _Values, Mask]]:
    """Yield the station's totals if they hold all that its lanes do, or else each lane; with its rows."""
    totals = lanes.pop(None, {})
    shoulder = lanes.pop(SHOULDER_LANE, {})
    numbered = [(str(lane), lanes[lane]) for lane in sorted(lanes, key=lambda lane: lane or 0)]
    # A file has columns for more lanes than most stations have. A silent lane is one before the last.
    count = np.zeros(len(stated_lanes))
    for number, (_, values) in enumerate(numbered, start=1):
        count[np.isfinite(list(values.values())).any(axis=0)] = number
    if all(set(values) <= set(totals) for values in lanes.values()):
        known_lanes = np.where(np.isnan(stated_lanes) & (count > 0), count, stated_lanes)
        names = ("flow_veh_h", "speed_km_h")
        if time_mean_speed and lanes and all(set(names) <= set(lane) for lane in lanes.values()):
            flow, speed = (np.array([lane[name] for lane in lanes.values()]) for name in names)
            totals["speed_km_h"] = _harmonic_km_h(flow, speed, totals["speed_km_h"])
        yield "", {**totals, "lanes": known_lanes}, np.ones(len(count), dtype=bool)
        return
    count = np.maximum(count, 1)
    lane_shares = {
        name: values / count if name in ("flow_veh_h", "density_veh_km") else values
        for name, values in totals.items()
        if name not in numbered[0][1]
    }
    for number, (lane, values) in enumerate(numbered, start=1):
        yield lane, {**lane_shares, **values}, count >= number
    if shoulder:
        yield "shoulder", shoulder, np.ones(len(count), dtype=bool)


def _harmonic_km_h(flow: Array, speed: Array, otherwise: Array) -> Array:
    """Return the space-mean speed of (parts, rows) where each flow has a speed, or `otherwise`."""
    density = np.where(flow > 0, flow / np.where(speed > 0, speed, np.nan), 0.0).sum(axis=0)
    return np.divide(np.nansum(flow, axis=0), density, out=otherwise.copy(), where=density > 0)
