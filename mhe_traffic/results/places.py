"""Places by their names and postmiles, and tables with columns in the user's terms."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.io.tables.clock import clock_times
from mhe_traffic.traffic.display import time_of_day
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road

if TYPE_CHECKING:
    from mhe_traffic.results.fields import Fields

_PLACES = {"position_m": "", "head_m": "head_", "tail_m": "tail_"}
_TIMES = {"time_s": "time", "start_s": "start", "end_s": "end", "detected_s": "detected"}


def landmarks(road: Road, readings: Readings) -> pd.DataFrame:
    """The `name` and `position_m` of the main line's stations and ramps in driving order, and if a `ramp`."""
    stations = readings.detectors()[0].query("link == @MAIN")
    lines = [(str(line.sensor), line.position_m, False) for line in stations.itertuples()]
    lines += [(ramp.name, ramp.position_m, True) for ramp in road.ramps]
    table = pd.DataFrame(lines, columns=["name", "position_m", "ramp"])
    return table.astype({"position_m": float, "ramp": bool}).sort_values("position_m", ignore_index=True)


def nearest(marks: pd.DataFrame, position_m: Array) -> np.ndarray:
    """The name of the nearest of `marks`; None for NaN, or if there is none."""
    if marks.empty:
        return np.full(len(position_m), None)
    marks_m = marks["position_m"].to_numpy()
    names = marks["name"].to_numpy(object)[((marks_m[1:] + marks_m[:-1]) / 2).searchsorted(position_m)]
    names[np.isnan(position_m)] = None
    return names


def with_places(table: pd.DataFrame, result: Fields) -> pd.DataFrame:
    """With the `postmile`, and the station or ramp that is `near`, of each place on the main line."""
    table, postmiles = table.copy(), result.road.postmiles
    for column in table.columns.intersection(list(_PLACES)):
        position_m = table[column].where(table.get("link", pd.Series(MAIN, table.index)) == MAIN)
        if postmiles is not None:
            table[f"{_PLACES[column]}postmile"] = postmiles.at(position_m.to_numpy(float))
        table[f"{_PLACES[column]}near"] = nearest(result.landmarks, position_m.to_numpy(float))
    return table


def in_terms(table: pd.DataFrame, result: Fields, units: str) -> pd.DataFrame:
    """For a file. It keeps its metric columns, and gains places, clock times and amounts in `units`."""
    display, table = result.display(units), with_places(table, result)
    shown = display.units
    endings = {"_m": shown.length, "_km_h": shown.speed, "_veh_km": shown.density}
    for column in list(table):
        if column in _TIMES and display.clock is not None:
            known = table[column].dropna()
            table[_TIMES[column]] = pd.Series(clock_times(display.clock, known.to_numpy(float)), known.index)
        elif column.startswith("usual_") and display.clock is not None:
            table[column.removesuffix("_s")] = table[column].map(time_of_day)
        for ending, unit in endings.items():
            unit = shown.travel if column == "travelled_veh_km" else unit
            if column.endswith(ending) and shown != result.display().units:
                table[f"{column.removesuffix(ending)}_{unit.suffix}"] = unit.of(table[column])
    return table
