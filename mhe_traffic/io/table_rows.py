"""Unfolds a table that has columns for each station or lane into one row for each."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.io.body import Body
from mhe_traffic.io.cells import name_of
from mhe_traffic.io.formats import TIDY
from mhe_traffic.io.headings import MEASURES
from mhe_traffic.io.measures import NAMES, drop_false_values, measure
from mhe_traffic.io.records import MEASURED, Records, record_table

_Lanes = dict[int | None, dict[str, Array]]  # the station's own totals stand under None


def measured_rows(body: Body, rows: dict[str, Any], records: Records) -> pd.DataFrame:
    """A `record_table`. `rows` holds the times and places, which all of a row's columns share."""
    stations: dict[str | None, _Lanes] = defaultdict(lambda: defaultdict(dict))
    for role in MEASURES:
        columns = body.header.columns.get(role, [])
        for column, values in zip(columns, measure(body, role, columns, rows["interval_s"]), strict=True):
            stations[name_of(column.sensor)][column.lane].setdefault(NAMES[role], values)
        if role in ("flow", "density") and any(c.per_lane or body.header.layout.per_lane for c in columns):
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
