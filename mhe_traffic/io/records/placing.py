"""This module puts records on a road: by a sensor's name, a simulator's edge, a postmile or a position."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import choose, compact, map_distinct, relabelled, taken, with_columns
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.values import name_key
from mhe_traffic.io.records.lanes import as_parts
from mhe_traffic.io.records.records import Records, abbreviated
from mhe_traffic.io.records.trajectories import is_oncoming
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M
from mhe_traffic.traffic.road.road import END_SLACK_M, Road
from mhe_traffic.traffic.units import squashed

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
    """Take the records' table, and return its rows on `road`, placed and marked if it `named` them."""
    locator = Locator(road)
    account = records.account
    table = as_parts(records.release(), locator.parts, records.of_all_lanes)
    table = with_columns(table, link=relabelled(table["link"], locator.link_named), named=False)
    if table.empty:
        return table
    table = _as_named(_on_edges(table, road), locator, records)
    apart = (table["kind"] != MAIN) & ~table["link"].isin(road.links)
    kinds = abbreviated(sorted(table["kind"][apart].unique()))
    table = account.drop_rows(table, apart, f"not on the main line ({kinds})")
    by_marker = locator.uses_marker(table["marker_m"], table["position_m"]) & ~table["named"]
    if by_marker.any():
        _check_markers(table["marker_m"][by_marker], locator, records)
        at_marker_m = locator.at_marker_m(table["marker_m"].to_numpy()).round(3)
        table = with_columns(table, position_m=np.where(by_marker, at_marker_m, table["position_m"]))

    lost = table["position_m"].isna()
    if lost.all() and len(table):
        raise InputError(_no_position_message(table, records))
    if records.format is TIDY:
        for invalid, column, hint in locator.violations(table["link"], table["position_m"]):
            account.refuse(table, invalid & ~lost & ~(by_marker & (column == "position_m")), column, hint)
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
    position_m = table["position_m"].to_numpy()
    return with_columns(table, position_m=np.where(position_m > 0, position_m, 0.0))


def _as_named(table: pd.DataFrame, locator: Locator, records: Records) -> pd.DataFrame:
    """Place the sensors that the road names. What the road states counts before what the file does."""
    if not locator.sensors or records.moving:
        return table
    keys = relabelled(table["sensor"], name_key)
    stated = pd.DataFrame(list(locator.sensors.values()), index=list(locator.sensors))
    link = relabelled(keys, stated["link"].get)
    named = (link != "") & (table["edge"] == "").to_numpy()
    apart = table["kind"] != MAIN
    if apart.any():  # a station's other lanes may report under its name
        named &= ~(apart & table["sensor"].isin(table["sensor"][~apart].unique())).to_numpy()

    def of_road(name: str) -> Array:
        return np.where(
            named, taken(compact(stated[name].reindex(keys.categories).astype(float)), keys.codes), np.nan
        )

    position_m = of_road("position_m")
    if locator.road.postmiles and table["marker_m"].notna().any():
        elsewhere = (link == MAIN) & (
            np.abs(locator.at_marker_m(table["marker_m"]) - position_m) > _ELSEWHERE_M
        )
        if elsewhere.any():
            who = abbreviated(table["sensor"][elsewhere].unique().tolist())
            records.account.assume(f"the road's postmiles, which are not the file's, for {who}")
    return with_columns(
        table,
        named=named,
        link=choose(named, link, table["link"]),
        position_m=np.where(named, position_m, table["position_m"]),
        **{
            name: compact(np.where(table[name].isna(), of_road(name), table[name]))
            for name in ("lanes", "length_m")
        },
    )


def _on_edges(table: pd.DataFrame, road: Road) -> pd.DataFrame:
    """Place the rows on a simulator's edges. One without a position describes its whole edge."""
    on_edge = table["edge"] != ""
    if not on_edge.any():
        return table
    edges = {edge.name: edge for edge in reversed(road.edges)}

    def of_edge(name: str) -> Array:
        return map_distinct(table["edge"], lambda edge: getattr(edges.get(edge), name, np.nan), float)

    along_m = np.where(table["position_m"].isna(), of_edge("length_m") / 2, table["position_m"])
    link = relabelled(table["edge"], lambda edge: getattr(edges.get(edge), "link", MAIN))
    return with_columns(
        table,
        link=choose(on_edge, link, table["link"]),
        position_m=np.where(on_edge, of_edge("position_m") + along_m, table["position_m"]),
    )


def _check_markers(marker_m: pd.Series, locator: Locator, records: Records) -> None:
    """Refuse markers that do not fit a road without postmiles."""
    if locator.road.postmiles is not None:
        return
    account = records.account
    if locator.is_within_ends(marker_m).mean() < (0.5 if records.moving else 1):
        low, high = marker_m.agg(["min", "max"]) / POSTMILE_M[records.postmile_unit]
        raise InputError(
            f"{account.name} has postmiles from {low:g} to {high:g} {records.postmile_unit}; give "
            "the road [postmiles] with start, unit and rising, or let `mhe-traffic draft` write it"
        )
    account.assume("postmiles counted from the road's start (else give [postmiles])")


def _no_position_message(table: pd.DataFrame, records: Records) -> str:
    hint = "add a [[sensor]] for each to the road, or give a column of positions, or their list too"
    if records.format.name.startswith("SUMO"):
        hint = "give the network and the detectors' definitions too, or draft the road from them"
    elif table["length_m"].notna().any():
        hint = "their list has neither road_order nor coordinates, so add a [[sensor]] for each to the road"
    who = abbreviated(table["sensor"].unique().tolist(), 3)
    return f"{records.account.name}: there is no position_m on this road for {who}; {hint}"


def lanes_at(table: pd.DataFrame, road: Road) -> Array:
    """Return the road's number of lanes at each row's link and position."""
    ends_m = np.cumsum([section.length_m for section in road.sections])[:-1]
    lanes = np.array([section.lanes for section in road.sections], float)[
        ends_m.searchsorted(table["position_m"])
    ]
    for ramp in road.ramps:
        lanes[(table["link"] == ramp.name).to_numpy()] = ramp.lanes
    return lanes
