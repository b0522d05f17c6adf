"""This module finds the period with which each detector reports, from the steps between its stamps."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.io.columns import categorical, compact, taken

_CLEAR_SHARE = 0.8
_SHORTEST_RUN = 8  # equal steps in a row, which chance gaps do not make


def steps_in_series_s(seconds: Array, series: Indices) -> tuple[Indices, Array]:
    """Return the rows' order by detector and time, and the steps between them; NaN between detectors."""
    order = np.lexsort((seconds, series)).astype(np.int32)
    steps_s = np.diff(seconds[order])
    steps_s[np.diff(series[order]) != 0] = np.nan
    return order, steps_s.round(3, out=steps_s)


def periods_s(seconds: Array, series: Indices, stamps_start: bool, all_alike: bool) -> Array:
    """Return each row's period: its detector's commonest step if that is clear, or else the file's.

    A step that keeps coming in long runs is no gap, but another period for a part of the record.
    """
    order, steps_s = steps_in_series_s(seconds, series)
    apart = np.flatnonzero(steps_s > 0).astype(np.int32)
    steps = categorical(steps_s[apart])
    del steps_s
    if not len(steps):
        return np.broadcast_to(0.0, len(series))
    lengths_s = steps.categories.to_numpy()
    rows = np.bincount(steps.codes)
    commonest_s = lengths_s[rows == rows.max()].min()
    if all_alike:
        return np.broadcast_to(commonest_s, len(series))
    owners = series[order[apart]]
    usual_s = _by_detector_s(owners, steps).reindex(range(series.max() + 1))
    period_s = taken(compact(usual_s.fillna(commonest_s)), series)
    begins = np.flatnonzero(np.r_[True, (np.diff(steps.codes) != 0) | (np.diff(owners) != 0)])
    runs = np.diff(np.r_[begins, len(steps)])
    in_runs = np.repeat(runs >= _SHORTEST_RUN, runs)
    is_period = np.bincount(steps.codes[in_runs], minlength=len(rows)) >= _CLEAR_SHARE * rows
    if is_period.sum() < 2:
        return period_s
    # Number the times of each detector, so that step k leads from time k to time k + 1 of the same one.
    is_new = np.r_[True, (np.diff(seconds[order]) != 0) | (np.diff(series[order]) != 0)]
    time = is_new.cumsum(dtype=np.int32) - 1
    at_time_s = period_s[order[is_new]]
    own = in_runs & is_period[steps.codes]
    # A step is the period of the time before it if stamps start their intervals, and else of the time after.
    for side in (1, 0) if stamps_start else (0, 1):
        at_time_s[time[apart[own]] + side] = lengths_s[steps.codes[own]]
    period_s = np.empty(len(series))
    period_s[order] = at_time_s[time]
    return period_s


def _by_detector_s(owners: Indices, steps: pd.Categorical) -> pd.Series:
    """Return the commonest step of each detector that has a clear one."""
    lengths = len(steps.categories)
    rows = pd.Series(owners.astype(np.int64) * lengths + steps.codes).value_counts()
    counts = pd.DataFrame(
        {
            "series": rows.index // lengths,
            "s": steps.categories[rows.index % lengths],
            "rows": rows.to_numpy(),
        }
    )
    own = counts.drop_duplicates("series").set_index("series")
    all_rows = counts.groupby("series")["rows"].sum().reindex(own.index)
    return own["s"][(own["rows"] >= 3) & (own["rows"] >= _CLEAR_SHARE * all_rows)]
