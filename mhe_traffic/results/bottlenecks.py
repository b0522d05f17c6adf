"""Where queues have their heads, how regularly, and at what cost.

Each row's queues are found first. A head that stands still marks a bottleneck, and a queue whose head moves,
such as a stop-and-go wave, belongs to the bottleneck that it came from. A bottleneck's queues follow each
other in episodes, and its episodes at one time of day make one line of the table.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.observed import painted
from mhe_traffic.results.places import with_places
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.readings import is_queued
from mhe_traffic.traffic.tuning import RECOVERED_SHARE

COLUMNS = [
    "kind", "head_m", "days", "observed_days", "usual_start_s", "usual_end_s", "start_s", "end_s",
    "longest_m", "discharge_veh_h", "delay_veh_h", "seen_whole",
]  # fmt: skip
# A head stands if it stays this near for longer than this. Waves run upstream faster, at 15 to 25 km/h.
_STANDING_M, _STANDING_S = 500.0, 300.0
_SAME_PLACE_M, _SAME_EPISODE_S = 1000.0, 1800.0
_ALONG_A_ROW = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]])
_EVERYDAY_SHARE = 1 / 3  # of all days, which is about every second working day


class Bottlenecks(NamedTuple):
    """`episodes` has a `start_s`, an `end_s`, a `head_m` and the `rank` of its line in `table`."""

    table: pd.DataFrame
    episodes: pd.DataFrame


def bottlenecks(result: Fields, *, below_km_h: float | None = None) -> pd.DataFrame:
    """One line per bottleneck and time of day, ranked by the delay below `below_km_h` in its queues.

    Each has its `kind`, its `head_m`, its `days`, the `start_s` and `end_s` of its worst episode, the
    `longest_m` that its queue grew, its `discharge_veh_h` and its `delay_veh_h`.
    """
    return with_places(find_bottlenecks(result, below_km_h).table, result)


def find_bottlenecks(result: Fields, below_km_h: float | None = None) -> Bottlenecks:
    line = MainLine.of(result)
    queues = _queues(line, below_km_h)
    queues["standing"] = _standing(queues, line)
    queues["place"] = _inherited(queues, _places(queues, line), line)
    groups = [
        group
        for _, own in queues[queues["place"] >= 0].groupby("place")
        for group in _by_time_of_day(_episodes(own, line), result)
    ]
    groups.sort(key=lambda group: -group[0]["delay_veh_h"])
    table = pd.DataFrame([summary for summary, _ in groups], columns=COLUMNS)
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    spans = [episodes.assign(rank=rank) for rank, (_, episodes) in enumerate(groups, 1)]
    return Bottlenecks(
        table, pd.concat(spans) if spans else pd.DataFrame(columns=["start_s", "end_s", "head_m", "rank"])
    )


def _queues(line: MainLine, below_km_h: float | None) -> pd.DataFrame:
    """One line per queue and observed row, with the sites of its `tail` and `head`."""
    speed, free = line.speed_km_h, line.free_speed_km_h
    queued, slow = (
        cells & line.result.observed.rows[:, None]
        for cells in (is_queued(speed, free), speed < RECOVERED_SHARE * free)
    )
    # A short fast stretch before more queued traffic is more often one detector's error than a bottleneck.
    slow |= _just_between(slow, ndimage.binary_propagation(queued, _ALONG_A_ROW, slow), line.edges_m)
    jams = ndimage.binary_propagation(queued, mask=slow)
    rows, sites = np.nonzero(jams)
    runs = ndimage.label(jams, _ALONG_A_ROW)[0][jams]
    cells = pd.DataFrame({"row": rows, "site": sites, "delay_veh_h": line.delay_veh_h(below_km_h)[jams]})
    return cells.groupby(runs - 1).agg(
        row=("row", "first"), tail=("site", "min"), head=("site", "max"), delay_veh_h=("delay_veh_h", "sum")
    )


def _just_between(behind: Mask, ahead: Mask, edges_m: Array) -> Mask:
    behind_m = np.maximum.accumulate(np.where(behind, edges_m[1:], -np.inf), axis=1)
    ahead_m = np.minimum.accumulate(np.where(ahead, edges_m[:-1], np.inf)[:, ::-1], axis=1)[:, ::-1]
    return ahead_m - behind_m < _SAME_PLACE_M


def _standing(queues: pd.DataFrame, line: MainLine) -> Mask:
    rows, heads, ends_m = queues["row"].to_numpy(), queues["head"].to_numpy(), line.edges_m[1:]
    around = ends_m.searchsorted(ends_m[heads] + [[-_STANDING_M], [_STANDING_M + 1e-6]])
    near_a_head = painted(np.array([rows, rows + 1, *around]), line.speed_km_h.shape)
    lasting = np.ones((int(_STANDING_S // line.result.every_s) + 1, 1), dtype=bool)
    return ndimage.binary_opening(near_a_head, lasting)[rows, heads]


def _places(queues: pd.DataFrame, line: MainLine) -> Array:
    """For each standing head, the site nearby where heads stand most often. Otherwise −1."""
    heads, standing, ends_m = queues["head"].to_numpy(), queues["standing"].to_numpy(), line.edges_m[1:]
    counts, places = np.bincount(heads[standing], minlength=len(ends_m)), np.full(len(ends_m), -1)
    for site in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
        if places[site] < 0:
            places[(places < 0) & (np.abs(ends_m - ends_m[site]) <= _SAME_PLACE_M)] = site
    return np.where(standing, places[heads], -1)


def _inherited(queues: pd.DataFrame, places: Array, line: MainLine) -> Array:
    """A queue with no place takes that of the queue that it touches a row earlier, or else a row later."""
    owners = np.full(np.add(line.speed_km_h.shape, 2), -1)  # with a margin all round
    spans = list(enumerate(queues[["row", "tail", "head"]].to_numpy() + 1))
    for step in 1, -1:
        for number, (row, tail, head) in spans[::step]:
            if places[number] < 0:
                places[number] = owners[row - step, tail - 1 : head + 2].max()
            owners[row, tail : head + 1] = places[number]
    return places


def _episodes(queues: pd.DataFrame, line: MainLine) -> pd.DataFrame:
    """Of one place. An episode lasts a day at most."""
    result, place, last = line.result, queues["place"].iloc[0], len(line.edges_m) - 2
    rows, head_m = queues["row"].to_numpy(), line.edges_m[place + 1]
    flow_veh_h = result.flow_veh_h[:, line.sites][rows, np.minimum(queues["head"] + 1, last)]
    queues = queues.assign(
        start_s=result.edges_s[rows],
        end_s=result.time_s[rows],
        length_m=line.edges_m[queues["head"] + 1] - line.edges_m[queues["tail"]],
        discharge_veh_h=np.where(queues["standing"] & result.observed.counted, flow_veh_h, np.nan),
    )
    spells = (queues["start_s"] - queues["end_s"].shift() > _SAME_EPISODE_S).cumsum()
    days = (queues["start_s"] - queues["start_s"].groupby(spells).transform("min")) // DAY_S
    episodes = queues.groupby([spells, days]).agg(
        start_s=("start_s", "min"),
        end_s=("end_s", "max"),
        tail=("tail", "min"),
        longest_m=("length_m", "max"),
        discharge_veh_h=("discharge_veh_h", "mean"),
        standing_rows=("discharge_veh_h", "count"),
        delay_veh_h=("delay_veh_h", "sum"),
    )
    start_s, end_s = episodes["start_s"] - result.every_s, episodes["end_s"] + result.every_s
    within = (start_s >= result.edges_s[0]) & (end_s <= result.time_s[-1]) & (episodes["tail"] > 0)
    episodes = episodes.assign(
        head_m=head_m, seen_whole=within & (result.observed.missed_s(start_s, end_s) == 0), incident=False
    )
    for alarm in [] if result.incidents is None else result.incidents.itertuples():
        during = (end_s > alarm.start_s) & ~(start_s > alarm.end_s)
        episodes["incident"] |= during & (abs(alarm.position_m - head_m) <= _SAME_PLACE_M)
    return episodes.reset_index(drop=True)


def _by_time_of_day(episodes: pd.DataFrame, result: Fields) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """The lines of one place, each with its episodes. The time of day with the most episodes goes first."""
    display, slots_s = result.display(), np.arange(0, DAY_S, _SAME_EPISODE_S / 2)
    wall_s = display.wall_s(episodes["start_s"].to_numpy())
    lasting_s = (episodes["end_s"] - episodes["start_s"]).to_numpy()
    # How long before each time of day an episode starts. It counts as active a little before and after.
    before_s = (slots_s - wall_s[:, None] + _SAME_EPISODE_S) % DAY_S - _SAME_EPISODE_S
    active, left = before_s <= lasting_s[:, None] + _SAME_EPISODE_S, ~episodes["incident"].to_numpy()
    seen_s = display.wall_s(result.time_s[result.observed.rows] - result.every_s / 2)

    def summed_up(chosen: Mask, slot: int) -> tuple[dict[str, Any], pd.DataFrame]:
        own, starts_s = episodes[chosen], slots_s[slot] - before_s[chosen, slot]
        days = len(np.unique(((wall_s[chosen] - starts_s) / DAY_S).round()))
        start_s, end_s = np.median([starts_s, starts_s + lasting_s[chosen]], axis=1)
        seen_day, since_s = np.divmod(seen_s - start_s, DAY_S)
        observed_days = max(len(np.unique(seen_day[since_s <= end_s - start_s])), days)
        worst, rows = own.loc[own["delay_veh_h"].idxmax()], own["standing_rows"]
        discharge_veh_h = (own["discharge_veh_h"] * rows).sum() / rows.sum() if rows.any() else np.nan
        values = [
            "incident" if worst.incident else _kind(days, observed_days),
            *(worst.head_m, days, observed_days, start_s % DAY_S, end_s % DAY_S, worst.start_s, worst.end_s),
            *(own["longest_m"].max(), discharge_veh_h, own["delay_veh_h"].sum(), own["seen_whole"].all()),
        ]
        return dict(zip(COLUMNS, values, strict=True)), own

    for number in np.flatnonzero(~left):
        yield summed_up(episodes.index == number, active[number].argmax())
    while left.any():
        slot = active[left].sum(axis=0).argmax()
        yield summed_up(left & active[:, slot], slot)
        left = left & ~active[:, slot]


def _kind(days: int, observed_days: int) -> str:
    if days == 1:
        return "unknown" if observed_days == 1 else "one-off"
    return "everyday" if days >= _EVERYDAY_SHARE * observed_days else "occasional"
