"""A first road file, from a station list, from the positions in the readings, or from SUMO's network."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.analysis.travel_direction import postmiles_rise
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.cells import name_key
from mhe_traffic.io.placing import corridors, fitting_vehicle_length_m
from mhe_traffic.io.records import Records, listed, some_of
from mhe_traffic.io.road_file import write_road
from mhe_traffic.io.sumo_road import find_route, road_along
from mhe_traffic.io.survey import Sources, Survey, survey
from mhe_traffic.io.toml_file import checked
from mhe_traffic.traffic.data_layout import DataLayout
from mhe_traffic.traffic.places import POSTMILE_M
from mhe_traffic.traffic.road import MAIN, Road

_LANE_VEH_H, _USUAL_LANES = 2200.0, 3
_AROUND_ONE_STATION_M = 500.0


@dataclass(frozen=True)
class Draft:
    """A road that leaves to be fitted what the files do not tell, and notes on what to check."""

    road: Road
    notes: tuple[str, ...]

    def save(self, path: PathLike) -> None:
        write_road(self.road, path, defaults=False)


def draft(
    data: Sources,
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
    layout = picking(DataLayout(), freeway, direction, settings)
    found = survey(data, layout)
    if found.network.edges:
        edges = find_route(found.network, [route] if isinstance(route, str) else route)
        road, notes = road_along(found.network, edges), [f"The route runs from {edges[0]} to {edges[-1]}."]
    else:
        road, notes = _road_of_stations(found, rising, between)
    lengths_m = [fitting_vehicle_length_m(records.table) for records in found.records]
    if layout.vehicle_length_m is None and np.isfinite(lengths_m).any():
        layout = layout.changed(vehicle_length_m=round(float(np.nanmedian(lengths_m)), 1))
        notes.append(
            f"Vehicles of {layout.vehicle_length_m:g} m make the occupancies agree with flow and speed."
        )
    lanes = sorted({section.lanes for section in road.sections})
    summary = (
        f"Drafted {road.length_m / 1000:.3g} km. Lanes: {', '.join(map(str, lanes))}. "
        f"Ramps: {len(road.ramps)}. Stations: {len(road.sensors)}."
    )
    return Draft(road.changed(data=layout), (summary, *notes, *found.notes))


def picking(
    layout: DataLayout, freeway: str | int | None, direction: str | None, settings: dict[str, Any]
) -> DataLayout:
    """`layout` with other settings, and keeping to one freeway and direction."""
    layout = checked(DataLayout, {**layout.given(), **settings}, "the settings")
    picked = {
        key: value for key, value in (("freeway", freeway), ("direction", direction)) if value is not None
    }
    return layout.changed(where={**(layout.where or {}), **picked}) if picked else layout


def check_one_corridor(table: pd.DataFrame) -> None:
    if len(found := corridors(table)) > 1:
        raise InputError(f"the files cover {some_of(found, 12)}; pick one with --freeway and --direction")


def _road_of_stations(
    found: Survey, rising: bool | None, between: tuple[float, float] | None
) -> tuple[Road, list[str]]:
    files = [*found.records, *filter(None, [found.stations])]
    places = _places(found)
    column = "marker_m" if places["marker_m"].notna().any() else "position_m"
    unit = next((records.postmile_unit for records in files if records.table["marker_m"].notna().any()), "km")
    unit_m = POSTMILE_M[unit] if column == "marker_m" else 1.0
    places = places.dropna(subset=column)
    if between:
        places = places[(places[column] / unit_m).round(6).between(min(between), max(between))]
    main = places[places["link"] == MAIN]
    if main.empty:
        raise InputError(_no_places(files, between))
    check_one_corridor(places)

    notes, low_m, high_m = [], main[column].min(), main[column].max()
    if high_m - low_m < 1:
        low_m, high_m, rising = (
            max(low_m - _AROUND_ONE_STATION_M, 0),
            high_m + _AROUND_ONE_STATION_M,
            rising is not False,
        )
    elif rising is None:
        told = postmiles_rise(files, column) if column == "marker_m" or any(r.moving for r in files) else None
        if told is None and column == "marker_m":
            raise InputError("the files do not show which way the traffic goes; give --rising or --falling")
        rising = told is None or told[0]
        notes += (
            [f"Postmiles {'rise' if rising else 'fall'} with the traffic, {told[1]}."]
            * (column == "marker_m")
            if told
            else []
        )
    if column == "position_m":
        if not rising and main["moving"].any():
            raise InputError(
                "the vehicles' positions fall as they drive; give them as postmiles, in mi or km"
            )
        low_m = 0.0 if low_m <= high_m - low_m or main["moving"].any() else low_m
    start_m = low_m if rising else high_m
    length_m = float(np.ceil(10 * (high_m - low_m)) / 10)
    places = places.assign(along_m=((places[column] - start_m) * (1 if rising else -1)).round(1))
    places = places[places["along_m"].between(0, length_m)].sort_values(["along_m", "sensor"])

    keys: dict[str, Any] = {
        "name": (corridors(places) or [Path(files[0].account.name).name.split(".")[0]])[0]
    }
    if column == "marker_m":
        keys["postmiles"] = {"start": round(start_m / unit_m, 6), "unit": unit, "rising": rising}
    stations = places[~places["moving"]]
    keys["section"] = _sections(stations[stations["link"] == MAIN], length_m, notes)
    keys["ramp"], keys["sensor"] = _ramps_and_sensors(stations, column, unit_m, notes)
    return checked(Road, keys, "the drafted road"), notes


def _places(found: Survey) -> pd.DataFrame:
    """A row for each station, and two for the ends of what vehicles cover."""
    parts, heard = [], set[str]()
    for records in found.records:
        table = records.table[records.table["edge"] == ""]
        moving = records.moving | (table.groupby("sensor")["position_m"].transform("nunique") > 1)
        stations = table[~moving].groupby("sensor", sort=False)
        first = stations[["link", "position_m", "marker_m", "freeway", "direction"]].first()
        busiest = stations["flow_veh_h"].quantile(0.98) * (not records.per_lane)
        parts.append(first.assign(lanes=stations["lanes"].max(), busiest=busiest, moving=False).reset_index())
        vehicles = table[moving & (table["link"] == MAIN)].groupby(["freeway", "direction"])
        ends = [vehicles[["position_m", "marker_m"]].agg(end).reset_index() for end in ("min", "max")]
        parts += [end.assign(link=MAIN, sensor="", moving=True) for end in ends]
        heard |= set(map(name_key, first.index))
    if found.stations:
        stations = found.stations.table
        if heard and len(corridors(stations)) > 1:
            own = stations[stations.index.isin(heard)]
            stations = stations.merge(own[["freeway", "direction"]].drop_duplicates())
        parts.insert(0, stations.assign(moving=False))
    columns = [
        "sensor",
        "link",
        "position_m",
        "marker_m",
        "freeway",
        "direction",
        "lanes",
        "busiest",
        "moving",
    ]
    places = pd.concat(
        [part.reindex(columns=columns) for part in parts if len(part)] or [pd.DataFrame(columns=columns)]
    )
    places = places.astype({"moving": bool}).reset_index(drop=True)
    return places[places["moving"] | ~places["sensor"].map(name_key).duplicated()]


def _sections(stations: pd.DataFrame, length_m: float, notes: list[str]) -> list[dict[str, Any]]:
    """The number of lanes changes midway between stations."""
    counted = stations.dropna(subset="lanes").groupby("along_m")["lanes"].max()
    if counted.empty:
        busiest = stations["busiest"].max()
        lanes = int(np.clip(np.ceil(busiest / _LANE_VEH_H), 2, 8)) if busiest > 0 else _USUAL_LANES
        notes.append(f"The files do not say how many lanes there are. {lanes} is a guess: correct it.")
        return [{"length_m": length_m, "lanes": lanes}]
    along_m = counted.index.to_numpy(float)
    edges_m = np.r_[0, (along_m[1:] + along_m[:-1]) / 2, length_m].round(1)
    return [
        {"length_m": round(float(sum(piece_m for _, piece_m in run)), 1), "lanes": int(lanes)}
        for lanes, run in groupby(zip(counted, np.diff(edges_m), strict=True), key=lambda piece: piece[0])
    ]


def _ramps_and_sensors(
    stations: pd.DataFrame, column: str, unit_m: float, notes: list[str]
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    ramps, sensors, others = [], [], []
    for station in stations.to_dict("records"):
        name, lanes = station["sensor"], {"lanes": int(station["lanes"])} if station["lanes"] > 0 else {}
        if station["link"] in ("on", "off"):
            link = f"{station['link']} {name}"
            ramps.append({"name": link, "kind": station["link"], "position_m": station["along_m"], **lanes})
            sensors.append({"name": name, "link": link, **lanes})
        elif station["link"] != MAIN:
            others.append(f"{name} ({station['link']})")
        elif column == "marker_m":
            sensors.append({"name": name, "postmile": round(station[column] / unit_m, 6), **lanes})
        else:
            sensors.append({"name": name, "position_m": station["along_m"], **lanes})
    if others:
        notes.append(
            f"Left out, as neither main line nor a ramp that is known to join or leave: {some_of(others)}."
        )
    if not ramps:
        notes.append("The files show no ramps. Add those that you know of.")
    return ramps, sensors


def _no_places(files: list[Records], between: tuple[float, float] | None) -> str:
    if between:
        return f"no station of the main line lies between {between[0]:g} and {between[1]:g}"
    for records in files:
        if records.table.empty and records.account.set_aside:
            account = records.account
            return f"nothing is left of {account.name}; rows set aside: {listed(account.set_aside)}"
    return (
        "the files do not say where any station of the main line is; give the station list or the network too"
    )
