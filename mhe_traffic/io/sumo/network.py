"""SUMO's network, with the loops and routes that other files define on it."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from mhe_traffic.io.bytes.unpacking import File
from mhe_traffic.io.bytes.xml_file import Element, read_elements

DEFINITIONS = ("net", "additional", "additionals", "add", "detectors", "routes")
_NOT_FOR_CARS = {"pedestrian", "bicycle", "tram", "rail", "rail_urban", "rail_electric", "ship"}


@dataclass
class NetEdge:
    priority: float = 0.0
    lanes: int = 0
    length_m: float = 0.0
    speed_m_s: float = 0.0


@dataclass
class Turn:
    """The connections from one edge to another. `via` is the first edge inside the junction."""

    lanes: int = 0
    via: list[str] = field(default_factory=list)


class Loop(NamedTuple):
    name: str
    lane: str
    position_m: float
    length_m: float = 0.0


class Network:
    """`onward[a][b]` and `backward[b][a]` are the same turn. U-turns are left out."""

    def __init__(self) -> None:
        self.name = ""
        self.edges: dict[str, NetEdge] = {}
        self.onward: dict[str, dict[str, Turn]] = defaultdict(dict)
        self.backward: dict[str, dict[str, Turn]] = defaultdict(dict)
        self.loops: list[Loop] = []
        self.routes: dict[str, list[str]] = {}
        self.watched: set[str] = set()  # edges that something measures
        self._edge = NetEdge()

    def read(self, file: File, root: str) -> None:
        if root == "net":
            self.name = file.name
        read_elements(file, self._visit_net if root == "net" else self._visit_definitions)

    def _visit_net(self, element: Element) -> None:
        if element.tag == "edge":
            self._edge = self.edges[element.text("id")] = NetEdge(element.number("priority", 0.0))
        elif element.tag == "lane":
            allowed = set(element.get("allow").split())
            if not (allowed and allowed <= _NOT_FOR_CARS) and element.get("disallow") != "all":
                self._edge.lanes += 1
            self._edge.length_m = max(self._edge.length_m, element.number("length"))
            self._edge.speed_m_s = max(self._edge.speed_m_s, element.number("speed"))
        elif element.tag == "connection" and element.get("dir") not in ("t", "T"):
            start, end = element.text("from"), element.text("to")
            turn = self.backward[end][start] = self.onward[start].setdefault(end, Turn())
            turn.lanes += 1
            if element.get("via"):
                turn.via.append(edge_of(element.get("via")))

    def _visit_definitions(self, element: Element) -> None:
        if element.tag in ("inductionLoop", "e1Detector"):
            place = element.text("lane"), element.number("pos"), element.number("length", 0.0)
            self.loops.append(Loop(element.text("id"), *place))
            self.watched.add(edge_of(element.text("lane")))
        elif element.tag in ("edgeData", "laneData"):
            self.watched.update(element.get("edges").split())
        elif element.tag == "route" and element.get("id"):
            self.routes[element.get("id")] = element.get("edges").split()


def edge_of(lane: str) -> str:
    return lane.rpartition("_")[0] or lane
