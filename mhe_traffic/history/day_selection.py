"""This module reduces days or months of readings to the few earlier days that a road keeps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.history.aggregation import at_interval_of
from mhe_traffic.history.profiles import (
    SAME_DETECTOR_M,
    HistoricalProfiles,
    at_latest_positions,
    day_and_slot,
    day_types,
)
from mhe_traffic.traffic.clock import DAY_S, wall_clock_s
from mhe_traffic.traffic.display import caution, duration, note
from mhe_traffic.traffic.readings import FLOW, QUANTITIES, Readings, usual_interval_s
from mhe_traffic.traffic.road.earlier_days import MOST_VALUES, EarlierDays, slots_per_day
from mhe_traffic.traffic.road.road import Road

_MOST_DAYS = 21
_DEFAULT_DAY_START_S = 3 * 3600.0
_ROUNDING_SHARE = 0.005  # of the largest value


def select_earlier_days(datasets: Sequence[Readings]) -> EarlierDays | None:
    """Cut screened readings into days, and keep the most representative ones.

    Data sets that give the same detector at the same time count as different days.

    Returns:
        None if there are no interval means from fixed detectors, or if one day exceeds the size limit.
    """
    joined = at_latest_positions(Readings.joined(datasets))
    interval_s = usual_interval_s(joined)
    usable = joined.fixed & np.isclose(joined.interval_s, interval_s, rtol=0.1)
    usable &= np.isfinite(joined.values).any(axis=1)
    if not usable.any():
        return None
    ends_s = np.concatenate([wall_clock_s(dataset.time_s, dataset.clock) for dataset in datasets])[usable]
    source = np.arange(len(datasets)).repeat([len(dataset) for dataset in datasets])[usable]
    readings = joined[usable]
    detectors, numbers = _detectors(readings)
    values = readings.completed()
    day_shape = (slots_per_day(interval_s), len(detectors), len(QUANTITIES))
    if np.prod(day_shape) > MOST_VALUES:
        return None
    day_start_s = _quietest_time_s(ends_s, values[:, FLOW], interval_s)
    days, slots = day_and_slot(ends_s, day_start_s, interval_s)
    tables: dict[tuple[int, int], Array] = {}
    for (day, _), rows in pd.Series(days).groupby([days, source]).indices.items():
        copy = 0
        while (day, copy) in tables and np.isfinite(tables[day, copy][slots[rows], numbers[rows]]).any():
            copy += 1
        table = tables.setdefault((day, copy), np.full(day_shape, np.nan, np.float32))
        table[slots[rows], numbers[rows]] = values[rows]
    stacked = np.array(list(tables.values()))
    kept = _most_representative(stacked, interval_s, min(_MOST_DAYS, MOST_VALUES // stacked[0].size))
    return EarlierDays.of(
        stacked[kept].astype(float),
        interval_s=interval_s,
        day_start_s=day_start_s,
        dated=datasets[0].clock is not None,
        days=np.array(list(tables))[kept, 0].tolist(),
        sensors=detectors["sensor"].tolist(),
        links=detectors["link"].tolist(),
        positions_m=detectors["position_m"].tolist(),
    )


def usable_earlier_days(
    earlier: EarlierDays | None, road: Road, today: Readings
) -> tuple[EarlierDays | None, list[str]]:
    """Return the part of the earlier days that may be used for today's readings, and notes on it."""
    if earlier is None:
        return None, [caution("The history is not used: it has no detector's means, or too many a day.")]
    earlier = at_interval_of(earlier, today)
    profiles = HistoricalProfiles(earlier, today.clock)
    numbers = profiles.detector_indices(today)
    shared = numbers >= 0
    if not shared.any() and not today.probe.all():  # a live feed's detectors may be still to come
        return None, [_why_unshared(earlier.interval_s, usual_interval_s(today))]
    notes: list[str] = []
    if earlier.dated != (today.clock is not None):
        text = "Only one of the history and the readings has dates. The other is taken to start at midnight."
        notes.append(caution(text))
    else:
        notes += _erase_overlap(profiles, today[shared], numbers[shared])
    unmatched_today, _ = today[~shared].detectors()
    matched = np.isin(np.arange(len(profiles.sensor)), numbers)
    moved = np.isin(profiles.sensor, unmatched_today["sensor"]) & ~matched
    if moved.any():
        template = "Moved by over {:length} or on another period since the history, and so learned anew: {}."
        notes.append(note(template, SAME_DETECTOR_M, profiles.sensor[moved].tolist()))
    off_road = ~np.isin(profiles.link, road.links)
    if off_road.any():
        template = "The road has no ramp {}, so the history's readings there are not used."
        notes.append(note(template, sorted(set(profiles.link[off_road]))))
    kept = ~(moved | off_road)
    values = profiles.values[:, :, kept]
    has_readings = np.isfinite(values).any(axis=(1, 2, 3))
    if not has_readings.any():
        return None, notes
    if notes:
        earlier = EarlierDays.of(
            values[has_readings],
            interval_s=earlier.interval_s,
            day_start_s=earlier.day_start_s,
            dated=earlier.dated,
            days=np.array(earlier.days)[has_readings].tolist(),
            sensors=profiles.sensor[kept].tolist(),
            links=profiles.link[kept].tolist(),
            positions_m=profiles.position_m[kept].tolist(),
        )
    notes.append(
        note("Learned {} detectors from {} of earlier readings.", len(earlier.sensors), days_in(earlier))
    )
    return earlier, notes


def days_in(earlier: EarlierDays) -> str:
    """Return how many days or hours of readings are stored, as text."""
    intervals = np.isfinite(earlier.values()).any(axis=(2, 3)).sum()
    days = intervals * earlier.interval_s / DAY_S
    return f"{days:.3g} days" if days >= 2 else duration(days * DAY_S)


def _why_unshared(earlier_s: float, today_s: float) -> str:
    if np.isclose(earlier_s, today_s, rtol=0.1):
        return caution("The history is not used: it shares no detector with these readings.")
    template = "The history is not used: its readings of {:duration} do not add up to these of {:duration}."
    return caution(template, earlier_s, today_s)


def _erase_overlap(profiles: HistoricalProfiles, today: Readings, numbers: Indices) -> list[str]:
    """Erase from `profiles.values` what repeats today's readings, and return notes on the overlap.

    Otherwise the estimator would be given the values that it is to estimate.
    """
    days, slots = profiles.day_and_slot(today.time_s)
    values = today.completed()
    overlaps = False
    erased = False
    for table, day in zip(profiles.values, profiles.earlier.days, strict=True):
        rows = days == day
        differences = np.abs(table[slots[rows], numbers[rows]] - values[rows]) / profiles.earlier.largest
        if np.isfinite(differences).any():
            overlaps = True
            if profiles.earlier.dated or np.nanquantile(differences, 0.9) < _ROUNDING_SHARE:
                table[slots[rows].min() : slots[rows].max() + 1] = np.nan
                erased = True
    if erased:
        return [caution("The history overlaps the readings that are estimated. That part of it is not used.")]
    if overlaps:
        return ["The history overlaps the readings' times with other values, so it is taken for other days."]
    return []


def _detectors(readings: Readings) -> tuple[pd.DataFrame, Indices]:
    """Return a table of the distinct detectors, and each reading's line in it."""
    table = pd.DataFrame(
        {"link": readings.link, "position_m": readings.position_m, "sensor": readings.sensor}
    )
    groups = table.groupby(list(table))
    return groups.size().index.to_frame(index=False), groups.ngroup().to_numpy()


def _quietest_time_s(ends_s: Array, flow: Array, interval_s: float) -> float:
    """Return a time at which an interval ends, in the hour of the day with the least traffic."""
    by_hour = pd.Series(flow).groupby(ends_s % DAY_S // 3600).mean().reindex(range(24))
    start_s = _DEFAULT_DAY_START_S
    if by_hour.notna().any():
        # An hour without readings is the best one at which to cut them into days.
        start_s = 3600.0 * by_hour.fillna(-1).idxmin() + 1800
    return float(start_s + (ends_s[0] - start_s) % interval_s)


def _most_representative(values: Array, interval_s: float, count: int) -> Indices:
    """Choose days greedily, so that they cover every detector on both day types. Prefer later ones.

    Args:
        values: (days, slots, detectors, quantities), with NaN for what is missing.

    Returns:
        The sorted indices of at most `count` days.
    """
    coverage = np.isfinite(values).any(axis=3).mean(axis=1)
    types = day_types(values, interval_s)
    # Each day type gets about its share, and a day counts for less the more like it are chosen.
    weights = np.bincount(types)[types] * np.linspace(0.5, 1, len(values))
    chosen_coverage = np.zeros((2, coverage.shape[1]))
    chosen: list[int] = []
    for _ in range(min(count, len(values))):
        gains = weights * (coverage / (1 + chosen_coverage[types])).sum(axis=1)
        gains[chosen] = -1
        best = int(gains.argmax())
        chosen.append(best)
        chosen_coverage[types[best]] += coverage[best]
    return np.sort(chosen)
