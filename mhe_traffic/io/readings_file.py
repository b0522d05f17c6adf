"""This module reads readings from files in any format that `docs/readings.md` describes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mhe_traffic.core.files import PathLike
from mhe_traffic.io.gathering import check_no_stray_time, gather
from mhe_traffic.io.road_file import read_road
from mhe_traffic.io.sources import Paths, open_sources
from mhe_traffic.traffic.readings import COLUMNS, Readings
from mhe_traffic.traffic.road.road import Road


def read_readings(sources: Paths | Readings, road: PathLike | Mapping[str, Any] | Road) -> Readings:
    """Read the readings of a road from files in any known format.

    Args:
        sources: a file, a folder or a `DataFrame`, or a list of them.
        road: a road file, its keys or a `Road`. It places the sensors, and its `[data]` states what the
            files do not.

    Returns:
        The readings, with times in s, positions in m, densities in veh/km, speeds in km/h and flows in
        veh/h. Their `notes` say what was read, assumed and set aside.
    """
    if isinstance(sources, Readings):
        return sources
    road = read_road(road)
    found = open_sources(sources, road.data, road)
    gathered = gather(found, road)
    check_no_stray_time(gathered, found)
    table = gathered.table[[*COLUMNS, "length_m", "stalled"]]
    return replace(Readings.from_frame(table, gathered.clock), notes=gathered.notes)
