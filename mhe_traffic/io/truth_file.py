"""This module reads the traffic on a whole road, from a table of it or from all the trajectories."""

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.columns import plain, take, with_columns
from mhe_traffic.io.conventions.clock import seconds_between
from mhe_traffic.io.gathering import gather
from mhe_traffic.io.records.trajectories import edie_field, is_observed
from mhe_traffic.io.sources import Paths, open_sources
from mhe_traffic.traffic.readings import QUANTITIES
from mhe_traffic.traffic.road.road import Road

FIELD_COLUMNS = ["time_s", "link", "cell", "position_m", *QUANTITIES]
DEFAULT_CELL_M = 100.0


def read_truth(
    source: Paths, road: Road, clock: pd.Timestamp | None = None, every_s: float = 10.0
) -> pd.DataFrame:
    """Read the true traffic on a road.

    Args:
        clock: the clock time that `time_s` is to count from, if the source has a clock too.
        every_s: the time between the rows that are made of trajectories.

    Returns:
        A table of `time_s`, `link`, `position_m`, density (veh/km), speed (km/h) and flow (veh/h).
    """
    found = open_sources(source, road.data, road, truth=True)
    gathered = gather(found, road)
    table = gathered.table
    if clock is not None and gathered.clock is not None:
        table = with_columns(
            table, time_s=(table["time_s"] + seconds_between(clock, gathered.clock)).round(6)
        )
    if all(records.moving for records in found.records):
        table = field_of(table, DEFAULT_CELL_M, every_s, road)
    else:
        table = take(table, ~table["filled"])
    return plain(table[["time_s", "link", "position_m", *QUANTITIES]])


def field_of(reports: pd.DataFrame, cell_m: float, every_s: float, road: Road | None) -> pd.DataFrame:
    """Return Edie's field of the vehicles' reports, in equal cells of about `cell_m`.

    The cells cover each link, or without a road the stretch that the reports cover.
    """
    fields = []
    for link in reports["link"].unique():
        rows = take(reports, reports["link"] == link)
        if road:
            start_m = 0.0
            end_m = road.link_length_m(link)
        else:
            start_m, end_m = rows["position_m"].agg(["min", "max"])
        cells = max(round((end_m - start_m) / cell_m), 1)
        if cells > limits.MAX_FIELD_LINES:
            raise InputError(f"the field would have {cells:,} cells; choose longer ones")
        edges_m = np.linspace(start_m, max(end_m, start_m + 1), cells + 1)
        # A cell beyond the outermost reports was not observed, so it does not count as empty.
        seen = (edges_m[1:] >= rows["position_m"].min()) & (edges_m[:-1] <= rows["position_m"].max())
        field = edie_field(rows, edges_m, every_s)
        fields.append(field[seen[field["cell"] - 1]].assign(link=link))
    table = pd.concat(fields).sort_values("time_s", kind="stable")
    return table.loc[is_observed(reports, table["time_s"], every_s), FIELD_COLUMNS]
