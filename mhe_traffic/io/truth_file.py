"""The traffic on a whole road, such as a truth: from a table of it, or from every vehicle's trajectory."""

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.records.gathering import gather
from mhe_traffic.io.records.sources import Paths, open_sources
from mhe_traffic.io.records.trajectories import edie_field, is_watched
from mhe_traffic.io.tables.clock import seconds_between
from mhe_traffic.traffic.readings import QUANTITIES
from mhe_traffic.traffic.road.road import Road

FIELD_COLUMNS = ["time_s", "link", "cell", "position_m", *QUANTITIES]
USUAL_CELL_M = 100.0


def read_truth(
    source: Paths, road: Road, clock: pd.Timestamp | None = None, every_s: float = 10.0
) -> pd.DataFrame:
    """With `time_s` counted from `clock` if the source has a clock too. Trajectories give rows `every_s`."""
    found = open_sources(source, road.data, road)
    gathered = gather(found, road)
    table = gathered.table
    if clock is not None and gathered.clock is not None:
        table = table.assign(time_s=(table["time_s"] + seconds_between(clock, gathered.clock)).round(6))
    if all(records.moving for records in found.records):
        table = field_of(table, USUAL_CELL_M, every_s, road)
    return table[["time_s", "link", "position_m", *QUANTITIES]].reset_index(drop=True)


def field_of(reports: pd.DataFrame, cell_m: float, every_s: float, road: Road | None) -> pd.DataFrame:
    """Edie's field in equal cells of about `cell_m`: over each link, or without a road over the reports."""
    fields = []
    for link, rows in reports.groupby("link", sort=False):
        start_m, end_m = (0.0, road.link_length_m(link)) if road else rows["position_m"].agg(["min", "max"])
        cells = max(round((end_m - start_m) / cell_m), 1)
        if cells > limits.MAX_FIELD_LINES:
            raise InputError(f"the field would have {cells:,} cells; choose longer ones")
        edges_m = np.linspace(start_m, max(end_m, start_m + 1), cells + 1)
        # Where no vehicle was ever seen, nobody was looking.
        seen = (edges_m[1:] >= rows["position_m"].min()) & (edges_m[:-1] <= rows["position_m"].max())
        field = edie_field(rows, edges_m, every_s)
        fields.append(field[seen[field["cell"] - 1]].assign(link=link))
    table = pd.concat(fields).sort_values("time_s", kind="stable")
    return table.loc[is_watched(reports, table["time_s"], every_s), FIELD_COLUMNS]
