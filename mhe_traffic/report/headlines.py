"""The large figures at the top of the report. Each says what it could not see."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.report.tables import minutes, vehicle_hours
from mhe_traffic.results.account import NEGLIGIBLE_SHARE, percent, shares_observed
from mhe_traffic.results.detector_fit import DetectorFit
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.observed import SIGHT_M
from mhe_traffic.traffic.display import Display, duration

_MOST_NAMED = 3
_MOST_OF_THE_ROAD = 0.9


class Headline(NamedTuple):
    name: str
    value: str
    detail: str
    doubt: str = ""


def trust(result: Fields, display: Display, fit: DetectorFit) -> list[Headline]:
    (time, road), missed_s = shares_observed(result), np.diff(result.observed.gaps_s).sum()
    gaps = f"no readings for {duration(missed_s)}" if missed_s else "no span is without readings"
    return [
        Headline("Time observed", percent(time), gaps),
        Headline(
            "Road observed", percent(road), f"within {display.units.length.text(SIGHT_M, 1)} of a reading"
        ),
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
    """From the observed rows alone."""
    trips, queues, delays = (
        table[table["observed"]].dropna(subset=table.columns[1]) for table in (trips, queues, delays)
    )
    units, (at_least, doubt) = display.units, _unseen(result)
    trip = Headline("Longest travel time", "–", "no whole trip was observed")
    if len(trips):
        worst, free = trips.loc[trips["travel_time_s"].idxmax()], minutes(MainLine.of(result).free_trip_s)
        detail = f"leaving at {display.time(worst.time_s)}; {free} at the free speed"
        trip = Headline(trip.name, at_least + minutes(worst.travel_time_s), detail)
    queue = Headline("Longest unbroken queue", "none seen", "")
    if queues["longest_m"].any():
        worst = queues.loc[queues["longest_m"].idxmax()]
        detail = f"at {display.time(worst.time_s)}, with its head at {display.place(worst.head_m)}"
        runs_out = "≥ " if worst.tail_m <= result.stretch_between()[0] + 1e-6 else ""
        queue = Headline(queue.name, (at_least or runs_out) + units.length.text(worst.longest_m), detail)
    spent, travelled = vehicle_hours(delays["spent_veh_h"].sum()), delays["travelled_veh_km"].sum()
    delay = Headline(
        "Delay",
        at_least * result.observed.counted + vehicle_hours(delays["delay_veh_h"].sum()),
        f"below {delay_below}; of {spent} spent driving {units.travel.text(travelled)}",
        doubt + ("" if result.observed.counted else " A guess: no reading counts vehicles."),
    )
    return [trip._replace(doubt=doubt), queue._replace(doubt=doubt), delay]


def worst_bottleneck(result: Fields, display: Display, table: pd.DataFrame) -> Headline:
    if table.empty:
        return Headline("Worst bottleneck", "none seen", "", _unseen(result)[1])
    worst = next(table.itertuples())
    days = f", on {worst.days} of {worst.observed_days} days" if worst.observed_days > 1 else ""
    cost = "≥ " * (not worst.seen_whole) + vehicle_hours(worst.delay_veh_h)
    beyond = "or beyond the end; " if worst.head_m >= result.stretch_between()[1] else ""
    doubt = _unseen(result)[1]
    return Headline(
        "Worst bottleneck", f"at {display.place(worst.head_m)}", f"{beyond}{cost} of delay{days}", doubt
    )


def _unseen(result: Fields) -> tuple[str, str]:
    """A sign for figures that leave something out, and what may have been missed."""
    missed_s, (from_m, to_m) = np.diff(result.observed.gaps_s).sum(), result.stretch_between()
    if missed_s > NEGLIGIBLE_SHARE * np.ptp(result.edges_s):
        return "≥ ", f"Leaves out {duration(missed_s)} with no readings."
    spots, road = result.observed.blind_spots(), shares_observed(result)[1]
    if ((spots[:, 2] < to_m) & (spots[:, 3] > from_m)).any():
        return "", "Part of the road lost its detectors for a time."
    return "", f"Only {percent(road)} of the road was in sight." if road < _MOST_OF_THE_ROAD else ""


def _faults(result: Fields, fit: DetectorFit) -> Headline:
    if result.health is None or fit.detectors.empty:
        return Headline(
            "Faulty detectors", "–", "not checked" if len(fit.detectors) else "there is no fixed detector"
        )
    names = [str(name) for name, fault in zip(fit.detectors["sensor"], fit.faults, strict=True) if fault]
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return Headline(
        "Faulty detectors", f"{len(names)} of {len(fit.detectors)}", ", ".join(names[:_MOST_NAMED]) + more
    )


def _self_check(result: Fields, display: Display) -> Headline:
    name, table = "Mean miss at detectors left out", result.self_check
    checks = (
        {}
        if table is None
        else {check.quantity: check for check in table.dropna(subset="miss_left_out").itertuples()}
    )
    for quantity, unit in ("speed_km_h", display.units.speed), ("density_veh_km", display.units.density):
        if quantity in checks:
            line = f"at the busiest time; straight line: {unit.text(checks[quantity].line_left_out, 1)}"
            return Headline(name, unit.text(checks[quantity].miss_left_out, 1), line)
    return Headline(name, "–", "this run left none out")
