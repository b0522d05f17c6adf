"""This module reads readings from files in any format that `docs/readings.md` describes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mhe_traffic.core.arrays import Mask
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.columns import sort_order, taken
from mhe_traffic.io.gathering import Gathered, check_no_stray_time, gather
from mhe_traffic.io.records.account import rows_of
from mhe_traffic.io.road_file import read_road
from mhe_traffic.io.sources import Paths, open_sources
from mhe_traffic.traffic.readings import COLUMNS, QUANTITIES, SORTED_BY, Readings
from mhe_traffic.traffic.road.road import Road


def read_readings(sources: Paths | Readings, road: PathLike | Mapping[str, Any] | Road) -> Readings:
    """Read the readings of a road from files in any known format.

    Args:
        sources: a file, a folder or a `DataFrame`, or a list of them.
        road: a road file, its keys or a `Road`. It places the sensors, and its `[data]` states what the
            files do not.

    Returns:
        The readings, with times in s, positions in m, densities in veh/km, speeds in km/h and flows in
        veh/h. Their `notes` say what was read, assumed and set aside.
    """
    if isinstance(sources, Readings):
        return sources
    road = read_road(road)
    found = open_sources(sources, road.data, road)
    gathered = gather(found, road)
    check_no_stray_time(gathered, found)
    return replace(_as_readings(gathered, found.settled), folders=found.folders).with_probes_marked()


def _as_readings(gathered: Gathered, settled: dict[str, Any]) -> Readings:
    """Return the rows in the order of time. The table is emptied column by column, to save memory."""
    table = gathered.table
    order = sort_order(table, SORTED_BY)
    unusable = _unusable(gathered)[order]
    for name in set(table) - {*COLUMNS, "length_m", "stalled"}:
        del table[name]
    values = np.empty((len(table), len(QUANTITIES)))
    for index, name in enumerate(QUANTITIES):
        values[:, index] = taken(table.pop(name), order)
    length_m = table.pop("length_m").to_numpy()
    length_m = np.zeros(0) if np.isnan(length_m).all() else np.nan_to_num(length_m[order], copy=False)
    columns: dict[str, Any] = {
        name: np.ascontiguousarray(taken(table.pop(name), order)) for name in list(table)
    }
    return Readings(
        **{name: np.require(column, requirements="W") for name, column in columns.items()},
        values=values,
        probe=np.zeros(len(order), dtype=bool),
        clock=gathered.clock,
        notes=gathered.notes,
        length_m=length_m,
        unusable=unusable,
        settled=settled,
    )


def _unusable(gathered: Gathered) -> Mask:
    """Mark the values that were found impossible, and those that are our own estimates."""
    table = gathered.table
    unusable = np.repeat(table["filled"].to_numpy()[:, None], len(QUANTITIES), axis=1)
    for finding in gathered.impossible:
        rows = rows_of(table, finding.files)
        if finding.sensors:
            rows &= table["sensor"].isin(finding.sensors).to_numpy()
        unusable[:, [QUANTITIES.index(name) for name in finding.quantities]] |= rows[:, None]
    return unusable
