"""This module imputes the missing and faulty values in the detectors' table."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.history.profiles import SAME_DETECTOR_M, HistoricalProfiles, at_latest_positions
from mhe_traffic.io.conventions.clock import clock_times
from mhe_traffic.results.at_readings import at_readings
from mhe_traffic.results.fields import STDS, Fields
from mhe_traffic.traffic.readings import DENSITY, DETECTOR_KEYS, FLOW, QUANTITIES, SPEED, Readings
from mhe_traffic.traffic.time_steps import step_of


def filled(result: Fields) -> pd.DataFrame:
    """Return the detectors' readings with every missing or faulty value imputed.

    Valid values are unchanged. The others are predicted from the earlier days, or else read off the estimate.
    A quantity that a detector never reports, such as a counter's speed, stays empty.

    Returns:
        A line for every detector of the readings or the history, at every one of its intervals. It has the
        columns of tidy readings, `filled` for a line with an imputed value, and each such value's standard
        deviation.
    """
    screened = result.valid_readings
    detectors, numbers = at_latest_positions(screened).detectors()
    is_report = numbers >= 0
    reports = screened[is_report]
    numbers = numbers[is_report]
    # By its raw readings, since screening may set all of a detector's speeds aside.
    detectors = _with_periods(detectors, result.readings[is_report], numbers)
    detectors, measures = _with_silent_detectors(result, detectors)
    table = _slots(detectors, reports, numbers)
    keys = {name: table[name].to_numpy() for name in ("time_s", *DETECTOR_KEYS, "interval_s", "length_m")}
    wanted = Readings(
        **keys, values=table[list(QUANTITIES)].to_numpy(float), probe=np.zeros(len(table), bool)
    )
    completed = wanted.completed()
    missing = np.isnan(completed) & measures[table["number"]]
    imputed, std = _impute(result, wanted)
    # Only computed values are rounded.
    known = np.where(np.isnan(wanted.values), completed.round(3), completed)
    table[list(QUANTITIES)] = np.where(missing, imputed.round(3), known)
    table["filled"] = missing.any(axis=1)
    table[list(STDS)] = np.where(missing, std.round(3), np.nan)
    if screened.clock is not None:
        table["time"] = clock_times(screened.clock, wanted.time_s)
    if not wanted.length_m.any():
        table = table.drop(columns="length_m")
    return table.drop(columns="number")


def _with_periods(detectors: pd.DataFrame, reports: Readings, numbers: Indices) -> pd.DataFrame:
    """Add each detector's period, its first time, its length, and whether it measures each quantity."""
    if not len(detectors):
        raise InputError("there is no fixed detector whose readings could be filled in")
    table = pd.DataFrame({name: getattr(reports, name) for name in ("interval_s", "time_s", "length_m")})
    table[list(QUANTITIES)] = np.isfinite(reports.completed())
    by_detector = table.groupby(numbers)
    apart_s = by_detector["time_s"].diff().groupby(numbers).median().fillna(0)
    interval_s = by_detector["interval_s"].median()
    detectors = detectors.assign(
        interval_s=interval_s,
        period_s=interval_s.where(interval_s > 0, apart_s),
        first_s=by_detector["time_s"].first(),
        length_m=by_detector["length_m"].first(),
    )
    return detectors.join(by_detector[list(QUANTITIES)].any())


def _with_silent_detectors(result: Fields, detectors: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """Add the detectors that only the history knows.

    Returns:
        The table, and a (detectors, 3) mask of the quantities that each detector measures.
    """
    measures = detectors[list(QUANTITIES)].to_numpy(bool, copy=True)
    measures[~measures.any(axis=1)] = True
    detectors = detectors.drop(columns=list(QUANTITIES))
    if result.road.earlier_days is None:
        return detectors, measures
    profiles = HistoricalProfiles(result.road.earlier_days, None)
    numbers = profiles.detector_indices(result.readings)
    measured_earlier = np.isfinite(profiles.values).sum(axis=(0, 1)) > 0
    silent = np.setdiff1d(np.arange(len(measured_earlier)), numbers)
    added = pd.DataFrame({name: getattr(profiles, name)[silent] for name in DETECTOR_KEYS}).assign(
        interval_s=profiles.interval_s,
        period_s=profiles.interval_s,
        first_s=result.readings.time_s[(numbers >= 0).argmax()],
        length_m=0.0,
    )
    detectors = pd.concat([detectors, added], ignore_index=True)
    # Stored days may list a detector twice, at positions a few metres apart.
    first_m = detectors.groupby(["link", "sensor"])["position_m"].transform("first")
    is_twin = detectors.duplicated(["link", "sensor"]) & (detectors.index >= len(measures))
    is_twin &= (detectors["position_m"] - first_m).abs() <= SAME_DETECTOR_M
    measures = np.r_[measures, measured_earlier[silent]]
    return detectors[~is_twin].reset_index(drop=True), measures[~is_twin]


def _slots(detectors: pd.DataFrame, reports: Readings, numbers: Indices) -> pd.DataFrame:
    """Return the reports, and an empty line for each interval that none of a detector's reports covers."""
    parts = [reports.to_frame().assign(length_m=reports.length_m, number=numbers)]
    entries = pd.Series(numbers).groupby(numbers).indices
    for number in np.flatnonzero(detectors["period_s"] > 0):
        detector = detectors.loc[number]
        own = entries.get(number, [])
        lengths_s = np.where(reports.interval_s[own] > 0, reports.interval_s[own], detector["period_s"])
        ends_s, intervals_s = _uncovered(reports.time_s[own], lengths_s, detector, reports.time_s[[0, -1]])
        lines = {"time_s": ends_s, **detector[[*DETECTOR_KEYS, "length_m"]], "number": number}
        parts.append(pd.DataFrame(lines).assign(interval_s=intervals_s if detector["interval_s"] else 0.0))
    table = pd.concat([part for part in parts if len(part)])
    return table.sort_values(["time_s", *DETECTOR_KEYS], ignore_index=True)


def _uncovered(ends_s: Array, lengths_s: Array, detector: pd.Series, record_s: Array) -> tuple[Array, Array]:
    """Return the ends and the lengths of the intervals that fill the gaps in a detector's reports.

    A gap is cut as the shorter of the reports beside it. `record_s` are the record's first and last times.
    """
    first_length_s, last_length_s = lengths_s[[0, -1]] if len(ends_s) else [detector["period_s"]] * 2
    first_s = detector["first_s"]
    last_s = ends_s[-1] if len(ends_s) else first_s
    # Two made-up reports just outside the record make gaps of its start and its end.
    before_s = first_s + first_length_s * (step_of(record_s[0] - first_s, first_length_s) - 1)
    after_s = last_s - last_length_s * (step_of(last_s - record_s[1], last_length_s) - 1)
    ends_s = np.r_[before_s, ends_s, after_s]
    lengths_s = np.r_[first_length_s, lengths_s, last_length_s]

    intervals_s = np.minimum(lengths_s[:-1], lengths_s[1:])
    counts = np.maximum(np.round((np.diff(ends_s) - lengths_s[1:]) / intervals_s), 0).astype(int)
    gap = np.arange(len(counts)).repeat(counts)
    within = 1 + np.arange(len(gap)) - gap.searchsorted(gap)
    return ends_s[gap] + within * intervals_s[gap], intervals_s[gap]


def _impute(result: Fields, wanted: Readings) -> tuple[Array, Array]:
    """Return (readings, 3) values and their standard deviations, from history or else from the estimate."""
    values = at_readings(result, wanted)
    std = np.full((len(wanted), 3), np.nan)
    if result.speed_std_km_h is not None:
        std[:, :FLOW] = at_readings(result, wanted, STDS[:FLOW])
        std[:, FLOW] = std[:, DENSITY] * np.hypot(values[:, SPEED], std[:, SPEED])
    if result.predicted is not None and result.road.earlier_days:
        profiles = HistoricalProfiles(result.road.earlier_days, None)
        predicted, predicted_std = result.predicted
        found, entries = _match(wanted, predicted, profiles)
        is_predicted = np.isfinite(predicted.values[entries])
        values[found] = np.where(is_predicted, predicted.values[entries], values[found])
        std[found] = np.where(is_predicted, predicted_std[entries], std[found])
    return values, std


def _match(wanted: Readings, predicted: Readings, profiles: HistoricalProfiles) -> tuple[Mask, Indices]:
    """Return which wanted readings have a prediction of their detector and interval, and the last of each."""

    def keys(readings: Readings) -> pd.DataFrame:
        intervals = np.round((readings.time_s - predicted.time_s[0]) / profiles.interval_s)
        return pd.DataFrame({"detector": profiles.detector_indices(readings), "interval": intervals})

    latest = keys(predicted).drop_duplicates(keep="last").reset_index(names="entry")
    entries = keys(wanted).merge(latest, how="left")["entry"]
    return entries.notna().to_numpy(), entries.dropna().to_numpy(np.intp)
