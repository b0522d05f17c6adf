"""A first road file, from a station list, from the positions in the readings, or from SUMO's network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.fitting.station_road import road_of_stations
from mhe_traffic.io.bytes.toml_file import checked
from mhe_traffic.io.records.gathering import joined, with_parts_summed
from mhe_traffic.io.records.lanes import without_repeats
from mhe_traffic.io.records.placing import fitting_vehicle_length_m
from mhe_traffic.io.records.records import Account, Records
from mhe_traffic.io.records.sources import Paths, open_sources
from mhe_traffic.io.road_file import write_road
from mhe_traffic.io.sumo.road import find_route, road_along
from mhe_traffic.io.tables.table_times import in_usual_zone
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.road import Road

_VEHICLE_M = 3.0, 15.0  # another length would only hide a wrong unit


@dataclass(frozen=True)
class Draft:
    """A road that leaves to be fitted what the files do not tell, and notes on what to check."""

    road: Road
    notes: tuple[str, ...]

    def save(self, path: PathLike) -> None:
        write_road(self.road, path, defaults=False)


def draft(
    data: Paths,
    *,
    freeway: str | int | None = None,
    direction: str | None = None,
    rising: bool | None = None,
    between: tuple[float, float] | None = None,
    route: Sequence[str] = (),
    **settings: Any,
) -> Draft:
    """The road that `data` describes.

    Args:
        freeway: with `direction`, picks one of several in the files.
        rising: whether postmiles rise as traffic goes. By default the files tell.
        between: keeps to the stations between two postmiles.
        route: for SUMO, edges to pass through, or a route's name. By default the main way.
        settings: keys of the road's `[data]`.
    """
    data_keys = picking(DataKeys(), freeway, direction, settings)
    found = open_sources(data, data_keys)
    if found.network.edges:
        edges = find_route(found.network, [route] if isinstance(route, str) else route)
        road, notes = road_along(found.network, edges), [f"The route runs from {edges[0]} to {edges[-1]}."]
    else:
        road, notes = road_of_stations(found, rising, between)
    if not data_keys.time_zone and found.stations:
        data_keys = in_usual_zone(
            data_keys, found.stations.records.table["zone"], found.stations.records.account
        )
    length_m = _vehicle_length_m(found.records)
    if data_keys.vehicle_length_m is None and _VEHICLE_M[0] <= length_m <= _VEHICLE_M[1]:
        data_keys = data_keys.changed(vehicle_length_m=round(length_m, 1))
        notes.append(
            f"Vehicles of {data_keys.vehicle_length_m:g} m make the occupancies agree with flow and speed."
        )
    lanes = sorted({section.lanes for section in road.sections})
    summary = (
        f"Drafted {road.length_m / 1000:.3g} km. Lanes: {', '.join(map(str, lanes))}. "
        f"Ramps: {len(road.ramps)}. Stations: {len(road.sensors)}."
    )
    remarks = {remark: None for records in found.records for remark in records.account.remarks}
    return Draft(road.changed(data=data_keys), (summary, *notes, *found.notes, *remarks))


def _vehicle_length_m(files: list[Records]) -> float:
    """Of the files together, since each may hold one quantity or one lane."""
    files = [records for records in files if len(records.table) and not records.moving]
    if not any(records.table["occupancy"].notna().any() for records in files):
        return math.nan
    try:
        table = with_parts_summed(joined(files, [records.table for records in files])[0], files)
        return fitting_vehicle_length_m(without_repeats(table, Account("the files")))
    except InputError:  # files that do not fit together are for `estimate` to refuse
        return math.nan


def picking(
    data_keys: DataKeys, freeway: str | int | None, direction: str | None, settings: dict[str, Any]
) -> DataKeys:
    """`data_keys` with other settings, and keeping to one freeway and direction."""
    data_keys = checked(DataKeys, {**data_keys.given(), **settings}, "the settings")
    picked = {
        key: value for key, value in (("freeway", freeway), ("direction", direction)) if value is not None
    }
    return data_keys.changed(where={**(data_keys.where or {}), **picked}) if picked else data_keys
