"""This module finds where queues have their heads, how regularly, and at what cost.

Each row's queues are found first. A stationary head marks a bottleneck, and a queue whose head moves, such as
a stop-and-go wave, belongs to the bottleneck that it came from. A bottleneck's successive queues form
episodes, and its episodes at one time of day make one line of the table.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.observed import union_of_boxes
from mhe_traffic.results.places import with_places
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.readings import is_queued
from mhe_traffic.traffic.tuning import RECOVERED_SHARE

COLUMNS = [
    "kind", "head_m", "days", "observed_days", "usual_start_s", "usual_end_s", "start_s", "end_s",
    "longest_m", "discharge_veh_h", "delay_veh_h", "seen_whole",
]  # fmt: skip
# A head is stationary if it stays this near for longer than this. Waves run upstream at 15 to 25 km/h.
_STATIONARY_M = 500.0
_STATIONARY_S = 300.0
_SAME_PLACE_M = 1000.0
_SAME_EPISODE_S = 1800.0  # a break of up to this length does not end an episode
_ALONG_A_ROW = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]])  # connects neighbours in space, and not in time
_EVERYDAY_SHARE = 1 / 3  # of all days, which is about every second working day


class Bottlenecks(NamedTuple):
    """This pair holds the table of bottlenecks and their episodes.

    `episodes` has a `start_s`, an `end_s`, a `head_m` and the `rank` of its line in `table`.
    """

    table: pd.DataFrame
    episodes: pd.DataFrame


def bottlenecks(result: Fields, *, below_km_h: float | None = None) -> pd.DataFrame:
    """List the bottlenecks, ranked by the delay in their queues.

    Args:
        below_km_h: the speed below which delay counts. By default it is the free speed.

    Returns:
        One line per bottleneck and time of day. Each has its `kind`, its `head_m`, its `days`, the `start_s`
        and `end_s` of its worst episode, the `longest_m` that its queue grew, its `discharge_veh_h` and its
        `delay_veh_h`.
    """
    return with_places(find_bottlenecks(result, below_km_h).table, result)


def find_bottlenecks(result: Fields, below_km_h: float | None = None) -> Bottlenecks:
    """Return the table of `bottlenecks`, without the names of places, and the episodes of its lines."""
    main_line = MainLine.of(result)
    queues = _queues(main_line, below_km_h)
    queues["stationary"] = _is_stationary(queues, main_line)
    queues["bottleneck"] = _propagate_bottlenecks(queues, _bottleneck_sites(queues, main_line), main_line)
    groups = [
        group
        for _, own in queues[queues["bottleneck"] >= 0].groupby("bottleneck")
        for group in _by_time_of_day(_episodes(own, main_line), result)
    ]
    groups.sort(key=lambda group: -group[0]["delay_veh_h"])
    table = pd.DataFrame([summary for summary, _ in groups], columns=COLUMNS)
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    if not groups:
        return Bottlenecks(table, pd.DataFrame(columns=["start_s", "end_s", "head_m", "rank"]))
    ranked = [episodes.assign(rank=rank) for rank, (_, episodes) in enumerate(groups, 1)]
    return Bottlenecks(table, pd.concat(ranked))


def _queues(main_line: MainLine, below_km_h: float | None) -> pd.DataFrame:
    """Return one line per queue and observed row, with the sites of its `tail` and `head`."""
    speed = main_line.speed_km_h
    free_speed = main_line.free_speed_km_h
    observed = main_line.result.observed.rows[:, None]
    queued = is_queued(speed, free_speed) & observed
    slow = (speed < RECOVERED_SHARE * free_speed) & observed
    # A short fast stretch before more queued traffic is more often one detector's error than a bottleneck.
    joined_to_a_queue = ndimage.binary_propagation(queued, _ALONG_A_ROW, slow)
    slow |= _in_short_gap(slow, joined_to_a_queue, main_line.edges_m)
    jams = ndimage.binary_propagation(queued, mask=slow)
    rows, sites = np.nonzero(jams)
    labels, _ = ndimage.label(jams, _ALONG_A_ROW)
    cells = pd.DataFrame({"row": rows, "site": sites, "delay_veh_h": main_line.delay_veh_h(below_km_h)[jams]})
    return cells.groupby(labels[jams] - 1).agg(
        row=("row", "first"), tail=("site", "min"), head=("site", "max"), delay_veh_h=("delay_veh_h", "sum")
    )


def _in_short_gap(upstream: Mask, downstream: Mask, edges_m: Array) -> Mask:
    """Mark the sites between an `upstream` and a `downstream` one that are under `_SAME_PLACE_M` apart."""
    upstream_m = np.maximum.accumulate(np.where(upstream, edges_m[1:], -np.inf), axis=1)
    starts_m = np.where(downstream, edges_m[:-1], np.inf)
    downstream_m = np.minimum.accumulate(starts_m[:, ::-1], axis=1)[:, ::-1]
    return downstream_m - upstream_m < _SAME_PLACE_M


def _is_stationary(queues: pd.DataFrame, main_line: MainLine) -> Mask:
    """Return, for each queue, whether its head is stationary."""
    rows = queues["row"].to_numpy()
    heads = queues["head"].to_numpy()
    ends_m = main_line.edges_m[1:]
    first_sites = ends_m.searchsorted(ends_m[heads] - _STATIONARY_M)
    end_sites = ends_m.searchsorted(ends_m[heads] + (_STATIONARY_M + 1e-6))
    boxes = np.array([rows, rows + 1, first_sites, end_sites])
    near_a_head = union_of_boxes(boxes, main_line.speed_km_h.shape)
    shortest_run = np.ones((int(_STATIONARY_S // main_line.result.every_s) + 1, 1), dtype=bool)
    return ndimage.binary_opening(near_a_head, shortest_run)[rows, heads]


def _bottleneck_sites(queues: pd.DataFrame, main_line: MainLine) -> Array:
    """Return, for each queue, the nearby site where heads stand most often, or −1 if its head moves."""
    heads = queues["head"].to_numpy()
    stationary = queues["stationary"].to_numpy()
    ends_m = main_line.edges_m[1:]
    counts = np.bincount(heads[stationary], minlength=len(ends_m))
    bottleneck_of = np.full(len(ends_m), -1)
    for site in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
        if bottleneck_of[site] < 0:
            nearby = np.abs(ends_m - ends_m[site]) <= _SAME_PLACE_M
            bottleneck_of[(bottleneck_of < 0) & nearby] = site
    return np.where(stationary, bottleneck_of[heads], -1)


def _propagate_bottlenecks(queues: pd.DataFrame, sites: Array, main_line: MainLine) -> Array:
    """Give a queue with no bottleneck that of the queue it touches a row earlier, or else a row later."""
    owners = np.full(np.add(main_line.speed_km_h.shape, 2), -1)  # with a margin all round
    spans = list(enumerate(queues[["row", "tail", "head"]].to_numpy() + 1))
    for step in 1, -1:
        for number, (row, tail, head) in spans[::step]:
            if sites[number] < 0:
                sites[number] = owners[row - step, tail - 1 : head + 2].max()
            owners[row, tail : head + 1] = sites[number]
    return sites


def _episodes(queues: pd.DataFrame, main_line: MainLine) -> pd.DataFrame:
    """Group the queues of one bottleneck into episodes, each of which lasts a day at most."""
    result = main_line.result
    edges_m = main_line.edges_m
    rows = queues["row"].to_numpy()
    head_m = edges_m[queues["bottleneck"].iloc[0] + 1]
    past_the_head = np.minimum(queues["head"] + 1, len(edges_m) - 2)
    flow_veh_h = result.flow_veh_h[:, main_line.sites][rows, past_the_head]
    queues = queues.assign(
        start_s=result.edges_s[rows],
        end_s=result.time_s[rows],
        length_m=edges_m[queues["head"] + 1] - edges_m[queues["tail"]],
        discharge_veh_h=np.where(queues["stationary"] & result.observed.has_counts, flow_veh_h, np.nan),
    )
    runs = (queues["start_s"] - queues["end_s"].shift() > _SAME_EPISODE_S).cumsum()
    days = (queues["start_s"] - queues["start_s"].groupby(runs).transform("min")) // DAY_S
    episodes = queues.groupby([runs, days]).agg(
        start_s=("start_s", "min"),
        end_s=("end_s", "max"),
        tail=("tail", "min"),
        longest_m=("length_m", "max"),
        discharge_veh_h=("discharge_veh_h", "mean"),
        stationary_rows=("discharge_veh_h", "count"),
        delay_veh_h=("delay_veh_h", "sum"),
    )
    start_s = episodes["start_s"] - result.every_s
    end_s = episodes["end_s"] + result.every_s
    within = (start_s >= result.edges_s[0]) & (end_s <= result.time_s[-1]) & (episodes["tail"] > 0)
    seen_whole = within & (result.observed.unobserved_s(start_s, end_s) == 0)
    episodes = episodes.assign(head_m=head_m, seen_whole=seen_whole, incident=False)
    if result.incidents is not None:
        for alarm in result.incidents.itertuples():
            during = (end_s > alarm.start_s) & ~(start_s > alarm.end_s)
            episodes["incident"] |= during & (abs(alarm.position_m - head_m) <= _SAME_PLACE_M)
    return episodes.reset_index(drop=True)


def _by_time_of_day(episodes: pd.DataFrame, result: Fields) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """Yield the lines of one bottleneck, each with its episodes.

    An incident has a line of its own. Of the others, the time of day with the most episodes goes first.
    """
    display = result.display()
    slots_s = np.arange(0, DAY_S, _SAME_EPISODE_S / 2)
    wall_s = display.wall_s(episodes["start_s"].to_numpy())
    duration_s = (episodes["end_s"] - episodes["start_s"]).to_numpy()
    # How long before each time of day an episode starts. It counts as active a little before and after.
    before_s = (slots_s - wall_s[:, None] + _SAME_EPISODE_S) % DAY_S - _SAME_EPISODE_S
    active = before_s <= duration_s[:, None] + _SAME_EPISODE_S
    observed_s = display.wall_s(result.time_s[result.observed.rows] - result.every_s / 2)

    def summarise(chosen: Mask, slot: int) -> tuple[dict[str, Any], pd.DataFrame]:
        own = episodes[chosen]
        starts_s = slots_s[slot] - before_s[chosen, slot]
        days = len(np.unique(((wall_s[chosen] - starts_s) / DAY_S).round()))
        start_s = np.median(starts_s)
        end_s = np.median(starts_s + duration_s[chosen])
        observed_day, since_s = np.divmod(observed_s - start_s, DAY_S)
        observed_days = max(len(np.unique(observed_day[since_s <= end_s - start_s])), days)
        worst = own.loc[own["delay_veh_h"].idxmax()]
        rows = own["stationary_rows"]
        summary = {
            "kind": "incident" if worst.incident else _kind(days, observed_days),
            "head_m": worst.head_m,
            "days": days,
            "observed_days": observed_days,
            "usual_start_s": start_s % DAY_S,
            "usual_end_s": end_s % DAY_S,
            "start_s": worst.start_s,
            "end_s": worst.end_s,
            "longest_m": own["longest_m"].max(),
            "discharge_veh_h": (own["discharge_veh_h"] * rows).sum() / rows.sum() if rows.any() else np.nan,
            "delay_veh_h": own["delay_veh_h"].sum(),
            "seen_whole": own["seen_whole"].all(),
        }
        return summary, own

    incident = episodes["incident"].to_numpy()
    for number in np.flatnonzero(incident):
        yield summarise(episodes.index == number, active[number].argmax())
    remaining = ~incident
    while remaining.any():
        slot = active[remaining].sum(axis=0).argmax()
        yield summarise(remaining & active[:, slot], slot)
        remaining = remaining & ~active[:, slot]


def _kind(days: int, observed_days: int) -> str:
    if days == 1:
        return "unknown" if observed_days == 1 else "one-off"
    return "everyday" if days >= _EVERYDAY_SHARE * observed_days else "occasional"
