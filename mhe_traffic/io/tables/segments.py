"""Lays a road's segments end to end, since their lists give lengths and an order but no positions."""

from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.io.records.records import record_table
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.formats import ENDS

_DEGREE_M = 111_195.0
_ROUNDING_M = 20.0
_CORRIDOR = ["freeway", "direction"]


def centres_m(body: Body, rows: dict[str, Any]) -> Array:
    """From the start of the first segment of each freeway and direction. NaN if nothing tells their order.

    A list need not have every segment. Where it has the ends' coordinates, each gap keeps its length.
    """
    table = record_table(rows)
    latitude, longitude, end_latitude, end_longitude = (body.also(heading) for heading in ENDS)
    table["start"], table["end"] = latitude + 1j * longitude, end_latitude + 1j * end_longitude
    if column := body.column("order"):
        table["order"] = body.numbers(column)
    else:
        way = (table["end"] - table["start"]).groupby([table[name] for name in _CORRIDOR]).transform("sum")
        table["order"] = np.real((table["start"] + table["end"]).to_numpy() * np.conj(way.to_numpy()))
    segments = table.dropna(subset=["order", "length_m"]).drop_duplicates("sensor")
    segments = segments.sort_values([*_CORRIDOR, "order"], kind="stable")
    start = segments["start"].to_numpy()
    step = start - np.roll(segments["end"].to_numpy(), 1)
    gap_m = _DEGREE_M * np.hypot(step.real, step.imag * np.cos(np.radians(start.real)))
    gap_m = np.where(segments.duplicated(_CORRIDOR) & (gap_m > _ROUNDING_M), gap_m, 0.0)
    end_m = (segments["length_m"] + gap_m).groupby([segments[name] for name in _CORRIDOR]).cumsum()
    centre_m = pd.Series((end_m - segments["length_m"] / 2).to_numpy(), segments["sensor"])
    return centre_m.reindex(table["sensor"]).to_numpy(float)
