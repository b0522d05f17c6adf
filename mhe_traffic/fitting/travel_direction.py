"""Which way traffic goes along a road's postmiles, from whatever the readings show of it."""

from itertools import pairwise

import numpy as np
import pandas as pd

from mhe_traffic.io.records.records import Records
from mhe_traffic.io.records.trajectories import travel_m
from mhe_traffic.io.tables.labels import RISING, direction_of
from mhe_traffic.traffic.tuning import DIRECTION_FIT_QUEUED_KM_H

_WAVE_M_S = 5.0
_SHORTEST_LAG_S = 20.0
_CLEAR = 5.0  # standard errors


def postmiles_rise(files: list[Records], column: str) -> tuple[bool, str] | None:
    """Whether `column` rises as traffic goes, and how that is known."""
    moving = [records.table for records in files if records.moving]
    driven_m = sum(travel_m(table, column).sum() for table in moving)
    if driven_m:
        return bool(driven_m > 0), "as the vehicles drive"
    table = pd.concat([records.table for records in files], ignore_index=True).dropna(subset=column)
    directions = set(table["direction"].unique()) - {""}
    picked = (files[0].data_keys.where or {}).get("direction", ())
    directions = directions or set(map(direction_of, picked))
    named = RISING.get(min(directions)) if len(directions) == 1 else None
    if abs(lead := _upstream_lead(table, column)) > _CLEAR:
        return (lead > 0, "as the waves in its queues show") if named in (None, lead > 0) else None
    if named is not None:
        return named, f"as the direction is {min(directions)!r}"
    usual = {records.format.rising for records in files} - {None}
    return (bool(usual.pop()), "as is usual in this format") if len(usual) == 1 else None


def _upstream_lead(table: pd.DataFrame, column: str) -> float:
    """How clearly, in standard errors, the waves within queues reach the lower postmile later.

    Waves run against the traffic. A queue's own ends tell nothing: they move either way.
    """
    stations = [rows.sort_values("time_s") for _, rows in table.dropna(subset="speed_km_h").groupby(column)]
    votes = [np.zeros(0)]
    for low, high in pairwise(stations):
        lag_s = (high[column].iloc[0] - low[column].iloc[0]) / _WAVE_M_S
        if lag_s < _SHORTEST_LAG_S:  # the same vehicles pass both, and carry their own speeds forward
            continue
        shifted = (np.interp(low["time_s"] + s, high["time_s"], high["speed_km_h"]) for s in (-lag_s, lag_s))
        speeds = np.array([low["speed_km_h"], *shifted])
        queued = speeds.max(axis=0) < DIRECTION_FIT_QUEUED_KM_H
        here, before, after = np.diff(speeds)[:, queued[1:] & queued[:-1]]
        votes.append(np.sign(here * (before - after)))
    cast = np.concatenate(votes)
    return float(cast.sum() / np.sqrt(np.abs(cast).sum() or 1))
