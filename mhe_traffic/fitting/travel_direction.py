"""This module finds which way traffic goes along a road's postmiles, from whatever the readings show."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.io.columns import concatenated, only
from mhe_traffic.io.conventions.labels import RISING, direction_of
from mhe_traffic.io.records.records import Records
from mhe_traffic.io.records.trajectories import travel_m
from mhe_traffic.traffic.tuning import DIRECTION_FIT_QUEUED_KM_H, USUAL_WAVE_KM_H

_SHORTEST_LAG_S = 20.0
_SIGNIFICANT = 5.0  # standard errors


class Direction(NamedTuple):
    """A direction says whether postmiles are `rising` with the traffic, and gives the `reason` in words."""

    rising: bool
    reason: str


def postmiles_rise(files: list[Records], column: str) -> Direction | None:
    """Find whether `column` rises with the traffic. Return None if the evidence is absent or conflicts."""
    moving = [records.table for records in files if records.moving]
    driven_m = sum(travel_m(table, column).sum() for table in moving)
    if driven_m:
        return Direction(bool(driven_m > 0), "as the vehicles drive")
    tables = [records.table for records in files]
    directions = {name for table in tables for name in table["direction"][table[column].notna()].unique()}
    directions.discard("")
    picked = (files[0].data_keys.where or {}).get("direction", ())
    directions = directions or set(map(direction_of, picked))
    named = RISING.get(min(directions)) if len(directions) == 1 else None
    lead = _upstream_lead(tables, column)
    if abs(lead) > _SIGNIFICANT:
        rising = lead > 0
        if named is not None and named != rising:
            return None
        return Direction(rising, "as the waves in its queues show")
    if named is not None:
        return Direction(named, f"as the direction is {min(directions)!r}")
    usual = {records.format.rising for records in files} - {None}
    return Direction(bool(usual.pop()), "as is usual in this format") if len(usual) == 1 else None


def _upstream_lead(tables: list[pd.DataFrame], column: str) -> float:
    """Return a sign test's statistic, in standard errors, for waves reaching the lower postmile later.

    Waves within queues run against the traffic. A queue's own ends are no evidence: they move either way.
    """
    table = concatenated([only(table, [column, "time_s", "speed_km_h"]) for table in tables])
    table = table[table["speed_km_h"].notna()] if table["speed_km_h"].hasnans else table
    stations = (
        table.iloc[rows].sort_values("time_s") for _, rows in sorted(table.groupby(column).indices.items())
    )
    signs = [np.zeros(0)]
    for low, high in pairwise(stations):
        lag_s = (high[column].iloc[0] - low[column].iloc[0]) / (USUAL_WAVE_KM_H / 3.6)
        if lag_s < _SHORTEST_LAG_S:  # the same vehicles pass both, and carry their own speeds forward
            continue
        earlier = np.interp(low["time_s"] - lag_s, high["time_s"], high["speed_km_h"])
        later = np.interp(low["time_s"] + lag_s, high["time_s"], high["speed_km_h"])
        speeds = np.array([low["speed_km_h"], earlier, later])
        queued = speeds.max(axis=0) < DIRECTION_FIT_QUEUED_KM_H
        here, before, after = np.diff(speeds)[:, queued[1:] & queued[:-1]]
        signs.append(np.sign(here * (before - after)))
    all_signs = np.concatenate(signs)
    return float(all_signs.sum() / np.sqrt(np.abs(all_signs).sum() or 1))
