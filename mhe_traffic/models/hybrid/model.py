"""The hybrid filters run on these two models of a road. `docs/traffic-models.md` describes them."""

from functools import cached_property

import casadi as ca
import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.multimodel.imm import BankEstimate
from mhe_traffic.models.blocks import Block, Blocks
from mhe_traffic.models.discrepancy import Discrepancy
from mhe_traffic.models.hybrid.chain import Chain
from mhe_traffic.models.hybrid.modes import CELL_MODES, to_cell_modes
from mhe_traffic.models.hybrid.system import HybridSystem
from mhe_traffic.models.measurements import SiteMeasurements
from mhe_traffic.models.road_model import RoadModel, first_guess, site_outputs
from mhe_traffic.models.statistical import StatisticalModel, density_noise
from mhe_traffic.traffic import ops, tuning
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import Readings

MODE_LAYER = "mode_probability"


class StatisticalModelWithModes(StatisticalModel):
    """This is the statistical model, for one filter. Its layer is the mode that holds the estimate."""

    def layers(self, estimate: Estimate) -> dict[str, Array]:
        state = self.blocks.named(estimate.state[:, None])
        standard = (state["density"] / np.exp(state["log_density_factor"]))[_with_ghosts(self.grid), 0]
        return _mode_layer(self._chain.mode_of(standard)[None], np.ones(1))

    @cached_property
    def _chain(self) -> Chain:
        return Chain.of(self.grid, self.time_step_s)


class ReducedModel(RoadModel):
    """This model is small enough for a filter per mode.

    Its states are the `chain`'s densities, each ramp's flow beyond its split, each ramp's speed, and the
    discrepancy at a few nodes.
    """

    def __init__(self, grid: Grid, time_step_s: float) -> None:
        self.grid = grid
        self.time_step_s = time_step_s
        self.chain = Chain.of(grid, time_step_s)
        self._discrepancy = Discrepancy(grid, tuning.REDUCED_NODES)
        self.blocks = Blocks(self._own_blocks() | self._discrepancy.blocks, time_step_s)
        self.model = Model(
            lambda x: self._next_state(x, self._flows(x)),
            self._output,
            states=self.blocks.size,
            lower=self.blocks.per_state("lower"),
            upper=self.blocks.per_state("upper"),
        )
        self.noise = Noise(
            self.blocks.process_covariance(),
            huber=tuning.FILTER_HUBER_STDS,
            process_factor=self._process_factor,
        )
        self.system = HybridSystem(
            self.model,
            self.chain,
            np.arange(grid.n_main + 2),
            lambda x, u, mode: self._next_state(x, self._flows_in(mode, x)),
            only_covariance=True,
        )

    def prior(self, first: Readings) -> Prior:
        density = self.system.densities
        mean = self.blocks.per_state("mean")
        mean[density] = first_guess(self.grid, first)[0][_with_ghosts(self.grid)]
        std = self.blocks.per_state("std")
        std[density] = tuning.PRIOR_DENSITY_SHARE * self.chain.jam_density_veh_km
        return Prior(mean, self.blocks.covariance(std))

    def observe(self, readings: Readings, imputation_std: Array | float = 0.0) -> Observation:
        return SiteMeasurements.of(self.grid, self.time_step_s, readings, imputation_std).observation()

    def layers(self, estimate: Estimate) -> dict[str, Array]:
        assert isinstance(estimate, BankEstimate)
        return _mode_layer(estimate.modes, estimate.mode_probabilities)

    def _own_blocks(self) -> dict[str, Block]:
        grid = self.grid
        cells = _with_ghosts(grid)
        ramps_m = np.array([ramp.position_m for ramp in grid.road.ramps])
        ramp_cells = [link[0] for link in grid.link_cells[1:]]
        ramp_lanes = grid.lanes[ramp_cells]
        largest_veh_h = tuning.LARGEST_RAMP_FLOW_VEH_H * ramp_lanes
        free_km_h = grid.free_speed_km_h[ramp_cells]
        density = Block(
            grid.position_m[cells],
            lower=0,
            upper=self.chain.jam_density_veh_km,
            std=tuning.REDUCED_DENSITY_ERROR_FACTOR * np.sqrt(self.time_step_s / tuning.NOISE_INTERVAL_S),
            correlation_m=tuning.REDUCED_CORRELATION_M,
            spacing_m=np.r_[np.inf, grid.length_m[cells[1:]]],
        )
        ramp_flow = Block(
            ramps_m,
            lower=-largest_veh_h,
            upper=largest_veh_h,
            std=tuning.RAMP_FLOW_ERROR_VEH_H * ramp_lanes,
            memory_s=tuning.RAMP_MEMORY_S,
        )
        ramp_speed = Block(
            ramps_m,
            lower=tuning.SLOWEST_RAMP_SHARE * free_km_h,
            upper=tuning.HEADROOM_FACTOR * free_km_h,
            std=tuning.RAMP_SPEED_ERROR_SHARE * free_km_h,
            memory_s=tuning.RAMP_MEMORY_S,
            mean=free_km_h,
        )
        return {"density": density, "ramp_flow": ramp_flow, "ramp_speed": ramp_speed}

    def _flows(self, x: Values) -> Values:
        """Return the flow across each boundary, in veh/h."""
        supply, capacity, demand = self.chain.competing(self.blocks.named(x)["density"])
        return ops.minimum(ops.minimum(supply, capacity), demand)

    def _flows_in(self, mode: Values, x: Values) -> Values:
        """Let the state decide at the road's ends: held in a mode, a ghost would feed on its neighbour."""
        own = self._flows(x)
        in_mode = self.chain.flows_in(mode, self.blocks.named(x)["density"])
        return ops.stack([own[0], in_mode[1:-1, :], own[-1]])

    def _next_state(self, x: Values, flows: Values) -> Values:
        """Conserve the vehicles. Ghosts copy their neighbours, and a ramp feeds the cell after it."""
        grid = self.grid
        state = self.blocks.named(x)
        net_inflow = (1 + self.chain.ramp_shares[:-1]) * flows[:-1] - flows[1:]
        for number, (ramp, edge) in enumerate(zip(grid.road.ramps, grid.ramp_edges, strict=True)):
            if edge < grid.n_main:
                net_inflow[edge] += ramp.sign * state["ramp_flow"][number]
        cells = state["density"][1:-1]
        return ops.stack(
            [cells[0], cells + self.chain.hours_per_km * net_inflow, cells[-1], self.blocks.decayed(x)]
        )

    def _speed(self, density: Values) -> Values:
        per_lane = density / self.grid.lanes[: self.grid.n_main, None]
        return self.grid.by_diagram(lambda diagram, d: diagram.speed(d), per_lane)

    def _output(self, x: Values) -> Values:
        grid = self.grid
        state = self.blocks.named(x)
        flows = self._flows(x)
        densities = [state["density"][1:-1]]
        speeds = [self._speed(densities[0])]
        for number, (ramp, edge) in enumerate(zip(grid.road.ramps, grid.ramp_edges, strict=True)):
            flow = ramp.split * flows[edge] + state["ramp_flow"][number]
            speed = state["ramp_speed"][number]
            cells = len(grid.link_cells[1 + number])
            densities.append(ca.repmat(flow / speed, cells))
            speeds.append(ca.repmat(speed, cells))
        discrepancy = [
            self._discrepancy.at_sites(state, quantity) for quantity in ("density", "speed", "flow")
        ]
        return site_outputs(grid, ops.stack(densities), ops.stack(speeds)) + ops.stack(discrepancy)

    def _process_factor(self, states: Array) -> Array:
        state = self.blocks.named(states.T)
        factors = self._discrepancy.noise_factors(state | {"speed": self._speed(state["density"][1:-1])})
        lanes = self.grid.lanes[_with_ghosts(self.grid)]
        factors["density"] = density_noise(self.grid.road.noise, lanes, state["density"])
        return self.blocks.factors(factors, len(states))


def _with_ghosts(grid: Grid) -> Indices:
    """Return the main line's cells, with the first and the last twice."""
    return np.r_[0, : grid.n_main, grid.n_main - 1]


def _mode_layer(modes: Indices, probabilities: Array) -> dict[str, Array]:
    """Return, for each main-line cell, the probabilities of its nine modes."""
    in_mode = to_cell_modes(modes)[..., None] == 1 + np.arange(len(CELL_MODES))
    return {MODE_LAYER: np.tensordot(probabilities, in_mode, 1)}
