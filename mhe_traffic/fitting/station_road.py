"""This module drafts a road from the places of its stations, or of the vehicles that drove it."""

from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.fitting.travel_direction import postmiles_rise
from mhe_traffic.io.bytes.toml_file import checked
from mhe_traffic.io.columns import distinct_rows, first_rows, groups, plain, take
from mhe_traffic.io.conventions.labels import RISING
from mhe_traffic.io.conventions.values import name_key
from mhe_traffic.io.records.corridors import PICK_WITH_FLAGS, check_one_corridor, corridors
from mhe_traffic.io.records.records import Records, abbreviated, listed
from mhe_traffic.io.sources import Sources
from mhe_traffic.io.tables.station_list import SAME_PLACE_M
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M
from mhe_traffic.traffic.road.road import Road

_LANE_VEH_H = 2200.0  # what a lane is taken to carry, where the number of lanes is guessed
_USUAL_LANES = 3
_AROUND_ONE_STATION_M = 500.0
_WIDE_GAP_M = 3000.0
_WHICH_WAY = "the files do not show which way the traffic goes; give --rising or --falling"
_COLUMNS = [
    "sensor", "link", "position_m", "marker_m", "length_m", "freeway", "direction", "lanes", "parts",
    "busiest", "moving",
]  # fmt: skip


def road_of_stations(
    found: Sources, rising: bool | None, between: tuple[float, float] | None, first_postmile: float | None
) -> tuple[Road, list[str]]:
    """Draft the road from the main line's first station to its last.

    Args:
        rising: whether postmiles rise with the traffic. With None, the files must show it.
        between: keeps to the stations between two postmiles, or with no postmiles two positions in m.
        first_postmile: where the first segment starts, if there are stations with postmiles beside segments.

    Returns:
        The road, and notes on what to check.
    """
    lists = [_on_reported_freeways(found.stations.records, found.records)] if found.stations else []
    files = [*found.records, *lists]
    places = _places(found.records, lists)
    marked = [records for records in files if records.table["marker_m"].notna().any()]
    column = "marker_m" if marked else "position_m"
    unit_m = POSTMILE_M[marked[0].postmile_unit] if marked else 1.0
    is_segment = (places["length_m"] > 0) & places["marker_m"].isna() & places["position_m"].notna()
    if marked and is_segment.any():
        rising = _segments_rise(places[is_segment], files, rising, first_postmile)
        assert first_postmile is not None
        along_m = places["position_m"] * (1 if rising else -1)
        places["marker_m"] = places["marker_m"].mask(is_segment, first_postmile * unit_m + along_m)
    elif first_postmile is not None:
        raise InputError("--first-postmile is for a list of segments beside stations with postmiles")
    is_main_station = (places["link"] == MAIN) & ~places["moving"]
    nowhere = places.loc[is_main_station & places[column].isna(), "sensor"].tolist()
    places = places.dropna(subset=column)
    if between:
        places = places[(places[column] / unit_m).round(6).between(min(between), max(between))]
    main = places[places["link"] == MAIN]
    if main.empty:
        raise InputError(_no_places_message(files, between))
    check_one_corridor(places, files, PICK_WITH_FLAGS)

    notes = [f"Left out, as nothing says where they are: {abbreviated(nowhere)}."] if nowhere else []
    half_length_m = main["length_m"].fillna(0) / 2
    low_m = (main[column] - half_length_m).min()
    high_m = (main[column] + half_length_m).max()
    if high_m - low_m < 1:
        low_m = max(low_m - _AROUND_ONE_STATION_M, 0)
        high_m += _AROUND_ONE_STATION_M
    if rising is None:
        rising = _is_rising(files, column, main[column].nunique(), notes)
    elif marked:
        direction = postmiles_rise(files, column)
        if direction and direction.rising != rising:
            verb = "fall" if rising else "rise"
            notes.append(Caution(f"Postmiles seem to {verb} with the traffic, {direction.reason}."))
    if not marked and (main["moving"].any() or low_m <= high_m - low_m):
        low_m = 0.0  # positions that already count from the road's start stay as they are
    rounded = np.round if half_length_m.any() else np.ceil  # a station at the very end must lie on the road
    start_m = low_m if rising else high_m
    length_m = float(rounded(10 * (high_m - low_m)) / 10)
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
    notes += _notes_on_silent_stations(found.records, main.set_index("sensor")[column] / unit_m)
    road = checked(Road, keys, "the drafted road")
    notes += _notes_on_gaps(stations)
    notes += _notes_on_moved_stations(found.records)
    return road, notes


def _segments_rise(
    segments: pd.DataFrame, files: list[Records], rising: bool | None, first_postmile: float | None
) -> bool:
    """Return whether postmiles rise along the segments, or ask for what ties the two together."""
    check_one_corridor(segments, files, PICK_WITH_FLAGS)
    first = segments.loc[segments["position_m"].idxmin()]
    if first_postmile is None:
        raise InputError(
            f"the stations have postmiles, but the list's {len(segments)} segments have none; with "
            f"--first-postmile, give the postmile (milepost) at which the first, {first['sensor']}, starts"
        )
    rising = RISING.get(first["direction"]) if rising is None else rising
    if rising is None:
        raise InputError(_WHICH_WAY)
    return rising


def _notes_on_silent_stations(files: list[Records], places: pd.Series) -> list[str]:
    """Report stations with no usable reading. `places` are those of the main line's stations, by name."""
    notes = []
    reporting = {name for records in files for name in records.table["sensor"].unique()}
    lost = {name: None for records in files for name in records.account.lost_sensors}
    names = [name for name in lost if name not in reporting and name not in places.index]
    if names:
        notes.append(f"Left out, as all their rows are imputed or empty: {abbreviated(names, 12)}.")
    first, last = places[places.index.isin(reporting)].agg(["min", "max"])
    if 0 < last - first < (places.max() - places.min()) / 2:
        notes.append(
            f"The readings cover less than half of this road; --between {first:g} {last:g} keeps to them."
        )
    return notes


def _notes_on_moved_stations(files: list[Records]) -> list[str]:
    marked = [distinct_rows(r.table, ["sensor", "direction", "marker_m"]) for r in files if not r.moving]
    if not marked:
        return []
    places = pd.concat(marked).groupby(["sensor", "direction"])["marker_m"]
    names = [name for (name, _), apart_m in (places.max() - places.min()).items() if apart_m > SAME_PLACE_M]
    if not names:
        return []
    return [f"The readings give several postmiles, and the first is taken, for {abbreviated(names)}."]


def _notes_on_gaps(stations: pd.DataFrame) -> list[str]:
    segments = stations[stations["length_m"] > 0]
    gaps_m = segments["along_m"].diff() - segments["length_m"].rolling(2).mean()
    if not (gaps_m > 1).any():
        return []
    widest = segments["sensor"][gaps_m.idxmax()]
    text = f"The list lacks {gaps_m.sum() / 1000:.3g} km between its segments, the most before {widest}."
    if gaps_m.max() > _WIDE_GAP_M:
        return [Caution(f"{text} Keep to one stretch with --between, in metres.")]
    return [text]


def _is_rising(files: list[Records], column: str, places: int, notes: list[str]) -> bool:
    """Return whether `column` rises with the traffic, and add the reason to `notes`."""
    if column == "position_m":
        driven = [records for records in files if records.moving]
        direction = postmiles_rise(driven, column) if driven else None
        if direction and not direction.rising:
            raise InputError(
                "the vehicles' positions fall as they drive; give them as postmiles, in mi or km"
            )
        return True
    direction = postmiles_rise(files, column)
    if direction:
        verb = "rise" if direction.rising else "fall"
        notes.append(f"Postmiles {verb} with the traffic, {direction.reason}.")
        return direction.rising
    if places > 1:
        raise InputError(_WHICH_WAY)
    return True


def _name(places: pd.DataFrame, files: list[Records]) -> str:
    """Name the road after its freeway and direction, or else after the first file."""
    if places["freeway"].any():
        return corridors(places)[0]
    return Path(files[0].account.name).name.split(".")[0]


def _on_reported_freeways(stations: Records, files: list[Records]) -> Records:
    """Return the station list without the freeways of which the files have no reading."""
    reporting = {name_key(name) for records in files for name in records.table["sensor"].unique()}
    own = stations.table.loc[stations.table.index.isin(reporting), ["freeway", "direction"]].drop_duplicates()
    return replace(stations, table=stations.table.merge(own)) if len(own) else stations


def _places(files: list[Records], lists: list[Records]) -> pd.DataFrame:
    """Return a row for each station, and two for the ends of what vehicles cover.

    `link` is the station's kind.
    """
    parts = [records.table.assign(moving=False) for records in lists]
    for records in files:
        table = _summary(records)
        moving = records.moving | (table.groupby("sensor")["position_m"].transform("nunique") > 1)
        fixed = table[~moving].assign(link=table["link"].mask(table["kind"] != MAIN, table["kind"]))
        stations = fixed.groupby(["sensor", "link", "freeway", "direction"], sort=False)
        first = stations[["position_m", "marker_m", "length_m"]].first()
        parts.append(first.join(stations[["lanes", "busiest"]].max()).assign(moving=False).reset_index())
        vehicles = table[moving & (table["link"] == MAIN)].groupby(["freeway", "direction"])
        ends = [vehicles[["position_m", "marker_m"]].agg(end).reset_index() for end in ("min", "max")]
        parts += [end.assign(link=MAIN, sensor="", lanes=table["lanes"].max(), moving=True) for end in ends]
    parts = [part.reindex(columns=_COLUMNS) for part in parts if len(part)]
    places = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_COLUMNS)
    places = places.astype({"moving": bool, "length_m": float})
    # One file may know a station's place, and another its lanes. Its main line counts before its other lanes.
    stations = places[~places["moving"]].sort_values("link", key=lambda link: link != MAIN, kind="stable")
    stations = stations.groupby(
        [stations["sensor"].map(name_key).rename("key"), "link", "direction"], sort=False
    )
    stations = stations.first().reset_index()
    stations = stations[stations["link"] == stations.groupby("key")["link"].transform("first")]
    return pd.concat([stations, places[places["moving"]]], ignore_index=True)


def _summary(records: Records) -> pd.DataFrame:
    """Return for each sensor a row with its first place, and two with its outermost places."""
    table = records.table
    sensor = groups(table, ["sensor", "link", "kind", "edge", "freeway", "direction"])
    # The flow of one lane says nothing of the number of lanes.
    busiest = table["flow_veh_h"].groupby(sensor).quantile(0.98) * (not records.per_lane)
    first = plain(take(table, first_rows(sensor))).assign(
        busiest=busiest, lanes=table["lanes"].groupby(sensor).max()
    )
    places = {name: table[name].groupby(sensor) for name in ("position_m", "marker_m", "length_m")}
    rows = [
        first.assign(**{name: own.agg(how) for name, own in places.items()})
        for how in ("first", "min", "max")
    ]
    return pd.concat(rows, ignore_index=True).query("edge == ''")


def _sections(stations: pd.DataFrame, length_m: float, notes: list[str]) -> list[dict[str, Any]]:
    """Return the road's sections. The lanes change midway between stations, or where segments meet."""
    counted = stations.dropna(subset="lanes").groupby("along_m")["lanes"].max()
    if counted.empty:
        busiest = stations["busiest"].max()
        lanes = int(np.clip(np.ceil(busiest / _LANE_VEH_H), 2, 8)) if busiest > 0 else _USUAL_LANES
        notes.append(
            Caution(f"The files do not say how many lanes there are. {lanes} is a guess: correct it.")
        )
        return [{"length_m": length_m, "lanes": lanes}]
    along_m = counted.index.to_numpy(float)
    half_length_m = stations.groupby("along_m")["length_m"].max()[along_m].fillna(0).to_numpy() / 2
    starts_m = along_m - half_length_m
    ends_m = along_m + half_length_m
    edges_m = np.r_[0, (starts_m[1:] + ends_m[:-1]) / 2, length_m].round(1)
    pieces = zip(counted, np.diff(edges_m), strict=True)
    return [
        {"length_m": round(float(sum(piece_m for _, piece_m in run)), 1), "lanes": int(lanes)}
        for lanes, run in groupby(pieces, key=lambda piece: piece[0])
    ]


def _ramps_and_sensors(
    stations: pd.DataFrame, column: str, unit_m: float, notes: list[str]
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Return the road file's `[[ramp]]` and `[[sensor]]` tables, and add what is left out to `notes`."""
    ramps = []
    sensors = []
    others = []
    for station in stations.to_dict("records"):
        name = station["sensor"]
        lanes = {"lanes": int(station["lanes"])} if station["lanes"] > 0 else {}
        own: dict[str, Any] = dict(lanes)
        if isinstance(station["parts"], tuple) and station["parts"]:
            own["parts"] = station["parts"]
        if station["length_m"] > 0:
            own["length_m"] = round(station["length_m"], 3)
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
            "Left out, as neither main line nor a ramp that is known to join or leave: "
            f"{abbreviated(others)}."
        )
    if not ramps:
        notes.append("The files show no ramps. Add those that you know of.")
    return ramps, sensors


def _no_places_message(files: list[Records], between: tuple[float, float] | None) -> str:
    if between:
        return f"no station of the main line lies between {between[0]:g} and {between[1]:g}"
    for records in files:
        if records.table.empty and records.account.set_aside:
            account = records.account
            return f"nothing is left of {account.name}; rows set aside: {listed(account.set_aside)}"
    if any(records.table["length_m"].notna().any() for records in files):
        return "the segments have neither road_order nor coordinates to put them in order; fill in either"
    return (
        "the files do not say where any station of the main line is; give the station list or the network too"
    )
