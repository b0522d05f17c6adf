"""A segment reports the mean speed over its length, which says something of each site in it too."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import SLOWEST_KM_H, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.time_steps import span_of
from mhe_traffic.traffic.tuning import SEGMENT_SCATTER_SHARE

Segments = tuple[tuple[float, float], ...]  # the middle and the length of each, in metres


def segment_weights(grid: Grid, segments: Segments) -> sp.csc_matrix:
    """Return the share of each segment that lies in each site."""
    middle_m, length_m = np.transpose(segments)[:, :, None]
    inside_m = np.diff(np.clip(grid.meshes[0].site_edges_m, middle_m - length_m / 2, middle_m + length_m / 2))
    weights = sp.csc_matrix(inside_m / inside_m.sum(axis=1, keepdims=True))
    weights.resize(len(segments), grid.n_sites)
    return weights


def speeds_within(
    grid: Grid, time_step_s: float, readings: Readings
) -> tuple[Indices, Array, Array, Indices, Array]:
    """Measure each site of a segment by the segment's speed. Return the fields of an `Observation`.

    That speed comes from travel times, so the slower it is, the less can any part be slower still. Its mean
    alone would let a standstill in one half make up for free traffic in the other.
    """
    reports = readings[(readings.length_m > 0) & (readings.link == MAIN)]
    apart_m = np.abs(grid.meshes[0].site_centres_m - reports.position_m[:, None])
    entries, sites = np.nonzero(apart_m < reports.length_m[:, None] / 2)
    speeds = reports.values[entries, SPEED]
    variances = (SEGMENT_SCATTER_SHARE * np.maximum(speeds, SLOWEST_KM_H)) ** 2
    spans = span_of(reports.interval_s[entries], time_step_s)
    return SPEED * grid.n_sites + sites, speeds, variances, spans, np.zeros(len(sites))
