"""This module finds where and when the main line was observed. Elsewhere an estimate is only a guess."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import ndimage

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN

COVERAGE_M = 1000.0  # a reading counts as covering this far each way
_BRIEF_S = 900.0  # a shorter loss is no outage: detectors drop a few reports all the time


class Observed:
    """This class holds what `readings` cover of the rows between `edges_s` and the sites between `edges_m`.

    Attributes:
        gaps_s: (gaps, 2) the start and end of each span with no reading anywhere on the main line.
        total_gap_s: the length of all gaps together.
        rows: (rows,) whether a row lies mostly outside the gaps.
        near: (rows, sites) whether there was a reading within `COVERAGE_M`.
        has_counts: whether any reading gives a density or a flow.
        has_speeds: whether any gives a speed, or a density from which one follows.
    """

    def __init__(self, readings: Readings, period_s: float, edges_s: Array, edges_m: Array) -> None:
        self._edges_s = edges_s
        self._edges_m = edges_m
        self._readings = readings
        valid = (readings.link == MAIN) & np.isfinite(readings.values).any(axis=1)
        # An instant report stands for the time since the one before.
        steps_s = np.diff(np.unique(readings.time_s[valid]))
        if len(steps_s) > 1:
            period_s = max(period_s, np.quantile(steps_s, 0.5, method="lower"))
        self._period_s = period_s
        shape = len(edges_s) - 1, len(edges_m) - 1
        boxes = np.empty((4, len(readings)), np.int32)
        spans_s = [np.zeros((0, 2))]
        for rows in readings.blocks():
            block = readings[rows]
            starts_s = block.time_s - np.maximum(block.interval_s, period_s)
            boxes[:, rows] = self._boxes(block, starts_s) * valid[rows]  # an empty box covers nothing
            spans_s.append(
                pd.DataFrame(np.c_[starts_s, block.time_s][valid[rows]]).drop_duplicates().to_numpy()
            )

        starts_s, ends_s = np.concatenate(spans_s).T
        self.gaps_s = _uncovered(starts_s, ends_s, edges_s[0], edges_s[-1], period_s / 2)
        self.total_gap_s = float(np.diff(self.gaps_s).sum())
        self.rows = self.unobserved_s(edges_s[:-1], edges_s[1:]) <= np.diff(edges_s) / 2
        self.near = union_of_boxes(boxes, shape)
        is_read = np.isfinite(readings.values)[valid].any(axis=0)
        self.has_counts = bool(is_read[[DENSITY, FLOW]].any())
        self.has_speeds = bool(is_read[[DENSITY, SPEED]].any())
        boxes *= ~readings.probe
        self._ever_covered = union_of_boxes(boxes, shape).any(axis=0)

    def _boxes(self, readings: Readings, starts_s: Array) -> Indices:
        """Return the rows and the sites that each reading covers, as `union_of_boxes` takes them."""
        edges_s = self._edges_s
        edges_m = self._edges_m
        radius_m = COVERAGE_M + readings.length_m / 2
        centres_m = (edges_m[1:] + edges_m[:-1]) / 2
        own_site = edges_m[1:-1].searchsorted(readings.position_m)
        return np.array(
            [
                edges_s[1:].searchsorted(starts_s + 1e-6),
                edges_s[:-1].searchsorted(readings.time_s - 1e-6),
                np.minimum(centres_m.searchsorted(readings.position_m - radius_m), own_site),
                np.maximum(
                    centres_m.searchsorted(readings.position_m + radius_m, side="right"), own_site + 1
                ),
            ]
        )

    @cached_property
    def detectors_m(self) -> Array:
        """Return the rising positions of the main line's detectors that gave a valid speed at some time."""
        readings = self._readings
        places_m = [
            np.unique(block.position_m[_is_detector(block) & np.isfinite(block.completed()[:, SPEED])])
            for block in (readings[rows] for rows in readings.blocks())
        ]
        return np.unique(np.concatenate(places_m))

    @cached_property
    def seen(self) -> Mask:
        """Return the (rows, sites) mask of what lies between two of `detectors_m` that both worked.

        Beside a dead detector the estimate may miss a queue, however near the next one is.
        """
        if not len(self.detectors_m):
            return self.near
        working = np.zeros((len(self.rows), len(self.detectors_m)), dtype=bool)
        for rows in self._readings.blocks():
            block = self._readings[rows]
            has_speed = np.isfinite(block.completed()[:, SPEED]) | (block.values[:, FLOW] == 0)
            block = block[_is_detector(block) & has_speed & np.isin(block.position_m, self.detectors_m)]
            starts_s = block.time_s - np.maximum(block.interval_s, self._period_s)
            first_row, end_row, _, _ = self._boxes(block, starts_s)
            number = self.detectors_m.searchsorted(block.position_m)
            span = slice(first_row.min(initial=len(working)), end_row.max(initial=0))
            boxes = np.array([first_row - span.start, end_row - span.start, number, number + 1])
            working[span] |= union_of_boxes(boxes, working[span].shape)
        working = ~ndimage.binary_opening(~working, self.shortest_outage())
        return between_working(working, self.detectors_m, self._edges_m)

    def shortest_outage(self) -> Mask:
        """Return a column of as many rows as an outage has at least, for a morphological opening."""
        return np.ones((int(_BRIEF_S // np.diff(self._edges_s)[0]) + 1, 1), dtype=bool)

    def unobserved_s(self, start_s: Array, end_s: Array) -> Array:
        """Return how many seconds of each of these spans lie in gaps."""
        knots_s = np.r_[self._edges_s[0] - 1, self.gaps_s.ravel()]
        is_gap = np.arange(len(knots_s) - 1) % 2
        total_s = np.r_[0, np.diff(knots_s) * is_gap].cumsum()
        return np.interp(end_s, knots_s, total_s) - np.interp(start_s, knots_s, total_s)

    def local_outages(self) -> Array:
        """Find where a stretch lost its detectors for more than a brief time, while others reported.

        Returns:
            (outages, 4) the start and end in s, and then in m. The largest outage comes first.
        """
        lost = self._ever_covered & ~self.near & self.rows[:, None]
        labels, _ = ndimage.label(ndimage.binary_opening(lost, self.shortest_outage()))
        outages = np.array(
            [
                [*self._edges_s[[rows.start, rows.stop]], *self._edges_m[[sites.start, sites.stop]]]
                for rows, sites in ndimage.find_objects(labels)
            ]
        ).reshape(-1, 4)
        start_s, end_s, from_m, to_m = outages.T
        areas = (end_s - start_s) * (to_m - from_m)
        return outages[np.argsort(-areas, kind="stable")]


def between_working(working: Mask, detectors_m: Array, edges_m: Array) -> Mask:
    """Return the (rows, sites) mask of what lies between two of the `working` (rows, detectors)."""
    after = detectors_m.searchsorted((edges_m[1:] + edges_m[:-1]) / 2)
    return np.asarray(working.take(after - 1, axis=1, mode="clip") & working.take(after, axis=1, mode="clip"))


def _is_detector(readings: Readings) -> Mask:
    return np.asarray((readings.link == MAIN) & ~readings.probe)


def union_of_boxes(boxes: Indices, shape: tuple[int, int]) -> Mask:
    """Return a mask of `shape` that is true inside any box.

    Args:
        boxes: (4, boxes) the first row, end row, first column and end column. An end is exclusive.
    """
    first_row, end_row, first_column, end_column = boxes
    # The running sums of these corner marks count the boxes that cover each entry.
    corners = np.zeros((shape[0] + 1, shape[1] + 1), dtype=np.int32)
    np.add.at(corners, (first_row, first_column), 1)
    np.add.at(corners, (first_row, end_column), -1)
    np.add.at(corners, (end_row, first_column), -1)
    np.add.at(corners, (end_row, end_column), 1)
    corners.cumsum(axis=0, dtype=np.int32, out=corners)
    corners.cumsum(axis=1, dtype=np.int32, out=corners)
    return corners[:-1, :-1] > 0


def _uncovered(starts_s: Array, ends_s: Array, first_s: float, last_s: float, jitter_s: float) -> Array:
    """Return the spans from `first_s` to `last_s` that no interval covers, if longer than `jitter_s`."""
    order = starts_s.argsort()
    gap_starts_s = np.r_[first_s, np.maximum.accumulate(ends_s[order])]
    gap_ends_s = np.r_[starts_s[order], last_s]
    gaps_s = np.c_[gap_starts_s, gap_ends_s].clip(first_s, last_s)
    return gaps_s[gaps_s[:, 1] - gaps_s[:, 0] > jitter_s]
