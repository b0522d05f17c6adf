"""This module derives trips, speeds and the field of Edie (1963) from vehicles' reports."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.columns import BLOCK_ROWS, count_groups, group_keys, groups, sort_order, with_columns
from mhe_traffic.io.records.passages import BREAK_HEADWAYS
from mhe_traffic.io.records.records import MAX_ODD_SHARE, Account

_TRIP = ("sensor", "trip", "link")
_LONGEST_GAP_S = 300.0
_FASTEST_M_S = 90.0
_BACKWARDS_M = 30.0  # more than a standing vehicle's position wanders


def with_speeds(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Give each report the mean speed since the vehicle's previous one, if the file has no speeds."""
    keys = ["sensor", "trip", "freeway", "time_s"]
    if len(table) - count_groups(table, keys) > max(MAX_ODD_SHARE * len(table), 3):
        duplicates = pd.Index(group_keys(table, keys)).duplicated()
        account.refuse(
            table, duplicates, "sensor", "it is in several places at once; were the times rounded?"
        )
    if table["speed_km_h"].notna().any():
        return table
    account.assume("speeds worked out from positions")
    order = sort_order(table, ["sensor", "trip", "time_s"])
    step_s = _steps_s(table, order)
    step_s[step_s < 1e-3] = np.nan
    speed = np.full(len(table), np.nan)
    speed[order[1:]] = (
        3.6 * np.abs(np.diff(table["position_m"].fillna(table["marker_m"]).to_numpy()[order])) / step_s
    )
    return with_columns(table, speed_km_h=speed)


def travel_m(table: pd.DataFrame, column: str) -> Array:
    """Return for each report how far its vehicle travels in all, negative where `column` decreases."""
    order = sort_order(table, [*_TRIP, "time_s"])
    apart = np.isnan(_steps_s(table, order, _TRIP))
    step_m = np.diff(table[column].to_numpy()[order])
    step_m[apart | np.isnan(step_m)] = 0.0
    trip = groups(table, _TRIP).astype(np.int32)
    return np.bincount(trip[order[1:]], step_m, len(table) and trip.max() + 1).astype(float)[trip]


def is_oncoming(table: pd.DataFrame) -> Mask:
    """Return which reports are of vehicles that drive against the road's direction."""
    return travel_m(table, "position_m") < -_BACKWARDS_M


def _steps_s(table: pd.DataFrame, order: Indices, trip: Sequence[str] = ("sensor", "trip")) -> Array:
    """Return the times between the reports in this order, with NaN after a trip's end and after a gap."""
    ends = np.diff(group_keys(table, trip)[order]) != 0
    step_s = np.diff(table["time_s"].to_numpy()[order])
    step_s[ends | (step_s > _LONGEST_GAP_S)] = np.nan
    return step_s


def is_observed(reports: pd.DataFrame, end_s: Any, every_s: float) -> Mask:
    """Return which of the intervals that end at `end_s` lie within a recording.

    A recording ends where no vehicle is seen for longer than chance would explain.
    """
    seen_s = np.unique(reports["time_s"])
    entries_s = np.sort(reports["time_s"].groupby(groups(reports, ["sensor", "trip"])).min().to_numpy())
    if len(entries_s) < 3 or len(seen_s) < 3:
        return np.ones(len(end_s), dtype=bool)
    steps_s = np.diff(seen_s)
    usual_s = max(np.median(steps_s), np.median(np.diff(entries_s)))
    breaks = np.flatnonzero(steps_s > BREAK_HEADWAYS * usual_s)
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
    spent_s, driven_m = np.zeros((2, intervals * cells))
    times_s, positions_m = _segments(reports)
    for start in range(0, len(times_s), BLOCK_ROWS):
        block = slice(start, start + BLOCK_ROWS)
        interval, time_s, position_m, _ = _cut(times_s[block], positions_m[block], edges_s)
        cell, position_m, time_s, origin = _cut(position_m, time_s, edges_m)
        bins = interval[origin] * cells + cell
        np.add.at(spent_s, bins, np.diff(time_s).ravel())
        np.add.at(driven_m, bins, np.diff(position_m).ravel())
    area = np.tile(np.diff(edges_m), intervals) * every_s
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
    order = sort_order(reports, ["sensor", "trip", "time_s"])
    trip = group_keys(reports, ["sensor", "trip"])[order]
    t = reports["time_s"].to_numpy()[order]
    x = reports["position_m"].to_numpy()[order]
    joined = (np.diff(trip) == 0) & (np.diff(t) > 0) & (np.abs(np.diff(x)) <= _FASTEST_M_S * np.diff(t) + 5)
    step_s = np.median(np.diff(t)[joined]) if joined.any() else 0.0
    joined &= np.diff(t) <= 10 * step_s
    pieces = [(t[:-1][joined], t[1:][joined], x[:-1][joined], x[1:][joined])]
    # A vehicle came in up to a step before its first report, and went out up to a step after its last.
    step_m = np.nan_to_num(reports["speed_km_h"].to_numpy()[order]) / 3.6 * step_s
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
