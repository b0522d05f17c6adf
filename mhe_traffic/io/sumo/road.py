"""This module makes a road of a route through SUMO's network, with its ramps, edges and loops."""

from collections import defaultdict, deque
from collections.abc import Sequence
from itertools import groupby, pairwise, takewhile
from pathlib import Path
from typing import Any

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes.toml_file import checked
from mhe_traffic.io.sumo.network import Loop, SumoNetwork, Turn, edge_of
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road

_SAME_STATION_M = 10.0


def find_route(network: SumoNetwork, waypoints: Sequence[str] = ()) -> list[str]:
    """Return the edges through `waypoints`, which may also be one route's name.

    Without any, return the widest and fastest route through the network, as far as anything measures it.
    """
    waypoints = [edge for point in waypoints for edge in network.routes.get(point, [point])]
    for edge in waypoints:
        if not _is_road(network, edge):
            raise InputError(f"{network.name} has no edge or route {edge!r}")
    if waypoints:
        route = [waypoints[0]]
        for start, end in pairwise(waypoints):
            route += _shortest_path(network, start, end)
        return route
    roads = [edge for edge in network.edges if _is_road(network, edge)]
    if not roads:
        raise InputError(f"{network.name} has no edge for cars")
    start = max(roads, key=lambda edge: (edge in network.measured_edges, *_importance(network, edge)))
    upstream = _extended(network, [start], network.incoming)
    route = _extended(network, upstream[::-1], network.outgoing)
    measured = [index for index, edge in enumerate(route) if edge in network.measured_edges]
    return route[measured[0] : measured[-1] + 1] if measured else route


def _extended(network: SumoNetwork, route: list[str], turns: dict[str, dict[str, Turn]]) -> list[str]:
    """Return `route` continued from its last edge, always by the widest of the `turns`."""
    route = list(route)
    while True:
        ranks = {
            edge: (turn.lanes, *_importance(network, edge))
            for edge, turn in turns[route[-1]].items()
            if edge not in route and _is_road(network, edge)
        }
        if not ranks:
            return route
        route.append(max(ranks, key=ranks.__getitem__))


def road_along(network: SumoNetwork, route: list[str]) -> Road:
    """Return the road along a route. Each edge that joins or leaves the route becomes a ramp."""
    edges: dict[str, dict[str, Any]] = {}
    pieces = []
    ramps = []
    position_m = 0.0

    def add(edge: str, link: str, start_m: float) -> float:
        length_m = max(network.edges[edge].length_m, 0.01)
        edges.setdefault(
            edge, {"name": edge, "link": link, "position_m": round(start_m, 2), "length_m": length_m}
        )
        return length_m

    def add_ramps(kind: str, turns: dict[str, Turn]) -> None:
        for edge in turns:
            if edge not in route and _is_road(network, edge):
                name = f"{edge} {kind}" if edge in edges or edge == MAIN else edge
                keys = {"length_m": add(edge, name, 0.0), "lanes": network.edges[edge].lanes}
                ramps.append({"name": name, "kind": kind, "position_m": round(position_m, 2), **keys})

    def internal_edges(turn: Turn) -> list[str]:
        return [via for via in dict.fromkeys(turn.via) if via in network.edges and via not in edges]

    for edge, following in zip(route, [*route[1:], ""], strict=True):
        start_m = position_m
        position_m += add(edge, MAIN, position_m)
        if following:
            add_ramps("off", network.outgoing[edge])
            turn = network.outgoing[edge][following]
            while inside := internal_edges(turn):
                position_m += max([add(via, MAIN, position_m) for via in inside])
                turn = network.outgoing[inside[0]].get(following, Turn())
            add_ramps("on", network.incoming[following])
        pieces.append((network.edges[edge].lanes, position_m - start_m))
    sections = [
        {"length_m": round(sum(length_m for _, length_m in run), 2), "lanes": lanes}
        for lanes, run in groupby(pieces, key=lambda piece: piece[0])
    ]
    name = Path(network.name).name.split(".")[0]
    keys = {
        "section": sections,
        "ramp": ramps,
        "sensor": _stations(network, edges),
        "edge": list(edges.values()),
    }
    return checked(Road, {"name": name, **keys}, f"the road through {network.name}")


def partly_counting_loops(network: SumoNetwork) -> set[str]:
    """Return the loops that count only some types of vehicle, even together with those beside them."""
    groups = (group for own in _loop_groups(network).values() for group in own)
    return {loop.name for group in groups if not _counts_all_types(group, network) for loop in group}


def _loop_groups(network: SumoNetwork) -> dict[str, list[list[Loop]]]:
    """Return each edge's stations. Loops side by side, and those of several vehicle types, make one."""
    loops = [
        _within_lane(loop, network.edges[edge_of(loop.lane)].length_m)
        if edge_of(loop.lane) in network.edges
        else loop
        for loop in network.loops
    ]
    groups: dict[str, list[list[Loop]]] = defaultdict(list)
    for loop in sorted(loops, key=lambda loop: (loop.position_m, -len(loop.types or network.types))):
        own = groups[edge_of(loop.lane)]
        beside = (group for group in own if loop.position_m - group[0].position_m <= _SAME_STATION_M)
        group = next((g for g in beside if not any(_count_the_same(loop, other) for other in g)), None)
        if group is None:
            own.append([loop])
        else:
            group.append(loop)
    # A shoulder's or a bus lane's traffic is added, but it cannot stand for a lane that has no loop.
    for edge, own in groups.items():
        for group in own:
            regular = [loop for loop in group if loop.lane not in network.closed_lanes]
            if edge in network.edges and len({loop.lane for loop in regular}) < network.edges[edge].lanes:
                group[:] = regular
        own[:] = filter(None, own)
    return groups


def _stations(network: SumoNetwork, edges: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the road's sensors."""
    on_edges = _loop_groups(network)
    groups = [group for edge in edges for group in on_edges[edge] if _counts_all_types(group, network)]
    names = [_common_prefix([loop.name for loop in group]) for group in groups]
    taken = [*names, *(loop.name for loop in network.loops), *edges]
    stations = []
    for name, group in zip(names, groups, strict=True):
        edge = edge_of(group[0].lane)
        stations.append(
            {
                "name": name if name and taken.count(name) == 1 else group[0].name,
                "link": edges[edge]["link"],
                "position_m": round(edges[edge]["position_m"] + group[0].position_m, 2),
                "lanes": max(
                    network.edges[edge].lanes, len({loop.lane for loop in group} - network.closed_lanes)
                ),
                "parts": [loop.name for loop in group],
            }
        )
    return stations


def _count_the_same(a: Loop, b: Loop) -> bool:
    """Return whether two loops at one place cannot be added up."""
    if bool(a.types) != bool(b.types):
        return True
    return a.lane == b.lane and bool(not a.types or a.types & b.types)


def _counts_all_types(station: list[Loop], network: SumoNetwork) -> bool:
    """Return whether a station's loops may count all vehicles. Those of a single type count only a part."""
    types = {name for loop in station for name in loop.types}
    return not types or (types == network.types and len(types) > 1)


def _within_lane(loop: Loop, length_m: float) -> Loop:
    """Return the loop with a position from 0 to `length_m`. A negative one counts from the lane's end."""
    position_m = loop.position_m + length_m if loop.position_m < 0 else loop.position_m
    return loop._replace(position_m=min(max(position_m, 0), length_m))


def _common_prefix(names: list[str]) -> str:
    same = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in same).rstrip("_-. ")


def _shortest_path(network: SumoNetwork, start: str, end: str) -> list[str]:
    """Return the fewest edges that lead on from `start` to `end`."""
    came_from = {start: start}
    queue = deque([start])
    while queue and end not in came_from:
        edge = queue.popleft()
        for following in network.outgoing[edge]:
            if following not in came_from and _is_road(network, following):
                came_from[following] = edge
                queue.append(following)
    if end not in came_from:
        raise InputError(f"{network.name} has no way from {start!r} to {end!r}")
    path = []
    while end != start:
        path.append(end)
        end = came_from[end]
    return path[::-1]


def _is_road(network: SumoNetwork, edge: str) -> bool:
    return edge in network.edges and not edge.startswith(":") and network.edges[edge].lanes > 0


def _importance(network: SumoNetwork, edge: str) -> tuple[float, ...]:
    found = network.edges[edge]
    return found.priority, found.lanes * found.speed_m_s, found.length_m
