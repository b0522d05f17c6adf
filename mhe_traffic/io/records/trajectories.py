"""This module derives trips, speeds and the field of Edie (1963) from vehicles' reports."""

from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.records.records import Account

_LONGEST_GAP_S = 300.0
_FASTEST_M_S = 90.0
_BACKWARDS_M = 30.0  # more than a standing vehicle's position wanders
_MAX_DUPLICATE_SHARE = 0.2
_BREAK_HEADWAYS = 30  # times the median, which random arrivals exceed once in a thousand million


def with_speeds(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Give each report the mean speed since the vehicle's previous one, if the file has no speeds."""
    duplicates = table.duplicated(["sensor", "trip", "freeway", "time_s"])
    if duplicates.sum() > max(_MAX_DUPLICATE_SHARE * len(table), 3):
        account.refuse(
            table, duplicates, "sensor", "it is in several places at once; were the times rounded?"
        )
    if table["speed_km_h"].notna().any():
        return table
    account.assume("speeds worked out from positions")
    table = table.sort_values("time_s", kind="stable")
    steps = table.assign(x=table["position_m"].fillna(table["marker_m"])).groupby(["sensor", "trip"])
    step_s = steps["time_s"].diff()
    return table.assign(
        speed_km_h=3.6 * steps["x"].diff().abs() / step_s.where(step_s.between(1e-3, _LONGEST_GAP_S))
    )


def travel_m(table: pd.DataFrame, column: str) -> pd.Series:
    """Return for each report how far its vehicle travels in all, negative where `column` decreases."""
    table = table.sort_values("time_s", kind="stable")
    trips = [table["sensor"], table["trip"], table["link"]]
    steps = table[["time_s", column]].groupby(trips).diff()
    driven_m = steps[column].where(steps["time_s"] <= _LONGEST_GAP_S, 0.0)
    return driven_m.groupby(trips).transform("sum")


def is_oncoming(table: pd.DataFrame) -> pd.Series:
    """Return which reports are of vehicles that drive against the road's direction."""
    return travel_m(table, "position_m").reindex(table.index) < -_BACKWARDS_M


def is_observed(reports: pd.DataFrame, end_s: Any, every_s: float) -> Mask:
    """Return which of the intervals that end at `end_s` lie within a recording.

    A recording ends where no vehicle is seen for longer than chance would explain.
    """
    seen_s = np.unique(reports["time_s"])
    entries_s = np.sort(reports.groupby(["sensor", "trip"])["time_s"].min().to_numpy())
    if len(entries_s) < 3 or len(seen_s) < 3:
        return np.ones(len(end_s), dtype=bool)
    steps_s = np.diff(seen_s)
    usual_s = max(np.median(steps_s), np.median(np.diff(entries_s)))
    breaks = np.flatnonzero(steps_s > _BREAK_HEADWAYS * usual_s)
    breaks_begun = seen_s[breaks].searchsorted(np.asarray(end_s) - 1e-6)
    breaks_over = seen_s[breaks + 1].searchsorted(np.asarray(end_s) - every_s + 1e-6)
    return np.asarray(breaks_begun == breaks_over)


def edie_field(reports: pd.DataFrame, edges_m: Array, every_s: float) -> pd.DataFrame:
    """Return density, speed and flow in each cell of one link, for each whole interval.

    Density is the time that vehicles spend in a cell and interval, and flow the distance that they drive
    there, each over its area. A vehicle is taken to drive at constant speed between its reports.

    Args:
        reports: a `record_table` of vehicles' reports.
        edges_m: (cells + 1,) the cells' boundaries, in rising order.
        every_s: the length of an interval.

    Returns:
        A row for each interval and cell, with the interval's end, the cell's number from 1 and its centre.
    """
    first = np.ceil(reports["time_s"].min() / every_s - 1e-6)
    last = reports["time_s"].max() // every_s
    intervals = max(int(last - first), 0)
    cells = len(edges_m) - 1
    if intervals * cells > limits.MAX_FIELD_LINES:
        raise InputError(
            f"the field would have {intervals * cells:,} lines and the limit is {limits.MAX_FIELD_LINES:,}; "
            "choose longer cells or intervals, or look for a stray time stamp"
        )
    edges_s = (first + np.arange(intervals + 1)) * every_s
    time_s, position_m = _segments(reports)
    interval, time_s, position_m, _ = _cut(time_s, position_m, edges_s)
    cell, position_m, time_s, origin = _cut(position_m, time_s, edges_m)
    bins = interval[origin] * cells + cell
    area = np.tile(np.diff(edges_m), intervals) * every_s
    spent_s = np.bincount(bins, np.diff(time_s).ravel(), intervals * cells)
    driven_m = np.bincount(bins, np.diff(position_m).ravel(), intervals * cells)
    return pd.DataFrame(
        {
            "time_s": edges_s[1:].repeat(cells).round(6),
            "cell": np.tile(np.arange(1, cells + 1), intervals),
            "position_m": np.tile((edges_m[1:] + edges_m[:-1]) / 2, intervals),
            "density_veh_km": 1000 * spent_s / area,
            "speed_km_h": 3.6 * driven_m / np.where(spent_s > 1e-9, spent_s, np.nan),
            "flow_veh_h": 3600 * driven_m / area,
        }
    )


def _segments(reports: pd.DataFrame) -> tuple[Array, Array]:
    """Return the times (s) and positions (m) at the ends of each straight piece, both (n, 2)."""
    reports = reports.sort_values(["sensor", "trip", "time_s"], kind="stable")
    trip = reports.groupby(["sensor", "trip"], sort=False).ngroup().to_numpy()
    t = reports["time_s"].to_numpy()
    x = reports["position_m"].to_numpy()
    joined = (np.diff(trip) == 0) & (np.diff(t) > 0) & (np.abs(np.diff(x)) <= _FASTEST_M_S * np.diff(t) + 5)
    step_s = np.median(np.diff(t)[joined]) if joined.any() else 0.0
    joined &= np.diff(t) <= 10 * step_s
    pieces = [(t[:-1][joined], t[1:][joined], x[:-1][joined], x[1:][joined])]
    # A vehicle came in up to a step before its first report, and went out up to a step after its last.
    step_m = np.nan_to_num(reports["speed_km_h"].to_numpy()) / 3.6 * step_s
    entered = np.r_[True, ~joined] & (x - step_m <= x.min())
    exited = np.r_[~joined, True] & (x + step_m >= x.max())
    pieces.append((t[entered] - step_s, t[entered], (x - step_m)[entered], x[entered]))
    pieces.append((t[exited], t[exited] + step_s, x[exited], (x + step_m)[exited]))
    t0, t1, x0, x1 = map(np.concatenate, zip(*pieces, strict=True))
    return np.c_[t0, t1], np.c_[x0, np.maximum(x0, x1)]


def _cut(along: Array, other: Array, edges: Array) -> tuple[Indices, Array, Array, Indices]:
    """Cut straight segments into pieces where one coordinate crosses `edges`.

    Args:
        along: (n, 2) that coordinate at both ends of each segment.
        other: (n, 2) the other coordinate.
        edges: (bins + 1,) the bins' boundaries, in rising order.

    Returns:
        For each of m pieces: its bin (m,), `along` (m, 2), `other` (m, 2) and its segment's number (m,).
    """
    first = np.maximum(edges.searchsorted(along[:, 0], side="right") - 1, 0)
    last = np.minimum(edges.searchsorted(along[:, 1], side="right") - 1, len(edges) - 2)
    counts = np.maximum(last - first + 1, 0)
    origin = np.arange(len(along)).repeat(counts)
    bins = first[origin] + np.arange(len(origin)) - (counts.cumsum() - counts)[origin]
    whole = along[origin]
    ends = np.clip(whole, edges[bins, None], edges[bins + 1, None])
    extent = np.diff(whole)
    shares = np.divide(ends - whole[:, :1], extent, out=np.tile([0.0, 1.0], (len(ends), 1)), where=extent > 0)
    return bins, ends, other[origin, :1] + shares * np.diff(other[origin]), origin
