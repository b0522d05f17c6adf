"""This module converts any format to tidy readings, and trajectories to probes, detectors or a field."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.fitting.travel_direction import postmiles_rise
from mhe_traffic.io.columns import (
    concatenated,
    group_keys,
    map_distinct,
    sort_order,
    table_of,
    take,
    taken,
    with_columns,
)
from mhe_traffic.io.conventions.clock import clock_times
from mhe_traffic.io.gathering import gather
from mhe_traffic.io.output import write_table
from mhe_traffic.io.records.corridors import PICK_WITH_FLAGS, check_one_corridor, several_corridors
from mhe_traffic.io.records.trajectories import edie_field, is_observed
from mhe_traffic.io.road_file import read_road
from mhe_traffic.io.sources import Paths, Sources, open_sources
from mhe_traffic.io.sumo.road import find_route, road_along
from mhe_traffic.io.truth_file import DEFAULT_CELL_M, field_of
from mhe_traffic.traffic.readings import COLUMNS, SORTED_BY
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.workflows.draft import with_selection

_DETECTOR_LENGTH_M = 20.0
_DETECTOR_PERIOD_S = 30.0
_FIELD_PERIOD_S = 10.0


@dataclass(frozen=True, eq=False)
class Conversion:
    """A conversion holds a `table` of tidy readings or a field, and `notes` on how it was read."""

    table: pd.DataFrame
    notes: tuple[str, ...]

    def save(self, path: PathLike) -> None:
        """Write the table."""
        write_table(self.table, path)


def convert(
    data: Paths,
    road: PathLike | Mapping[str, Any] | Road | None = None,
    *,
    freeway: str | int | None = None,
    direction: str | None = None,
    probe_share: float | None = None,
    detectors_m: Sequence[float] = (),
    field: bool = False,
    cell_m: float = DEFAULT_CELL_M,
    every_s: float | None = None,
    seed: int = 0,
    **settings: Any,
) -> Conversion:
    """Convert files in any supported format to tidy readings, or trajectories to a field.

    Args:
        data: one or more files or folders.
        road: keeps the readings that are on this road. Without one, all are kept.
        freeway: with `direction`, picks one of several in the files.
        probe_share: of the vehicles in trajectories, the share that report. By default all, or none
            beside `detectors_m`.
        detectors_m: positions at which to count the trajectories.
        field: make Edie's field of the trajectories instead, in cells of about `cell_m`.
        every_s: the time between a probe's reports, a detector's, or the field's rows.
        seed: for the choice of probes.
        settings: keys of the road's `[data]`.

    Returns:
        The `table`, with `notes` on how it was read, and `save(path)`.
    """
    for name, value in (("every_s", every_s), ("cell_m", cell_m)):
        if value is not None and not 0.01 <= value < math.inf:
            raise InputError(f"{name} must be at least 0.01, not {value:g}")
    if probe_share is not None and not 0 <= probe_share <= 1:
        raise InputError(f"the share of probes must be from 0 to 1, not {probe_share:g}")
    on_road = None if road is None else read_road(road)
    data_keys = on_road.data if on_road else DataKeys()
    found = open_sources(data, with_selection(data_keys, freeway, direction, settings), on_road)
    if on_road is None and found.network.edges:
        on_road = road_along(found.network, find_route(found.network))
    gathered = gather(found, on_road)
    table = gathered.table
    notes = list(gathered.notes)
    clock = gathered.clock
    del gathered
    if table["filled"].any():
        table = take(table, ~table["filled"])
    more_columns: list[str] = []
    if on_road is None:
        table, more_columns = _without_a_road(table, found, notes)
    if table["length_m"].any():
        more_columns.append("length_m")

    if field or len(detectors_m) or probe_share is not None or every_s:
        moving = table["interval_s"] == 0
        if not moving.any():
            raise InputError("probes, detectors and fields are made from trajectories, and there are none")
        reports = take(table, moving)
        table = take(table, ~moving)
        check_one_corridor(reports, found.records, PICK_WITH_FLAGS)
        if field:
            table = field_of(_located(reports), cell_m, every_s or _FIELD_PERIOD_S, on_road)
        else:
            if probe_share is None:
                probe_share = 0.0 if len(detectors_m) else 1.0
            parts = [table, _probes(reports, probe_share, every_s, seed)]
            parts += [_virtual_detector(reports, at_m, every_s or _DETECTOR_PERIOD_S) for at_m in detectors_m]
            names = [*COLUMNS, *more_columns]
            table = concatenated(
                [table_of({n: part.get(n, np.nan) for n in names}, len(part)) for part in parts]
            )
    if table.empty:
        raise InputError(
            "nothing is left: the trajectories are shorter than one interval, or the share is too small"
        )
    order = np.arange(len(table)) if field else sort_order(table, SORTED_BY)
    columns = {name: table[name] for name in (table if field else (*COLUMNS, *more_columns))}
    del table
    # Column by column, so that the rows are never held twice.
    for name in columns:
        columns[name] = _rounded(name, np.array(taken(columns[name], order)))
    if clock is not None:
        columns["time"] = clock_times(clock, columns["time_s"])
    return Conversion(table_of(columns, len(order)), tuple(notes))


def _rounded(name: str, values: np.ndarray) -> np.ndarray:
    return (
        values.round(6 if name.startswith("postmile") else 3, out=values)
        if values.dtype.kind == "f"
        else values
    )


def _without_a_road(table: pd.DataFrame, found: Sources, notes: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Give postmiles a column of their own, so that any road can place the rows later.

    Returns:
        The table, and the names of its columns to keep beside the tidy ones. `notes` is added to.
    """
    if (table["edge"] != "").any():
        table = with_columns(table, position_m=table["position_m"].where(table["edge"] == ""))
    several = several_corridors(table, DataKeys())
    more_columns = ["freeway", "direction"] if several else []
    marker_m = table["marker_m"]
    if marker_m.isna().all():
        return table, more_columns
    first = found.records[table["file"].iloc[marker_m.notna().argmax()]]
    unit = first.postmile_unit
    table = with_columns(table, **{f"postmile_{unit}": marker_m / POSTMILE_M[unit]})
    if not several and table["position_m"].isna().all():
        rising, why = postmiles_rise([replace(first, table=table)], "marker_m") or (True, "as a guess")
        start_m = min(marker_m.min(), 0) if rising else marker_m.max()
        table = with_columns(table, position_m=(marker_m - start_m).abs())
        way = "rising" if rising else "falling"
        notes.append(f"Positions count from postmile {start_m / POSTMILE_M[unit]:g}, {way}, {why}.")
    return table, [f"postmile_{unit}", *more_columns]


def _probes(reports: pd.DataFrame, share: float, every_s: float | None, seed: int) -> pd.DataFrame:
    """Sample vehicles by their names, so that the choice is the same in any part of a file."""

    def uniform_variate(name: str) -> float:
        return float(np.random.default_rng([abs(seed), zlib.crc32(str(name).encode())]).random())

    if share < 1:
        reports = take(reports, map_distinct(reports["sensor"], uniform_variate, float) < share)
    if every_s:
        slots = with_columns(reports, slot=(reports["time_s"] / every_s + 1e-6) // 1)
        order = sort_order(reports, ["time_s"])
        later = pd.Index(group_keys(slots, ["sensor", "trip", "slot"])[order]).duplicated()
        reports = take(reports, order[~later])
    return reports


def _virtual_detector(reports: pd.DataFrame, at_m: float, every_s: float) -> pd.DataFrame:
    """Return the readings of a detector at `at_m`, by Edie's definitions over its length."""
    reports = _located(take(reports, reports["link"] == MAIN))
    low_m, high_m = reports["position_m"].agg(["min", "max"])
    if not low_m - _DETECTOR_LENGTH_M / 2 < at_m < high_m + _DETECTOR_LENGTH_M / 2 or high_m == low_m:
        raise InputError(
            f"no vehicle passes {at_m:g} m; the trajectories run from {low_m:.0f} to {high_m:.0f} m"
        )
    edges_m = np.clip([at_m - _DETECTOR_LENGTH_M / 2, at_m + _DETECTOR_LENGTH_M / 2], low_m, high_m)
    counted = edie_field(reports, edges_m, every_s)
    counted = counted[is_observed(reports, counted["time_s"], every_s)]
    names = {"sensor": f"detector {at_m:g}", "link": MAIN, "freeway": "", "direction": ""}
    return with_columns(counted, **names, position_m=float(at_m), interval_s=float(every_s))


def _located(reports: pd.DataFrame) -> pd.DataFrame:
    if reports["position_m"].isna().all():
        raise InputError("the vehicles have no positions along a road; give the road or the network too")
    return take(reports, reports["position_m"].notna())
