"""This module sums the rows of single vehicle classes and lanes into one for each station and time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.io.columns import (
    choose,
    compact,
    concatenated,
    first_rows,
    groups,
    map_distinct,
    relabelled,
    take,
    with_columns,
)
from mhe_traffic.io.conventions.labels import is_shoulder
from mhe_traffic.io.conventions.values import name_key
from mhe_traffic.io.growing import in_time_blocks
from mhe_traffic.io.records.records import REPORT, STATION, Account
from mhe_traffic.io.records.repeats import without_repeats

_FEWEST_SUMS = 8
_LABELS_OF_TOTALS = ("0", "-1", "99", "station")


class StationTotals:
    """This sums a `record_table` block by block, in the order of time.

    Flows and densities add up, and the speed is the space-mean speed: the harmonic mean by flow.
    A row without a lane or a class is their own total, and is used instead of them.
    """

    def __init__(self, account: Account) -> None:
        self._account = account
        self._known_lanes: list[pd.DataFrame] = []  # a row of each lane that has reported

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return one row for each station and time. Repeated rows count once."""
        table = without_repeats(table, self._account)
        classes, totals = self._parts(table, "vehicle_class", [*REPORT, "lane"])
        table = concatenated([totals, self._over_classes(classes)]) if len(classes) else totals
        lanes, totals = self._parts(table, "lane", REPORT)
        return concatenated([totals, self._over_lanes(lanes)]) if len(lanes) else totals

    def _parts(self, table: pd.DataFrame, name: str, keys: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the rows of the parts that have no total, in the order of time, and the totals."""
        is_total = (table[name] == "").to_numpy()
        if is_total.all():
            return take(table, ~is_total), table
        report = groups(table, keys)
        for label in _labels_of_sums(table[name].array, report, table["flow_veh_h"].to_numpy()):
            self._account.assume(f"the rows of {label!r} as totals, since they equal the sum of the others")
            table = with_columns(table, **{name: choose(table[name] == label, "", table[name])})
            is_total = (table[name] == "").to_numpy()
        has_total = np.isin(report, report[is_total])
        self._account.count_dropped(has_total & ~is_total, "that are part of a total in another row")
        rows = np.flatnonzero(~has_total)
        rows = rows[table["time_s"].to_numpy()[rows].argsort(kind="stable")]
        return take(table, rows), take(table, is_total)

    def _over_classes(self, classes: pd.DataFrame) -> pd.DataFrame:
        """Sum the classes. One without a row had no vehicle, and one without a count leaves no sum."""
        report = groups(classes, [*REPORT, "lane"])
        sums = {name: np.bincount(report, classes[name]) for name in ("flow_veh_h", "density_veh_km")}
        partial = np.isnan(sums["flow_veh_h"]) & (_total(report, classes["flow_veh_h"].notna()) > 0)
        self._account.count_changed(partial, "sums left out, as a vehicle class was not counted")
        if report.max() + 1 < len(report):
            self._account.assume("vehicle classes summed")
        # An occupancy that is the same for all the classes is that of the loop.
        occupancy = classes["occupancy"].groupby(report)
        sums["occupancy"] = np.where(occupancy.nunique() > 1, occupancy.sum(), occupancy.max())
        return with_columns(
            take(classes, first_rows(report)), vehicle_class="", **sums, **_speeds(classes, report)
        )

    def _over_lanes(self, lanes: pd.DataFrame) -> pd.DataFrame:
        # A hard shoulder is a lane only while it carries traffic, so it is never a silent one.
        on_shoulder = map_distinct(lanes["lane"], is_shoulder, bool)
        idle = on_shoulder & ~(lanes[["flow_veh_h", "density_veh_km"]] > 0).any(axis=1).to_numpy()
        lanes = self._account.drop_rows(lanes, idle, "of a hard shoulder without traffic")
        if lanes.empty:
            return lanes
        regular = ~on_shoulder[~idle]
        report = groups(lanes, REPORT)
        stations = take(lanes, first_rows(report))
        count = np.fmax(self._lanes_so_far(lanes, report, regular), stations["lanes"].to_numpy())
        sums = {}
        short = np.zeros(len(stations), dtype=bool)
        for name in ("flow_veh_h", "density_veh_km", "occupancy"):
            values = lanes[name].to_numpy()
            present = _total(report, np.isfinite(values) & regular)
            mean = _total(report, values * regular) / np.where(
                2 * present >= np.maximum(count, 1), present, np.nan
            )
            sums[name] = mean * count + _total(report, values * ~regular)
            short |= (present > 0) & (present < count)
        sums["occupancy"] /= np.maximum(count, 1)
        unknown = np.isnan(list(sums.values())).all(axis=0)
        self._account.count_changed(short & ~unknown, "readings scaled up for a silent lane")
        self._account.count_changed(
            short & unknown, "readings left without a flow, as most lanes were silent"
        )
        return with_columns(stations, lane="", lanes=compact(count), **sums, **_speeds(lanes, report))

    def _lanes_so_far(self, lanes: pd.DataFrame, report: Indices, regular: np.ndarray) -> Array:
        """Count a lane from its first row on, so that later rows cannot change what an earlier one means."""
        rows = concatenated([*self._known_lanes, lanes])
        known = len(rows) - len(lanes)
        firsts = first_rows(groups(rows, [*STATION, "lane"]))
        firsts = firsts[np.r_[np.ones(known, bool), regular][firsts]]
        self._known_lanes = [take(rows, firsts)]
        is_new = np.bincount(firsts, minlength=len(rows))
        so_far = pd.Series(is_new).groupby(groups(rows, STATION)).cumsum()
        return so_far[known:].groupby(report).max().to_numpy(float)


def station_totals(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Return one row for each station and time of a whole `record_table`."""
    if not ((table["lane"] != "") | (table["vehicle_class"] != "")).any():
        return without_repeats(table, account)
    return in_time_blocks(table, StationTotals(account).of)


def as_parts(
    table: pd.DataFrame, stations: Mapping[str, tuple[str, float]], of_all_lanes: bool = False
) -> pd.DataFrame:
    """Make detectors the lanes of their stations, or if each reports `of_all_lanes`, the station itself.

    Args:
        stations: the name and the number of lanes of each detector's station, by the detector's `name_key`.
    """
    if not stations:
        return table
    name = relabelled(table["sensor"], lambda n: stations.get(name_key(n), ("", 0))[0])
    is_part = (name != "") & (table["lane"] == "").to_numpy()
    if not is_part.any():
        return table
    lanes = map_distinct(table["sensor"], lambda n: stations.get(name_key(n), ("", 0))[1], float)
    return with_columns(
        table,
        sensor=choose(is_part, name, table["sensor"]),
        lane=table["lane"] if of_all_lanes else choose(is_part, table["sensor"], table["lane"]),
        lanes=compact(np.where(is_part, lanes, table["lanes"])),
        **{place: compact(table[place].mask(is_part)) for place in ("position_m", "marker_m")},
    )


def _labels_of_sums(labels: pd.Categorical, report: Indices, flow: Array) -> list[str]:
    """Return the lanes or classes whose count always equals that of two or more others together."""
    telling = (_total(report, flow > 0)[report] >= 3) & (labels != "")
    is_sum = pd.Series(np.isclose(2 * flow, _total(report, flow)[report])[telling])
    by_label = is_sum.groupby(np.asarray(labels[telling]))
    sums = by_label.all().loc[lambda always: always & (by_label.size() >= _FEWEST_SUMS)].index
    # Counts that hardly vary may be so by chance, unless the label is one that totals often have.
    varies = {label: len(np.unique(flow[telling & (labels == label)])) >= 3 for label in sums}
    return [label for label in sums if varies[label] or label in _LABELS_OF_TOTALS]


def _total(report: Indices, values: ArrayLike) -> Array:
    return np.bincount(report, np.nan_to_num(np.asarray(values, float))).astype(float)


def _speeds(parts: pd.DataFrame, report: Indices) -> dict[str, np.ndarray]:
    """Return `speed_km_h` and `stalled` of each report. A part without a count gets the others' mean flow."""
    speed = parts["speed_km_h"]
    flow = parts["flow_veh_h"].fillna(parts["flow_veh_h"].groupby(report).transform("mean")).fillna(1.0)
    density = parts["density_veh_km"].fillna(flow / speed.clip(lower=0.1)).where(speed.notna())
    vehicles = _total(report, density)
    return {
        "speed_km_h": _total(report, density * speed) / np.where(vehicles > 0, vehicles, np.nan),
        "stalled": (_total(report, parts["stalled"]) > 0) & (vehicles == 0),
    }
