"""This module finds what a span and a stretch, or an incident, cost beyond the usual delay."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import ndimage

from mhe_traffic.core.errors import InputError
from mhe_traffic.incidents.alarms import SAME_INCIDENT_M
from mhe_traffic.results.fields import AnyFields, Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.selection import When
from mhe_traffic.results.usual_days import UsualDays, single_days

_COLUMNS = ["start_s", "end_s", "earlier_days", "delay_veh_h", "usual_delay_veh_h", "added_delay_veh_h"]
_WHOLE_SHARE = 0.9  # of a day's rows, that an earlier day must have seen to stand beside it
_TOUCHING = np.ones((3, 3), dtype=bool)


def added_delay(
    result: Fields,
    start: When | None = None,
    end: When | None = None,
    from_m: float = 0.0,
    to_m: float | None = None,
    *,
    below_km_h: float | None = None,
) -> pd.DataFrame:
    """Set the delay in a span and a stretch beside that of the `history`'s days of the same kind.

    Args:
        start, end, from_m, to_m: as `within` takes them. By default they cover the whole result.
        below_km_h: the speed below which delay counts. By default it is the free-flow speed.

    Returns:
        One line per day, from `start_s` to `end_s`, with its `delay_veh_h`, the `usual_delay_veh_h` and their
        difference `added_delay_veh_h`. The last two are NaN if none of the `earlier_days` saw those hours.
    """
    if result.road.earlier_days is None:
        raise InputError("the added delay needs earlier days of the same detectors; give them as the history")
    part = result.for_findings.within(start, end, from_m, to_m)
    return pd.DataFrame([_beside_the_usual(day, below_km_h) for day in single_days(part)], columns=_COLUMNS)


def _beside_the_usual(day: Fields, below_km_h: float | None) -> tuple[float, ...]:
    """Return the `_COLUMNS` of one day.

    Each difference rests on the readings that both days have, so a dead detector changes nothing.
    """
    usual = UsualDays(day)
    today = usual.todays_values()
    differences = []
    for earlier in usual.values:
        shared = np.isfinite(earlier + today)
        now, then = (usual.main_line(np.where(shared, values, np.nan)) for values in (today, earlier))
        if then.counted.sum() >= _WHOLE_SHARE * day.counted.sum():
            differences.append(_delay_veh_h(now, below_km_h) - _delay_veh_h(then, below_km_h))
    delay_veh_h = _delay_veh_h(MainLine.of(day), below_km_h)
    added_veh_h = min(float(np.median(differences)), delay_veh_h) if differences else np.nan
    return *day.edges_s[[0, -1]], len(differences), delay_veh_h, delay_veh_h - added_veh_h, added_veh_h


def _delay_veh_h(main_line: MainLine, below_km_h: float | None) -> float:
    return float(main_line.delay_veh_h(below_km_h)[main_line.counted].sum())


def with_incident_costs(result: AnyFields, below_km_h: float | None = None) -> AnyFields:
    """Give the incidents their `added_delay_veh_h`, if the road has earlier days."""
    if result.incidents is None or result.road.earlier_days is None:
        return result
    whole = (result.whole or result).for_findings
    main_line = MainLine.of(whole)
    costs = []
    for incident in result.incidents[["start_s", "end_s", "position_m"]].fillna(np.inf).to_numpy():
        days = added_delay(whole, *_extent(main_line, *incident), below_km_h=below_km_h)
        costs.append(days["added_delay_veh_h"].astype(float).sum(min_count=1))
    return replace(result, incidents=result.incidents.assign(added_delay_veh_h=np.array(costs, dtype=float)))


def _extent(
    main_line: MainLine, start_s: float, end_s: float, position_m: float
) -> tuple[float, float, float, float]:
    """Return the span and the stretch of an incident's queue, until that has dissolved."""
    edges_s = main_line.edges_s
    edges_m = main_line.edges_m
    first_row = max(int(edges_s.searchsorted(start_s - 1e-6)) - 1, 0)  # a sign comes a little after its cause
    end_site = min(int(edges_m.searchsorted(position_m + SAME_INCIDENT_M)), len(edges_m) - 1)
    queued = main_line.queued[first_row:, :end_site]
    at_the_head = np.zeros_like(queued)
    first_site = edges_m[1:].searchsorted(position_m - SAME_INCIDENT_M)
    at_the_head[: edges_s.searchsorted(end_s) - first_row, first_site:] = True
    its_queue = ndimage.binary_propagation(queued & at_the_head, _TOUCHING, queued)
    rows, sites = np.nonzero(at_the_head | its_queue)
    return edges_s[first_row], edges_s[first_row + rows.max() + 1], edges_m[sites.min()], edges_m[end_site]
