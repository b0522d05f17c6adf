"""What SUMO writes: induction loops, floating-car data, and the means over edges or lanes."""

import math
from collections import defaultdict
from typing import Any

from mhe_traffic.io.bytes.unpacking import File
from mhe_traffic.io.bytes.xml_file import Element, read_elements
from mhe_traffic.io.records.lanes import summed_over_lanes, without_repeats
from mhe_traffic.io.records.records import Account, Records, record_table
from mhe_traffic.io.sumo.network import edge_of
from mhe_traffic.io.tables.clock import in_zone
from mhe_traffic.io.tables.formats import Format
from mhe_traffic.traffic.road.data_keys import DataKeys

_CAR_M = 5.0  # SUMO's default


class _Output:
    """Collects rows. A subclass has a method `on_TAG` for each element that it reads."""

    name: str
    moving = False

    def __init__(self, account: Account) -> None:
        self.account = account
        self.columns: dict[str, list[Any]] = defaultdict(list)
        self.time_s = self.interval_s = math.nan

    def visit(self, element: Element) -> None:
        if method := getattr(self, f"on_{element.tag}", None):
            method(element)

    def on_interval(self, element: Element) -> None:
        self.time_s = element.number("end")
        self.interval_s = self.time_s - element.number("begin")
        if self.interval_s < 0:
            raise element.fault("the interval ends before it begins")

    def add(self, element: Element, **values: Any) -> None:
        if math.isnan(self.time_s):
            raise element.fault(f"<{element.tag}> stands outside any time step or interval")
        for name, value in dict(
            values, line=element.line, time_s=self.time_s, interval_s=self.interval_s
        ).items():
            self.columns[name].append(value)
        self.account.check_rows(len(self.columns["line"]))


class _Loops(_Output):
    name = "SUMO induction loops"

    def on_interval(self, element: Element) -> None:
        super().on_interval(element)
        if not element.get("flow"):
            raise element.fault("this is not an induction loop's output; use inductionLoop or edgeData")
        speed_m_s = element.number("harmonicMeanSpeed", element.number("speed", -1.0))
        length_m = element.number("length", -1.0)
        self.account.assume("density from occupancy and the vehicles' own lengths")
        self.add(
            element,
            sensor=element.text("id"),
            flow_veh_h=_or_nothing(element.number("flow")),
            speed_km_h=3.6 * _or_nothing(speed_m_s),
            density_veh_km=10
            * _or_nothing(element.number("occupancy", -1.0))
            / (length_m if length_m > 0 else _CAR_M),
        )


class _Means(_Output):
    name = "SUMO edge data"

    def on_edge(self, element: Element) -> None:
        if element.get("sampledSeconds") or element.get("density") or element.get("speed"):
            self._add_mean(element, element.text("id"), "")

    def on_lane(self, element: Element) -> None:
        self._add_mean(element, edge_of(element.text("id")), element.text("id"))

    def _add_mean(self, element: Element, edge: str, lane: str) -> None:
        empty = element.number("sampledSeconds", 1.0) == 0
        density = 0.0 if empty else _or_nothing(element.number("density", -1.0))
        speed = math.nan if empty else 3.6 * _or_nothing(element.number("speed", -1.0))
        flow = 0.0 if empty else density * speed
        self.add(
            element,
            sensor=edge,
            edge=edge,
            lane=lane,
            density_veh_km=density,
            speed_km_h=speed,
            flow_veh_h=flow,
        )


class _FloatingCars(_Output):
    name = "SUMO floating-car data"
    moving = True

    def on_timestep(self, element: Element) -> None:
        self.time_s, self.interval_s = element.number("time"), 0.0

    def on_vehicle(self, element: Element) -> None:
        self.add(
            element,
            sensor=element.text("id"),
            edge=element.get("edge") or edge_of(element.text("lane")),
            position_m=element.number("pos"),
            speed_km_h=3.6 * _or_nothing(element.number("speed")),
        )


OUTPUTS = {"detector": _Loops, "meandata": _Means, "netstats": _Means, "fcd-export": _FloatingCars}


def read_output(file: File, root: str, stated: DataKeys) -> Records:
    output = OUTPUTS[root](account := Account(file.name))
    read_elements(file, output.visit)
    table = without_repeats(record_table({"line": [], **output.columns}), account)
    clock = in_zone(stated.time_zero, stated.zone) if stated.time_zero else None
    known = Format(output.name, DataKeys())
    return Records(summed_over_lanes(table, account), account, known, stated, clock, moving=output.moving)


def _or_nothing(value: float) -> float:
    return value if value >= 0 else math.nan
