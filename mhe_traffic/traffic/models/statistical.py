"""The statistical model of a real road: traffic dynamics, and slow states for what they leave out.

`docs/traffic-models.md` describes it.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.covariance import Covariance, chain_whitener
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.grid import HEADROOM, TOP_SPEED_SHARE
from mhe_traffic.traffic.junctions import MOST_LEAVING
from mhe_traffic.traffic.models.road_model import RoadModel, first_guess, ghost_fields, site_outputs
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import DENSITY, SPEED, Readings
from mhe_traffic.traffic.schemes.scheme import Scheme

_HUBER = 3.0
# Nothing is known of what lies beyond the road's ends, so the cells there err more.
_END_DENSITY_FACTOR = 3.0
_SOURCE_MEMORY_S, _SITE_MEMORY_S, _SPLIT_MEMORY_S = 10_000.0, 4000.0, 3000.0
_SITE_REACH_M = 3000.0
_SPLIT_STD = 0.045
_QUEUE_SETTLING_S = 60.0
_QUEUED_SHARE, _FREE_SHARE = 0.78, 0.93  # of the free speed
# The noise levels that estimate best make speed's 95 % band too wide for a row's mean.
_SPEED_BAND_FACTOR = 0.8
# Beside an acceleration lane traffic is denser and slower, by these shares of one lane in all.
_MERGING_LANE_M, _MERGING_DENSITY, _MERGING_SPEED = 200.0, 0.25, -0.15


@dataclass(frozen=True, eq=False)
class Block:
    """One kind of state. A slow one, with a `memory_s`, wanders by `std` around its `mean`."""

    lower: ArrayLike
    upper: ArrayLike
    std: Array
    whitener: sp.csc_matrix
    memory_s: float | None = None
    mean: ArrayLike = 0.0


class StatisticalModel(RoadModel):
    """States: each cell's density and speed, then the slow ones. `slices` tells where each kind lies."""

    def __init__(self, dynamics: Scheme) -> None:
        self.dynamics, self.grid, self.time_step_s = dynamics, dynamics.grid, dynamics.time_step_s
        self.blocks = {**self._fast_blocks(), **self._slow_blocks()}
        ends = np.cumsum([len(block.std) for block in self.blocks.values()])
        self.slices = {
            name: slice(end - len(block.std), end)
            for (name, block), end in zip(self.blocks.items(), ends.tolist(), strict=True)
        }
        self.model = Model(
            lambda x: self._step_at_sites(self._named(x)),
            lambda x: site_outputs(self.grid, x[self.slices["density"]], x[self.slices["speed"]]),
            states=int(ends[-1]),
            lower=self._gather("lower"),
            upper=self._gather("upper"),
            scale=self._gather("upper") - self._gather("lower"),
            parameters=sum(len(block.std) for block in self.blocks.values() if block.memory_s),
        )
        self._whitener = sp.block_diag([block.whitener for block in self.blocks.values()], format="csc")
        step_std = [block.std * np.sqrt(1 - self._kept(block) ** 2) for block in self.blocks.values()]
        process = Covariance(np.concatenate(step_std), self._whitener)
        self.noise = Noise(process, huber=_HUBER, process_factor=self._process_factor)

    def prior(self, first: Readings) -> Prior:
        mean, std = self._gather("mean"), self._gather("std")
        density, speed = self.slices["density"], self.slices["speed"]
        mean[density], mean[speed] = first_guess(self.grid, first)
        std[density], std[speed] = 0.1 * self.grid.jam_density_veh_km, 0.15 * self.grid.free_speed_km_h
        return Prior(mean, Covariance(std, self._whitener))

    def site_std(self, outputs: Array, output_std: Array) -> tuple[Array, Array]:
        return output_std[DENSITY], _SPEED_BAND_FACTOR * output_std[SPEED]

    def _fast_blocks(self) -> dict[str, Block]:
        """Their `std` is per step, and `_process_factor` gives it its size."""
        grid, apart = self.grid, sp.identity(self.grid.n_cells, format="csc")
        density_std, speed_std = np.full((2, grid.n_cells), np.sqrt(self.time_step_s / 30))
        density_std *= (200 / grid.length_m) ** 0.4  # short cells hold few vehicles
        density_std[grid.ghost_neighbours[:2]] *= _END_DENSITY_FACTOR
        return {
            "density": Block(0, HEADROOM * grid.jam_density_veh_km, density_std, apart),
            "speed": Block(0, HEADROOM * grid.free_speed_km_h, speed_std, apart),
        }

    def _slow_blocks(self) -> dict[str, Block]:
        grid, levels, cells = self.grid, self.grid.road.noise, np.ones(self.grid.n_cells)
        source_std = levels.source_share * np.sqrt(grid.length_m / 200)
        density_std, speed_std = levels.site_density_share * cells, levels.site_speed_share * cells
        chain = self._chain(_SITE_REACH_M)
        merging, split_std = self._merging_share(), np.full(len(grid.splits), _SPLIT_STD)
        ramps_apart = sp.identity(len(grid.splits))
        return {
            "source": Block(-0.5, 0.5, source_std, sp.identity(grid.n_cells), _SOURCE_MEMORY_S),
            "site_density": Block(-0.4, 0.4, density_std, chain, _SITE_MEMORY_S, _MERGING_DENSITY * merging),
            "site_speed": Block(-0.18, 0.18, speed_std, chain, _SITE_MEMORY_S, _MERGING_SPEED * merging),
            "split": Block(0, MOST_LEAVING, split_std, ramps_apart, _SPLIT_MEMORY_S, grid.splits),
        }

    def _merging_share(self) -> Array:
        """For each cell, an acceleration lane beside it as a share of its lanes."""
        grid, edges_m = self.grid, self.grid.cuts[0].cell_edges_m
        beside_m = np.zeros(grid.n_cells)
        for start_m in (ramp.position_m for ramp in grid.road.ramps if ramp.kind == "on"):
            beside_m[: grid.n_main] += np.diff(np.clip(edges_m, start_m, start_m + _MERGING_LANE_M))
        return np.minimum(beside_m / grid.length_m, 1) / grid.lanes[: grid.n_cells]

    def _gained(self, state: dict[str, Values]) -> Values:
        """The density that a step adds to each cell, other than through its ends."""
        density, speed, lanes = state["density"], state["speed"], self.grid.lanes[: self.grid.n_cells, None]
        missing = lanes * self.grid.by_diagram(_missing_from_queue, density / lanes, speed)
        joining = state["source"] * density * speed * self.dynamics.hours_per_km
        return joining + min(self.time_step_s / _QUEUE_SETTLING_S, 0.3) * missing

    def _step_at_sites(self, state: dict[str, Values]) -> Values:
        """`_step`, which knows only the standard road, for the values that each cell really shows.

        With the site factors in the outputs instead, growing them would be a way to shrink the model's error.
        """
        grid, factors = self.grid, {name: ca.exp(state[f"site_{name}"]) for name in ("density", "speed")}
        standard = {name: state[name] / factor for name, factor in factors.items()}
        standard["speed"] = ops.minimum(standard["speed"], TOP_SPEED_SHARE * grid.free_speed_km_h[:, None])
        following = self._step({**state, **standard})
        for name, factor in factors.items():
            following[self.slices[name]] *= factor
        return following

    def _step(self, state: dict[str, Values]) -> Values:
        grid, density, speed = self.grid, state["density"], state["speed"]
        padded = ghost_fields(grid, density, speed, state["split"])
        following = self.dynamics.advance(*padded, state["split"], self._gained(state))
        slow = [
            self._kept(block) * state[name] + (1 - self._kept(block)) * np.reshape(block.mean, (-1, 1))
            for name, block in self.blocks.items()
            if block.memory_s and len(block.std)
        ]
        return ops.stack([*following, *slow])

    def _process_factor(self, states: Array) -> Array:
        levels, lanes = self.grid.road.noise, self.grid.lanes[: self.grid.n_cells]
        density, speed = self.slices["density"], self.slices["speed"]
        speed_levels = [
            levels.model_jam_speed_km_h,
            levels.model_slow_speed_km_h,
            levels.model_free_speed_km_h,
        ]
        factors = np.ones_like(states)
        factors[:, density] = levels.model_density_veh_km * lanes
        factors[:, density] += levels.model_density_share * np.abs(states[:, density])
        factors[:, speed] = np.interp(states[:, speed] / self.grid.free_speed_km_h, [0, 0.5, 1], speed_levels)
        return factors

    def _chain(self, length_m: float) -> sp.csc_matrix:
        """Whitens errors whose correlation along a link falls as exp(−distance / `length_m`)."""
        correlation = np.exp(-np.abs(np.diff(self.grid.position_m, prepend=0)) / length_m)
        correlation[[cells[0] for cells in self.grid.link_cells]] = 0
        return chain_whitener(correlation)

    def _kept(self, block: Block) -> float:
        return float(np.exp(-self.time_step_s / block.memory_s)) if block.memory_s else 0.0

    def _named(self, x: Values) -> dict[str, Values]:
        return {name: x[part, :] for name, part in self.slices.items()}

    def _gather(self, attribute: str) -> Array:
        parts = [
            np.broadcast_to(getattr(block, attribute), block.std.shape) for block in self.blocks.values()
        ]
        return np.concatenate(parts, dtype=float)


def _missing_from_queue(diagram: Diagram, density: Values, speed: Values) -> Values:
    """Counts drift, but a queue's speed tells its density. By how much does the density fall short?"""
    queued = ops.clip((_FREE_SHARE - speed / diagram.free_speed_km_h) / (_FREE_SHARE - _QUEUED_SHARE), 0, 1)
    return queued * (diagram.density(speed) - density)
