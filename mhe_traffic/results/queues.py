"""This module charges each queue to the nearest active bottleneck downstream.

A bottleneck is active where a queue's head stands: at the end of a queue, or within one where speed rises
sharply (Chen, Skabardonis and Varaiya 2004). A queue whose head moves, such as a stop-and-go wave, belongs
to the bottleneck that it came from.
"""

import numpy as np
import pandas as pd
from scipy import ndimage

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.observed import union_of_boxes
from mhe_traffic.traffic.tuning import BOTTLENECK_RISE_M, BOTTLENECK_RISE_SHARE, RECOVERED_SHARE

NO_BOTTLENECK = -1
SAME_PLACE_M = 1000.0
# A head stands if it stays this near for longer than this. Waves run upstream at 15 to 25 km/h.
_STANDING_M = 500.0
_STANDING_S = 300.0


def charge_queues(main_line: MainLine) -> tuple[Indices, Mask]:
    """Find the bottleneck of all queued traffic in the counted rows.

    Returns:
        (rows, sites) the site at which its bottleneck's head stood, or `NO_BOTTLENECK`; and the mask of the
        standing heads.
    """
    queued = main_line.queued
    heads = _heads(main_line, queued)
    standing = _standing(main_line, heads)
    sites = np.arange(queued.shape[1], dtype=np.int32)
    next_head = np.minimum.accumulate(np.where(heads, sites, len(sites))[:, ::-1], axis=1)[:, ::-1]
    rows, tails = np.nonzero(queued)
    queues = pd.DataFrame({"row": rows, "head": next_head[queued], "tail": tails}).groupby(["row", "head"])
    spans = queues.min().reset_index().to_numpy()
    owners = np.where(standing[spans[:, 0], spans[:, 1]], spans[:, 1], NO_BOTTLENECK)
    charged = np.full(queued.shape, NO_BOTTLENECK, np.int32)
    charged[queued] = _with_waves(owners, spans, queued.shape)[queues.ngroup()]
    return charged, standing


def sites_near(main_line: MainLine, radius_m: float) -> tuple[Indices, Indices]:
    """Return, for a head at each site's end, the first and the end of the sites at the same place.

    Detectors alone place a head no more exactly than between two of them.
    """
    ends_m = main_line.edges_m[1:]
    first = ends_m.searchsorted(ends_m - radius_m - 1e-6)
    end = ends_m.searchsorted(ends_m + radius_m + 1e-6)
    if main_line.result.readings.probe.any():
        return first, end
    gaps = main_line.result.observed.detectors_m.searchsorted(ends_m)
    return np.minimum(first, gaps.searchsorted(gaps)), np.maximum(end, gaps.searchsorted(gaps, side="right"))


def _heads(main_line: MainLine, queued: Mask) -> Mask:
    """Mark the end of each queue, and the places within one where speed rises sharply to a peak."""
    speed = main_line.speed_km_h
    free_km_h = main_line.result.grid.at_sites("free_speed_km_h")[main_line.sites]
    ends_m = main_line.edges_m[1:]
    first_behind = ends_m.searchsorted(ends_m - BOTTLENECK_RISE_M)
    # A rise may pause along one detector's zone, so a peak must top the next two places.
    _, next_place = sites_near(main_line, SAME_PLACE_M)
    end_of_rise = ends_m.searchsorted(ends_m + BOTTLENECK_RISE_M)
    end_ahead = np.minimum(next_place.take(next_place, mode="clip"), end_of_rise)
    heads = queued & ~np.pad(queued[:, 1:], ((0, 0), (0, 1)))
    since = np.zeros(len(speed), np.intp)  # the first site of each row's present queue, or past its last rise
    for site in range(len(ends_m)):
        since[~queued[:, site]] = site + 1
        rows = np.flatnonzero(queued[:, site])
        own = speed[rows, site]
        sites = np.arange(first_behind[site], site + 1)
        behind = np.where(sites >= since[rows, None], speed[np.ix_(rows, sites)], np.inf)
        lowest = behind.min(axis=1)
        highest = speed[rows, site : end_ahead[site]].max(axis=1)
        is_sharp = highest - lowest >= BOTTLENECK_RISE_SHARE * free_km_h[site]
        # Speeds that hover about the threshold break a queue, but show no bottleneck.
        goes_on = queued[rows, site + 1 : end_ahead[site]].any(axis=1)
        heads[rows, site] &= is_sharp | (highest >= RECOVERED_SHARE * free_km_h[site]) | ~goes_on
        has_risen = is_sharp & (own >= highest - 1e-6)
        # The head is where half of the rise is done.
        head = np.where(behind < (own + lowest)[:, None] / 2, sites, 0).max(axis=1)
        heads[rows[has_risen], head[has_risen]] = True
        since[rows[has_risen]] = site
    return heads


def _standing(main_line: MainLine, heads: Mask) -> Mask:
    rows, sites = np.nonzero(heads)
    first, end = sites_near(main_line, _STANDING_M)
    near_a_head = union_of_boxes(np.array([rows, rows + 1, first[sites], end[sites]]), heads.shape)
    shortest_run = np.ones((int(_STANDING_S // main_line.result.every_s) + 1, 1), dtype=bool)
    return np.asarray(heads & ndimage.binary_opening(near_a_head, shortest_run))


def _with_waves(owners: Indices, spans: Array, shape: tuple[int, ...]) -> Indices:
    """Give a queue without an owner that of the queue it touches a row earlier, or else a row later.

    Args:
        spans: (queues, 3) the row, the head's site and the tail's site of each, in the order of the rows.
    """
    known = np.full(np.add(shape, 2), NO_BOTTLENECK, np.int32)  # with a margin all round
    numbered = list(enumerate(spans + 1))
    for step in 1, -1:
        for number, (row, head, tail) in numbered[::step]:
            if owners[number] == NO_BOTTLENECK:
                owners[number] = known[row - step, tail - 1 : head + 2].max()
            known[row, tail : head + 1] = owners[number]
    return owners
