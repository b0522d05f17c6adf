"""Which way traffic goes along a road's postmiles, from whatever the readings show of it."""

from itertools import pairwise

import numpy as np
import pandas as pd

from mhe_traffic.io.records.records import Records
from mhe_traffic.io.records.trajectories import travel_m

# American postmiles rise to the north and to the east.
_RISING = {"n": True, "e": True, "r": True, "s": False, "w": False, "f": False}
_WAVE_M_S, _QUEUED_KM_H = 5.0, 60.0
_ENOUGH, _CLEAR = 60, 0.1  # queued readings, and the difference in correlation


def postmiles_rise(files: list[Records], column: str) -> tuple[bool, str] | None:
    """Whether `column` rises as traffic goes, and how that is known."""
    moving = [records.table for records in files if records.moving]
    driven_m = sum(travel_m(table, column).sum() for table in moving)
    if driven_m:
        return bool(driven_m > 0), "as the vehicles drive"
    table = pd.concat([records.table for records in files], ignore_index=True).dropna(subset=column)
    directions = {direction.lower() for direction in table["direction"].unique()} - {""}
    if len(directions) == 1 and (letter := min(directions)[0]) in _RISING:
        return _RISING[letter], f"as the direction is {min(directions)!r}"
    if abs(lead := _upstream_lead(table, column)) > _CLEAR:
        return lead > 0, "as the waves in its queues show"
    usual = {records.format.rising for records in files} - {None}
    return (bool(usual.pop()), "as is usual in this format") if len(usual) == 1 else None


def _upstream_lead(table: pd.DataFrame, column: str) -> float:
    """Waves in a queue run against the traffic. Positive if they reach the lower postmile later."""
    stations = [rows.sort_values("time_s") for _, rows in table.dropna(subset="speed_km_h").groupby(column)]
    leads, weights = [], []
    for low, high in pairwise(stations):
        lag_s = (high[column].iloc[0] - low[column].iloc[0]) / _WAVE_M_S
        queued = low[low["speed_km_h"] < _QUEUED_KM_H]
        before, after = (
            np.interp(queued["time_s"] + shift_s, high["time_s"], high["speed_km_h"])
            for shift_s in (-lag_s, lag_s)
        )
        if len(queued) > 2 and min(queued["speed_km_h"].std(), before.std(), after.std()) > 0:
            correlations = np.corrcoef([queued["speed_km_h"], before, after])[0]
            leads.append(correlations[1] - correlations[2])
            weights.append(len(queued))
    return float(np.average(leads, weights=weights)) if sum(weights) >= _ENOUGH else 0.0
