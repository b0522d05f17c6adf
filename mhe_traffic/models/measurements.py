"""Turn a road's readings into measurements of a model's outputs, each with its variance."""

from typing import NamedTuple, Self

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.observation import Observation
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings
from mhe_traffic.traffic.time_steps import span_of
from mhe_traffic.traffic.tuning import NOISE_INTERVAL_S


class SiteMeasurements(NamedTuple):
    """These are the fields of an `Observation`, each as (readings, 3) for density, speed and flow."""

    outputs: Indices
    values: Array
    variances: Array
    spans: Indices
    shares: Array

    @classmethod
    def of(
        cls, grid: Grid, time_step_s: float, readings: Readings, imputation_std: Array | float = 0.0
    ) -> Self:
        """Convert one step's readings.

        Args:
            imputation_std: shaped like the values, for imputed readings. An infinite one leaves its value
                out.
        """
        sites = grid.sites_of(readings)
        values = readings.completed()
        # A loop that counts nobody in thin traffic has seen a gap, not a standstill.
        is_thin = values[:, DENSITY] < grid.road.diagram.critical_density() * grid.site_lanes[sites]
        counted_nobody = (readings.values[:, FLOW] == 0) & np.isnan(readings.values[:, SPEED])
        values[is_thin & counted_nobody, SPEED] = np.nan
        values[np.isinf(np.broadcast_to(imputation_std, values.shape))] = np.nan
        std, shares = _reading_noise(grid, sites, readings.probe, readings.interval_s)
        outputs = sites[:, None] + grid.n_sites * np.arange(3)
        spans = span_of(readings.interval_s, time_step_s)[:, None].repeat(3, axis=1)
        return cls(outputs, values, std**2 + imputation_std**2, spans, shares)

    def observation(self) -> Observation:
        """Return those that have a value."""
        return Observation(*(part.ravel() for part in self))


def detector_noise(grid: Grid) -> tuple[Array, Array]:
    """Return the (3, sites) standard deviations and shares of a detector with the road's interval."""
    intervals_s = np.full(grid.n_sites, grid.road.reading_interval_s)
    std, shares = _reading_noise(grid, np.arange(grid.n_sites), np.zeros(grid.n_sites, bool), intervals_s)
    return std.T, shares.T


def _reading_noise(grid: Grid, sites: Indices, is_probe: Mask, interval_s: Array) -> tuple[Array, Array]:
    """Return the constant standard deviation of each value, and the one that is a share of it."""
    levels = grid.road.noise
    std = np.empty((len(sites), 3))
    std[:, DENSITY] = levels.reading_density_veh_km * grid.site_lanes[sites]
    std[:, SPEED] = np.where(is_probe, levels.probe_speed_km_h, levels.reading_speed_km_h)
    std[:, FLOW] = std[:, DENSITY] * grid.road.diagram.free_speed_km_h
    # Probes that share a site and a step are mostly the same vehicle or platoon.
    probes_at_site = np.bincount(sites, weights=is_probe)[sites]
    std[:, SPEED] *= np.where(is_probe, probes_at_site, 1) ** 0.5
    shares = np.full_like(std, levels.reading_density_share)
    shares[:, SPEED] = np.where(is_probe, levels.probe_speed_share, levels.reading_speed_share)
    # Longer means scatter less. But density rests on an assumed length of vehicles, whose error stays.
    averaging = np.ones_like(std)
    averaging[:, [SPEED, FLOW]] = np.sqrt(NOISE_INTERVAL_S / np.maximum(interval_s, NOISE_INTERVAL_S))[
        :, None
    ]
    return averaging * std, averaging * shares
