"""Vehicles' reports: their trips and speeds, and their field by the definitions of Edie (1963)."""

from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.records.records import Account

_LONGEST_GAP_S, _FASTEST_M_S = 300.0, 90.0
_BACKWARDS_M = 30.0  # more than a standing vehicle's position wanders
_MOST_TWINS = 0.2
_BREAK_HEADWAYS = 30  # times the median, which random arrivals exceed once in a thousand million


def with_speeds(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Where a file has no speeds, each report gets that since the vehicle's last one."""
    twins = table.duplicated(["sensor", "trip", "freeway", "time_s"])
    if twins.sum() > max(_MOST_TWINS * len(table), 3):
        account.refuse(table, twins, "sensor", "it is in several places at once; were the times rounded?")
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
    """For each report, how far its vehicle gets in all. Negative is against the way that `column` counts."""
    table = table.sort_values("time_s", kind="stable")
    trips = [table["sensor"], table["trip"], table["link"]]
    steps = table[["time_s", column]].groupby(trips).diff()
    driven_m = steps[column].where(steps["time_s"] <= _LONGEST_GAP_S, 0.0)
    return driven_m.groupby(trips).transform("sum")


def is_oncoming(table: pd.DataFrame) -> pd.Series:
    return travel_m(table, "position_m").reindex(table.index) < -_BACKWARDS_M


def is_watched(reports: pd.DataFrame, end_s: Any, every_s: float) -> Mask:
    """Which intervals lie within a recording. One ends where no vehicle is seen for longer than by chance."""
    seen_s = np.unique(reports["time_s"])
    entries_s = np.sort(reports.groupby(["sensor", "trip"])["time_s"].min().to_numpy())
    if len(entries_s) < 3 or len(seen_s) < 3:
        return np.ones(len(end_s), dtype=bool)
    steps_s = np.diff(seen_s)
    usual_s = max(np.median(steps_s), np.median(np.diff(entries_s)))
    breaks = np.flatnonzero(steps_s > _BREAK_HEADWAYS * usual_s)
    ended = seen_s[breaks].searchsorted(np.asarray(end_s) - 1e-6)
    return np.asarray(ended == seen_s[breaks + 1].searchsorted(np.asarray(end_s) - every_s + 1e-6))


def edie_field(reports: pd.DataFrame, edges_m: Array, every_s: float) -> pd.DataFrame:
    """Density, speed and flow between each two `edges_m` of one link, for each whole interval.

    Density is the time that vehicles spend in a cell and interval, and flow the distance that they drive
    there, each over its area. A vehicle is taken to drive evenly between its reports.
    """
    first, last = np.ceil(reports["time_s"].min() / every_s - 1e-6), reports["time_s"].max() // every_s
    intervals, cells = max(int(last - first), 0), len(edges_m) - 1
    if intervals * cells > limits.MAX_FIELD_LINES:
        raise InputError(
            f"the field would have {intervals * cells:,} lines and the limit is {limits.MAX_FIELD_LINES:,}; "
            "choose longer cells or intervals, or look for a stray time stamp"
        )
    edges_s = (first + np.arange(intervals + 1)) * every_s
    time_s, position_m = _segments(reports)
    interval, time_s, position_m, _ = _cut(time_s, position_m, edges_s)
    cell, position_m, time_s, origin = _cut(position_m, time_s, edges_m)
    bins, area = interval[origin] * cells + cell, np.tile(np.diff(edges_m), intervals) * every_s
    spent_s, driven_m = (
        np.bincount(bins, np.diff(ends).ravel(), intervals * cells) for ends in (time_s, position_m)
    )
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
    """The times and the positions at both ends of each straight piece of a trajectory."""
    reports = reports.sort_values(["sensor", "trip", "time_s"], kind="stable")
    trip = reports.groupby(["sensor", "trip"], sort=False).ngroup().to_numpy()
    t, x = reports["time_s"].to_numpy(), reports["position_m"].to_numpy()
    joined = (np.diff(trip) == 0) & (np.diff(t) > 0) & (np.abs(np.diff(x)) <= _FASTEST_M_S * np.diff(t) + 5)
    step_s = np.median(np.diff(t)[joined]) if joined.any() else 0.0
    joined &= np.diff(t) <= 10 * step_s
    pieces = [(t[:-1][joined], t[1:][joined], x[:-1][joined], x[1:][joined])]
    # A vehicle came in up to a step before its first report, and went out up to a step after its last.
    step_m = np.nan_to_num(reports["speed_km_h"].to_numpy()) / 3.6 * step_s
    came = np.r_[True, ~joined] & (x - step_m <= x.min())
    went = np.r_[~joined, True] & (x + step_m >= x.max())
    pieces.append((t[came] - step_s, t[came], (x - step_m)[came], x[came]))
    pieces.append((t[went], t[went] + step_s, x[went], (x + step_m)[went]))
    t0, t1, x0, x1 = map(np.concatenate, zip(*pieces, strict=True))
    return np.c_[t0, t1], np.c_[x0, np.maximum(x0, x1)]


def _cut(along: Array, other: Array, edges: Array) -> tuple[Indices, Array, Array, Indices]:
    """Cuts segments where `along` crosses `edges`: each piece's bin, pairs of ends, and segment."""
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
