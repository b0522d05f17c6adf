"""This module puts records on a road: by a sensor's name, a simulator's edge, a postmile or a position."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.values import map_distinct, name_key
from mhe_traffic.io.records.lanes import as_parts
from mhe_traffic.io.records.records import Records, abbreviated
from mhe_traffic.io.records.trajectories import is_oncoming
from mhe_traffic.traffic.readings import QUANTITIES
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M
from mhe_traffic.traffic.road.road import END_SLACK_M, Road
from mhe_traffic.traffic.units import USUAL_VEHICLE_LENGTH_M, squashed

_FREE_FLOW_KM_H = 60.0
_MIN_ROWS = 30
_ELSEWHERE_M = 50.0


class StatedPlace(NamedTuple):
    """This is what a road file states of a sensor. What it leaves out is NaN."""

    link: str
    position_m: float
    lanes: float
    length_m: float


class Locator:
    """A locator holds the rules that place a reading on a road, for files and live feeds alike.

    Its methods take a file's columns or the plain numbers of one line.

    Attributes:
        sensors: the place of each of the road's sensors, by `name_key`.
        parts: the name and the lanes of each lane detector's station, by the detector's `name_key`.
    """

    def __init__(self, road: Road) -> None:
        self.road = road
        self._links = {name_key(link): link for link in road.links}
        self.sensors = {
            name_key(sensor.name): StatedPlace(
                link=sensor.link,
                position_m=max(road.position_of(sensor), 0.0),
                lanes=sensor.lanes or np.nan,
                length_m=sensor.length_m or np.nan,
            )
            for sensor in road.sensors
        }
        self.parts = {
            name_key(part): (sensor.name, float(sensor.lanes or len(sensor.parts or ())))
            for sensor in road.sensors
            for part in sensor.parts or ()
        }

    def link_named(self, name: str | None) -> str | None:
        """Return the road's own spelling of a link's name, or `name` if the road has no such link."""
        key = MAIN if squashed(name or "") == MAIN else name_key(name)
        return self._links.get(key, name)

    def uses_marker(self, marker_m: Any, position_m: Any) -> Any:
        """Return where a marker places a row: the road has postmiles, or the row has no position."""
        return pd.notna(marker_m) & (pd.isna(position_m) | bool(self.road.postmiles))

    def at_marker_m(self, marker_m: Any) -> Any:
        """Return the position of a marker. On a road without postmiles, markers count from its start."""
        postmiles = self.road.postmiles
        return postmiles.position_m(marker_m / POSTMILE_M[postmiles.unit]) if postmiles else marker_m

    def is_within_ends(self, position_m: Any) -> Any:
        """Return where a position lies between the main line's ends, give or take `END_SLACK_M`."""
        return (position_m >= -END_SLACK_M) & (position_m <= self.road.length_m + END_SLACK_M)

    def violations(self, link: Any, position_m: Any) -> Iterator[tuple[Any, str, str]]:
        """Yield for each of the tidy form's rules on places: where it is broken, the column, and a hint."""
        known = link in self.road.links if isinstance(link, str) else link.isin(self.road.links)
        yield np.logical_not(known), "link", f"the road has {', '.join(self.road.links)}"
        beyond = (link == MAIN) & (position_m > self.road.length_m + END_SLACK_M)
        yield beyond, "position_m", f"the road ends at {self.road.length_m:g} m"


def placed(records: Records, road: Road) -> pd.DataFrame:
    """Return the rows that lie on `road`, with their link and position, and whether it `named` them."""
    locator = Locator(road)
    account = records.account
    table = as_parts(records.table, locator.parts)
    table = table.assign(link=map_distinct(table["link"], locator.link_named, object))
    table = _as_named(_on_edges(table, road), locator, records)
    apart = (table["kind"] != MAIN) & ~table["link"].isin(road.links)
    kinds = abbreviated(sorted(table["kind"][apart].unique()))
    table = account.drop_rows(table, apart, f"not on the main line ({kinds})")
    by_marker = locator.uses_marker(table["marker_m"], table["position_m"]) & ~table["named"]
    _check_markers(table[by_marker], locator, records)
    table.loc[by_marker, "position_m"] = locator.at_marker_m(table["marker_m"][by_marker]).round(3)

    lost = table["position_m"].isna()
    if lost.all() and len(table):
        raise InputError(_no_position_message(table, records))
    if records.format is TIDY:
        for invalid, column, hint in locator.violations(table["link"], table["position_m"].where(~by_marker)):
            account.refuse(table, invalid & ~lost, column, hint)
    # A road that names some sensors of this file has picked them, so dropping the others needs no hint.
    picked = table["named"].any() or (table["edge"] != "").any()
    who = "" if records.moving else f" ({abbreviated(table['sensor'][lost].unique().tolist(), 3)})"
    hint = "" if picked else "add a [[sensor]] for each to the road"
    table = account.drop_rows(table, lost, f"with no place on this road{who}", hint)
    table = account.drop_rows(table, ~table["link"].isin(road.links), "on other links")
    off = (table["link"] == MAIN) & ~locator.is_within_ends(table["position_m"])
    hint = "" if picked else "check position_unit in [data], and the road's length and [postmiles]"
    table = account.drop_rows(table, off, "beyond the road's ends", hint)
    if records.moving:
        hint = "check rising in the road's [postmiles]"
        table = account.drop_rows(table, is_oncoming(table), "of vehicles that drive the other way", hint)
    return table.assign(position_m=table["position_m"].clip(lower=0).abs())


def as_quantities(table: pd.DataFrame, records: Records, road: Road | None) -> pd.DataFrame:
    """Derive densities from occupancies and speeds from travel times, and multiply out values per lane."""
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
    """Return the vehicle length that makes flow equal density times speed in free flow.

    It is NaN if too few rows are in free flow.
    """
    flowing = table[
        (table["speed_km_h"] > _FREE_FLOW_KM_H) & (table["flow_veh_h"] > 0) & (table["occupancy"] > 0)
    ]
    lengths_m = 1000 * flowing["occupancy"] * flowing["lanes"] * flowing["speed_km_h"] / flowing["flow_veh_h"]
    return float(lengths_m.median()) if lengths_m.count() >= _MIN_ROWS else np.nan


def _as_named(table: pd.DataFrame, locator: Locator, records: Records) -> pd.DataFrame:
    """Place the sensors that the road names. What the road states counts before what the file does."""
    if not locator.sensors or records.moving:
        return table.assign(named=False)
    stated = pd.DataFrame(list(locator.sensors.values()), index=list(locator.sensors))
    stated = stated.astype(dict.fromkeys(["position_m", "lanes", "length_m"], float))
    stated = stated.reindex(map_distinct(table["sensor"], name_key, object)).set_axis(table.index)
    named = stated["link"].notna() & (table["edge"] == "")
    apart = table["kind"] != MAIN
    if apart.any():  # a station's other lanes may report under its name
        named &= ~(apart & table["sensor"].isin(table["sensor"][~apart].unique()))
    own_m = locator.at_marker_m(table["marker_m"]) if locator.road.postmiles else np.nan
    elsewhere = named & (stated["link"] == MAIN) & ((own_m - stated["position_m"]).abs() > _ELSEWHERE_M)
    if elsewhere.any():
        who = abbreviated(table["sensor"][elsewhere].unique().tolist())
        records.account.assume(f"the road's postmiles, which are not the file's, for {who}")
    return table.assign(
        named=named,
        **{name: table[name].mask(named, stated[name]) for name in ("link", "position_m")},
        **{name: table[name].fillna(stated[name].where(named)) for name in ("lanes", "length_m")},
    )


def _on_edges(table: pd.DataFrame, road: Road) -> pd.DataFrame:
    """Place the rows on a simulator's edges. One without a position describes its whole edge."""
    on_edge = table["edge"] != ""
    if not on_edge.any():
        return table
    edges = pd.DataFrame(
        [dict(edge) for edge in road.edges], columns=["name", "link", "position_m", "length_m"]
    )
    edge = edges.drop_duplicates("name").set_index("name").reindex(table["edge"]).set_axis(table.index)
    along_m = table["position_m"].fillna(edge["length_m"].astype(float) / 2)
    position_m = edge["position_m"].astype(float) + along_m
    return table.assign(
        link=edge["link"].astype(object).fillna(MAIN).where(on_edge, table["link"]),
        position_m=position_m.where(on_edge, table["position_m"]),
    )


def _check_markers(table: pd.DataFrame, locator: Locator, records: Records) -> None:
    """Refuse markers that do not fit a road without postmiles."""
    if table.empty or locator.road.postmiles is not None:
        return
    account = records.account
    on_road = locator.is_within_ends(locator.at_marker_m(table["marker_m"]))
    if on_road.mean() < (0.5 if records.moving else 1):
        low, high = table["marker_m"].agg(["min", "max"]) / POSTMILE_M[records.postmile_unit]
        raise InputError(
            f"{account.name} has postmiles from {low:g} to {high:g} {records.postmile_unit}; give "
            "the road [postmiles] with start, unit and rising, or let `mhe-traffic draft` write it"
        )
    account.assume("postmiles counted from the road's start (else give [postmiles])")


def _no_position_message(table: pd.DataFrame, records: Records) -> str:
    hint = "add a [[sensor]] for each to the road, or give a column of positions, or their list too"
    if records.format.name.startswith("SUMO"):
        hint = "give the network and the detectors' definitions too, or draft the road from them"
    who = abbreviated(table["sensor"].unique().tolist(), 3)
    return f"{records.account.name}: there is no position_m on this road for {who}; {hint}"


def lanes_at(table: pd.DataFrame, road: Road) -> Array:
    """Return the road's number of lanes at each row's link and position."""
    ends_m = np.cumsum([section.length_m for section in road.sections])[:-1]
    main = np.array([section.lanes for section in road.sections])[ends_m.searchsorted(table["position_m"])]
    ramps = table["link"].map({ramp.name: ramp.lanes for ramp in road.ramps}).astype(float)
    return ramps.where(table["link"] != MAIN, main)
