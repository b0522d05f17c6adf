"""The detectors' table with no holes."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.io.tables.clock import clock_times
from mhe_traffic.results.at_readings import at_readings
from mhe_traffic.results.fields import FIELDS, Fields
from mhe_traffic.traffic.readings import DENSITY, DETECTOR_KEYS, FLOW, QUANTITIES, SPEED, Readings
from mhe_traffic.traffic.time_steps import step_of

STDS = (*FIELDS[len(QUANTITIES) :], "flow_std_veh_h")


def filled(result: Fields) -> pd.DataFrame:
    """A line for every detector of the readings or the history, at every one of its intervals.

    It has the columns of tidy readings, `filled`, and a standard deviation of each quantity. Sound values
    are unchanged. Missing and faulty ones are predicted from the earlier days, or else read off the estimate;
    their lines are `filled`. What a detector never tells, such as a counter's speed, stays empty.
    """
    screened = result.readings if result.screened is None else result.screened
    detectors, numbers = screened.detectors()
    reports = screened[numbers >= 0]
    detectors, tells = _with_the_dead(result, _with_periods(detectors, reports, numbers[numbers >= 0]))
    table = _slots(detectors, reports, numbers[numbers >= 0])
    places = {name: table[name].to_numpy() for name in ("time_s", *DETECTOR_KEYS, "interval_s", "length_m")}
    wanted = Readings(
        **places, values=table[list(QUANTITIES)].to_numpy(float), probe=np.zeros(len(table), bool)
    )
    values = wanted.completed()
    missing = np.isnan(values) & tells[table["number"]]
    guess, std = _guesses(result, wanted)
    table[list(QUANTITIES)] = np.where(
        missing, guess.round(3), np.where(np.isnan(wanted.values), values.round(3), values)
    )
    table["filled"] = missing.any(axis=1)
    table[list(STDS)] = np.where(missing, std.round(3), np.nan)
    if screened.clock is not None:
        table["time"] = clock_times(screened.clock, wanted.time_s)
    return table.drop(columns=["number"] + ["length_m"] * (not wanted.length_m.any()))


def _with_periods(detectors: pd.DataFrame, reports: Readings, numbers: Indices) -> pd.DataFrame:
    """With each detector's period, its first time, its length and the quantities that it tells."""
    if not len(detectors):
        raise InputError("there is no fixed detector whose readings could be filled in")
    table = pd.DataFrame({name: getattr(reports, name) for name in ("interval_s", "time_s", "length_m")})
    own = table.assign(**dict(zip(QUANTITIES, np.isfinite(reports.completed()).T, strict=True))).groupby(
        numbers
    )
    apart_s = own["time_s"].diff().groupby(numbers).median().fillna(0)
    interval_s = own["interval_s"].median()
    timing = {
        "interval_s": interval_s,
        "period_s": interval_s.where(interval_s > 0, apart_s),
        "first_s": own["time_s"].first(),
    }
    return detectors.assign(**timing, length_m=own["length_m"].first()).join(own[list(QUANTITIES)].any())


def _with_the_dead(result: Fields, detectors: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """With those that only the history knows, and which quantities each detector tells."""
    tells = detectors[list(QUANTITIES)].to_numpy(bool, copy=True)
    tells[~tells.any(axis=1)] = True
    detectors = detectors.drop(columns=list(QUANTITIES))
    if (earlier := result.road.earlier_days) is None:
        return detectors, tells
    profiles = HistoricalProfiles(earlier, None)
    known = profiles.numbers(result.readings)
    told = np.isfinite(profiles.values).sum(axis=(0, 1)) > 0
    dead = np.setdiff1d(np.arange(len(told)), known)
    places = dict(
        zip(
            DETECTOR_KEYS,
            (profiles.link[dead], profiles.position_m[dead], profiles.sensor[dead]),
            strict=True,
        )
    )
    first_s = result.readings.time_s[(known >= 0).argmax()]
    timing = {
        "interval_s": profiles.interval_s,
        "period_s": profiles.interval_s,
        "first_s": first_s,
        "length_m": 0.0,
    }
    return pd.concat([detectors, pd.DataFrame(places).assign(**timing)], ignore_index=True), np.r_[
        tells, told[dead]
    ]


def _slots(detectors: pd.DataFrame, reports: Readings, numbers: Indices) -> pd.DataFrame:
    """The reports, and an empty line for each period of a detector that has none."""
    periods_s, first_s = detectors["period_s"].to_numpy(), detectors["first_s"].to_numpy()
    lines = [reports.to_frame().assign(length_m=reports.length_m, number=numbers)]
    own_times_s = pd.Series(reports.time_s).groupby(numbers)
    for number in np.flatnonzero(periods_s > 0):
        period_s, start_s = periods_s[number], first_s[number]
        first, last = (
            step_of(reports.time_s[0] - start_s, period_s),
            -step_of(start_s - reports.time_s[-1], period_s),
        )
        taken = own_times_s.get_group(number) if number in own_times_s.indices else np.empty(0)
        empty = np.setdiff1d(np.arange(int(first), int(last) + 1), np.round((taken - start_s) / period_s))
        detector = detectors.loc[number, [*DETECTOR_KEYS, "interval_s", "length_m"]]
        lines.append(pd.DataFrame({"time_s": start_s + empty * period_s, **detector, "number": number}))
    return pd.concat([part for part in lines if len(part)]).sort_values(
        ["time_s", *DETECTOR_KEYS], ignore_index=True
    )


def _guesses(result: Fields, wanted: Readings) -> tuple[Array, Array]:
    """Each quantity and its standard deviation."""
    guess, std = at_readings(result, wanted), np.full((len(wanted), 3), np.nan)
    if result.speed_std_km_h is not None:
        std[:, :FLOW] = at_readings(result, wanted, STDS[:FLOW])
        std[:, FLOW] = std[:, DENSITY] * np.hypot(guess[:, SPEED], std[:, SPEED])
    if result.predicted is not None and result.road.earlier_days:
        profiles, (readings, predicted_std) = (
            HistoricalProfiles(result.road.earlier_days, None),
            result.predicted,
        )
        slots = [
            profiles.numbers(r) + 1j * np.round((r.time_s - readings.time_s[0]) / profiles.interval_s)
            for r in (readings, wanted)
        ]
        lines = (
            pd.Series(np.arange(len(readings)), slots[0])
            .groupby(level=0, sort=False)
            .last()
            .reindex(slots[1])
        )
        found, lines = lines.notna().to_numpy(), lines.dropna().to_numpy(np.intp)
        told = np.isfinite(readings.values[lines])
        guess[found] = np.where(told, readings.values[lines], guess[found])
        std[found] = np.where(told, predicted_std[lines], std[found])
    return guess, std
