"""This module turns a result's forecasts into tables, and scores them on the readings that came later."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.results.fields import STDS, Fields, Forecasts
from mhe_traffic.traffic.readings import QUANTITIES
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.time_steps import step_of

_BAND_STDS = 1.96


def forecast(result: Fields, units: str | None = None) -> pd.DataFrame:
    """Return the forecasts, in the columns of a forecast file.

    Args:
        units: "metric" or "us" adds the columns that `to_frame` does.

    Returns:
        A line per time of issue `time_s`, lead time `ahead_s` and cell, which describes the row that will end
        at their sum. `travel_time_s` is that of a driver who enters the road at `time_s`, to its end.
    """
    return forecast_lines(result, slice(None), units)


def forecast_lines(result: Fields, rows: slice, units: str | None) -> pd.DataFrame:
    """Return the lines of `forecast` that some rows issued."""
    ahead_s, fields, stds, trips_s = _forecasts_of(result)
    kept = result.on_stretch(result.grid.site_link, result.grid.site_position_m)
    columns: dict[str, Array] = {}
    for names, values in (QUANTITIES, fields), (STDS, stds):
        columns |= {name: values[rows, :, number][..., kept].ravel() for number, name in enumerate(names)}
    time_s = result.time_s[rows]
    columns["ahead_s"] = np.tile(ahead_s.repeat(kept.sum()), len(time_s))
    columns["travel_time_s"] = trips_s[rows].repeat(len(ahead_s) * kept.sum())
    return result._lines(time_s.repeat(len(ahead_s)), columns, units)


def forecast_errors(result: Fields) -> pd.DataFrame:
    """Score the forecasts at the main line's detectors, beside persistence, which is their last reading.

    Returns:
        A line per `quantity` and `ahead_s`, with the number of `readings` that were forecast, the mean
        absolute errors `forecast` and `persistence`, and the share of the readings `inside_95_band`.
    """
    ahead_s, fields, stds, _ = _forecasts_of(result)
    readings = result.valid_readings
    readings = readings[
        (readings.link == MAIN) & readings.fixed & result.on_stretch(readings.link, readings.position_m)
    ]
    keys = [step_of(readings.time_s - result.time_s[0], result.every_s), result.grid.sites_of(readings)]
    read = pd.DataFrame(readings.completed()).groupby(keys).mean()
    rows, sites = (read.index.get_level_values(level).to_numpy() for level in range(2))
    lines = []
    for lead, lead_s in enumerate(ahead_s):
        issued = rows - round(lead_s / result.every_s)
        # Rows may be shorter than readings, so the last reading may be some rows older.
        before = _latest(read, issued, sites, max(round(result.road.reading_interval_s / result.every_s), 1))
        for quantity, name in enumerate(QUANTITIES):
            value = read[quantity].to_numpy()
            scored = (issued >= 0) & (rows < len(fields)) & np.isfinite(value + before[:, quantity])
            if scored.any():
                index = issued[scored], lead, quantity, sites[scored]
                errors = np.abs(fields[index] - value[scored])
                persistence = np.abs(before[scored, quantity] - value[scored]).mean()
                inside = np.mean(errors <= _BAND_STDS * stds[index])
                lines.append((name, lead_s, len(errors), errors.mean(), persistence, inside))
    return pd.DataFrame(
        lines, columns=["quantity", "ahead_s", "readings", "forecast", "persistence", "inside_95_band"]
    )


def _latest(read: pd.DataFrame, rows: Indices, sites: Indices, within_rows: int) -> Array:
    """Return the (entries, 3) newest of the values `read` at these sites, in these rows or a few before."""
    latest = np.full((len(rows), len(QUANTITIES)), np.nan)
    for age in range(within_rows):
        older = read.reindex(pd.MultiIndex.from_arrays([rows - age, sites])).to_numpy()
        latest = np.where(np.isnan(latest), older, latest)
    return latest


def _forecasts_of(result: Fields) -> Forecasts:
    if result.forecasts is None:
        raise InputError("this result has no forecasts; estimate with forecast=True, or with ahead_s")
    return result.forecasts
