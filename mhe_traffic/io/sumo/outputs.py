"""This module reads SUMO's outputs: induction loops, floating-car data, and means over edges or lanes."""

import math
from collections import defaultdict
from typing import Any

import pandas as pd

from mhe_traffic.io.bytes.unpacking import File
from mhe_traffic.io.bytes.xml_file import Element, read_elements
from mhe_traffic.io.conventions.formats import Format
from mhe_traffic.io.records.lanes import summed_over_lanes, without_repeats
from mhe_traffic.io.records.records import Account, Records, record_table
from mhe_traffic.io.sumo.network import SumoNetwork, edge_of
from mhe_traffic.io.tables.table_times import stated_clock
from mhe_traffic.traffic.road.data_keys import DataKeys

_CAR_M = 5.0  # SUMO's default
_SHORTEST_LOOP_M = 0.5  # a shorter length is only the scatter of the readings
_ENOUGH_READINGS = 10


class _Output:
    """An output collects rows. A subclass has a method `on_TAG` for each element that it reads."""

    name: str
    moving = False

    def __init__(self, account: Account) -> None:
        self.account = account
        self.columns: dict[str, list[Any]] = defaultdict(list)
        self.time_s = math.nan
        self.interval_s = math.nan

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
            raise element.error(f"<{element.tag}> stands outside any time step or interval")
        row = dict(values, line=element.line, time_s=self.time_s, interval_s=self.interval_s)
        for name, value in row.items():
            self.columns[name].append(value)
        self.account.check_rows(len(self.columns["line"]))

    def table(self, network: SumoNetwork) -> pd.DataFrame:
        """Return the rows as a `record_table`."""
        return record_table({"line": [], **self.columns})


class _Loops(_Output):
    name = "SUMO induction loops"

    def on_interval(self, element: Element) -> None:
        """Add one loop's reading."""
        super().on_interval(element)
        if not element.get("flow"):
            raise element.error("this is not an induction loop's output; use inductionLoop or edgeData")
        speed_m_s = element.number("harmonicMeanSpeed", element.number("speed", -1.0))
        length_m = element.number("length", -1.0)
        self.account.assume("density from occupancy and the lengths of vehicles and loops")
        self.add(
            element,
            sensor=element.text("id"),
            flow_veh_h=_nan_if_negative(element.number("flow")),
            speed_km_h=3.6 * _nan_if_negative(speed_m_s),
            occupancy=_nan_if_negative(element.number("occupancy", -1.0)) / 100,
            length_m=length_m if length_m > 0 else _CAR_M,
        )

    def table(self, network: SumoNetwork) -> pd.DataFrame:
        """Return the rows with densities. A vehicle occupies a loop over its own length and the loop's."""
        table = super().table(network)
        # Without the loops' definitions, their lengths are inferred from their own readings.
        implied_m = 1000 * table["occupancy"] * table["speed_km_h"] / table["flow_veh_h"] - table["length_m"]
        by_loop = implied_m.where(table["flow_veh_h"] > 0).groupby(table["sensor"])
        median_m = by_loop.transform("median").round(1).where(by_loop.transform("count") >= _ENOUGH_READINGS)
        defined_m = table["sensor"].map({loop.name: loop.length_m for loop in network.loops}).astype(float)
        loop_m = defined_m.fillna(median_m.where(median_m >= _SHORTEST_LOOP_M, 0.0))
        density = 1000 * table["occupancy"] / (table["length_m"] + loop_m)
        return table.assign(density_veh_km=density, occupancy=math.nan, length_m=math.nan)


class _Means(_Output):
    name = "SUMO edge data"

    def __init__(self, account: Account) -> None:
        super().__init__(account)
        self._intervals: list[tuple[str, float, float]] = []

    def on_interval(self, element: Element) -> None:
        """Remember the interval, for the lanes and edges that it omits."""
        super().on_interval(element)
        self._intervals.append((element.get("id"), self.time_s, self.interval_s))

    def table(self, network: SumoNetwork) -> pd.DataFrame:
        """Return the rows, with the unused lanes and edges that SUMO's `excludeEmpty` leaves out."""
        table = super().table(network)
        when = ["trip", "time_s", "interval_s"]
        where = ["sensor", "edge", "lane"]
        places = table.drop_duplicates(["trip", *where])
        intervals = pd.DataFrame(self._intervals, columns=when)
        self.account.check_rows(places["trip"].map(intervals["trip"].value_counts()).sum())
        empty = places.drop(columns=when[1:]).merge(intervals.astype(table[when].dtypes))
        empty = empty.assign(density_veh_km=0.0, speed_km_h=math.nan, flow_veh_h=0.0)
        whole = pd.concat([table, empty], ignore_index=True)
        whole = whole[(whole.index < len(table)) | ~whole.duplicated([*when, *where])]
        self.account.count_changed(len(whole) - len(table), "omitted lanes or edges read as empty")
        return whole.assign(trip="")

    def on_edge(self, element: Element) -> None:
        """Add an edge's means, if it has any of its own."""
        if element.get("sampledSeconds") or element.get("density") or element.get("speed"):
            self._add_mean(element, element.text("id"), "")

    def on_lane(self, element: Element) -> None:
        """Add a lane's means."""
        self._add_mean(element, edge_of(element.text("id")), element.text("id"))

    def _add_mean(self, element: Element, edge: str, lane: str) -> None:
        empty = element.number("sampledSeconds", 1.0) == 0
        density = 0.0 if empty else _nan_if_negative(element.number("density", -1.0))
        speed = math.nan if empty else 3.6 * _nan_if_negative(element.number("speed", -1.0))
        flow = 0.0 if empty else density * speed
        self.add(
            element,
            sensor=edge,
            edge=edge,
            lane=lane,
            trip=self._intervals[-1][0] if self._intervals else "",  # which output this is, until `table`
            density_veh_km=density,
            speed_km_h=speed,
            flow_veh_h=flow,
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


OUTPUTS = {"detector": _Loops, "meandata": _Means, "netstats": _Means, "fcd-export": _FloatingCars}


def read_output(file: File, root: str, stated: DataKeys, network: SumoNetwork) -> Records:
    """Read an output file whose outermost element is `root`, with its lanes summed."""
    account = Account(file.name)
    output = OUTPUTS[root](account)
    read_elements(file, output.visit)
    table = without_repeats(output.table(network), account)
    clock = stated_clock(stated)
    known = Format(output.name, DataKeys())
    return Records(summed_over_lanes(table, account), account, known, stated, clock, moving=output.moving)


def _nan_if_negative(value: float) -> float:
    return value if value >= 0 else math.nan
