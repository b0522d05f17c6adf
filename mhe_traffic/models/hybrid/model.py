"""The two models of a road on which the hybrid filters run. `docs/traffic-models.md` describes them."""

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
from mhe_traffic.models.hybrid.system import GuardedSystem
from mhe_traffic.models.measurements import Measurements
from mhe_traffic.models.road_model import RoadModel, first_guess, site_outputs
from mhe_traffic.models.statistical import StatisticalModel
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import Readings

MODE_LAYER = "mode_probability"

_HUBER = 3.0
# Density must do the work of speed and of unlisted ramps here, so it errs more, and over a stretch.
_DENSITY_FACTOR, _REACH_M = 1.5, 1000.0
_RAMP_MEMORY_S, _RAMP_FLOW_STD_VEH_H, _RAMP_SPEED_SHARE = 1000.0, 150.0, 0.2
_MOST_NODES = 30  # of the departures, since every mode has a covariance of them


class FullModel(StatisticalModel):
    """The statistical model, for one filter. Its layer is the mode that holds the estimate."""

    def layers(self, estimate: Estimate) -> dict[str, Array]:
        state = self.blocks.named(estimate.state[:, None])
        standard = (state["density"] / np.exp(state["site_density"]))[_with_ghosts(self.grid), 0]
        return _mode_layer(self._chain.mode_on_diagrams(standard)[None], np.ones(1))

    @cached_property
    def _chain(self) -> Chain:
        return Chain.of(self.grid, self.time_step_s)


class LeanModel(RoadModel):
    """For a filter per mode. States: the `chain`'s densities, each ramp's flow beyond its split and its
    speed, and the departures of a few places."""

    def __init__(self, grid: Grid, time_step_s: float) -> None:
        self.grid, self.time_step_s, self.chain = grid, time_step_s, Chain.of(grid, time_step_s)
        self._departures = Discrepancy(grid, _MOST_NODES)
        self.blocks = blocks = Blocks(self._own_blocks() | self._departures.blocks, time_step_s)
        self.model = Model(
            lambda x: self._moved(x, self._flows(x)),
            self._output,
            states=blocks.size,
            lower=blocks.gathered("lower"),
            upper=blocks.gathered("upper"),
        )
        self.noise = Noise(blocks.step_errors(), huber=_HUBER, process_factor=self._process_factor)
        self.system = GuardedSystem(
            self.model,
            self.chain,
            np.arange(grid.n_main + 2),
            lambda x, u, mode: self._moved(x, self._flows_in(mode, x)),
        )

    def prior(self, first: Readings) -> Prior:
        mean, std, density = self.blocks.gathered("mean"), self.blocks.gathered("std"), self.system.densities
        mean[density] = first_guess(self.grid, first)[0][_with_ghosts(self.grid)]
        std[density] = 0.1 * self.chain.jam_density_veh_km
        return Prior(mean, self.blocks.errors(std))

    def observe(self, readings: Readings, further_std: Array | float = 0.0) -> Observation:
        return Measurements.of(self.grid, self.time_step_s, readings, further_std).observation()

    def layers(self, estimate: Estimate) -> dict[str, Array]:
        assert isinstance(estimate, BankEstimate)
        return _mode_layer(estimate.modes, estimate.mode_probabilities)

    def _own_blocks(self) -> dict[str, Block]:
        grid, cells = self.grid, _with_ghosts(self.grid)
        ramps_m = np.array([ramp.position_m for ramp in grid.road.ramps])
        firsts = [ramp[0] for ramp in grid.link_cells[1:]]
        lanes, free = grid.lanes[firsts], grid.free_speed_km_h[firsts]
        std, spacing_m = (
            _DENSITY_FACTOR * np.sqrt(self.time_step_s / 30),
            np.r_[np.inf, grid.length_m[cells[1:]]],
        )
        jam = self.chain.jam_density_veh_km
        return {
            "density": Block(grid.position_m[cells], 0, jam, std, reach_m=_REACH_M, spacing_m=spacing_m),
            "ramp_flow": Block(
                ramps_m, -3000 * lanes, 3000 * lanes, _RAMP_FLOW_STD_VEH_H * lanes, _RAMP_MEMORY_S
            ),
            "ramp_speed": Block(
                ramps_m, 0.05 * free, 1.25 * free, _RAMP_SPEED_SHARE * free, _RAMP_MEMORY_S, free
            ),
        }

    def _flows(self, x: Values) -> Values:
        """Across each boundary, veh/h."""
        supply, capacity, demand = self.chain.competing(self.blocks.named(x)["density"])
        return ops.minimum(ops.minimum(supply, capacity), demand)

    def _flows_in(self, mode: Values, x: Values) -> Values:
        """At the road's ends the state decides: held in a mode, a ghost would feed on its neighbour."""
        own, held = self._flows(x), self.chain.flows_in(mode, self.blocks.named(x)["density"])
        return ops.stack([own[0], held[1:-1, :], own[-1]])

    def _moved(self, x: Values, flows: Values) -> Values:
        """Ghosts follow their neighbours, and a ramp feeds the cell after it."""
        grid, state = self.grid, self.blocks.named(x)
        gained = (1 + self.chain.ramp_shares[:-1]) * flows[:-1] - flows[1:]
        for number, (ramp, edge) in enumerate(zip(grid.road.ramps, grid.ramp_edges, strict=True)):
            if edge < grid.n_main:
                gained[edge] += ramp.sign * state["ramp_flow"][number]
        cells = state["density"][1:-1]
        return ops.stack(
            [cells[0], cells + self.chain.hours_per_km * gained, cells[-1], self.blocks.faded(x)]
        )

    def _speed(self, density: Values) -> Values:
        return self.grid.by_diagram(
            lambda diagram, d: diagram.speed(d), density / self.grid.lanes[: self.grid.n_main, None]
        )

    def _output(self, x: Values) -> Values:
        grid, state, flows = self.grid, self.blocks.named(x), self._flows(x)
        densities = [state["density"][1:-1]]
        speeds = [self._speed(densities[0])]
        for number, (ramp, edge) in enumerate(zip(grid.road.ramps, grid.ramp_edges, strict=True)):
            flow, speed = ramp.split * flows[edge] + state["ramp_flow"][number], state["ramp_speed"][number]
            densities.append(ca.repmat(flow / speed, len(grid.link_cells[1 + number])))
            speeds.append(ca.repmat(speed, len(grid.link_cells[1 + number])))
        departures = [self._departures.at_sites(state, quantity) for quantity in ("load", "speed", "flow")]
        return site_outputs(grid, ops.stack(densities), ops.stack(speeds)) + ops.stack(departures)

    def _process_factor(self, states: Array) -> Array:
        levels, state, factors = self.grid.road.noise, self.blocks.named(states.T), np.ones_like(states)
        lanes = self.grid.lanes[_with_ghosts(self.grid), None]
        named = self._departures.factors(state | {"speed": self._speed(state["density"][1:-1])})
        named["density"] = levels.model_density_veh_km * lanes + levels.model_density_share * np.abs(
            state["density"]
        )
        for name, factor in named.items():
            factors[:, self.blocks.slices[name]] = factor.T
        return factors


def _with_ghosts(grid: Grid) -> Indices:
    """The main line's cells, with the first and the last twice."""
    return np.r_[0, : grid.n_main, grid.n_main - 1]


def _mode_layer(modes: Indices, probabilities: Array) -> dict[str, Array]:
    """For each main-line cell, the probabilities of its nine modes."""
    in_mode = to_cell_modes(modes)[..., None] == 1 + np.arange(len(CELL_MODES))
    return {MODE_LAYER: np.tensordot(probabilities, in_mode, 1)}
