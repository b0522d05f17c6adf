"""This module words the large figures at the top of the report. Each says what was not observed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.report.tables import minutes, vehicle_hours
from mhe_traffic.results.detector_fit import DetectorFit
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.notes import NEGLIGIBLE_SHARE, percent, shares_observed
from mhe_traffic.results.observed import COVERAGE_M
from mhe_traffic.traffic.display import Display, duration

_MOST_NAMED = 3  # faulty detectors
_WELL_OBSERVED_SHARE = 0.9  # of the road
_AT_LEAST = "≥ "


class Headline(NamedTuple):
    """A headline is one large figure, with a detail below it and a caveat if the readings leave doubt."""

    name: str
    value: str
    detail: str
    caveat: str = ""


def data_quality(result: Fields, display: Display, fit: DetectorFit) -> list[Headline]:
    """Return the headlines on the readings' coverage, their faults and the self-check."""
    time_share, road_share = shares_observed(result)
    unobserved_s = np.diff(result.observed.gaps_s).sum()
    gaps = f"no readings for {duration(unobserved_s)}" if unobserved_s else "no span is without readings"
    radius = display.units.length.text(COVERAGE_M, 1)
    return [
        Headline("Time observed", percent(time_share), gaps),
        Headline("Road observed", percent(road_share), f"within {radius} of a reading"),
        _faults(result, fit),
        _self_check(result, display),
    ]


def findings(
    result: Fields,
    display: Display,
    trips: pd.DataFrame,
    queues: pd.DataFrame,
    delays: pd.DataFrame,
    delay_below: str,
) -> list[Headline]:
    """Return the longest travel time, the longest queue and the delay, from the observed rows alone."""
    trips = trips[trips["observed"]].dropna(subset="travel_time_s")
    queues = queues[queues["observed"]].dropna(subset="queued_m")
    delays = delays[delays["observed"]].dropna(subset="travelled_veh_km")
    return [
        _longest_trip(result, display, trips),
        _longest_queue(result, display, queues),
        _delay(result, display, delays, delay_below),
    ]


def _longest_trip(result: Fields, display: Display, trips: pd.DataFrame) -> Headline:
    name = "Longest travel time"
    prefix, caveat = _prefix_and_caveat(result)
    if trips.empty:
        return Headline(name, "–", "no whole trip was observed", caveat)
    worst = trips.loc[trips["travel_time_s"].idxmax()]
    free = minutes(MainLine.of(result).free_trip_s)
    detail = f"leaving at {display.time(worst.time_s)}; {free} at the free speed"
    return Headline(name, prefix + minutes(worst.travel_time_s), detail, caveat)


def _longest_queue(result: Fields, display: Display, queues: pd.DataFrame) -> Headline:
    name = "Longest unbroken queue"
    prefix, caveat = _prefix_and_caveat(result)
    if not queues["longest_m"].any():
        return Headline(name, "none seen", "", caveat)
    worst = queues.loc[queues["longest_m"].idxmax()]
    from_m, _ = result.stretch_between()
    if worst.tail_m <= from_m + 1e-6:  # the queue runs out of the stretch
        prefix = _AT_LEAST
    detail = f"at {display.time(worst.time_s)}, with its head at {display.place(worst.head_m)}"
    return Headline(name, prefix + display.units.length.text(worst.longest_m), detail, caveat)


def _delay(result: Fields, display: Display, delays: pd.DataFrame, delay_below: str) -> Headline:
    prefix, caveat = _prefix_and_caveat(result)
    if not result.observed.has_counts:
        prefix = ""  # a guess is no lower bound
        caveat += " A guess: no reading counts vehicles."
    spent = vehicle_hours(delays["spent_veh_h"].sum())
    travelled = display.units.travel.text(delays["travelled_veh_km"].sum())
    detail = f"below {delay_below}; of {spent} spent driving {travelled}"
    return Headline("Delay", prefix + vehicle_hours(delays["delay_veh_h"].sum()), detail, caveat)


def worst_bottleneck(result: Fields, display: Display, table: pd.DataFrame) -> Headline:
    """Return the headline of the first line in a table of bottlenecks."""
    name = "Worst bottleneck"
    _, caveat = _prefix_and_caveat(result)
    if table.empty:
        return Headline(name, "none seen", "", caveat)
    worst = next(table.itertuples())
    _, to_m = result.stretch_between()
    beyond = "or beyond the end; " if worst.head_m >= to_m else ""
    prefix = "" if worst.seen_whole else _AT_LEAST
    days = f", on {worst.days} of {worst.observed_days} days" if worst.observed_days > 1 else ""
    detail = f"{beyond}{prefix}{vehicle_hours(worst.delay_veh_h)} of delay{days}"
    return Headline(name, f"at {display.place(worst.head_m)}", detail, caveat)


def _prefix_and_caveat(result: Fields) -> tuple[str, str]:
    """Return the sign for figures that leave some time out, and a sentence on what was not observed."""
    unobserved_s = np.diff(result.observed.gaps_s).sum()
    if unobserved_s > NEGLIGIBLE_SHARE * np.ptp(result.edges_s):
        return _AT_LEAST, f"Leaves out {duration(unobserved_s)} with no readings."
    from_m, to_m = result.stretch_between()
    _, _, outage_from_m, outage_to_m = result.observed.local_outages().T
    if ((outage_from_m < to_m) & (outage_to_m > from_m)).any():
        return "", "Part of the road lost its detectors for a time."
    _, road_share = shares_observed(result)
    if road_share < _WELL_OBSERVED_SHARE:
        return "", f"Only {percent(road_share)} of the road was observed."
    return "", ""


def _faults(result: Fields, fit: DetectorFit) -> Headline:
    name = "Faulty detectors"
    if fit.detectors.empty:
        return Headline(name, "–", "there is no fixed detector")
    if result.health is None:
        return Headline(name, "–", "not checked")
    faulty = [str(sensor) for sensor, fault in zip(fit.detectors["sensor"], fit.faults, strict=True) if fault]
    detail = ", ".join(faulty[:_MOST_NAMED])
    if len(faulty) > _MOST_NAMED:
        detail += f" and {len(faulty) - _MOST_NAMED} more"
    return Headline(name, f"{len(faulty)} of {len(fit.detectors)}", detail)


def _self_check(result: Fields, display: Display) -> Headline:
    name = "Mean absolute error at detectors left out"
    if result.self_check is not None:
        checks = result.self_check.dropna(subset="miss_left_out").set_index("quantity")
        for quantity, unit in ("speed_km_h", display.units.speed), ("density_veh_km", display.units.density):
            if quantity in checks.index:
                check = checks.loc[quantity]
                detail = f"while speeds vary most; linear interpolation: {unit.text(check.line_left_out, 1)}"
                return Headline(name, unit.text(check.miss_left_out, 1), detail)
    return Headline(name, "–", "this run left none out")
