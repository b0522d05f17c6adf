"""This module says what happened, in the few plain sentences with which the report opens."""

from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.incidents.alarms import Incident
from mhe_traffic.report.findings import Findings
from mhe_traffic.report.tables import Tables, days_in_words, minutes, vehicle_hours
from mhe_traffic.results.bottlenecks import HALVES
from mhe_traffic.traffic.display import Display


def summary(findings: Findings, display: Display, tables: Tables, change: pd.DataFrame | None) -> list[str]:
    """Return a sentence each on delay, the longest trip and queue, the worst bottleneck and incidents.

    With the `change` of a before-and-after study, that comes first, in place of the trip and queue.
    """
    if findings.days.empty:
        return ["Nothing can be told: every time was without readings, or on a day that is left out."]
    if change is None:
        sentences = [_delay(findings, display), _trip_and_queue(findings, display)]
    else:
        sentences = [_change(change), _delay(findings, display)]
    sentences.append(_bottleneck(findings, display, tables))
    incidents = findings.result.incidents
    return sentences if incidents is None else [*sentences, _incidents(incidents, display, tables)]


def _change(change: pd.DataFrame) -> str:
    delays = change[change["measure"] == "delay_veh_h"].dropna(subset=["before", "after"])
    if delays.empty:
        return "The two periods cannot be compared, since no road and hours were seen in both."
    line = delays.loc[delays["days_before"].idxmax()]
    verdict = "a significant change" if abs(line.after - line.before) > line.margin else "which may be chance"
    figures = f"from {vehicle_hours(line.before)} to {vehicle_hours(line.after)}"
    return f"On what both periods saw, the mean delay of a {line.kind} went {figures}, {verdict}."


def _delay(findings: Findings, display: Display) -> str:
    days = findings.days
    observed = findings.result.observed
    about = "at least " if findings.misses_time else ""
    if not (observed.has_counts and observed.has_speeds):
        about = "a guessed "
    lost = vehicle_hours(days["delay_veh_h"].sum()).replace("veh·h", "vehicle-hours")
    is_several = display.several_days and len(days) > 1
    sentence = f"Drivers lost {about}{lost}" + (f" in {len(days)} days" if is_several else "")
    added_veh_h = findings.added_delay_veh_h
    if np.isfinite(added_veh_h):
        more = "more" if added_veh_h >= 0 else "less"
        sentence += f", which is {vehicle_hours(abs(added_veh_h))} {more} than usual by the earlier days"
    if is_several:
        worst = days.iloc[0]
        day = display.day_ending(worst.end_s)
        sentence += f"; the worst day was {day}, with {vehicle_hours(worst.delay_veh_h)}"
    return f"{sentence}."


def _trip_and_queue(findings: Findings, display: Display) -> str:
    trip = findings.longest_trip
    queue = findings.longest_queue
    sentence = "No whole trip was observed"
    if trip is not None:
        slowest = f"The slowest trip, at {display.time(trip.time_s)}, took {minutes(trip.travel_time_s)}"
        sentence = f"{slowest} against {minutes(findings.main_line.free_trip_s)} in free flow"
    if queue is None:
        return f"{sentence}, and no queue was seen."
    at_least = "at least " if findings.queue_runs_out else ""
    return f"{sentence}, and the longest queue was {at_least}{display.units.length.text(queue.longest_m)}."


def _bottleneck(findings: Findings, display: Display, tables: Tables) -> str:
    table = findings.bottlenecks.table
    if table.empty:
        return "No bottleneck was active."
    worst: Any = next(table.itertuples())
    sentence = f"The worst bottleneck was at {tables.head(worst.head_m).removeprefix('at ')}"
    when = tables.span(worst.start_s, worst.end_s)
    if worst.kind == "incident":
        return f"{sentence}: queues stood there from {when}, and most of their delay came with an incident."
    halves = [half for half in HALVES if np.isfinite(getattr(worst, f"{half}_start_s"))]
    recurs = display.several_days and worst.days > 1
    if recurs or (halves and not display.several_days):
        when = " and from ".join(tables.usual_span(worst, prefix) for prefix in halves or ["usual"])
    stood = "usually stood" if recurs else "stood"
    sentence += f": its queue {stood} from {when}, and cost {vehicle_hours(worst.delay_veh_h)}"
    if worst.observed_days > 1:
        sentence += f"; it was there on {days_in_words(worst)}"
    return f"{sentence}."


def _incidents(incidents: pd.DataFrame, display: Display, tables: Tables) -> str:
    if incidents.empty:
        return "No incident was found."
    ends_s = incidents["end_s"].fillna(display.record_s[1] if display.record_s else np.inf)
    costs = incidents.get("added_delay_veh_h", pd.Series(np.nan, incidents.index))
    number = (costs if costs.notna().any() else ends_s - incidents["start_s"]).idxmax()
    worst = Incident.of(incidents.loc[number])
    subject = "An incident" if len(incidents) == 1 else f"The worst of {len(incidents)} incidents"
    if len(incidents) > 1 and costs.isna().all():
        subject = f"The longest of {len(incidents)} incidents"
    when = tables.span(worst.start_s, ends_s[number])
    added = "" if np.isnan(costs[number]) else f" and added {vehicle_hours(costs[number])} of delay"
    closure = display.render(worst.closure_in_words())
    return f"{subject}, at {display.place(worst.position_m)}, lasted from {when}{added}: {closure}."
