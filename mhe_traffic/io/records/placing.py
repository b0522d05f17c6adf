"""Puts records on a road: by the sensor's name, a simulator's edge, a postmile or a plain position."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.records.lanes import as_parts
from mhe_traffic.io.records.records import Records, some_of
from mhe_traffic.io.records.trajectories import is_oncoming
from mhe_traffic.io.tables.formats import TIDY
from mhe_traffic.io.tables.values import each_distinct, name_key
from mhe_traffic.traffic.readings import QUANTITIES
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M
from mhe_traffic.traffic.road.road import END_SLACK_M, Road
from mhe_traffic.traffic.units import USUAL_VEHICLE_LENGTH_M

_FLOWING_KM_H, _ENOUGH = 60.0, 30
_ELSEWHERE_M = 50.0


class Gazetteer:
    """A road's links and sensors, found by `name_key`."""

    def __init__(self, road: Road) -> None:
        self.road = road
        self.links = {name_key(link): link for link in road.links}
        self.sensors = {name_key(sensor.name): sensor for sensor in road.sensors}
        self.parts = {
            name_key(part): (sensor.name, float(sensor.lanes or len(sensor.parts or ())))
            for sensor in road.sensors
            for part in sensor.parts or ()
        }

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
    """The rows that lie on `road`, each with its link and position, and whether the road `named` it."""
    places, account = Gazetteer(road), records.account
    table = as_parts(records.table, places.parts)
    table = table.assign(
        link=each_distinct(table["link"], lambda k: places.links.get(name_key(k), k), object)
    )
    table = _as_named(_on_edges(table, road), places, records)
    apart = (table["kind"] != MAIN) & ~table["link"].isin(road.links)
    kinds = some_of(sorted(table["kind"][apart].unique()))
    table = account.drop_rows(table, apart, f"not on the main line ({kinds})")
    by_marker = (
        table["marker_m"].notna() & ~table["named"] & (table["position_m"].isna() | bool(road.postmiles))
    )
    _check_markers(table[by_marker], places, records)
    table.loc[by_marker, "position_m"] = places.at_marker_m(table["marker_m"][by_marker]).round(3)

    lost = table["position_m"].isna()
    if lost.all() and len(table):
        raise InputError(_nowhere(table, records))
    if records.format is TIDY:
        for faulty, column, hint in places.faults(table["link"], table["position_m"].where(~by_marker)):
            account.refuse(table, faulty & ~lost, column, hint)
    # A road that names sensors of this file has picked them, so that the others are no loss.
    picked = table["named"].any() or (table["edge"] != "").any()
    who = "" if records.moving else f" ({some_of(table['sensor'][lost].unique().tolist(), 3)})"
    hint = "" if picked else "add a [[sensor]] for each to the road"
    table = account.drop_rows(table, lost, f"with no place on this road{who}", hint)
    table = account.drop_rows(table, ~table["link"].isin(road.links), "on other links")
    off = (table["link"] == MAIN) & ~table["position_m"].between(-END_SLACK_M, road.length_m + END_SLACK_M)
    hint = "" if picked else "check position_unit in [data], and the road's length and [postmiles]"
    table = account.drop_rows(table, off, "beyond the road's ends", hint)
    if records.moving:
        hint = "check rising in the road's [postmiles]"
        table = account.drop_rows(table, is_oncoming(table), "of vehicles that drive the other way", hint)
    return table.assign(position_m=table["position_m"].clip(lower=0).abs())


def as_quantities(table: pd.DataFrame, records: Records, road: Road | None) -> pd.DataFrame:
    """With densities from occupancies, speeds from travel times, and values per lane multiplied out."""
    account = records.account
    occupied = table["occupancy"].notna() & table["density_veh_km"].isna()
    timed = table["travel_time_s"].notna() & table["speed_km_h"].isna()
    if not (occupied.any() or timed.any() or records.per_lane):
        return table
    lanes = table["lanes"] if road is None else table["lanes"].fillna(lanes_at(table, road))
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
    if timed.any():
        if table["length_m"].isna().all() and table[list(QUANTITIES)].isna().all(axis=None):
            raise InputError(
                f"{account.name} has travel times, but no lengths; give the list of segments too"
            )
        account.assume("speeds from travel times and lengths")
        table = table.assign(
            speed_km_h=table["speed_km_h"].fillna(3.6 * table["length_m"] / table["travel_time_s"])
        )
    return account.drop_rows(table, table[list(QUANTITIES)].isna().all(axis=1), "that measure nothing")


def fitting_vehicle_length_m(table: pd.DataFrame) -> float:
    """The length with which density times speed is the flow, in free flow. NaN if too few rows tell."""
    flowing = table[
        (table["speed_km_h"] > _FLOWING_KM_H) & (table["flow_veh_h"] > 0) & (table["occupancy"] > 0)
    ]
    lengths_m = 1000 * flowing["occupancy"] * flowing["lanes"] * flowing["speed_km_h"] / flowing["flow_veh_h"]
    return float(lengths_m.median()) if lengths_m.count() >= _ENOUGH else np.nan


def _as_named(table: pd.DataFrame, places: Gazetteer, records: Records) -> pd.DataFrame:
    """What the road says of a sensor counts before what the file does."""
    road = places.road
    stated = pd.DataFrame(
        [(s.link, max(road.position_of(s), 0), s.lanes, s.length_m) for s in places.sensors.values()],
        index=list(places.sensors),
        columns=["link", "position_m", "lanes", "length_m"],
    ).astype(dict.fromkeys(["position_m", "lanes", "length_m"], float))
    if stated.empty or records.moving:
        return table.assign(named=False)
    stated = stated.reindex(each_distinct(table["sensor"], name_key, object)).set_axis(table.index)
    named = stated["link"].notna() & (table["edge"] == "")
    if (apart := table["kind"] != MAIN).any():  # a station's other lanes may report under its name
        named &= ~(apart & table["sensor"].isin(table["sensor"][~apart].unique()))
    own_m = places.at_marker_m(table["marker_m"]) if road.postmiles else np.nan
    moved = named & (stated["link"] == MAIN) & ((own_m - stated["position_m"]).abs() > _ELSEWHERE_M)
    if moved.any():
        who = some_of(table["sensor"][moved].unique().tolist())
        records.account.assume(f"the road's postmiles, which are not the file's, for {who}")
    return table.assign(
        named=named,
        **{name: table[name].mask(named, stated[name]) for name in ("link", "position_m")},
        **{name: table[name].fillna(stated[name].where(named)) for name in ("lanes", "length_m")},
    )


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
    if road.postmiles is None:
        if on_road.mean() < (0.5 if records.moving else 1):
            low, high = table["marker_m"].agg(["min", "max"]) / POSTMILE_M[records.postmile_unit]
            raise InputError(
                f"{account.name} has postmiles from {low:g} to {high:g} {records.postmile_unit}; give "
                "the road [postmiles] with start, unit and rising, or let `mhe-traffic draft` write it"
            )
        account.assume("postmiles counted from the road's start (else give [postmiles])")


def _nowhere(table: pd.DataFrame, records: Records) -> str:
    hint = "add a [[sensor]] for each to the road, or give a column of positions, or their list too"
    if records.format.name.startswith("SUMO"):
        hint = "give the network and the detectors' definitions too, or draft the road from them"
    who = some_of(table["sensor"].unique().tolist(), 3)
    return f"{records.account.name}: there is no position_m on this road for {who}; {hint}"


def lanes_at(table: pd.DataFrame, road: Road) -> Array:
    ends_m = np.cumsum([section.length_m for section in road.sections])[:-1]
    main = np.array([section.lanes for section in road.sections])[ends_m.searchsorted(table["position_m"])]
    ramps = table["link"].map({ramp.name: ramp.lanes for ramp in road.ramps}).astype(float)
    return ramps.where(table["link"] != MAIN, main)
