"""Puts records on a road: by the sensor's name, a simulator's edge, a postmile or a plain position."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.records.lanes import summed_over_lanes
from mhe_traffic.io.records.records import MEASURED, Account, Records, some_of
from mhe_traffic.io.records.trajectories import is_oncoming
from mhe_traffic.io.tables.formats import TIDY
from mhe_traffic.io.tables.values import each_distinct, name_key
from mhe_traffic.traffic.road.places import POSTMILE_M
from mhe_traffic.traffic.road.road import END_SLACK_M, MAIN, Road

# A car and the loop that sees it.
USUAL_VEHICLE_LENGTH_M = 6.5
_FLOWING_KM_H, _ENOUGH = 60.0, 30


class Gazetteer:
    """A road's links and sensors, found by `name_key`."""

    def __init__(self, road: Road) -> None:
        self.road = road
        self.links = {name_key(link): link for link in road.links}
        self.sensors = {name_key(sensor.name): sensor for sensor in road.sensors}
        self.parts = {name_key(part): sensor.name for sensor in road.sensors for part in sensor.parts or ()}

    def at_marker_m(self, marker_m: Any) -> Any:
        """On a road without postmiles, markers count from its start."""
        postmiles = self.road.postmiles
        return postmiles.position_m(marker_m / POSTMILE_M[postmiles.unit]) if postmiles else marker_m

    def faults(self, link: Any, position_m: Any) -> Iterator[tuple[Any, str, str]]:
        """For the tidy form: where a rule is broken, the column, and the cure."""
        known = link in self.road.links if isinstance(link, str) else link.isin(self.road.links)
        yield np.logical_not(known), "link", f"the road has {', '.join(self.road.links)}"
        beyond = (link == MAIN) & (position_m > self.road.length_m + END_SLACK_M)
        yield beyond, "position_m", f"the road ends at {self.road.length_m:g} m"


def placed(records: Records, road: Road) -> pd.DataFrame:
    """The rows that lie on `road`, each with its link and position."""
    places, account = Gazetteer(road), records.account
    table = _parts_summed(records.table, places, account)
    table = table.assign(
        link=each_distinct(table["link"], lambda k: places.links.get(name_key(k), k), object)
    )
    table = _on_edges(table, road)
    stated = pd.DataFrame(
        [(s.link, max(road.position_of(s), 0), s.lanes or np.nan) for s in places.sensors.values()],
        index=list(places.sensors),
        columns=["link", "position_m", "lanes"],
    )
    stated = stated.reindex(each_distinct(table["sensor"], name_key, object)).set_axis(table.index)
    named = stated["link"].notna() & (table["edge"] == "") & (not records.moving)
    by_marker = table["marker_m"].notna() & ~named & (table["position_m"].isna() | bool(road.postmiles))
    _check_markers(table[by_marker], places, records)
    table.loc[by_marker, "position_m"] = places.at_marker_m(table["marker_m"][by_marker]).round(3)
    if named.any():
        table.loc[named, ["link", "position_m"]] = stated.loc[named, ["link", "position_m"]]
        table["lanes"] = table["lanes"].fillna(stated["lanes"])

    lost = table["position_m"].isna()
    if lost.all() and len(table):
        raise InputError(_nowhere(table, records))
    if records.format is TIDY:
        for faulty, column, cure in places.faults(table["link"], table["position_m"].where(~by_marker)):
            account.refuse(table, faulty & ~lost, column, cure)
    who = "" if records.moving else f" ({some_of(table['sensor'][lost].unique().tolist(), 3)})"
    table = account.drop_rows(table, lost, f"with no place on this road{who}")
    table = account.drop_rows(table, ~table["link"].isin(road.links), "on other links")
    off = (table["link"] == MAIN) & ~table["position_m"].between(-END_SLACK_M, road.length_m + END_SLACK_M)
    table = account.drop_rows(table, off, "beyond the road's ends")
    if records.moving:
        table = account.drop_rows(table, is_oncoming(table), "of vehicles that drive the other way")
    return table.assign(position_m=table["position_m"].clip(lower=0))


def for_all_lanes(table: pd.DataFrame, records: Records, road: Road | None) -> pd.DataFrame:
    """With densities from occupancies, and with what was given per lane multiplied out."""
    account = records.account
    occupied = table["occupancy"].notna() & table["density_veh_km"].isna()
    if not (occupied.any() or records.per_lane):
        return table
    lanes = table["lanes"] if road is None else table["lanes"].fillna(_lanes_at(table, road))
    if records.per_lane and lanes.isna().any():
        raise InputError(f"{account.name} has values per lane, but not the number of lanes; give a road")
    table = table.assign(lanes=lanes, **{name: table[name] * lanes for name in records.per_lane})
    if occupied.any():
        length_m = records.data_keys.vehicle_length_m or USUAL_VEHICLE_LENGTH_M
        fitting_m = fitting_vehicle_length_m(table)
        odd = abs(fitting_m / length_m - 1) > 0.15
        advice = f" (flow and speed suggest vehicle_length_m = {fitting_m:.1f})" if odd else ""
        account.assume(f"density from occupancy and vehicles of {length_m:g} m{advice}")
        account.count_changed(
            occupied & lanes.isna(), "occupancies not used, as the number of lanes is not known"
        )
        density = table["density_veh_km"].fillna(1000 * table["occupancy"] * lanes / length_m)
        table = table.assign(density_veh_km=density)
    return account.drop_rows(table, table[MEASURED[:3]].isna().all(axis=1), "that measure nothing")


def fitting_vehicle_length_m(table: pd.DataFrame) -> float:
    """The length with which density times speed is the flow, in free flow. NaN if too few rows tell."""
    flowing = table[
        (table["speed_km_h"] > _FLOWING_KM_H) & (table["flow_veh_h"] > 0) & (table["occupancy"] > 0)
    ]
    lengths_m = 1000 * flowing["occupancy"] * flowing["lanes"] * flowing["speed_km_h"] / flowing["flow_veh_h"]
    return float(lengths_m.median()) if lengths_m.count() >= _ENOUGH else np.nan


def corridors(table: pd.DataFrame) -> list[str]:
    """The freeways and directions that the rows name."""
    pairs = table[["freeway", "direction"]].drop_duplicates()
    return sorted(
        {f"{freeway} {direction}".strip().upper() for freeway, direction in pairs.to_numpy()} - {""}
    )


def _parts_summed(table: pd.DataFrame, places: Gazetteer, account: Account) -> pd.DataFrame:
    station = each_distinct(table["sensor"], lambda name: places.parts.get(name_key(name), ""), object)
    is_part = station != ""
    if not is_part.any():
        return table
    stated = {sensor.name: sensor.lanes or len(sensor.parts or ()) for sensor in places.road.sensors}
    parts = table[is_part].assign(sensor=station[is_part], lane=table["sensor"][is_part], position_m=np.nan)
    parts = parts.assign(lanes=parts["sensor"].map(stated).astype(float), marker_m=np.nan)
    return summed_over_lanes(pd.concat([table[~is_part], parts], ignore_index=True), account)


def _on_edges(table: pd.DataFrame, road: Road) -> pd.DataFrame:
    """A row on an edge has its position along that edge, or none if it describes all of it."""
    on_edge = table["edge"] != ""
    if not on_edge.any():
        return table
    edges = pd.DataFrame(
        [dict(edge) for edge in road.edges], columns=["name", "link", "position_m", "length_m"]
    )
    edge = edges.drop_duplicates("name").set_index("name").reindex(table["edge"]).set_axis(table.index)
    position_m = edge["position_m"].astype(float) + table["position_m"].fillna(
        edge["length_m"].astype(float) / 2
    )
    return table.assign(
        link=edge["link"].astype(object).fillna(MAIN).where(on_edge, table["link"]),
        position_m=position_m.where(on_edge, table["position_m"]),
    )


def _check_markers(table: pd.DataFrame, places: Gazetteer, records: Records) -> None:
    account, road = records.account, places.road
    if table.empty:
        return
    position_m = places.at_marker_m(table["marker_m"])
    on_road = position_m.between(-END_SLACK_M, road.length_m + END_SLACK_M)
    if len(found := corridors(table[on_road])) > 1:
        raise InputError(
            f"{account.name} covers {some_of(found)}; pick one in [data], "
            'as in where = { freeway = "5", direction = "N" }'
        )
    if road.postmiles is None:
        if on_road.mean() < (0.5 if records.moving else 1):
            low, high = table["marker_m"].agg(["min", "max"]) / POSTMILE_M[records.postmile_unit]
            raise InputError(
                f"{account.name} has postmiles from {low:g} to {high:g} {records.postmile_unit}; give "
                "the road [postmiles] with start, unit and rising, or let `mhe-traffic draft` write it"
            )
        account.assume("postmiles counted from the road's start (else give [postmiles])")


def _nowhere(table: pd.DataFrame, records: Records) -> str:
    cure = "add a [[sensor]] for each to the road, or give a column of positions or the station list too"
    if records.format.name.startswith("SUMO"):
        cure = "give the network and the detectors' definitions too, or draft the road from them"
    who = some_of(table["sensor"].unique().tolist(), 3)
    return f"{records.account.name}: there is no position_m on this road for {who}; {cure}"


def _lanes_at(table: pd.DataFrame, road: Road) -> Array:
    ends_m = np.cumsum([section.length_m for section in road.sections])[:-1]
    main = np.array([section.lanes for section in road.sections])[ends_m.searchsorted(table["position_m"])]
    ramps = table["link"].map({ramp.name: ramp.lanes for ramp in road.ramps}).astype(float)
    return ramps.where(table["link"] != MAIN, main)
