"""This module drafts a road file from a station list, the readings' positions, or SUMO's network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.fitting.station_road import road_of_stations
from mhe_traffic.io.bytes.toml_file import checked
from mhe_traffic.io.gathering import joined, with_parts_summed
from mhe_traffic.io.records.derived import VEHICLE_LENGTHS_M, fitting_vehicle_length_m
from mhe_traffic.io.records.records import Account, Records
from mhe_traffic.io.records.repeats import without_repeats
from mhe_traffic.io.road_file import write_road
from mhe_traffic.io.sources import Paths, Sources, open_sources
from mhe_traffic.io.sumo.road import find_route, road_along
from mhe_traffic.io.tables.table_times import in_commonest_zone
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.road import Road


@dataclass(frozen=True)
class Draft:
    """A draft holds a `road` with only what the files give, and `notes` on what to check."""

    road: Road
    notes: tuple[str, ...]

    def save(self, path: PathLike) -> None:
        """Write the road file, without defaults, so that what it leaves out is fitted later."""
        write_road(self.road, path, defaults=False)


def draft(
    data: Paths,
    *,
    freeway: str | int | None = None,
    direction: str | None = None,
    rising: bool | None = None,
    between: tuple[float, float] | None = None,
    first_postmile: float | None = None,
    route: Sequence[str] = (),
    **settings: Any,
) -> Draft:
    """Draft the road that the files describe.

    Args:
        data: one or more files or folders, with a station list, readings or SUMO's network.
        freeway: with `direction`, picks one of several in the files.
        rising: whether postmiles rise in the direction of travel. By default it is found from the files.
        between: keeps to the stations between two postmiles.
        first_postmile: where the first segment of a list starts, beside stations that have postmiles.
        route: for SUMO, edges to pass through, or a route's name. By default the main way.
        settings: keys of the road's `[data]`.

    Returns:
        The `road`, with `notes` on what to check, and `save(path)`.
    """
    data_keys = with_selection(DataKeys(), freeway, direction, settings)
    found = open_sources(data, data_keys)
    if found.network.edges:
        edges = find_route(found.network, [route] if isinstance(route, str) else route)
        road = road_along(found.network, edges)
        notes = [f"The route runs from {edges[0]} to {edges[-1]}."]
    else:
        road, notes = road_of_stations(found, rising, between, first_postmile)
    if not data_keys.time_zone and found.stations:
        data_keys = in_commonest_zone(
            data_keys, found.stations.records.table["zone"], found.stations.records.account
        )
    unused = _unused_selection(found, data_keys)
    data_keys = data_keys.changed(**found.settled)
    length_m = _vehicle_length_m(found.records)
    if data_keys.vehicle_length_m is None and VEHICLE_LENGTHS_M[0] <= length_m <= VEHICLE_LENGTHS_M[1]:
        data_keys = data_keys.changed(vehicle_length_m=round(length_m, 1))
        notes.append(
            f"Vehicles of {data_keys.vehicle_length_m:g} m make the occupancies agree with flow and speed."
        )
    lanes = [count for count, _ in groupby(section.lanes for section in road.sections)]
    summary = (
        f"Drafted {road.length_m / 1000:.3g} km. Lanes in driving order: {', '.join(map(str, lanes))}. "
        f"Ramps: {len(road.ramps)}. Stations: {len(road.sensors)}."
    )
    notes += unused
    assumed = dict.fromkeys(text for records in found.records for text in records.account.assumed)
    if assumed:
        notes.append(f"Taken: {'; '.join(assumed)}. Use --set, or the road file's [data], to correct that.")
    remarks = dict.fromkeys(remark for records in found.records for remark in records.account.remarks)
    return Draft(road.changed(data=data_keys), (summary, *notes, *found.notes, *remarks))


def _unused_selection(found: Sources, data_keys: DataKeys) -> list[str]:
    """Return a caution for a freeway or direction that was asked for, but that no file has a column for."""
    files = [*found.records, found.stations.records] if found.stations else found.records
    return [
        Caution(f"No file names a {role}, so all rows were kept. Set columns.{role} to its heading.")
        for role in ("freeway", "direction")
        if role in (data_keys.where or {}) and not any((records.table[role] != "").any() for records in files)
    ]


def _vehicle_length_m(files: list[Records]) -> float:
    """Fit the vehicle length to all files together, since each may hold one quantity or one lane.

    The records give up their tables.
    """
    files = [records for records in files if len(records.table) and not records.moving]
    if not any(records.table["occupancy"].notna().any() for records in files):
        return math.nan
    try:
        table = with_parts_summed(joined(files, [records.release() for records in files])[0], files)
        return fitting_vehicle_length_m(without_repeats(table, Account("the files")))
    except InputError:  # files that do not fit together are for `estimate` to refuse
        return math.nan


def with_selection(
    data_keys: DataKeys, freeway: str | int | None, direction: str | None, settings: dict[str, Any]
) -> DataKeys:
    """Return `data_keys` with the `settings` applied, and restricted to one freeway and direction."""
    data_keys = checked(DataKeys, {**data_keys.given(), **settings}, "the settings")
    corridor = {"freeway": freeway, "direction": direction}
    selected = {key: value for key, value in corridor.items() if value is not None}
    if not selected:
        return data_keys
    return data_keys.changed(where={**(data_keys.where or {}), **selected})
