"""The forecasts from history work on the main line's detectors, in driving order."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.traffic.grid import Grid, interpolation_weights
from mhe_traffic.traffic.readings import SPEED
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import SMOOTHING_MEMORIES_S


def smoothing_factors(interval_s: float) -> Array:
    """Return the weight of the newest value in each exponential average. The first is that value alone."""
    return np.r_[1, 1 - np.exp(-interval_s / np.array(SMOOTHING_MEMORIES_S))]


class Stations:
    """These are the earlier days of the main line's detectors.

    Attributes:
        numbers: each station's index among the detectors of `profiles`.
        sites: the site that holds each station.
        values: (days, slots, 3, stations) density, speed and flow, with NaN for what is missing.
        averages: (days, slots, averages, stations) the exponential averages of speed up to each slot.
    """

    def __init__(self, profiles: HistoricalProfiles, grid: Grid) -> None:
        self.profiles = profiles
        self.interval_s = profiles.interval_s
        has_speeds = np.isfinite(profiles.values[..., SPEED]).any(axis=(0, 1))
        numbers = np.flatnonzero((profiles.link == MAIN) & has_speeds)
        self.numbers = numbers[profiles.position_m[numbers].argsort(kind="stable")]
        self.sites = grid.sites_at(profiles.link[self.numbers], profiles.position_m[self.numbers])
        self.values = profiles.values[:, :, self.numbers].swapaxes(2, 3)
        factors = smoothing_factors(self.interval_s)
        self.averages = np.array([_averages(day, factors) for day in self.values[:, :, SPEED]])
        self._grid = grid

    def __len__(self) -> int:
        return len(self.numbers)

    def usual_speeds(self, time_s: Array) -> Array:
        """Return the historical profile, (times, stations), for today's intervals that end at these times."""
        return self.profiles.at(time_s)[:, self.numbers, SPEED]

    def to_sites(self) -> sp.csc_matrix:
        """Return the (stations, sites) weights that interpolate along the main line. Ramps get nothing."""
        centres_m = self._grid.meshes[0].site_centres_m
        sites, site_of = np.unique(self.sites, return_inverse=True)
        weights = interpolation_weights(centres_m[sites], centres_m)
        weights.resize(self._grid.n_sites, len(sites))
        return weights[:, site_of].multiply(1 / np.bincount(site_of)[site_of]).T.tocsc()


def _averages(speeds: Array, factors: Array) -> Array:
    """Return (slots, averages, stations) from one day's (slots, stations). Where it has NaN, so do they."""
    averages = np.stack([pd.DataFrame(speeds).ewm(alpha=factor).mean() for factor in factors], axis=1)
    return np.where(np.isnan(speeds)[:, None], np.nan, averages)
