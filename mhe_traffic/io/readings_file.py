"""Readings from files in any format. `docs/readings.md` describes them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mhe_traffic.core.files import PathLike
from mhe_traffic.io.records.gathering import check_no_stray_time, gather
from mhe_traffic.io.records.sources import Paths, Source, open_sources
from mhe_traffic.io.road_file import read_road
from mhe_traffic.traffic.readings import COLUMNS, Readings
from mhe_traffic.traffic.road.road import Road

__all__ = ["Source", "read_readings"]


def read_readings(sources: Paths | Readings, road: PathLike | Mapping[str, Any] | Road) -> Readings:
    """The readings that files in any known format hold of a road, with the account of the read in `notes`.

    Args:
        sources: a file, a folder or a `DataFrame`, or a list of them.
        road: places the sensors, and says in `[data]` what the files do not.
    """
    if isinstance(sources, Readings):
        return sources
    road = read_road(road)
    found = open_sources(sources, road.data, road)
    gathered = gather(found, road)
    check_no_stray_time(gathered, found)
    table = gathered.table[[*COLUMNS, "length_m", "stalled"]]
    return replace(Readings.from_frame(table, gathered.clock), notes=gathered.notes)
