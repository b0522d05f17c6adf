"""A road from the places of its stations, or of the vehicles that drove it."""

from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.fitting.travel_direction import postmiles_rise
from mhe_traffic.io.bytes.toml_file import checked
from mhe_traffic.io.records.corridors import PICK_WITH_FLAGS, check_one_corridor, corridors
from mhe_traffic.io.records.records import Records, listed, some_of
from mhe_traffic.io.records.sources import Sources
from mhe_traffic.io.tables.station_list import SAME_PLACE_M
from mhe_traffic.io.tables.values import name_key
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M
from mhe_traffic.traffic.road.road import Road

_LANE_VEH_H, _USUAL_LANES = 2200.0, 3
_AROUND_ONE_STATION_M, _WIDE_GAP_M = 500.0, 3000.0
_COLUMNS = ["sensor", "link", "position_m", "marker_m", "length_m", "freeway", "direction", "lanes"]
_COLUMNS += ["parts", "busiest", "moving"]


def road_of_stations(
    found: Sources, rising: bool | None, between: tuple[float, float] | None
) -> tuple[Road, list[str]]:
    """From the first station of the main line to the last, and notes on what to check."""
    lists = [_where_heard(found.stations.records, found.records)] if found.stations else []
    files, places = [*found.records, *lists], _places(found.records, lists)
    marked = [records for records in files if records.table["marker_m"].notna().any()]
    column, unit_m = ("marker_m", POSTMILE_M[marked[0].postmile_unit]) if marked else ("position_m", 1.0)
    nowhere = places[places[column].isna() & (places["link"] == MAIN) & ~places["moving"]]["sensor"].tolist()
    places = places.dropna(subset=column)
    if between:
        places = places[(places[column] / unit_m).round(6).between(min(between), max(between))]
    main = places[places["link"] == MAIN]
    if main.empty:
        raise InputError(_no_places(files, between))
    check_one_corridor(places, files, PICK_WITH_FLAGS)

    notes = [f"Left out, as nothing says where they are: {some_of(nowhere)}."] if nowhere else []
    reach_m = main["length_m"].fillna(0) / 2
    low_m, high_m = (main[column] - reach_m).min(), (main[column] + reach_m).max()
    if high_m - low_m < 1:
        low_m, high_m = max(low_m - _AROUND_ONE_STATION_M, 0), high_m + _AROUND_ONE_STATION_M
    if rising is None:
        rising = _is_rising(files, column, main[column].nunique(), notes)
    elif marked and (shown := postmiles_rise(files, column)) and shown[0] != rising:
        notes.append(
            Caution(f"Postmiles seem to {'fall' if rising else 'rise'} with the traffic, {shown[1]}.")
        )
    if not marked and (main["moving"].any() or low_m <= high_m - low_m):
        low_m = 0.0  # positions that already count from the road's start stay as they are
    rounded = np.round if reach_m.any() else np.ceil  # a station at the very end must lie on the road
    start_m, length_m = low_m if rising else high_m, float(rounded(10 * (high_m - low_m)) / 10)
    places = places.assign(along_m=(places[column] - start_m).abs().round(1))
    places = places[places[column].between(low_m, high_m)].sort_values(["along_m", "sensor"])
    stations = places[~places["moving"]]

    keys: dict[str, Any] = {"name": _name(places, files)}
    if marked:
        keys["postmiles"] = {
            "start": round(start_m / unit_m, 6),
            "unit": marked[0].postmile_unit,
            "rising": rising,
        }
    counted = stations if len(stations) else places
    keys["section"] = _sections(counted[counted["link"] == MAIN], length_m, notes)
    keys["ramp"], keys["sensor"] = _ramps_and_sensors(stations, column, unit_m, notes)
    notes += _unheard(found.records, main.set_index("sensor")[column] / unit_m)
    return checked(Road, keys, "the drafted road"), [*notes, *_gaps(stations), *_moved(found.records)]


def _unheard(files: list[Records], places: pd.Series) -> list[str]:
    """`places` are those of the main line's stations, by name."""
    heard, notes = {name for records in files for name in records.table["sensor"].unique()}, []
    lost = {name: None for records in files for name in records.account.losers}
    if names := [name for name in lost if name not in heard and name not in places.index]:
        notes.append(f"Left out, as all their rows are imputed or empty: {some_of(names, 12)}.")
    first, last = places[places.index.isin(heard)].agg(["min", "max"])
    if 0 < last - first < (places.max() - places.min()) / 2:
        notes.append(
            f"The readings cover less than half of this road; --between {first:g} {last:g} keeps to them."
        )
    return notes


def _moved(files: list[Records]) -> list[str]:
    marked = [r.table[["sensor", "direction", "marker_m"]].drop_duplicates() for r in files if not r.moving]
    if not marked:
        return []
    places = pd.concat(marked).groupby(["sensor", "direction"])["marker_m"]
    names = [name for (name, _), apart_m in (places.max() - places.min()).items() if apart_m > SAME_PLACE_M]
    return (
        [f"The readings give several postmiles, and the first is taken, for {some_of(names)}."]
        if names
        else []
    )


def _gaps(stations: pd.DataFrame) -> list[str]:
    segments = stations[stations["length_m"] > 0]
    gaps_m = segments["along_m"].diff() - segments["length_m"].rolling(2).mean()
    if not (gaps_m > 1).any():
        return []
    widest = segments["sensor"][gaps_m.idxmax()]
    text = f"The list lacks {gaps_m.sum() / 1000:.3g} km between its segments, the most before {widest}."
    return [
        Caution(f"{text} Keep to one stretch with --between, in metres.")
        if gaps_m.max() > _WIDE_GAP_M
        else text
    ]


def _is_rising(files: list[Records], column: str, places: int, notes: list[str]) -> bool:
    if column == "position_m":
        driven = [records for records in files if records.moving]
        if driven and not (postmiles_rise(driven, column) or (True,))[0]:
            raise InputError(
                "the vehicles' positions fall as they drive; give them as postmiles, in mi or km"
            )
        return True
    if told := postmiles_rise(files, column):
        notes.append(f"Postmiles {'rise' if told[0] else 'fall'} with the traffic, {told[1]}.")
        return told[0]
    if places > 1:
        raise InputError("the files do not show which way the traffic goes; give --rising or --falling")
    return True


def _name(places: pd.DataFrame, files: list[Records]) -> str:
    return (corridors(places) or [Path(files[0].account.name).name.split(".")[0]])[0]


def _where_heard(stations: Records, files: list[Records]) -> Records:
    """A list without the freeways of which the files have no reading."""
    heard = {name_key(name) for records in files for name in records.table["sensor"].unique()}
    own = stations.table.loc[stations.table.index.isin(heard), ["freeway", "direction"]].drop_duplicates()
    return replace(stations, table=stations.table.merge(own)) if len(own) else stations


def _places(files: list[Records], lists: list[Records]) -> pd.DataFrame:
    """A row for each station, and two for the ends of what vehicles cover. `link` is the station's kind."""
    parts = [records.table.assign(moving=False) for records in lists]
    for records in files:
        table = records.table[records.table["edge"] == ""]
        moving = records.moving | (table.groupby("sensor")["position_m"].transform("nunique") > 1)
        fixed = table[~moving].assign(link=table["link"].mask(table["kind"] != MAIN, table["kind"]))
        stations = fixed.groupby(["sensor", "link", "freeway", "direction"], sort=False)
        first = stations[["position_m", "marker_m", "length_m"]].first()
        busiest = stations["flow_veh_h"].quantile(0.98) * (not records.per_lane)
        parts.append(first.assign(lanes=stations["lanes"].max(), busiest=busiest, moving=False).reset_index())
        vehicles = table[moving & (table["link"] == MAIN)].groupby(["freeway", "direction"])
        ends = [vehicles[["position_m", "marker_m"]].agg(end).reset_index() for end in ("min", "max")]
        parts += [end.assign(link=MAIN, sensor="", lanes=table["lanes"].max(), moving=True) for end in ends]
    places = pd.concat(
        [part.reindex(columns=_COLUMNS) for part in parts if len(part)] or [pd.DataFrame(columns=_COLUMNS)],
        ignore_index=True,
    ).astype({"moving": bool, "length_m": float})
    # One file may know a station's place, and another its lanes. Its main line counts before its other lanes.
    stations = places[~places["moving"]].sort_values("link", key=lambda link: link != MAIN, kind="stable")
    stations = stations.groupby(
        [stations["sensor"].map(name_key).rename("key"), "link", "direction"], sort=False
    )
    stations = stations.first().reset_index()
    stations = stations[stations["link"] == stations.groupby("key")["link"].transform("first")]
    return pd.concat([stations, places[places["moving"]]], ignore_index=True)


def _sections(stations: pd.DataFrame, length_m: float, notes: list[str]) -> list[dict[str, Any]]:
    """The number of lanes changes midway between stations, or where segments meet."""
    counted = stations.dropna(subset="lanes").groupby("along_m")["lanes"].max()
    if counted.empty:
        busiest = stations["busiest"].max()
        lanes = int(np.clip(np.ceil(busiest / _LANE_VEH_H), 2, 8)) if busiest > 0 else _USUAL_LANES
        notes.append(
            Caution(f"The files do not say how many lanes there are. {lanes} is a guess: correct it.")
        )
        return [{"length_m": length_m, "lanes": lanes}]
    along_m = counted.index.to_numpy(float)
    reach_m = stations.groupby("along_m")["length_m"].max()[along_m].fillna(0).to_numpy() / 2
    edges_m = np.r_[0, ((along_m - reach_m)[1:] + (along_m + reach_m)[:-1]) / 2, length_m].round(1)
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
        own = lanes | (
            {"parts": station["parts"]} if isinstance(station["parts"], tuple) and station["parts"] else {}
        )
        own |= {"length_m": round(station["length_m"], 3)} if station["length_m"] > 0 else {}
        if station["link"] in ("on", "off"):
            link = f"{station['link']} {name}"
            ramps.append({"name": link, "kind": station["link"], "position_m": station["along_m"], **lanes})
            sensors.append({"name": name, "link": link, **own})
        elif station["link"] != MAIN:
            others.append(f"{name} ({station['link']})")
        elif column == "marker_m":
            sensors.append({"name": name, "postmile": round(station[column] / unit_m, 6), **own})
        else:
            sensors.append({"name": name, "position_m": station["along_m"], **own})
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
