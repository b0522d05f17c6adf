"""What detectors can see of a road's traffic, and where more of them would help most.

Both rest on the statistical model of the road, linearised along traffic that was estimated or simulated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mhe_traffic.approximation.observability import gramian
from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.kalman.belief import Belief
from mhe_traffic.estimators.kalman.ekf import EKF
from mhe_traffic.traffic.models.statistical import StatisticalModel
from mhe_traffic.traffic.observe import observe
from mhe_traffic.traffic.readings import DENSITY, SPEED, Readings
from mhe_traffic.traffic.road.road import MAIN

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


@dataclass(frozen=True, eq=False)
class Planner:
    """`states` has one row per model step. Detectors read density and speed at every `period`-th step."""

    road: StatisticalModel
    states: Array
    period: int

    def seen_share(self, sites: Indices) -> Array:
        """For each site, the share of the time in which detectors at `sites` see it."""
        road, grid = self.road, self.road.grid
        sizes = np.array(
            [grid.site_weights @ size for size in (grid.jam_density_veh_km, grid.free_speed_km_h)]
        )
        weights = np.zeros((3, grid.n_sites))
        weights[[[DENSITY], [SPEED]], sites] = sizes[:, sites] ** -2.0
        wait = min(max(round(_WAIT_S / road.time_step_s), 1), len(self.states))
        seen = []
        for start in range(0, len(self.states) - wait + 1, max(wait // _WAITS_OVERLAP, 1)):
            effect = gramian(
                road.model, self.states[start : start + wait], weights=weights.ravel()
            ).diagonal()
            seen.append(effect[road.slices["density"]] * grid.jam_density_veh_km**2 > _FAINTEST_SHARE**2)
        share = np.mean(seen, axis=0)[np.ravel(grid.site_weights.argmax(axis=1))]
        share[sites] = 1
        return share

    def uncertainty(self, sites: Indices) -> Uncertainty:
        """What a Kalman filter with detectors at `sites` would not know. It needs no readings to tell."""
        road, grid, model = self.road, self.road.grid, self.road.model
        everywhere, main = np.arange(grid.n_sites), np.tile(grid.site_link == MAIN, 2)
        kalman = EKF(model, road.noise, road.prior(self._readings(everywhere, self.states[0])))
        covariance, variances, gains = kalman.belief.covariance, [], []
        for step, state in enumerate(self.states, 1):
            covariance = kalman.predict(Belief.of(state, covariance), np.empty(0)).covariance
            # Unseen, a linearised error can grow without end. A real one stays within the bounds.
            kept = np.minimum((model.upper - model.lower) / 2 / np.sqrt(covariance.diagonal()), 1)
            covariance = covariance * kept * kept[:, None]
            if step % self.period and step < len(self.states):
                continue
            covariance = kalman.update(Belief.of(state, covariance), self._expected(sites, state))[
                0
            ].covariance
            slopes, possible = model.linearize(state).C[: 2 * grid.n_sites], self._expected(everywhere, state)
            between = slopes @ (slopes @ covariance).T
            errors = np.full(len(between), np.inf)
            errors[possible.outputs] = possible.variances_at(possible.values)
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

    def _expected(self, sites: Indices, state: Array) -> Observation:
        return observe(self.road.grid, self.road.time_step_s, self._readings(sites, state))

    def _readings(self, sites: Indices, state: Array) -> Readings:
        grid, zeros = self.road.grid, np.zeros(len(sites))
        values = self.road.model.output(state).reshape(3, -1).T[sites]
        links = grid.site_link[sites]
        return Readings(zeros, links, links, grid.site_position_m[sites], zeros, values, zeros > 0)


def states_along(road: StatisticalModel, density: Array, speed: Array, period: int) -> Array:
    """One state per step, from the sites' fields with one row per `period` steps."""
    grid = road.grid
    to_cells = grid.site_weights.multiply(1 / grid.site_weights.sum(axis=0).clip(1e-9)).tocsc()
    usual = np.concatenate([np.broadcast_to(block.mean, block.std.shape) for block in road.blocks.values()])
    states = np.tile(usual.astype(float), (len(density), 1))
    states[:, road.slices["density"]], states[:, road.slices["speed"]] = density @ to_cells, speed @ to_cells
    return road.model.clip(states).repeat(period, axis=0)


def _variance_taken_off(targets: Array, between: Array, errors: Array) -> Array:
    """Off each target (row) by each site's (column) two readings, from the covariances with all readings."""
    density, speed = np.split(targets, 2, axis=1)
    density_variance, speed_variance = np.split(between.diagonal() + errors, 2)
    together = between.diagonal(len(between) // 2)
    slope = together / density_variance
    return density**2 / density_variance + (speed - slope * density) ** 2 / (
        speed_variance - slope * together
    )
