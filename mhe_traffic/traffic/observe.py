"""Turns readings into observations of a road model's outputs."""

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.observation import NO_READINGS, Observation
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings

# A window costs the cube of its length, so a longer reading counts as the mean of its last steps.
LONGEST_SPAN = 24


def step_of(time_s: Array, time_step_s: float) -> Indices:
    """Step k covers the times from (k − 1) steps, exclusive, to k steps."""
    return np.ceil(np.asarray(time_s) / time_step_s - 1e-6).astype(np.int64)


def span_of(interval_s: Array | float, time_step_s: float) -> Indices:
    return np.clip(np.round(np.asarray(interval_s) / time_step_s), 1, LONGEST_SPAN).astype(np.intp)


def observe(grid: Grid, time_step_s: float, readings: Readings) -> Observation:
    """The observation of one step. A report gives two facts at most: flow is density times speed."""
    if not len(readings):
        return NO_READINGS
    levels, sites = grid.road.noise, grid.sites_of(readings)
    values = readings.completed()
    values[np.isfinite(values[:, DENSITY]) & np.isfinite(values[:, SPEED]), FLOW] = np.nan

    floor, share = np.empty_like(values), np.empty_like(values)
    floor[:, DENSITY] = levels.reading_density_veh_km * grid.site_lanes[sites]
    floor[:, SPEED] = np.where(readings.probe, levels.probe_speed_km_h, levels.reading_speed_km_h)
    floor[:, FLOW] = floor[:, DENSITY] * grid.road.diagram.free_speed_km_h
    share[:] = levels.reading_density_share
    share[:, SPEED] = np.where(readings.probe, levels.probe_speed_share, levels.reading_speed_share)
    # Probes that share a site and a step are mostly the same vehicle or platoon.
    crowd = np.bincount(sites, weights=readings.probe)[sites]
    floor[:, SPEED] *= np.where(readings.probe, crowd, 1) ** 0.5

    outputs = sites[:, None] + grid.n_sites * np.arange(3)
    spans = span_of(readings.interval_s, time_step_s).repeat(3)
    return Observation(outputs.ravel(), values.ravel(), floor.ravel() ** 2, spans, share.ravel())
