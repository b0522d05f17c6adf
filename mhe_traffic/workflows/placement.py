"""Find what detectors can see of a road's traffic, and where more of them would help most.

Both rest on the ARZ model of the road, linearised along traffic that was estimated or simulated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mhe_traffic.approximation.observability import gramian
from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.kalman.covariance_form import CovarianceForm
from mhe_traffic.estimators.kalman.covariance_kernels import propagated
from mhe_traffic.estimators.kalman.form import LinearOutputs
from mhe_traffic.estimators.kalman.window_gaussian import WindowGaussian
from mhe_traffic.models.arz import ARZ
from mhe_traffic.traffic.readings import DENSITY, SPEED
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road

# A cell is seen if a change of its density changes the readings by this share of itself within the wait.
_FAINTEST_SHARE = 0.02
_WAIT_S = 600.0
_WAITS_OVERLAP = 2


class Uncertainty(NamedTuple):
    """This is the uncertainty that one layout leaves, with one value per site.

    Attributes:
        density_std_veh_km: the root of the mean variance over time, like `speed_std_km_h`.
        gain: how much of the main line's variance one more detector here would take off at once.
    """

    density_std_veh_km: Array
    speed_std_km_h: Array
    gain: Array


class Planner:
    """A planner judges layouts in traffic whose `density` and `speed` are (rows of `every_s`, sites).

    Detectors read both at the end of each row. `probed` marks where vehicles report too: it has the rows,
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
        """Return, for each site, the share of the time in which detectors at `sites` see it."""
        arz = self._arz
        grid = self._grid
        steps = self._states.repeat(self._period, axis=0)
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
        """Return what a Kalman filter with detectors at `sites` would not know.

        Its covariance needs no readings.
        """
        arz = self._arz
        grid = self._grid
        count = 2 * grid.n_sites  # the outputs that can be read: density, then speed
        noise = ModelNoise(arz.noise, arz)
        process = noise.process.matrix()
        detector_variances = noise.measurement_variances[:count]
        probe_variances = detector_variances + np.repeat(
            [0, arz.road.noise.probe_speed_km_h**2], grid.n_sites
        )
        has_detector = np.isin(range(count), self._read_at(sites))
        variances = np.where(has_detector, detector_variances, probe_variances)
        is_main = grid.site_link == MAIN

        covariance = arz.prior().sized(arz)[1].matrix()
        output_variances = []
        reductions = []
        for state, probed in zip(self._states, self._probed, strict=True):
            linear = arz.linearize(state)
            for _ in range(self._period):
                covariance = _bounded(propagated(linear.A, covariance) + process, arz.upper)
            read = np.flatnonzero(has_detector | probed)
            if len(read):
                covariance = self._updated(state, covariance, linear.C[read].toarray(), variances[read])
            of_outputs = _bounded(propagated(linear.C[:count], covariance), arz.output_scale[:count])
            output_variances.append(of_outputs.diagonal().reshape(2, -1).copy())
            reduction = _variance_reduction(of_outputs[np.tile(is_main, 2)], of_outputs, detector_variances)
            reductions.append(reduction.reshape(2, -1, grid.n_sites).sum(axis=1))
        variance = np.mean(output_variances, axis=0)
        shares = np.mean(reductions, axis=0) / variance[:, is_main].sum(axis=1, keepdims=True)
        return Uncertainty(np.sqrt(variance[DENSITY]), np.sqrt(variance[SPEED]), shares.mean(axis=0))

    def propose(
        self, sites: Indices, candidates: Sequence[int], count: int, progress: Callable[[float], None]
    ) -> tuple[list[int], list[Uncertainty]]:
        """Pick `count` of the candidates greedily, and give the uncertainty before and after each."""
        chosen: list[int] = []
        stages = [self.uncertainty(sites)]
        while len(chosen) < count:
            progress(len(stages) / (count + 1))
            chosen.append(max((site for site in candidates if site not in chosen), key=stages[-1].gain.item))
            stages.append(self.uncertainty(np.r_[sites, chosen]))
        return chosen, stages

    def _updated(self, state: Array, covariance: Array, jacobian: Array, variances: Array) -> Array:
        """Return the covariance after the Kalman update.

        It is the same whatever is read, so let that be 0.
        """
        form = CovarianceForm(self._arz)
        gaussian = WindowGaussian.of(state, covariance)
        zeros = np.zeros(len(variances))
        readings = form.linear_readings(gaussian, LinearOutputs(zeros, jacobian))
        posterior, _ = form.update(gaussian, readings, Observation(zeros, zeros, variances), variances)
        return posterior.covariance

    def _read_at(self, sites: Indices) -> Indices:
        """Return the outputs that detectors at `sites` read."""
        return np.r_[sites, self._grid.n_sites + sites].astype(np.intp)


def _bounded(covariance: Array, ranges: Array) -> Array:
    """Scale a covariance down.

    Unseen, a linearised error can grow without end; a real one is within half its range.
    """
    kept = ranges / np.maximum(2 * np.sqrt(np.abs(covariance.diagonal())), ranges)
    return covariance * kept * kept[:, None]


def _variance_reduction(targets: Array, covariance: Array, variances: Array) -> Array:
    """Return how much a detector at each site (column) would take off the variance of each target (row).

    Args:
        targets: (targets, 2 sites) their covariances with every site's density, then speed.
        covariance: (2 sites, 2 sites) of those densities and speeds.
        variances: (2 sites,) of a detector's readings of them.
    """
    with_density, with_speed = np.split(targets, 2, axis=1)
    density_variance, speed_variance = np.split(covariance.diagonal() + variances, 2)
    cross_covariance = covariance.diagonal(len(covariance) // 2)
    # The speed adds only what the density has not explained.
    regression = cross_covariance / density_variance
    by_speed = (with_speed - regression * with_density) ** 2 / (
        speed_variance - regression * cross_covariance
    )
    return with_density**2 / density_variance + by_speed
