"""This module reads SUMO's outputs: induction loops, floating-car data, and means over edges or lanes."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.progress import Progress
from mhe_traffic.io.bytes.unpacking import File
from mhe_traffic.io.columns import (
    BLOCK_ROWS,
    concatenated,
    first_rows,
    groups,
    map_distinct,
    take,
    with_columns,
)
from mhe_traffic.io.conventions.formats import Format
from mhe_traffic.io.growing import GrowingTable
from mhe_traffic.io.records.lanes import station_totals
from mhe_traffic.io.records.passages import counted
from mhe_traffic.io.records.records import Account, Records, record_table
from mhe_traffic.io.records.repeats import without_running_means
from mhe_traffic.io.sumo.elements import Element, read_elements
from mhe_traffic.io.sumo.network import SumoNetwork, edge_of
from mhe_traffic.io.sumo.road import partly_counting_loops
from mhe_traffic.io.tables.table_times import stated_clock
from mhe_traffic.traffic.road.data_keys import DataKeys

_CAR_M = 5.0  # SUMO's default
_SHORTEST_LOOP_M = 0.5  # a shorter length is only the scatter of the readings
_ENOUGH_READINGS = 10


class _Output:
    """An output collects rows. A subclass has a method `on_TAG` for each element that it reads."""

    name: str
    moving = False
    of_all_lanes = False

    def __init__(self, account: Account, network: SumoNetwork, stated: DataKeys) -> None:
        self.account = account
        self.network = network
        self.stated = stated
        self.time_s = math.nan
        self.interval_s = math.nan
        self._columns: dict[str, list[Any]] = defaultdict(list)
        self._blocks = GrowingTable()

    def visit(self, element: Element) -> None:
        """Pass an element to the method for its tag, if there is one."""
        if method := getattr(self, f"on_{element.tag}", None):
            method(element)

    def on_interval(self, element: Element) -> None:
        """Set the time and the interval of the rows that follow."""
        self.time_s = element.number("end")
        self.interval_s = self.time_s - element.number("begin")
        if self.interval_s < 0:
            raise element.error("the interval ends before it begins")

    def add(self, element: Element, **values: Any) -> None:
        """Add a row at the current time."""
        if math.isnan(self.time_s):
            raise element.error("it stands outside any time step or interval")
        for name, value in dict(values, time_s=self.time_s, interval_s=self.interval_s).items():
            self._columns[name].append(value)
        self.account.check_rows(self._blocks.count + len(self._columns["time_s"]))
        if len(self._columns["time_s"]) == BLOCK_ROWS:
            self._end_block()

    def table(self) -> pd.DataFrame:
        """Return the rows as a `record_table`."""
        self._end_block()
        return self._blocks.table()

    def _end_block(self) -> None:
        self._blocks.add(record_table(self._columns, len(self._columns["time_s"])))
        self._columns.clear()

    def _of_all_types(self, loops: pd.DataFrame) -> pd.DataFrame:
        """Set aside the loops that count only some vehicles, even together with those beside them."""
        partial = loops["sensor"].isin(partly_counting_loops(self.network))
        hint = "let the loops at each place count all vehicle types"
        return self.account.drop_rows(
            loops, partial, "of loops that count only some vehicle types (vTypes)", hint
        )


class _Loops(_Output):
    name = "SUMO induction loops"

    def on_interval(self, element: Element) -> None:
        """Add one loop's reading."""
        super().on_interval(element)
        density = math.nan
        # A mesoscopic run has no lanes to tell apart, and its loops report the means of their segment.
        if element.get("sampledSeconds") and not element.get("nVehContrib"):
            self.of_all_lanes = True
            self.account.assume("a mesoscopic run, in which each loop reports all lanes")
            density, speed, flow = _means(element)
            flow = element.number("flow", flow)
        elif element.get("flow"):
            self.account.assume("density from occupancy and the lengths of vehicles and loops")
            speed = 3.6 * _nan_if_negative(element.number("harmonicMeanSpeed", element.number("speed", -1.0)))
            flow = _nan_if_negative(element.number("flow"))
        else:
            raise element.error("this is not an induction loop's output; use inductionLoop or edgeData")
        length_m = element.number("length", -1.0)
        self.add(
            element,
            sensor=element.text("id"),
            density_veh_km=density,
            speed_km_h=speed,
            flow_veh_h=flow,
            occupancy=_nan_if_negative(element.number("occupancy", -1.0)) / 100,
            length_m=length_m if length_m > 0 else _CAR_M,
        )

    def table(self) -> pd.DataFrame:
        """Return the rows with densities. A vehicle occupies a loop over its own length and the loop's."""
        table = self._of_all_types(super().table())
        if self.of_all_lanes:
            return with_columns(table, occupancy=math.nan, length_m=math.nan)
        # Without the loops' definitions, their lengths are inferred from their own readings.
        implied_m = 1000 * table["occupancy"] * table["speed_km_h"] / table["flow_veh_h"] - table["length_m"]
        by_loop = implied_m.where(table["flow_veh_h"] > 0).groupby(table["sensor"], observed=True)
        median_m = by_loop.median().round(1)
        loops_m = median_m[(by_loop.count() >= _ENOUGH_READINGS) & (median_m >= _SHORTEST_LOOP_M)].to_dict()
        loops_m |= {loop.name: loop.length_m for loop in self.network.loops}
        loop_m = map_distinct(table["sensor"], lambda name: loops_m.get(name, 0.0), float)
        density = 1000 * table["occupancy"] / (table["length_m"] + loop_m)
        return with_columns(table, density_veh_km=density, occupancy=math.nan, length_m=math.nan)


class _InstantLoops(_Output):
    name = "SUMO instant induction loops"

    def on_instantOut(self, element: Element) -> None:
        """Add a vehicle as it reaches a loop."""
        if element.get("state") == "enter":
            self.time_s = element.number("time")
            self.add(element, sensor=element.text("id"), speed_km_h=3.6 * element.number("speed"))

    def table(self) -> pd.DataFrame:
        """Return each loop's counts."""
        return counted(self._of_all_types(super().table()), self.stated.interval_s, self.account)


class _Means(_Output):
    name = "SUMO edge data"

    def __init__(self, account: Account, network: SumoNetwork, stated: DataKeys) -> None:
        super().__init__(account, network, stated)
        self._intervals: list[tuple[str, float, float]] = []

    def on_interval(self, element: Element) -> None:
        """Remember the interval, for the lanes and edges that it omits."""
        super().on_interval(element)
        self._intervals.append((element.get("id"), self.time_s, self.interval_s))

    def on_edge(self, element: Element) -> None:
        """Add an edge's means, if it has any of its own."""
        if element.get("sampledSeconds") or element.get("density") or element.get("speed"):
            self._add_mean(element, element.text("id"), "")

    def on_lane(self, element: Element) -> None:
        """Add a lane's means."""
        self._add_mean(element, edge_of(element.text("id")), element.text("id"))

    def table(self) -> pd.DataFrame:
        """Return the rows of all vehicles, without those of lanes that they do not use."""
        table = self._with_omitted(super().table())
        reason = "of outputs that count only some vehicle types (vTypes)"
        typed = table["trip"].isin(list(self.network.typed_means))
        table = self.account.drop_rows(table, typed, reason, "write the edge data without vTypes")
        closed = table["lane"].isin(self.network.closed_lanes) & ~(table["density_veh_km"] > 0)
        table = self.account.drop_rows(table, closed, "of empty lanes that are closed to general traffic")
        return with_columns(table, trip="", line=np.int32(0))

    def _with_omitted(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the unused lanes and edges that SUMO's `excludeEmpty` leaves out."""
        intervals = pd.DataFrame(self._intervals, columns=["output", "time_s", "interval_s"])
        place = groups(table, ["trip", "sensor", "lane"])
        places = take(table, first_rows(place))
        self.account.check_rows(
            map_distinct(places["trip"], intervals["output"].value_counts().get, float).sum()
        )
        parts = [table]
        for output, own in intervals.groupby("output"):
            numbers = np.flatnonzero(places["trip"] == output)
            rows = (table["trip"] == output).to_numpy()
            omitted = np.ones((len(own), len(numbers)), dtype=bool)
            omitted[own.index.searchsorted(table["line"][rows]), numbers.searchsorted(place[rows])] = False
            interval, number = np.nonzero(omitted)
            times = {name: own[name].to_numpy()[interval] for name in ("time_s", "interval_s")}
            empty = {"density_veh_km": 0.0, "speed_km_h": math.nan, "flow_veh_h": 0.0}
            parts.append(with_columns(take(places, numbers[number]), **times, **empty))
            self.account.count_changed(len(number), "omitted lanes or edges read as empty")
        return concatenated(parts)

    def _add_mean(self, element: Element, edge: str, lane: str) -> None:
        density, speed, flow = _means(element)
        # Until `table`, the trip says which output a row is of, and the line which interval.
        output = {"trip": self._intervals[-1][0] if self._intervals else "", "line": len(self._intervals) - 1}
        self.add(
            element,
            sensor=edge,
            edge=edge,
            lane=lane,
            density_veh_km=density,
            speed_km_h=speed,
            flow_veh_h=flow,
            **output,
        )


class _FloatingCars(_Output):
    name = "SUMO floating-car data"
    moving = True

    def on_timestep(self, element: Element) -> None:
        """Set the time of the reports that follow."""
        self.time_s = element.number("time")
        self.interval_s = 0.0

    def on_vehicle(self, element: Element) -> None:
        """Add one vehicle's report."""
        self.add(
            element,
            sensor=element.text("id"),
            edge=element.get("edge") or edge_of(element.text("lane")),
            position_m=element.number("pos"),
            speed_km_h=3.6 * _nan_if_negative(element.number("speed")),
        )


OUTPUTS = {
    "detector": _Loops,
    "instantE1": _InstantLoops,
    "meandata": _Means,
    "netstats": _Means,
    "fcd-export": _FloatingCars,
}


def read_output(file: File, root: str, stated: DataKeys, network: SumoNetwork, progress: Progress) -> Records:
    """Read an output file whose outermost element is `root`, with its lanes summed."""
    account = Account(file.name)
    output = OUTPUTS[root](account, network, stated)
    read_elements(file, output.visit, progress)
    table = without_running_means(station_totals(output.table(), account), account)
    known = Format(output.name, DataKeys())
    return Records(
        table,
        account,
        known,
        stated,
        stated_clock(stated),
        moving=output.moving,
        of_all_lanes=output.of_all_lanes,
    )


def _means(element: Element) -> tuple[float, float, float]:
    """Return the density, the speed and the flow of an edge, a lane or a segment."""
    if element.number("sampledSeconds", 1.0) == 0:
        return 0.0, math.nan, 0.0
    density = _nan_if_negative(element.number("density", -1.0))
    speed = 3.6 * _nan_if_negative(element.number("speed", -1.0))
    return density, speed, density * speed


def _nan_if_negative(value: float) -> float:
    return value if value >= 0 else math.nan
