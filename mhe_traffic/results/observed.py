"""Where and when the main line was seen. Elsewhere an estimate is only the method's guess."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.traffic.readings import DENSITY, FLOW, Readings
from mhe_traffic.traffic.road.places import MAIN

SIGHT_M = 1000.0  # a reading counts as seeing this far each way
_BRIEF_S = 900.0  # detectors drop a few reports all the time


class Observed:
    """What `readings` saw of the rows between `edges_s` and the sites between `edges_m`.

    Attributes:
        gaps_s: the start and end of each span with no reading anywhere on the main line.
        rows: those that lie mostly outside the gaps.
        near: by row and site, whether there was a reading in sight.
        counted: whether any reading tells how many vehicles there were.
    """

    def __init__(self, readings: Readings, period_s: float, edges_s: Array, edges_m: Array) -> None:
        self._edges_s, self._edges_m = edges_s, edges_m
        seen = readings[(readings.link == MAIN) & np.isfinite(readings.values).any(axis=1)]
        # An instant report stands for the time since the one before.
        steps_s = np.diff(np.unique(seen.time_s))
        period_s = max(period_s, np.quantile(steps_s, 0.5, method="lower") if len(steps_s) > 1 else 0)
        starts_s, sight_m = seen.time_s - np.maximum(seen.interval_s, period_s), SIGHT_M + seen.length_m / 2

        self.gaps_s = _uncovered(starts_s, seen.time_s, edges_s[0], edges_s[-1], period_s / 2)
        self.rows = self.missed_s(edges_s[:-1], edges_s[1:]) <= np.diff(edges_s) / 2
        centres_m = (edges_m[1:] + edges_m[:-1]) / 2
        own = edges_m[1:-1].searchsorted(seen.position_m)
        boxes = np.array(
            [
                edges_s[1:].searchsorted(starts_s + 1e-6),
                edges_s[:-1].searchsorted(seen.time_s - 1e-6),
                np.minimum(centres_m.searchsorted(seen.position_m - sight_m), own),
                np.maximum(centres_m.searchsorted(seen.position_m + sight_m, side="right"), own + 1),
            ]
        )
        self.near = painted(boxes, (len(self.rows), len(centres_m)))
        self.counted = bool(np.isfinite(seen.values[:, [DENSITY, FLOW]]).any())
        self._detectors = boxes[:, ~seen.probe]

    def missed_s(self, start_s: Array, end_s: Array) -> Array:
        """How much of each of these spans lies in gaps."""
        ends_s = np.r_[self._edges_s[0] - 1, self.gaps_s.ravel()]
        missed_s = np.r_[0, np.diff(ends_s) * (np.arange(len(ends_s) - 1) % 2)].cumsum()
        return np.interp(end_s, ends_s, missed_s) - np.interp(start_s, ends_s, missed_s)

    def blind_spots(self) -> Array:
        """Start and end in s, then in m, of each lasting loss of a stretch's detectors, largest first."""
        lost = painted(self._detectors, self.near.shape).any(axis=0) & ~self.near & self.rows[:, None]
        lasting = np.ones((int(_BRIEF_S // np.diff(self._edges_s)[0]) + 1, 1), dtype=bool)
        boxes = ndimage.find_objects(ndimage.label(ndimage.binary_opening(lost, lasting))[0])
        spots = np.array(
            [[*self._edges_s[[t.start, t.stop]], *self._edges_m[[x.start, x.stop]]] for t, x in boxes]
        ).reshape(-1, 4)
        return spots[np.argsort((spots[:, 0] - spots[:, 1]) * (spots[:, 3] - spots[:, 2]), kind="stable")]


def painted(boxes: Indices, shape: tuple[int, int]) -> Mask:
    """The union of boxes. The four rows of `boxes` hold their first and end row, and first and end column."""
    corners = np.zeros((shape[0] + 1, shape[1] + 1), dtype=np.int32)
    for row, column, sign in (0, 2, 1), (0, 3, -1), (1, 2, -1), (1, 3, 1):
        np.add.at(corners, (boxes[row], boxes[column]), sign)
    return corners.cumsum(axis=0, dtype=np.int32).cumsum(axis=1, dtype=np.int32)[:-1, :-1] > 0


def _uncovered(starts_s: Array, ends_s: Array, first_s: float, last_s: float, jitter_s: float) -> Array:
    order = starts_s.argsort()
    gaps_s = np.c_[np.r_[first_s, np.maximum.accumulate(ends_s[order])], np.r_[starts_s[order], last_s]]
    gaps_s = gaps_s.clip(first_s, last_s)
    return gaps_s[gaps_s[:, 1] - gaps_s[:, 0] > jitter_s]
