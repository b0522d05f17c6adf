"""This module reads any table with a header: a long one, or one with columns for each lane or station."""

import re
from collections import defaultdict
from collections.abc import Iterator, Set
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.values import name_key, name_of
from mhe_traffic.io.records.lanes import summed_over_lanes, without_repeats
from mhe_traffic.io.records.records import MEASURED, Account, Records, record_table, with_a_value
from mhe_traffic.io.records.trajectories import with_speeds
from mhe_traffic.io.tables import tidy
from mhe_traffic.io.tables.body import Body, read_body
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.quantities import NAMES, drop_false_values, read_quantities, travel_times_s
from mhe_traffic.io.tables.sheets import Sheet
from mhe_traffic.io.tables.table_places import note_unused_columns, read_places
from mhe_traffic.io.tables.table_times import read_times, with_its_zone

_LEAST_OBSERVED = 0.5
_BUSY_LANE_SHARE = 0.05  # of all reports; ramps and shoulders have less


def read_table(sheet: Sheet, header: Header, sensors: Set[str] | None) -> Records:
    """Read a table's records. If it does not place its stations, read only the given `sensors`."""
    account = Account(sheet.name)
    unplaced = header.format is not TIDY and not header.format.in_name
    unplaced &= not {"position", "postmile", "order"} & set(header.columns)
    body = read_body(sheet, header, account, sensors if unplaced else None)
    records = Records(record_table({"line": []}), account, header.format, header.data_keys)
    if body.frame.empty:
        return records
    body = with_its_zone(body)
    title = _title_values(header)
    records.data_keys = body.header.data_keys
    rows = read_places(body, title, sheet.label, records)
    records.moving = header.format is not TIDY and _is_moving(body, rows)
    if records.moving:
        named = body.column("sensor") or body.column("vehicle")
        if rows["lane"] is not None:
            rows["lanes"][:] = (pd.Series(rows["lane"]).value_counts(normalize=True) > _BUSY_LANE_SHARE).sum()
        rows |= {"sensor": rows["sensor"] if named else sheet.label, "direction": None, "lane": None}
    note_unused_columns(body, rows)
    _read_clock(body, rows, title, records)
    if sensors:
        _restore_station_names(header, sensors)

    table = measured_rows(body, rows, records)
    if header.format is TIDY:
        table = _checked_tidy(table, account)
    else:
        table = account.drop_rows(table, table["time_s"].isna(), "at a time that the clocks skipped")
        table = _observed(body, table)
    if rows["kind"] is not None and rows["lane"] is not None:  # a station's lanes are not all of one kind
        table["lanes"] = table["lanes"].where(table.groupby("sensor")["kind"].transform("nunique") == 1)
    table = without_repeats(table, account)
    table = with_speeds(table, account) if records.moving else summed_over_lanes(table, account)
    records.table = with_a_value(table, account)
    return records


def _read_clock(body: Body, rows: dict[str, Any], title: dict[str, str], records: Records) -> None:
    """Add the times to `rows`, and the lanes that can be found only with them."""
    names = [name for name in ("sensor", "direction", "link", "lane", "part") if rows[name] is not None]
    table = pd.DataFrame({name: rows[name] for name in names}, body.frame.index, dtype=object)
    series = table.groupby(names, dropna=False, sort=False).ngroup().to_numpy()
    times = read_times(body, series, title.get("date"), records.moving)
    rows["time_s"] = times.time_s
    rows["interval_s"] = times.interval_s
    records.clock = times.clock
    if rows["lane"] is None and rows["part"] is not None:
        places = {name: rows.get(name) for name in ("time_s", "position_m", "marker_m")}
        if table.drop(columns="part").assign(**places).duplicated().any():
            rows["lane"] = rows["part"]  # the detectors of one station are its lanes
    if period_s := body.header.format.lane_points_s:
        rows["lanes"] = np.ceil(rows["lanes"] / np.maximum(rows["interval_s"] / period_s, 1))


def _restore_station_names(header: Header, sensors: Set[str]) -> None:
    """Remove the X that R and MATLAB put before a station's number."""
    for columns in header.columns.values():
        for index, column in enumerate(columns):
            if column.sensor and name_key(column.sensor) not in sensors:
                bare = re.sub(r"^[Xx](?=\d)", "", column.sensor)
                columns[index] = column._replace(sensor=bare) if name_key(bare) in sensors else column


def _title_values(header: Header) -> dict[str, str]:
    values: dict[str, str] = {}
    for pattern in reversed(header.format.in_title):
        if found := re.search(pattern, header.title, re.IGNORECASE):
            values |= found.groupdict()
    return values


def _is_moving(body: Body, rows: dict[str, Any]) -> bool:
    if {"flow", "density", "occupancy"} & set(body.header.columns):
        return False
    places = rows.get("marker_m", rows.get("position_m"))
    if body.column("vehicle") or body.column("interval") or places is None:
        return bool(body.column("vehicle"))
    if body.column("sensor"):
        pairs = pd.DataFrame({"sensor": rows["sensor"], "place": places}).drop_duplicates()
        return len(pairs) > 1.5 * len(set(rows["sensor"]))
    return len(np.unique(places)) > max(len(places) / 2, 2)


def _observed(body: Body, table: pd.DataFrame) -> pd.DataFrame:
    column = body.column("observed")
    if column is None:
        return table
    least = body.header.data_keys.least_observed
    least = _LEAST_OBSERVED if least is None else least
    body.drop_per_cent_signs(column)
    shares = pd.Series(body.numbers(column) / body.header.format.fully_observed, body.frame.index)
    share = shares.reindex(table["line"].astype(int)).to_numpy()
    share = np.where(table[MEASURED].isna().all(axis=1), np.nan, share)
    body.account.count_changed((share >= least) & (share < 1), "partly imputed rows kept")
    reason = f"imputed (under {least:.0%} observed)"
    hint = "set least_observed = 0 in [data]"
    return body.account.drop_rows(table, share < least, reason, hint)


def _checked_tidy(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    speed = tidy.speed_km_h(table)
    account.count_changed(np.isnan(speed) & table["speed_km_h"].notna(), "placeholders read as no speed")
    table = with_a_value(table.assign(speed_km_h=speed, length_m=tidy.length_m(table)), account)
    for invalid, name, hint in tidy.violations(table):
        account.refuse(table, invalid, name, hint)
    return table


_Lanes = dict[int | None, dict[str, Array]]  # the station's own totals stand under None


def measured_rows(body: Body, rows: dict[str, Any], records: Records) -> pd.DataFrame:
    """Return a `record_table`. `rows` holds the times and places, which all of a row's columns share."""
    stations: dict[str | None, _Lanes] = defaultdict(lambda: defaultdict(dict))
    for role, arrays in read_quantities(body, rows["interval_s"]).items():
        columns = body.header.columns.get(role, [])
        for column, values in zip(columns, arrays, strict=True):
            stations[name_of(column.sensor)][column.lane].setdefault(NAMES[role], values)
        if role in ("flow", "density") and any(c.per_lane or body.header.data_keys.per_lane for c in columns):
            records.per_lane = (*records.per_lane, NAMES[role])
            if body.header.stated.per_lane is False:
                body.account.note_overruled("per_lane", False, f"{columns[0].heading!r} is per lane")
    if rows["lane"] is not None or any(set(lanes) - {None} for lanes in stations.values()):
        records.per_lane = ()

    shared = {name: values for name, values in rows.items() if values is not None}
    shared |= {**dict.fromkeys(MEASURED, np.nan), "lane": rows["lane"], "travel_time_s": travel_times_s(body)}
    parts = [
        ({**shared, **({"sensor": sensor} if sensor else {}), **own}, kept)
        for sensor, lanes in (stations or {None: {}}).items()
        for own, kept in _station_parts(lanes, rows["lanes"], body.header.format.time_mean_speed)
    ]
    body.account.check_rows(sum(int(kept.sum()) for _, kept in parts))
    table = {
        name: np.concatenate([np.broadcast_to(part[name], len(kept))[kept] for part, kept in parts])
        for name in shared
    }
    if body.header.format is not TIDY:
        drop_false_values(table, body, records.moving)
    return record_table(table)


def _station_parts(
    lanes: _Lanes, stated_lanes: Array, time_mean_speed: bool
) -> Iterator[tuple[dict[str, Any], Mask]]:
    """Yield the station's totals if they hold all that its lanes do, or else each lane; with its rows."""
    totals = lanes.pop(None, {})
    numbered = [(str(lane), lanes[lane]) for lane in sorted(lanes, key=lambda lane: lane or 0)]
    # A file has columns for more lanes than most stations have. A silent lane is one before the last.
    count = np.zeros(len(stated_lanes))
    for number, (_, values) in enumerate(numbered, start=1):
        count[np.isfinite(list(values.values())).any(axis=0)] = number
    if all(set(values) <= set(totals) for values in lanes.values()):
        known_lanes = np.where(np.isnan(stated_lanes) & (count > 0), count, stated_lanes)
        if (
            time_mean_speed
            and lanes
            and all({"flow_veh_h", "speed_km_h"} <= set(lane) for lane in lanes.values())
        ):
            totals["speed_km_h"] = _harmonic_km_h(list(lanes.values()), totals["speed_km_h"])
        yield {**totals, "lanes": known_lanes}, np.ones(len(count), dtype=bool)
        return
    count = np.maximum(count, 1)
    lane_shares = {
        name: values / count if name in ("flow_veh_h", "density_veh_km") else values
        for name, values in totals.items()
        if name not in numbered[0][1]
    }
    for number, (lane, values) in enumerate(numbered, start=1):
        yield {**lane_shares, **values, "lane": lane}, count >= number


def _harmonic_km_h(lanes: list[dict[str, Array]], otherwise: Array) -> Array:
    """Return the space-mean speed where each lane that counted vehicles has a speed, or `otherwise`."""
    flow = np.array([lane["flow_veh_h"] for lane in lanes])
    speed = np.array([lane["speed_km_h"] for lane in lanes])
    density = np.where(flow > 0, flow / np.where(speed > 0, speed, np.nan), 0.0).sum(axis=0)
    return np.divide(np.nansum(flow, axis=0), density, out=otherwise.copy(), where=density > 0)
