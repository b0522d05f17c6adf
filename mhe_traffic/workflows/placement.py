"""What detectors can see of a road's traffic, and where more of them would help most.

Both rest on the ARZ model of the road, linearised along traffic that was estimated or simulated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mhe_traffic.approximation.observability import gramian
from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.models.arz import ARZ
from mhe_traffic.traffic.readings import DENSITY, SPEED
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road

# A cell is seen if a change of its density moves the readings by this share of itself within the wait.
_FAINTEST_SHARE, _WAIT_S = 0.02, 600.0
_WAITS_OVERLAP = 2


class Uncertainty(NamedTuple):
    """Of one layout, one value per site.

    Attributes:
        density_std_veh_km: the root of the mean variance over time, like `speed_std_km_h`.
        gain: how much of the main line's variance one more detector here would take off at once.
    """

    density_std_veh_km: Array
    speed_std_km_h: Array
    gain: Array


class Planner:
    """Judges layouts in traffic whose `density` and `speed` have a row per `every_s` and a column per site.

    Detectors read both at the end of each row. `probed` tells where vehicles report too: it has the rows,
    then density and speed, then the sites.
    """

    def __init__(self, road: Road, density: Array, speed: Array, every_s: float, probed: Mask) -> None:
        self._arz = arz = ARZ(road)
        self._grid = grid = arz.grid
        self._probed = probed.reshape(len(probed), -1)
        self._period = max(round(every_s / arz.time_step_s), 1)
        to_cells = grid.site_weights.multiply(1 / grid.site_weights.sum(axis=0).clip(1e-9)).tocsc()
        self._states = arz.clip(arz.state(density @ to_cells, speed @ to_cells))

    def seen_share(self, sites: Indices) -> Array:
        """For each site, the share of the time in which detectors at `sites` see it."""
        arz, grid, steps = self._arz, self._grid, self._states.repeat(self._period, axis=0)
        weights = np.zeros(arz.n_outputs)
        weights[self._read_at(sites)] = arz.output_scale[self._read_at(sites)] ** -2.0
        wait = min(max(round(_WAIT_S / arz.time_step_s), 1), len(steps))
        seen = []
        for start in range(0, len(steps) - wait + 1, max(wait // _WAITS_OVERLAP, 1)):
            effect = gramian(arz, steps[start : start + wait], weights=weights) * np.outer(
                arz.upper, arz.upper
            )
            # Added vehicles bring their relative flow, so both states of their cell change by one share.
            by_cell = effect.reshape(2, grid.n_cells, 2, -1).sum(axis=(0, 2)).diagonal()
            seen.append(by_cell > _FAINTEST_SHARE**2)
        share = np.mean(seen, axis=0)[np.ravel(grid.site_weights.argmax(axis=1))]
        share[sites] = 1
        return share

    def uncertainty(self, sites: Indices) -> Uncertainty:
        """What a Kalman filter with detectors at `sites` would not know. It needs no readings to tell."""
        arz, grid = self._arz, self._grid
        noise, main = ModelNoise(arz.noise, arz), np.tile(grid.site_link == MAIN, 2)
        process, errors = noise.process.matrix(), noise.measurement_variances[: len(main)]
        covariance, variances, gains = arz.prior().sized(arz)[1].matrix(), [], []
        fixed = np.isin(range(len(main)), self._read_at(sites))
        probe_errors = errors + np.repeat([0, arz.road.noise.probe_speed_km_h**2], grid.n_sites)
        for state, probed in zip(self._states, self._probed, strict=True):
            linear = arz.linearize(state)
            for _ in range(self._period):
                covariance = _bounded(linear.A @ (linear.A @ covariance).T + process, arz.upper)
            slopes, read = linear.C[: len(main)], np.flatnonzero(fixed | probed)
            cross = (slopes[read] @ covariance).T
            spread = slopes[read] @ cross + np.diag(np.where(fixed, errors, probe_errors)[read])
            covariance = covariance - cross @ np.linalg.solve(spread, cross.T)
            between = _bounded(slopes @ (slopes @ covariance).T, arz.output_scale[: len(main)])
            variances.append(between.diagonal().reshape(2, -1).copy())
            gains.append(
                _variance_taken_off(between[main], between, errors).reshape(2, -1, grid.n_sites).sum(1)
            )
        variance, gain = np.mean(variances, axis=0), np.mean(gains, axis=0)
        totals = variance[:, grid.site_link == MAIN].sum(axis=1)
        return Uncertainty(
            np.sqrt(variance[DENSITY]), np.sqrt(variance[SPEED]), (gain / totals[:, None]).mean(axis=0)
        )

    def propose(
        self, sites: Indices, candidates: Sequence[int], count: int, progress: Callable[[float], None]
    ) -> tuple[list[int], list[Uncertainty]]:
        """`count` of the candidates, one by one, and the uncertainty before and after each."""
        chosen: list[int] = []
        stages = [self.uncertainty(sites)]
        while len(chosen) < count:
            progress(len(stages) / (count + 1))
            chosen.append(max((site for site in candidates if site not in chosen), key=stages[-1].gain.item))
            stages.append(self.uncertainty(np.r_[sites, chosen]))
        return chosen, stages

    def _read_at(self, sites: Indices) -> Indices:
        """The outputs that detectors at `sites` read."""
        return np.r_[sites, self._grid.n_sites + sites].astype(np.intp)


def _bounded(covariance: Array, ranges: Array) -> Array:
    """Unseen, a linearised error can grow without end. A real one stays within half its range."""
    kept = ranges / np.maximum(2 * np.sqrt(np.abs(covariance.diagonal())), ranges)
    return covariance * kept * kept[:, None]


def _variance_taken_off(targets: Array, between: Array, errors: Array) -> Array:
    """Off each target (row) by each site's (column) two readings, from the covariances with all readings."""
    density, speed = np.split(targets, 2, axis=1)
    density_variance, speed_variance = np.split(between.diagonal() + errors, 2)
    together = between.diagonal(len(between) // 2)
    slope = together / density_variance
    return density**2 / density_variance + (speed - slope * density) ** 2 / (
        speed_variance - slope * together
    )
