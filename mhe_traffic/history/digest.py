"""Digests days or months of readings into the few earlier days that a road keeps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.history.profiles import SAME_PLACE_M, HistoricalProfiles, day_and_slot, quiet_days
from mhe_traffic.traffic.clock import DAY_S, wall_clock_s
from mhe_traffic.traffic.display import caution, note
from mhe_traffic.traffic.readings import FLOW, Readings, usual_interval_s
from mhe_traffic.traffic.road.earlier_days import MOST_VALUES, EarlierDays, slots_per_day

_MOST_DAYS = 21
_USUAL_DAY_START_S = 3 * 3600.0
_ROUNDING_SHARE = 0.005  # of the largest value


def digest(records: Sequence[Readings]) -> EarlierDays | None:
    """From sound readings. Records that give the same detector at the same time are different days."""
    everything = Readings.joined(records)
    interval_s = usual_interval_s(everything)
    usable = everything.fixed & np.isclose(everything.interval_s, interval_s, rtol=0.1)
    usable &= np.isfinite(everything.values).any(axis=1)
    if not usable.any():
        return None
    ends_s = np.concatenate([wall_clock_s(record.time_s, record.clock) for record in records])[usable]
    source = np.arange(len(records)).repeat([len(record) for record in records])[usable]
    readings = everything[usable]
    detectors, numbers = _detectors(readings)
    values, slots_a_day = readings.completed(), slots_per_day(interval_s)
    if slots_a_day * len(detectors) * 3 > MOST_VALUES:
        return None
    day_start_s = _quietest_time_s(ends_s, values[:, FLOW], interval_s)
    days, slots = day_and_slot(ends_s, day_start_s, interval_s)
    tables: dict[tuple[int, int], Array] = {}
    for (day, _), own in pd.Series(days).groupby([days, source]).indices.items():
        copy = 0
        while (day, copy) in tables and np.isfinite(tables[day, copy][slots[own], numbers[own]]).any():
            copy += 1
        table = tables.setdefault((day, copy), np.full((slots_a_day, len(detectors), 3), np.nan, np.float32))
        table[slots[own], numbers[own]] = values[own]
    stacked = np.array(list(tables.values()))
    kept = _most_telling(stacked, interval_s, min(_MOST_DAYS, MOST_VALUES // stacked[0].size))
    return EarlierDays.of(
        stacked[kept].astype(float),
        interval_s=interval_s,
        day_start_s=day_start_s,
        dated=records[0].clock is not None,
        days=np.array(list(tables))[kept, 0].tolist(),
        sensors=detectors["sensor"].tolist(),
        links=detectors["link"].tolist(),
        positions_m=detectors["position_m"].tolist(),
    )


def beside_today(earlier: EarlierDays | None, today: Readings) -> tuple[EarlierDays | None, list[str]]:
    """The earlier days that may be used for today's readings, and notes on them."""
    if earlier is None:
        return None, [caution("The history is not used: it has no detector's means, or too many a day.")]
    profiles = HistoricalProfiles(earlier, today.clock)
    numbers = profiles.numbers(today)
    shared = numbers >= 0
    if not shared.any() and not today.probe.all():  # a live feed's detectors may be still to come
        unshared = "The history is not used: it shares no detector with these readings at its {:duration}."
        return None, [caution(unshared, earlier.interval_s)]
    values, notes = profiles.values, []
    if earlier.dated != (today.clock is not None):
        notes.append(
            caution(
                "Only one of the history and the readings has dates. The other is taken to start at midnight."
            )
        )
    else:
        notes += _leave_out_today(profiles, today[shared], numbers[shared])
    detectors, _ = today[~shared].detectors()
    moved = np.isin(profiles.sensor, detectors["sensor"]) & ~np.isin(np.arange(len(profiles.sensor)), numbers)
    if moved.any():
        unlike = "Moved by over {:length} or on another period since the history, and so learned anew: {}."
        notes.append(note(unlike, SAME_PLACE_M, profiles.sensor[moved].tolist()))
    filled = np.isfinite(values[:, :, ~moved]).any(axis=(1, 2, 3))
    if not filled.any():
        return None, notes
    keys = {
        name: np.array(getattr(earlier, name))[~moved].tolist()
        for name in ("sensors", "links", "positions_m")
    }
    keys |= earlier.model_dump(include={"interval_s", "day_start_s", "dated"})
    if notes:
        earlier = EarlierDays.of(
            values[filled][:, :, ~moved], days=np.array(earlier.days)[filled].tolist(), **keys
        )
    return earlier, [
        *notes,
        note("Learned {} detectors from {} days' worth of readings.", len(earlier.sensors), days_in(earlier)),
    ]


def days_in(earlier: EarlierDays) -> str:
    """How many days' worth of readings it holds."""
    intervals = np.isfinite(earlier.values()).any(axis=(2, 3)).sum()
    return f"{intervals * earlier.interval_s / DAY_S:.3g}"


def _leave_out_today(profiles: HistoricalProfiles, today: Readings, numbers: Indices) -> list[str]:
    """Blanks what repeats today's readings, or the estimate would be told its own answers."""
    days, slots = profiles.day_and_slot(today.time_s)
    values, repeated, overlaps = today.completed(), False, False
    for table, day in zip(profiles.values, profiles.earlier.days, strict=True):
        own = days == day
        gaps = np.abs(table[slots[own], numbers[own]] - values[own]) / profiles.earlier.largest
        if np.isfinite(gaps).any():
            overlaps = True
            if profiles.earlier.dated or np.nanquantile(gaps, 0.9) < _ROUNDING_SHARE:
                table[slots[own].min() : slots[own].max() + 1], repeated = np.nan, True
    if repeated:
        return [caution("The history overlaps the readings that are estimated. That part of it is not used.")]
    return [
        "The history overlaps the readings' times with other values, so it is taken for other days."
    ] * overlaps


def _detectors(readings: Readings) -> tuple[pd.DataFrame, Indices]:
    table = pd.DataFrame(
        {"link": readings.link, "position_m": readings.position_m, "sensor": readings.sensor}
    )
    groups = table.groupby(list(table))
    return groups.size().index.to_frame(index=False), groups.ngroup().to_numpy()


def _quietest_time_s(ends_s: Array, flow: Array, interval_s: float) -> float:
    """A time at which an interval ends, in the hour of the day with the least traffic."""
    by_hour = pd.Series(flow).groupby(ends_s % DAY_S // 3600).mean().reindex(range(24))
    # An hour that the record lacks is the best place to cut it.
    start_s = 3600.0 * by_hour.fillna(-1).idxmin() + 1800 if by_hour.notna().any() else _USUAL_DAY_START_S
    return float(start_s + (ends_s[0] - start_s) % interval_s)


def _most_telling(values: Array, interval_s: float, count: int) -> Indices:
    """Days that between them show every detector on both kinds of day. Later ones are preferred."""
    covered = np.isfinite(values).any(axis=3).mean(axis=1)
    kinds = quiet_days(values, interval_s).astype(np.intp)
    # Each kind of day gets about its share, and a day counts for less the more are like it.
    worth = np.bincount(kinds)[kinds] * np.linspace(0.5, 1, len(values))
    held = np.zeros((2, covered.shape[1]))
    chosen: list[int] = []
    for _ in range(min(count, len(values))):
        gains = worth * (covered / (1 + held[kinds])).sum(axis=1)
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        held[kinds[best]] += covered[best]
    return np.sort(chosen)
