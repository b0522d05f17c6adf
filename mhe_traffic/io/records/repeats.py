"""This module makes one row of those that report on the same thing, and takes running means apart."""

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import (
    count_groups,
    first_row_where,
    first_rows,
    group_keys,
    groups,
    take,
    with_columns,
)
from mhe_traffic.io.growing import in_time_blocks
from mhe_traffic.io.records.records import MAX_ODD_SHARE, MEASURED, REPORT, STATION, Account

_KEYS = [*REPORT, "lane", "vehicle_class"]
_FEW_CONFLICTS = 3
_MEANS = ("flow_veh_h", "density_veh_km", "occupancy")


def without_repeats(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Keep the first of the rows that report on the same thing, and fill its gaps from the others."""
    if count_groups(table, _KEYS) == len(table):
        return table
    return in_time_blocks(table, lambda block: _merged(block, account))


def _merged(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    report = groups(table, _KEYS)
    firsts = first_rows(report)
    filled = table[[*MEASURED, "lanes"]].groupby(report).first()
    values = table[MEASURED].to_numpy()
    merged = filled[MEASURED].to_numpy()[report]
    conflicts = (np.abs(values - merged) > 1e-3).any(axis=1)
    detectors = conflicts & ((table["interval_s"] > 0) | table["flow_veh_h"].notna()).to_numpy()
    if detectors.sum() > max(MAX_ODD_SHARE * len(table), _FEW_CONFLICTS):
        row = first_row_where(table, detectors)
        layout = f" {account.layout}." if account.layout else ""
        raise InputError(
            f"{account.at(row['line'])}: {row['sensor']!r} has several rows with one time and other values."
            f"{layout} In [data.columns], name what tells them apart: a part of the time, the lane, "
            "the class or the sensor. Or pick rows with `where`. Set time_zone if the clocks "
            "went back, and per_vehicle = true if each row is one vehicle"
        )
    same = ((values == merged) | (np.isnan(values) & np.isnan(merged))).all(axis=1)
    same[firsts] = False
    account.count_dropped(same, "repeated")
    account.count_dropped(conflicts, "that contradict an earlier row")
    return with_columns(take(table, firsts), **{name: column.to_numpy() for name, column in filled.items()})


def without_running_means(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Take a detector's means that all begin at one time apart, into means over the time that each adds."""
    interval_s = table["interval_s"].to_numpy()
    if not len(table) or interval_s.min() == interval_s.max():
        return table
    begun = with_columns(table, start_s=(table["time_s"] - interval_s).round(3))
    keys = [*STATION, "edge", "start_s"]
    # Two periods side by side, such as minutes and hours, share only some of their starts.
    if count_groups(begun, keys) > len(table) / 2 or not interval_s.all():
        return table
    run = group_keys(begun, keys)
    order = np.lexsort((interval_s, run))
    before = np.empty(len(table), np.intp)
    before[order] = np.where(np.r_[False, np.diff(run[order]) == 0], np.roll(order, 1), -1)
    before_s = np.where(before < 0, 0.0, interval_s[before])
    added_s = interval_s - before_s

    def added(means: np.ndarray) -> np.ndarray:
        earlier = np.where(before < 0, 0.0, means[before] * before_s)
        return np.maximum(means * interval_s - earlier, 0) / np.where(added_s > 0, added_s, np.nan)

    columns = {name: added(table[name].to_numpy()) for name in _MEANS}
    flow = table["flow_veh_h"].to_numpy()
    speed = table["speed_km_h"].to_numpy()
    # Flow and density are means over time. The speed is their ratio, and a mean over time only without them.
    density = added(np.where(flow == 0, 0.0, flow / np.where(speed > 0, speed, np.nan)))
    columns["speed_km_h"] = np.where(
        np.isnan(flow), added(speed), columns["flow_veh_h"] / np.where(density > 0, density, np.nan)
    )
    account.count_changed(before >= 0, "running means, whose intervals overlap, taken apart")
    return with_columns(table, interval_s=added_s, **columns)
