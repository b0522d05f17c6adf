"""This module words the large figures of the report."""

from typing import NamedTuple

from mhe_traffic.report.findings import Findings
from mhe_traffic.report.tables import minutes, vehicle_hours
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import US_DELAY_COLUMNS
from mhe_traffic.results.notes import percent, shares_observed
from mhe_traffic.results.observed import COVERAGE_M
from mhe_traffic.traffic.display import Display, duration

_MOST_NAMED = 3  # faulty detectors
_AT_LEAST = "≥ "


class Headline(NamedTuple):
    """A headline is one large figure, with a detail below it."""

    name: str
    value: str
    detail: str


def data_quality(result: Fields, display: Display) -> list[Headline]:
    """Return the headlines on the readings' coverage, their faults and the self-check."""
    time_share, road_share = shares_observed(result)
    unobserved_s = result.observed.total_gap_s
    gaps = f"no readings for {duration(unobserved_s)}" if unobserved_s else "no span is without readings"
    radius = display.units.length.text(COVERAGE_M, 1)
    return [
        Headline("Time observed", percent(time_share), gaps),
        Headline("Road observed", percent(road_share), f"within {radius} of a reading"),
        _faults(result),
        _self_check(result, display),
    ]


def figures(findings: Findings, display: Display) -> list[Headline]:
    """Return the longest travel time, the longest queue, the delay and the worst bottleneck."""
    prefix = _AT_LEAST if findings.misses_time else ""
    return [
        _longest_trip(findings, display, prefix),
        _longest_queue(findings, display, prefix),
        _delay(findings, display, prefix),
        _worst_bottleneck(findings, display),
    ]


def _longest_trip(findings: Findings, display: Display, prefix: str) -> Headline:
    name = "Longest travel time"
    trip = findings.longest_trip
    if trip is None:
        return Headline(name, "–", "no whole trip was observed")
    detail = f"leaving at {display.time(trip.time_s)}; {minutes(findings.main_line.free_trip_s)} in free flow"
    return Headline(name, prefix + minutes(trip.travel_time_s), detail)


def _longest_queue(findings: Findings, display: Display, prefix: str) -> Headline:
    name = "Longest queue"
    queue = findings.longest_queue
    if queue is None:
        return Headline(name, "none seen", "")
    prefix = _AT_LEAST if findings.queue_runs_out else prefix
    detail = f"at {display.time(queue.time_s)}, with its head at {display.place(queue.head_m)}"
    return Headline(name, prefix + display.units.length.text(queue.longest_m), detail)


def _delay(findings: Findings, display: Display, prefix: str) -> Headline:
    totals = findings.delays[findings.result.counted].sum(numeric_only=True)
    below = display.units.speed.text(findings.below_km_h) if findings.below_km_h else "the free-flow speed"
    travelled = display.units.travel.text(totals["travelled_veh_km"])
    details = [f"below {below}; of {vehicle_hours(totals['spent_veh_h'])} spent driving {travelled}"]
    for mph, column in US_DELAY_COLUMNS.items():
        if column in totals:
            details.append(f"{vehicle_hours(totals[column])} below {mph} mph")
    prefix = prefix if findings.result.observed.has_counts else "≈ "  # a guess is no lower bound
    return Headline("Delay", prefix + vehicle_hours(totals["delay_veh_h"]), "; ".join(details))


def _worst_bottleneck(findings: Findings, display: Display) -> Headline:
    name = "Worst bottleneck"
    table = findings.bottlenecks.table
    if table.empty:
        return Headline(name, "none seen", "")
    worst = next(table.itertuples())
    beyond = "or beyond the end; " if worst.head_m >= findings.main_line.edges_m[-1] else ""
    prefix = "" if worst.seen_whole else _AT_LEAST
    detail = f"{beyond}{prefix}{vehicle_hours(worst.delay_veh_h)} of delay in its queue"
    return Headline(name, f"at {display.place(worst.head_m)}", detail)


def _faults(result: Fields) -> Headline:
    name = "Faulty detectors"
    if result.health is None:
        return Headline(name, "–", "not checked")
    health = result.health_on_stretch
    if health.empty:
        return Headline(name, "–", "there is no fixed detector")
    faulty = list(health.loc[health["fault"] != "", "sensor"].astype(str))
    detail = ", ".join(faulty[:_MOST_NAMED])
    if len(faulty) > _MOST_NAMED:
        detail += f" and {len(faulty) - _MOST_NAMED} more"
    return Headline(name, f"{len(faulty)} of {len(health)}", detail)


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
