"""The statistical model of a road on which the hybrid filters run. `docs/traffic-models.md` describes it."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.covariance import Covariance, chain_whitener
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.estimators.multimodel.imm import BankEstimate
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.hybrid.chain import Chain
from mhe_traffic.traffic.hybrid.modes import CELL_MODES, to_cell_modes
from mhe_traffic.traffic.hybrid.system import HybridSystem
from mhe_traffic.traffic.models.road_model import RoadModel, first_guess, site_outputs
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import DENSITY, SPEED, Readings

MODE_LAYER = "mode_probability"

_HUBER = 3.0
# Density must do the work of speed and of unlisted ramps here, so it errs more, and over a stretch.
_DENSITY_FACTOR, _REACH_M = 1.5, 1000.0
_SPEED_SCATTER_KM_H = 8.0  # around the diagram
_RAMP_MEMORY_S, _RAMP_FLOW_STD_VEH_H, _RAMP_SPEED_SHARE = 1000.0, 150.0, 0.2


class HybridModel(RoadModel):
    """States: the `chain`'s densities, then each ramp's flow beyond its split, then each ramp's speed."""

    def __init__(self, grid: Grid, time_step_s: float) -> None:
        self.grid, self.time_step_s, self.chain = grid, time_step_s, Chain.of(grid, time_step_s)
        self.densities, self._cells = slice(0, grid.n_main + 2), slice(1, grid.n_main + 1)
        self._padded = np.r_[0, : grid.n_main, grid.n_main - 1]
        self._kept = np.exp(-time_step_s / _RAMP_MEMORY_S)
        ramp_cells = [cells[0] for cells in grid.link_cells[1:]]
        lanes, free_km_h = grid.lanes[ramp_cells], grid.free_speed_km_h[ramp_cells]
        self._ramp_mean = np.r_[0 * lanes, free_km_h]
        self._ramp_std = np.r_[_RAMP_FLOW_STD_VEH_H * lanes, _RAMP_SPEED_SHARE * free_km_h]
        self._fixed, self._fixed_offset = self._fixed_part()
        self.model = Model(
            self._step,
            self._output,
            states=len(self._fixed_offset),
            lower=np.r_[np.zeros(grid.n_main + 2), -3000 * lanes, 0.05 * free_km_h],
            upper=np.r_[self.chain.jam_density_veh_km, 3000 * lanes, 1.25 * free_km_h],
        )
        density_std = np.full(grid.n_main + 2, _DENSITY_FACTOR * np.sqrt(time_step_s / 30))
        std = np.r_[density_std, self._ramp_std * np.sqrt(1 - self._kept**2)]
        self.noise = Noise(
            Covariance(std, self._whitener()), huber=_HUBER, process_factor=self._process_factor
        )
        self.system = HybridSystem(
            self.model,
            self.chain,
            np.arange(grid.n_main + 2),
            lambda x, u, mode: self._moved(x, self.chain.flows_in(mode, x[self.densities])),
        )

    def prior(self, first: Readings) -> Prior:
        mean = np.r_[first_guess(self.grid, first)[0][self._padded], self._ramp_mean]
        std = np.r_[0.1 * self.chain.jam_density_veh_km, self._ramp_std]
        return Prior(mean, Covariance(std, self._whitener()))

    def site_std(self, outputs: Array, output_std: Array) -> tuple[Array, Array]:
        """With what a site's own quirks add, since no state holds them."""
        levels = self.grid.road.noise
        return (
            np.hypot(output_std[DENSITY], levels.site_density_share * outputs[DENSITY]),
            np.hypot(output_std[SPEED], _SPEED_SCATTER_KM_H),
        )

    def layers(self, estimate: Estimate) -> dict[str, Array]:
        """For each main-line cell, the probabilities of its nine modes."""
        if not isinstance(estimate, BankEstimate):
            return {}
        in_mode = to_cell_modes(estimate.modes)[..., None] == 1 + np.arange(len(CELL_MODES))
        return {MODE_LAYER: np.tensordot(estimate.mode_probabilities, in_mode, 1)}

    def _fixed_part(self) -> tuple[sp.csc_matrix, Array]:
        """What no mode changes: ghosts follow their neighbours, and the ramps' states fade and feed cells."""
        cells, ramps = self.grid.n_main, self.grid.road.ramps
        fixed = sp.diags(np.r_[np.zeros(cells + 2), np.full(2 * len(ramps), self._kept)], format="lil")
        fixed[0, 1] = fixed[cells + 1, cells] = 1
        for number, (ramp, edge) in enumerate(zip(ramps, self.grid.ramp_edges, strict=True)):
            if edge < cells:
                fixed[edge + 1, cells + 2 + number] = ramp.sign * self.chain.hours_per_km[edge]
        return fixed.tocsc(), np.r_[np.zeros(cells + 2), (1 - self._kept) * self._ramp_mean]

    def _flows(self, x: Values) -> Values:
        """Across each boundary, veh/h."""
        supply, capacity, demand = self.chain.competing(x[self.densities])
        return ops.minimum(ops.minimum(supply, capacity), demand)

    def _step(self, x: Values) -> Values:
        return self._moved(x, self._flows(x))

    def _moved(self, x: Values, flows: Values) -> Values:
        following = ops.combine(self._fixed, x) + self._fixed_offset
        gained = (1 + self.chain.ramp_shares[:-1]) * flows[:-1] - flows[1:]
        following[self._cells] += x[self._cells] + self.chain.hours_per_km * gained
        return following

    def _output(self, x: Values) -> Values:
        grid, flows = self.grid, self._flows(x)
        densities = [x[self._cells]]
        speeds = [
            grid.by_diagram(lambda diagram, d: diagram.speed(d), densities[0] / grid.lanes[: grid.n_main])
        ]
        for number, (ramp, edge) in enumerate(zip(grid.road.ramps, grid.ramp_edges, strict=True)):
            extra = self.densities.stop + number
            flow, speed = ramp.split * flows[edge] + x[extra], x[extra + len(grid.road.ramps)]
            densities.append(ca.repmat(flow / speed, len(grid.link_cells[1 + number])))
            speeds.append(ca.repmat(speed, len(grid.link_cells[1 + number])))
        return site_outputs(grid, ops.stack(densities), ops.stack(speeds))

    def _process_factor(self, states: Array) -> Array:
        levels, factors = self.grid.road.noise, np.ones_like(states)
        factors[:, self.densities] = levels.model_density_veh_km * self.grid.lanes[self._padded]
        factors[:, self.densities] += levels.model_density_share * np.abs(states[:, self.densities])
        return factors

    def _whitener(self) -> sp.csc_matrix:
        correlation = np.r_[0, np.exp(-self.grid.length_m[self._padded[1:]] / _REACH_M), 0 * self._ramp_mean]
        return chain_whitener(correlation)
