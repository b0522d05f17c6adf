"""This module turns the rows of single lanes, perhaps repeated, into one for each station and time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.conventions.values import map_distinct, name_key
from mhe_traffic.io.records.records import MEASURED, Account

_STATION = ["sensor", "link", "position_m", "marker_m", "freeway", "direction"]
_REPORT = [*_STATION, "time_s", "interval_s"]
# More conflicts than both of these are no accident: the table has a column that distinguishes its rows.
_MAX_CONFLICT_SHARE = 0.2
_FEW_CONFLICTS = 3


def without_repeats(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Keep the first of the rows that report on the same thing, and fill its gaps from the others."""
    report = _groups(table, [*_REPORT, "lane"])
    repeats = pd.Index(report).duplicated()
    if not repeats.any():
        return table
    values = table[MEASURED]
    merged = values.groupby(report).transform("first")
    conflicts = ((values - merged).abs() > 1e-3).any(axis=1).to_numpy()
    detectors = conflicts & ((table["interval_s"] > 0) | table["flow_veh_h"].notna()).to_numpy()
    if detectors.sum() > max(_MAX_CONFLICT_SHARE * len(table), _FEW_CONFLICTS):
        row = table.iloc[detectors.argmax()]
        raise InputError(
            f"{account.name}, line {row['line']:.0f}: {row['sensor']!r} reports again for the same time, "
            f"with other values, as {detectors.sum():,} rows do. "
            "Name the column of the lane or the sensor in [data.columns], pick rows with `where`, "
            "or set time_zone if the clocks went back"
        )
    same = ((values == merged) | (values.isna() & merged.isna())).all(axis=1).to_numpy()
    account.count_dropped(repeats & same, "repeated")
    account.count_dropped(conflicts, "that contradict an earlier row")
    return table.assign(**merged)[~repeats]


def summed_over_lanes(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Return a `record_table` with one row for each station and time in place of its lanes' rows.

    Flows and densities add up, and the speed is the space-mean speed: the harmonic mean by flow.
    A row without a lane is a station's own total, and is used instead of its lanes.
    """
    is_total = (table["lane"] == "").to_numpy()
    if is_total.all():
        return table
    report = _groups(table, _REPORT)
    lanes = table[~np.isin(report, report[is_total])].sort_values("time_s", kind="stable")
    if lanes.empty:
        return table[is_total]
    report = _groups(lanes, _REPORT)
    stations = lanes[~pd.Index(report).duplicated()].assign(lane="")

    def total(values: Array) -> Array:
        return np.bincount(report, np.nan_to_num(values)).astype(float)

    # Lanes count from their first row on, so that later rows cannot change what an earlier one means.
    new_lanes = pd.Series(total(~lanes.duplicated([*_STATION, "lane"]).to_numpy()))
    count = np.fmax(new_lanes.groupby(_groups(stations, _STATION)).cumsum().to_numpy(), stations["lanes"])
    sums = {}
    short = np.zeros(len(stations), dtype=bool)
    for name in ("flow_veh_h", "density_veh_km", "occupancy"):
        present = total(lanes[name].notna().to_numpy())
        mean = total(lanes[name].to_numpy()) / np.where(2 * present >= count, present, np.nan)
        sums[name] = mean if name == "occupancy" else mean * count
        short |= (present > 0) & (present < count)
    unknown = np.isnan(list(sums.values())).all(axis=0)
    account.count_changed(short & ~unknown, "readings scaled up for a silent lane")
    account.count_changed(short & unknown, "readings left without a flow, as most lanes were silent")

    speed = lanes["speed_km_h"].to_numpy()
    density = _lane_density(lanes, report)
    vehicles = total(density)
    sums["speed_km_h"] = total(density * speed) / np.where(vehicles > 0, vehicles, np.nan)
    sums["stalled"] = np.where((total(lanes["stalled"].to_numpy()) > 0) & (vehicles == 0), 1.0, np.nan)
    return pd.concat([table[is_total], stations.assign(lanes=count, **sums)], ignore_index=True)


def as_parts(table: pd.DataFrame, stations: Mapping[str, tuple[str, float]]) -> pd.DataFrame:
    """Make detectors the lanes of their stations.

    Args:
        stations: the name and the number of lanes of each detector's station, by the detector's `name_key`.
    """
    if not stations:
        return table
    name, lanes = map_distinct(table["sensor"], lambda n: stations.get(name_key(n), ("", 0)), object).T
    is_part = (name != "") & (table["lane"] == "").to_numpy()
    own = {"sensor": name, "lane": table["sensor"], "lanes": lanes.astype(float)}
    own |= {"position_m": np.nan, "marker_m": np.nan}
    return table.assign(**{column: table[column].mask(is_part, values) for column, values in own.items()})


def _lane_density(lanes: pd.DataFrame, report: np.ndarray) -> Array:
    """Return the weight of each lane's speed. A lane without a count gets the others' mean flow."""
    speed = lanes["speed_km_h"]
    flow = lanes["flow_veh_h"].fillna(lanes["flow_veh_h"].groupby(report).transform("mean")).fillna(1.0)
    return lanes["density_veh_km"].fillna(flow / speed.clip(lower=0.1)).where(speed.notna()).to_numpy()


def _groups(table: pd.DataFrame, keys: list[str]) -> np.ndarray:
    """Return each row's group, numbered in the order in which the groups first appear."""
    numbers = np.zeros(len(table), dtype=np.intp)
    for key in keys:
        codes, distinct = pd.factorize(table[key].to_numpy())
        if len(distinct) > 1 or codes.any():
            numbers = pd.factorize(numbers * (len(distinct) + 1) + codes)[0]
    return numbers
