"""Reads any table that has a header: long, or with columns for each lane or each station."""

import re
from collections import defaultdict
from collections.abc import Iterator, Set
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.io.live import tidy
from mhe_traffic.io.records.lanes import summed_over_lanes, without_repeats
from mhe_traffic.io.records.records import MEASURED, Account, Records, record_table, some_of
from mhe_traffic.io.records.trajectories import with_speeds
from mhe_traffic.io.tables.body import Body, read_body
from mhe_traffic.io.tables.formats import ANY_TABLE, TIDY
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.headings import QUANTITY_ROLES
from mhe_traffic.io.tables.quantities import NAMES, drop_false_values, measure
from mhe_traffic.io.tables.sheets import Sheet
from mhe_traffic.io.tables.table_places import read_places
from mhe_traffic.io.tables.table_times import read_times
from mhe_traffic.io.tables.values import name_of

_LEAST_OBSERVED = 0.5
_BUSY_LANE_SHARE = 0.05  # of all reports; ramps and shoulders have less


def read_table(sheet: Sheet, header: Header, sensors: Set[str] | None) -> Records:
    """With `sensors`, a table that does not say where its stations are is read only for those."""
    account = Account(sheet.name)
    unplaced = header.format is not TIDY and not header.format.in_name
    unplaced &= not {"position", "postmile"} & set(header.columns)
    body = read_body(sheet, header, account, sensors if unplaced else None)
    records = Records(record_table({"line": []}), account, header.format, header.data_keys)
    if body.frame.empty:
        return records
    title = _title_values(header)
    rows = read_places(body, title, sheet.label, records)
    records.moving = header.format is not TIDY and _is_moving(body, rows)
    if records.moving:
        named = body.column("sensor") or body.column("vehicle")
        if rows["lane"] is not None:
            rows["lanes"][:] = (pd.Series(rows["lane"]).value_counts(normalize=True) > _BUSY_LANE_SHARE).sum()
        rows |= {"sensor": rows["sensor"] if named else sheet.label, "direction": None, "lane": None}
    series = pd.DataFrame({"sensor": rows["sensor"], "lane": rows["lane"]}, index=body.frame.index)
    series = series.groupby(["sensor", "lane"], dropna=False, sort=False).ngroup().to_numpy()
    rows["time_s"], rows["interval_s"], records.clock = read_times(
        body, series, title.get("date"), records.moving
    )

    table = measured_rows(body, rows, records)
    if header.format is TIDY:
        table = _checked_tidy(table, account)
    else:
        table = account.drop_rows(table, table["time_s"].isna(), "at a time that the clocks skipped")
        table = _observed(body, table)
    table = without_repeats(table, account)
    table = with_speeds(table, account) if records.moving else summed_over_lanes(table, account)
    records.table = account.drop_rows(table, table[MEASURED].isna().all(axis=1), "that measure nothing")
    _tell_unused(body)
    return records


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
    distinct = len(np.unique(places))
    if body.column("sensor"):
        return len(pd.DataFrame({"a": rows["sensor"], "b": places}).drop_duplicates()) > 1.5 * len(
            set(rows["sensor"])
        )
    return distinct > max(len(places) / 2, 2)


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
    return body.account.drop_rows(table, share < least, f"imputed (under {least:.0%} observed)")


def _checked_tidy(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    speed = tidy.speed_km_h(table)
    account.count_changed(np.isnan(speed) & table["speed_km_h"].notna(), "placeholders read as no speed")
    table = table.assign(speed_km_h=speed)
    table = account.drop_rows(table, table[MEASURED].isna().all(axis=1), "that measure nothing")
    for faulty, name, cure in tidy.faults(table):
        account.refuse(table, faulty, name, cure)
    return table


def _tell_unused(body: Body) -> None:
    """A misspelt heading must not pass in silence."""
    header = body.header
    used = {column.number for columns in header.columns.values() for column in columns}
    used |= {header.number_of(name) or 0 for name in header.data_keys.where or {}}
    ours = ("cell", "density_std_veh_km", "speed_std_km_h")
    unused = [h for number, h in enumerate(header.headings) if h and number not in used and h not in ours]
    if unused and header.format in (ANY_TABLE, TIDY):
        body.account.assume(f"columns not used: {some_of(unused)}")


_Lanes = dict[int | None, dict[str, Array]]  # the station's own totals stand under None


def measured_rows(body: Body, rows: dict[str, Any], records: Records) -> pd.DataFrame:
    """A `record_table`. `rows` holds the times and places, which all of a row's columns share."""
    stations: dict[str | None, _Lanes] = defaultdict(lambda: defaultdict(dict))
    for role in QUANTITY_ROLES:
        columns = body.header.columns.get(role, [])
        for column, values in zip(columns, measure(body, role, columns, rows["interval_s"]), strict=True):
            stations[name_of(column.sensor)][column.lane].setdefault(NAMES[role], values)
        if role in ("flow", "density") and any(c.per_lane or body.header.data_keys.per_lane for c in columns):
            records.per_lane = (*records.per_lane, NAMES[role])
    if rows["lane"] is not None or any(set(lanes) - {None} for lanes in stations.values()):
        records.per_lane = ()

    shared = {**rows, **dict.fromkeys(MEASURED, np.nan)}
    parts = [
        ({**shared, **({"sensor": sensor} if sensor else {}), **own}, kept)
        for sensor, lanes in (stations or {None: {}}).items()
        for own, kept in _station_parts(lanes, rows["lanes"])
    ]
    body.account.check_rows(sum(int(kept.sum()) for _, kept in parts))
    table = {
        name: np.concatenate([np.broadcast_to(part[name], len(kept))[kept] for part, kept in parts])
        for name in shared
    }
    if body.header.format is not TIDY:
        drop_false_values(table, body)
    return record_table(table)


def _station_parts(lanes: _Lanes, stated_lanes: Array) -> Iterator[tuple[dict[str, Any], Mask]]:
    """The station's totals if they tell all that its lanes do, or else its lanes; each with its rows."""
    totals = lanes.pop(None, {})
    numbered = [(str(lane), lanes[lane]) for lane in sorted(lanes, key=lambda lane: lane or 0)]
    # A file has columns for more lanes than most stations have. A silent lane is one before the last.
    count = np.zeros(len(stated_lanes))
    for number, (_, values) in enumerate(numbered, start=1):
        count[np.isfinite(list(values.values())).any(axis=0)] = number
    if all(set(values) <= set(totals) for values in lanes.values()):
        known_lanes = np.where(np.isnan(stated_lanes) & (count > 0), count, stated_lanes)
        yield {**totals, "lanes": known_lanes}, np.ones(len(count), dtype=bool)
        return
    count = np.maximum(count, 1)
    spread = {
        name: values / count if name in ("flow_veh_h", "density_veh_km") else values
        for name, values in totals.items()
        if name not in numbered[0][1]
    }
    for number, (lane, values) in enumerate(numbered, start=1):
        yield {**spread, **values, "lane": lane}, count >= number
