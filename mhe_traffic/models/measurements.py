"""Turns readings into observations of a road model's outputs."""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.observation import NO_READINGS, Observation
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings
from mhe_traffic.traffic.time_steps import span_of

# The noise levels are those of a reading this long. Longer means scatter less.
_STATED_INTERVAL_S = 30.0


class Measurements(NamedTuple):
    """The readings of one step, with a row per reading and a column per quantity, as in an `Observation`."""

    outputs: Indices
    values: Array
    variances: Array
    spans: Indices
    shares: Array

    @classmethod
    def of(
        cls, grid: Grid, time_step_s: float, readings: Readings, further_std: Array | float = 0.0
    ) -> "Measurements":
        """`further_std` is for predicted readings. Where it is infinite, a value is left out."""
        levels, sites, values = grid.road.noise, grid.sites_of(readings), readings.completed()
        # A loop that counts nobody in thin traffic has seen a gap, not a standstill.
        thin = values[:, DENSITY] < grid.road.diagram.critical_density() * grid.site_lanes[sites]
        values[thin & (readings.values[:, FLOW] == 0) & np.isnan(readings.values[:, SPEED]), SPEED] = np.nan
        floor, share = np.empty_like(values), np.full_like(values, levels.reading_density_share)
        floor[:, DENSITY] = levels.reading_density_veh_km * grid.site_lanes[sites]
        floor[:, SPEED] = np.where(readings.probe, levels.probe_speed_km_h, levels.reading_speed_km_h)
        floor[:, FLOW] = floor[:, DENSITY] * grid.road.diagram.free_speed_km_h
        share[:, SPEED] = np.where(readings.probe, levels.probe_speed_share, levels.reading_speed_share)
        # Probes that share a site and a step are mostly the same vehicle or platoon.
        crowd = np.bincount(sites, weights=readings.probe)[sites]
        floor[:, SPEED] *= np.where(readings.probe, crowd, 1) ** 0.5
        values[np.isinf(np.broadcast_to(further_std, values.shape))] = np.nan
        # Density rests on an assumed length of vehicles, whose error no interval averages away.
        averaged = np.sqrt(_STATED_INTERVAL_S / np.maximum(readings.interval_s, _STATED_INTERVAL_S))[:, None]
        averaged = np.where(np.arange(3) == DENSITY, 1, averaged)
        outputs = sites[:, None] + grid.n_sites * np.arange(3)
        spans = span_of(readings.interval_s, time_step_s)[:, None].repeat(3, axis=1)
        return cls(outputs, values, (averaged * floor) ** 2 + further_std**2, spans, averaged * share)

    def observation(self) -> Observation:
        return Observation(*(part.ravel() for part in self))


def observe(
    grid: Grid, time_step_s: float, readings: Readings, further_std: Array | float = 0.0
) -> Observation:
    """For a model whose flow is density times speed, so that a reading gives two facts at most."""
    if not len(readings):
        return NO_READINGS
    facts = Measurements.of(grid, time_step_s, readings, further_std)
    facts.values[np.isfinite(facts.values[:, [DENSITY, SPEED]]).all(axis=1), FLOW] = np.nan
    return facts.observation()
