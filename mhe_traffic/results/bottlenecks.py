"""This module lists the places where queues have their heads: when, how regularly, and at what cost.

`queues` charges each queue to a standing head. Heads near one another are one place, which has one line in
the table. A place's successive queues form episodes.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Indices, Mask
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine, delay_columns
from mhe_traffic.results.places import with_places
from mhe_traffic.results.queues import NO_BOTTLENECK, SAME_PLACE_M, charge_queues, sites_near
from mhe_traffic.results.recurrence import Recurrence
from mhe_traffic.traffic.clock import DAY_S

HALVES = ("morning", "evening")
COLUMNS = [
    "kind", "head_m", "day_kind", "days", "observed_days", "usual_start_s", "usual_end_s",
    *(f"{half}_{name}" for half in HALVES for name in ("start_s", "end_s", "delay_veh_h")),
    "start_s", "end_s", "longest_m", "discharge_veh_h", "seen_whole",
]  # fmt: skip
_SAME_EPISODE_S = 1800.0  # a break of up to this length does not end an episode


class Bottlenecks(NamedTuple):
    """This pair holds the table of bottlenecks and their episodes.

    `episodes` has a `start_s`, an `end_s`, a `head_m`, the `rank` of its line in `table`, and whether it
    `is_worst` of that line.
    """

    table: pd.DataFrame
    episodes: pd.DataFrame


def bottlenecks(result: Fields, *, below_km_h: float | None = None, units: str = "metric") -> pd.DataFrame:
    """List the bottlenecks, ranked by the delay in their queues.

    Args:
        below_km_h: the speed below which delay counts. By default it is the free-flow speed.
        units: "us" adds the delay below 60 and 35 mph.

    Returns:
        One line per place. Each has its `kind`, its `head_m`, its `days`, its morning and its evening, the
        `start_s` and `end_s` of its worst episode, the `longest_m` that its queue grew, its
        `discharge_veh_h` and its `delay_veh_h`.
    """
    return with_places(find_bottlenecks(result, below_km_h, units).table, result)


def find_bottlenecks(result: Fields, below_km_h: float | None = None, units: str = "metric") -> Bottlenecks:
    """Return the table of `bottlenecks`, without the names of places, and the episodes of its lines."""
    main_line = MainLine.of(result.for_findings)
    delays = delay_columns(below_km_h, units)
    charged, standing = charge_queues(main_line)
    place_of = _places(standing.sum(axis=0), main_line)
    queues = _queues(np.r_[place_of, NO_BOTTLENECK][charged], standing, main_line, delays)
    recurrence = Recurrence(main_line, place_of, below_km_h)
    lines = []
    episodes = {}
    for place, own in queues.groupby("place"):
        own = _in_episodes(own)
        episodes[place] = _episodes(own, main_line).assign(head_m=main_line.edges_m[place + 1])
        rows = own.loc[own["second"] < DAY_S, "row"].to_numpy()  # those past midnight are no other day
        line = _line(own, episodes[place], main_line) | recurrence.of(place, rows)
        if _incident_delay_veh_h(own, main_line) > own["delay_veh_h"].sum() / 2:
            line["kind"] = "incident"
        lines.append(line | dict(own[list(delays)].sum()) | {"place": place})
    usual = ["usual_delay_veh_h"] if result.road.earlier_days else []
    table = pd.DataFrame(lines, columns=["place", *COLUMNS, *delays, *usual])
    table = table.sort_values("delay_veh_h", ascending=False, ignore_index=True)
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    ranked = [episodes[line.place].assign(rank=line.rank) for line in table.itertuples()]
    no_episodes = pd.DataFrame(columns=["start_s", "end_s", "head_m", "is_worst", "rank"])
    return Bottlenecks(table.drop(columns="place"), pd.concat(ranked) if ranked else no_episodes)


def _places(counts: Indices, main_line: MainLine) -> Indices:
    """Return, for each site, the nearby one where heads stand most often, or `NO_BOTTLENECK`."""
    first, end = sites_near(main_line, SAME_PLACE_M)
    place_of = np.full(len(counts), NO_BOTTLENECK)
    for site in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
        if place_of[site] == NO_BOTTLENECK:
            nearby = place_of[first[site] : end[site]]
            nearby[nearby == NO_BOTTLENECK] = site
    return place_of


def _queues(
    places: Indices, standing: Mask, main_line: MainLine, delays: dict[str, float | None]
) -> pd.DataFrame:
    """List the unbroken queues of each row and `place`, from the (rows, sites) `places` of the sites."""
    result = main_line.result
    queued = places != NO_BOTTLENECK
    rows, sites = np.nonzero(queued)
    flow_past_veh_h = main_line.flow_veh_h[rows, np.minimum(sites + 1, places.shape[1] - 1)]
    delays_veh_h = {name: main_line.delay_veh_h(speed_km_h)[queued] for name, speed_km_h in delays.items()}
    cells = pd.DataFrame(delays_veh_h).assign(
        row=rows,
        place=places[queued],
        tail=sites,
        length_m=np.diff(main_line.edges_m)[sites],
        discharge_veh_h=np.where(standing[queued] & result.observed.has_counts, flow_past_veh_h, np.nan),
    )
    starts_a_queue = np.diff(places, axis=1, prepend=NO_BOTTLENECK)[queued] != 0
    rules = {"row": "first", "place": "first", "tail": "first", "length_m": "sum", "discharge_veh_h": "last"}
    queues = cells.groupby(starts_a_queue.cumsum()).agg(rules | dict.fromkeys(delays, "sum"))
    row = queues["row"].to_numpy()
    return queues.assign(
        start_s=result.edges_s[row],
        end_s=result.time_s[row],
        day=result.calendar.day[row],
        second=result.calendar.second[row] - result.every_s / 2,
    )


def _in_episodes(queues: pd.DataFrame) -> pd.DataFrame:
    """Give the queues of one place their `episode`, which lasts a day at most.

    One that passes midnight stays with the `day` on which it began, and its `second` runs on.
    """
    runs = (queues["start_s"] - queues["end_s"].shift() > _SAME_EPISODE_S).cumsum()
    days = (queues["start_s"] - queues["start_s"].groupby(runs).transform("min")) // DAY_S
    episodes = queues.groupby([runs, days])
    day = episodes["day"].transform("first")
    second = queues["second"] + (queues["day"] - day) * DAY_S
    return queues.assign(episode=episodes.ngroup(), day=day, second=second)


def _episodes(queues: pd.DataFrame, main_line: MainLine) -> pd.DataFrame:
    result = main_line.result
    episodes = queues.groupby("episode").agg(
        start_s=("start_s", "min"),
        end_s=("end_s", "max"),
        tail=("tail", "min"),
        delay_veh_h=("delay_veh_h", "sum"),
    )
    start_s = episodes["start_s"] - result.every_s
    end_s = episodes["end_s"] + result.every_s
    within = (start_s >= result.edges_s[0]) & (end_s <= result.time_s[-1]) & (episodes["tail"] > 0)
    return episodes.assign(
        seen_whole=within & (result.observed.unobserved_s(start_s, end_s) == 0),
        is_worst=episodes.index == episodes["delay_veh_h"].idxmax(),
    )


def _line(queues: pd.DataFrame, episodes: pd.DataFrame, main_line: MainLine) -> dict[str, Any]:
    """Return the figures of one place that need no other day."""
    worst = episodes[episodes["is_worst"]].iloc[0]
    line = {
        "head_m": worst.head_m,
        "start_s": worst.start_s,
        "end_s": worst.end_s,
        "longest_m": queues["length_m"].max(),
        "discharge_veh_h": queues["discharge_veh_h"].mean(),
        "seen_whole": episodes["seen_whole"].all(),
    }
    # Without a clock there is no noon, so the half of the day around the worst episode stands in.
    worst_second = queues.loc[queues["episode"] == worst.name, "second"].median()
    worse = queues[(queues["second"] - worst_second).abs() <= DAY_S / 4]
    if main_line.result.readings.clock is not None:
        is_evening = queues["second"] >= DAY_S / 2
        halves = dict(zip(HALVES, (queues[~is_evening], queues[is_evening]), strict=True))
        for half, own in halves.items():
            line[f"{half}_start_s"], line[f"{half}_end_s"] = _usual_span_s(own)
            line[f"{half}_delay_veh_h"] = own["delay_veh_h"].sum()
        worse = max(halves.values(), key=lambda own: (own["delay_veh_h"].sum(), len(own)))
    usual = queues[queues["episode"].isin(worse["episode"])]
    line["usual_start_s"], line["usual_end_s"] = _usual_span_s(usual)
    return line


def _usual_span_s(queues: pd.DataFrame) -> tuple[float, float]:
    """Return the first and the last second of the day with a queue on half of the days that had one.

    Medians of the starts and the ends could both be times at which there never was a queue.
    """
    if queues.empty:
        return np.nan, np.nan
    days = queues["day"].groupby(queues["second"].round()).transform("nunique")
    usual = queues[days >= min(queues["day"].nunique() / 2, days.max())]
    end_s = (usual["second"] + usual["end_s"] - usual["start_s"]).max()
    return usual["second"].min() % DAY_S, end_s if end_s <= DAY_S else end_s % DAY_S


def _incident_delay_veh_h(queues: pd.DataFrame, main_line: MainLine) -> float:
    """Return the delay at one place during each incident there, and for as long again after it."""
    incidents = main_line.result.incidents
    if incidents is None:
        return 0.0
    place = queues["place"].iloc[0]
    first, end = sites_near(main_line, SAME_PLACE_M)
    is_near = incidents["position_m"].between(*main_line.edges_m[[first[place], end[place]]])
    caused = np.zeros(len(queues), dtype=bool)
    for incident in incidents[is_near].itertuples():
        cleared_s = incident.end_s + np.maximum(incident.end_s - incident.start_s, _SAME_EPISODE_S)
        caused = caused | ((queues["end_s"] >= incident.start_s) & ~(queues["start_s"] > cleared_s))
    return float(queues.loc[caused, "delay_veh_h"].sum())
