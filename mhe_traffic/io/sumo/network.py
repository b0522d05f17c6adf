"""This module reads SUMO's network, with the loops and routes that other files define on it."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from mhe_traffic.io.bytes.unpacking import File
from mhe_traffic.io.sumo.elements import Element, read_elements

DEFINITIONS = ("net", "additional", "additionals", "add", "detectors", "routes")
_GENERAL_TRAFFIC = {"passenger", "truck"}


@dataclass
class NetEdge:
    """An edge has the number of its lanes for cars, and the greatest length and speed of any lane."""

    priority: float = 0.0
    lanes: int = 0
    length_m: float = 0.0
    speed_m_s: float = 0.0


@dataclass
class Turn:
    """A turn sums up the connections from one edge to another.

    Attributes:
        via: for each connection, its first edge inside the junction.
    """

    lanes: int = 0
    via: list[str] = field(default_factory=list)


class Loop(NamedTuple):
    """An induction loop lies `position_m` along a lane. With `types`, it counts only those vehicles."""

    name: str
    lane: str
    position_m: float
    length_m: float = 0.0
    types: frozenset[str] = frozenset()


class SumoNetwork:
    """A network collects the edges, turns, loops and routes of SUMO's files. U-turns are left out.

    Attributes:
        outgoing: the turn from edge a to edge b is `outgoing[a][b]`.
        incoming: the same turn is `incoming[b][a]`.
        measured_edges: the edges that a detector or an output measures.
        closed_lanes: the lanes that general traffic may not use, such as hard shoulders and pavements.
        types: the vehicle types that the files define or name.
        typed_means: the vehicle types of each output of means that counts only some.
    """

    def __init__(self) -> None:
        self.name = ""
        self.edges: dict[str, NetEdge] = {}
        self.outgoing: dict[str, dict[str, Turn]] = defaultdict(dict)
        self.incoming: dict[str, dict[str, Turn]] = defaultdict(dict)
        self.loops: list[Loop] = []
        self.routes: dict[str, list[str]] = {}
        self.measured_edges: set[str] = set()
        self.closed_lanes: set[str] = set()
        self.types: set[str] = set()
        self.typed_means: dict[str, str] = {}
        self._edge = NetEdge()

    def read(self, file: File, root: str) -> None:
        """Add what a file defines. `root` is the name of its outermost element."""
        if root == "net":
            self.name = file.name
        read_elements(file, self._visit_net if root == "net" else self._visit_definitions)

    def _visit_net(self, element: Element) -> None:
        if element.tag == "edge":
            self._edge = NetEdge(element.number("priority", 0.0))
            self.edges[element.text("id")] = self._edge
        elif element.tag == "lane":
            if _named(element.get("allow") or "all") - _named(element.get("disallow")):
                self._edge.lanes += 1
            else:
                self.closed_lanes.add(element.get("id"))
            self._edge.length_m = max(self._edge.length_m, element.number("length"))
            self._edge.speed_m_s = max(self._edge.speed_m_s, element.number("speed"))
        elif element.tag == "connection" and element.get("dir") not in ("t", "T"):
            start = element.text("from")
            end = element.text("to")
            turn = self.outgoing[start].setdefault(end, Turn())
            self.incoming[end][start] = turn
            turn.lanes += 1
            if element.get("via"):
                turn.via.append(edge_of(element.get("via")))

    def _visit_definitions(self, element: Element) -> None:
        if element.tag in ("inductionLoop", "e1Detector", "instantInductionLoop"):
            lane = element.text("lane")
            position_m = element.number("pos")
            length_m = element.number("length", 0.0)
            types = frozenset(element.get("vTypes").split())
            self.loops.append(Loop(element.text("id"), lane, position_m, length_m, types))
            self.types |= types
            self.measured_edges.add(edge_of(lane))
        elif element.tag in ("edgeData", "laneData"):
            self.measured_edges.update(element.get("edges").split())
            if element.get("vTypes"):
                self.typed_means[element.get("id")] = element.get("vTypes")
        elif element.tag == "vType":
            self.types.add(element.get("id"))
        elif element.tag == "route" and element.get("id"):
            self.routes[element.get("id")] = element.get("edges").split()


def _named(classes: str) -> set[str]:
    """Return the vehicle classes of general traffic that a lane's `allow` or `disallow` names."""
    return _GENERAL_TRAFFIC if classes == "all" else _GENERAL_TRAFFIC & set(classes.split())


def edge_of(lane: str) -> str:
    """Return the name of the edge that a lane belongs to."""
    return lane.rpartition("_")[0] or lane
