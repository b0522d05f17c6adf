"""This module compares two ranges of days, on the road and in the hours that both of them saw."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.results.days import days_of
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.traffic.readings import DENSITY, FLOW, QUANTITIES

_FULL_DAY_SHARE = 0.9  # of the longest time that any day of its kind was observed
_COLUMNS = ["kind", "measure", "days_before", "days_after", "before", "after", "margin"]


class Compared(NamedTuple):
    """These are two ranges of days, each reduced to what both saw.

    `share` is how much of the road and hours that is, of all that either of them saw.
    """

    before: MainLine
    after: MainLine
    share: float


def compared(before: Fields, after: Fields) -> Compared:
    """Keep each site and time of day that both ranges saw on most of their days of a kind."""
    sides = [_with_counts(MainLine.of(side.for_findings)) for side in (before, after)]
    first, second = _usually_seen(sides[0]).align(_usually_seen(sides[1]), fill_value=False)
    both = first & second
    lengths_m = np.diff(sides[0].edges_m)
    either_m = ((first | second) @ lengths_m).sum()
    share = (both @ lengths_m).sum() / either_m if either_m else 0.0
    return Compared(_reduced(sides[0], both), _reduced(sides[1], both), float(share))


def _with_counts(side: MainLine) -> MainLine:
    """Leave out the days without any count, unless the whole record has none: their flows are guesses."""
    result = side.result
    if not result.observed.has_counts:
        return side
    readings = result.valid_readings
    counts_s = readings.time_s[np.isfinite(readings.values[:, [DENSITY, FLOW]]).any(axis=1)]
    has_a_count = np.diff(counts_s.searchsorted(result.edges_s + 1e-6)) > 0
    days = result.calendar.day
    return replace(side, counted=side.counted & np.isin(days, days[has_a_count]))


def _usually_seen(side: MainLine) -> pd.DataFrame:
    """Return the (slots, sites) mask of what most of the days saw."""
    return pd.DataFrame(side.seen[side.counted]).groupby(_slots(side)[side.counted]).mean() > 1 / 2


def _slots(main_line: MainLine) -> Array:
    """Give each row a number for its time of day, which is negative at weekends."""
    calendar = main_line.result.calendar
    slots = calendar.second // main_line.result.every_s
    return np.where(calendar.kind == "weekend", ~slots.astype(int), slots)


def _reduced(side: MainLine, common: pd.DataFrame) -> MainLine:
    """Empty the road outside the `common` (slots, sites). Within, the other days fill in what one missed."""
    slots = _slots(side)
    kept = common.reindex(slots, fill_value=False).to_numpy(bool)
    fields: dict[str, Any] = {}
    for name in QUANTITIES:
        empty = side.free_flow_km_h if name == "speed_km_h" else 0.0
        seen = pd.DataFrame(getattr(side, name)).where(side.seen)
        fields[name] = np.where(kept, seen.fillna(seen.groupby(slots).transform("mean")), empty)
    return replace(side, **fields, counted=side.counted & kept.any(axis=1))


def change(sides: Compared, below_km_h: float | None = None) -> pd.DataFrame:
    """Compare the daily means. Days that were observed for much less time would seem quiet, and are left out.

    Returns:
        One line per `kind` of day and `measure`, with the mean `before` and `after`, and the change's 95 %
        `margin`.
    """
    both = pd.concat({"before": days_of(sides.before, below_km_h), "after": days_of(sides.after, below_km_h)})
    lines = []
    for kind, own in both.groupby("kind"):
        own = own[own["observed_s"] >= _FULL_DAY_SHARE * own["observed_s"].max()]
        is_after = own.index.get_level_values(0) == "after"
        for measure in ("delay_veh_h", "travelled_veh_km", "longest_trip_s", "longest_m"):
            earlier = own.loc[~is_after, measure].dropna()
            later = own.loc[is_after, measure].dropna()
            margin = _welch_margin(earlier, later) if own["day"].is_unique else np.nan  # none if they overlap
            lines.append((kind, measure, len(earlier), len(later), earlier.mean(), later.mean(), margin))
    return pd.DataFrame(lines, columns=_COLUMNS)


def _welch_margin(first: pd.Series, second: pd.Series) -> float:
    """Return half the width of Welch's 95 % confidence interval, or NaN unless both samples vary."""
    from scipy.stats import ttest_ind  # slow to import

    if first.nunique() < 2 or second.nunique() < 2:
        return np.nan
    return float(np.ptp(ttest_ind(first, second, equal_var=False).confidence_interval()) / 2)
