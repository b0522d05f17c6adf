"""The statistical model of a real road: traffic dynamics, and slow states for what they leave out.

`docs/traffic-models.md` describes it.
"""

from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.models.blocks import Block, Blocks
from mhe_traffic.models.discrepancy import Discrepancy
from mhe_traffic.models.measurements import Measurements
from mhe_traffic.models.road_model import RoadModel, density_for_speed, first_guess, ghost_fields
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import MOST_LEAVING
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings, is_queued
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.schemes.scheme import Scheme
from mhe_traffic.traffic.tuning import HEADROOM_FACTOR, TOP_SPEED_SHARE

LOAD = 3  # its place among the outputs
Segments = tuple[tuple[float, float], ...]  # the middle and the length of each, in metres

_FLOW_SHARE = 0.2  # of capacity: how far a step's flow may be from density times speed
# Nothing is known of what lies beyond the road's ends, so the cells there err more.
_END_DENSITY_FACTOR = 2.0
_STATED_CELL_M = 200.0
_QUEUE_LOAD_DOUBT = 0.15  # of the critical density
# Readings longer than this have longer cells, within which errors partly cancel.
_RESOLVED_S, _CANCELLING = 60.0, 0.4
_SOURCE_MEMORY_S, _SITE_MEMORY_S, _SPLIT_MEMORY_S = 10_000.0, 4000.0, 3000.0
_SITE_REACH_M = 3000.0
_SPLIT_STD = 0.045
_QUEUE_SETTLING_S = 60.0
_QUEUED_SHARE, _FREE_SHARE = 0.78, 0.93  # of the free speed
# Beside an acceleration lane traffic is denser and slower, by these shares of one lane in all.
_MERGING_LANE_M, _MERGING_DENSITY, _MERGING_SPEED = 200.0, 0.25, -0.15


class StatisticalModel(RoadModel):
    """States: each cell's density and speed, then the slow ones. `blocks` tells where each kind lies.

    Outputs: each site's density, speed, flow and load, then the mean speed of each of the `segments`.
    """

    def __init__(self, dynamics: Scheme, segments: Segments = ()) -> None:
        self.dynamics, self.grid, self.time_step_s = dynamics, dynamics.grid, dynamics.time_step_s
        self._departures, self._load, self._segments = Discrepancy(self.grid), Load(self.grid), segments
        kinds = {**self._fast_blocks(), **self._slow_blocks(), **self._departures.blocks}
        self.blocks = blocks = Blocks(kinds, self.time_step_s)
        lower, upper = blocks.gathered("lower"), blocks.gathered("upper")
        self.model = Model(
            lambda x: ops.stack([*self._step_at_sites(blocks.named(x)), blocks.faded(x)]),
            lambda x: self._outputs(blocks.named(x)),
            states=blocks.size,
            lower=lower,
            upper=upper,
            scale=upper - lower,
            parameters=int(blocks.slow.sum()),
        )
        self.noise = Noise(blocks.step_errors(), process_factor=self._process_factor)

    def prior(self, first: Readings) -> Prior:
        mean, std = self.blocks.gathered("mean"), self.blocks.gathered("std")
        density, speed = self.blocks.slices["density"], self.blocks.slices["speed"]
        mean[density], mean[speed] = first_guess(self.grid, first)
        mean[self.blocks.slices["flow"]] = mean[density] * mean[speed]
        std *= self._process_factor(mean[None])[0]
        std[density], std[speed] = 0.1 * self.grid.jam_density_veh_km, 0.15 * self.grid.free_speed_km_h
        return Prior(mean, self.blocks.errors(std))

    def observe(self, readings: Readings, further_std: Array | float = 0.0) -> Observation:
        """Density counts as load where its speed is known, and a segment's speed as the mean over it."""
        facts = Measurements.of(self.grid, self.time_step_s, readings, further_std)
        sites, speed = facts.outputs[:, DENSITY].copy(), facts.values[:, SPEED]
        timed = np.isfinite(speed)
        uncounted = timed & ~readings.probe & np.isnan(facts.values[:, [DENSITY, FLOW]]).all(axis=1)
        if uncounted.any():
            implied = self._density_from_speed(speed[uncounted], sites[uncounted])
            facts.values[uncounted, DENSITY], facts.variances[uncounted, DENSITY] = implied
        facts.outputs[timed, DENSITY] += LOAD * self.grid.n_sites
        facts.values[timed, DENSITY] *= self._load.per_density(speed[timed], sites[timed])
        for entry in np.flatnonzero(readings.length_m):
            segment = readings.position_m[entry], readings.length_m[entry]
            if readings.link[entry] == MAIN and segment in self._segments:
                facts.outputs[entry, SPEED] = (LOAD + 1) * self.grid.n_sites + self._segments.index(segment)
        return facts.observation()

    def fields(self, outputs: Array) -> Array:
        _, speed, flow, load = outputs[: (LOAD + 1) * self.grid.n_sites].reshape(LOAD + 1, -1)
        return np.array([load / self._load.per_density(speed), speed, flow])

    def _density_from_speed(self, speed: Array, sites: Indices) -> tuple[Array, Array]:
        """And the variance of its load. A queue's speed tells it well, and that of free traffic hardly.

        Without this, departures would take a queue that nothing counts for a slow but empty road.
        """
        diagram, lanes = self.grid.road.diagram, self.grid.site_lanes[sites]
        doubt = np.where(is_queued(speed, diagram.free_speed_km_h), _QUEUE_LOAD_DOUBT, 1.0)
        return lanes * density_for_speed(diagram, speed), (doubt * lanes * diagram.critical_density()) ** 2

    def _outputs(self, state: dict[str, Values]) -> Values:
        weights, departures = self.grid.site_weights, self._departures
        density, speed, flow = (ops.combine(weights, state[name]) for name in ("density", "speed", "flow"))
        load = self._load.of(density, flow) + departures.at_sites(state, "load")
        speed += departures.at_sites(state, "speed")
        flow += departures.at_sites(state, "flow")
        means = [ops.combine(_segment_weights(self.grid, self._segments), speed)] if self._segments else []
        return ops.stack([load / self._load.per_density(speed), speed, flow, load, *means])

    def _fast_blocks(self) -> dict[str, Block]:
        """`_process_factor` gives the errors of density and speed their size.

        Flow is a state too, though no step needs it. That makes the outputs linear, so that a single
        iteration meets the readings however far traffic has jumped.
        """
        grid, cells_m = self.grid, self._along_main_m()
        left = min(_RESOLVED_S / grid.road.reading_interval_s, 1) ** _CANCELLING
        density_std, speed_std = np.full((2, grid.n_cells), left * np.sqrt(self.time_step_s / 30))
        density_std *= (_STATED_CELL_M / grid.length_m) ** 0.4  # short cells hold few vehicles
        density_std[grid.ghost_neighbours[:2]] *= _END_DENSITY_FACTOR
        capacity_veh_h = (grid.lanes * [diagram.capacity for diagram in grid.diagrams])[: grid.n_cells]
        return {
            "density": Block(cells_m, 0, HEADROOM_FACTOR * grid.jam_density_veh_km, density_std),
            "speed": Block(cells_m, 0, HEADROOM_FACTOR * grid.free_speed_km_h, speed_std),
            "flow": Block(cells_m, 0, 3 * capacity_veh_h, left * _FLOW_SHARE * capacity_veh_h),
        }

    def _slow_blocks(self) -> dict[str, Block]:
        grid, levels, cells_m = self.grid, self.grid.road.noise, self._along_main_m()
        spacing_m = np.concatenate([np.diff(cut.cell_centres_m, prepend=-np.inf) for cut in grid.cuts])
        site = partial(Block, cells_m, memory_s=_SITE_MEMORY_S, reach_m=_SITE_REACH_M, spacing_m=spacing_m)
        merging, ramps_m = self._merging_share(), np.array([ramp.position_m for ramp in grid.road.ramps])
        source_std = levels.source_share * np.sqrt(np.minimum(grid.length_m / _STATED_CELL_M, 1))
        return {
            "source": Block(cells_m, -0.5, 0.5, source_std, _SOURCE_MEMORY_S),
            "site_density": site(-0.4, 0.4, levels.site_density_share, mean=_MERGING_DENSITY * merging),
            "site_speed": site(-0.18, 0.18, levels.site_speed_share, mean=_MERGING_SPEED * merging),
            "split": Block(ramps_m, 0, MOST_LEAVING, _SPLIT_STD, _SPLIT_MEMORY_S, grid.splits),
        }

    def _along_main_m(self) -> Array:
        """Of each cell. Those of a ramp count as lying where it meets the main line."""
        grid = self.grid
        ramps = zip(grid.road.ramps, grid.link_cells[1:], strict=True)
        return np.r_[
            grid.position_m[: grid.n_main], [ramp.position_m for ramp, cells in ramps for _ in cells]
        ]

    def _merging_share(self) -> Array:
        """For each cell, an acceleration lane beside it as a share of its lanes."""
        grid, edges_m = self.grid, self.grid.cuts[0].cell_edges_m
        beside_m = np.zeros(grid.n_cells)
        for start_m in (ramp.position_m for ramp in grid.road.ramps if ramp.kind == "on"):
            beside_m[: grid.n_main] += np.diff(np.clip(edges_m, start_m, start_m + _MERGING_LANE_M))
        return np.minimum(beside_m / grid.length_m, 1) / grid.lanes[: grid.n_cells]

    def _gained(self, density: Values, speed: Values, source: Values) -> Values:
        """The density that a step adds to each cell, other than through its ends."""
        lanes = self.grid.lanes[: self.grid.n_cells, None]
        missing = lanes * self.grid.by_diagram(_missing_from_queue, density / lanes, speed)
        joining = source * density * speed * self.dynamics.hours_per_km
        return joining + min(self.time_step_s / _QUEUE_SETTLING_S, 0.3) * missing

    def _step_at_sites(self, state: dict[str, Values]) -> list[Values]:
        """The next density and speed. The scheme knows only the standard road, so site factors are taken off.

        With the factors in the outputs instead, growing them would be a way to shrink the model's error.
        """
        grid, factors = self.grid, [ca.exp(state["site_density"]), ca.exp(state["site_speed"])]
        density = state["density"] / factors[DENSITY]
        speed = ops.minimum(state["speed"] / factors[SPEED], TOP_SPEED_SHARE * grid.free_speed_km_h[:, None])
        padded = ghost_fields(grid, density, speed, state["split"])
        following = self.dynamics.advance(
            *padded, state["split"], self._gained(density, speed, state["source"])
        )
        density, speed = (field * factor for field, factor in zip(following, factors, strict=True))
        return [density, speed, density * speed]

    def _process_factor(self, states: Array) -> Array:
        levels, grid, state = self.grid.road.noise, self.grid, self.blocks.named(states.T)
        speed_levels = [
            levels.model_jam_speed_km_h,
            levels.model_slow_speed_km_h,
            levels.model_free_speed_km_h,
        ]
        named = {
            "density": levels.model_density_veh_km * grid.lanes[: grid.n_cells, None]
            + levels.model_density_share * np.abs(state["density"]),
            "speed": np.interp(state["speed"] / grid.free_speed_km_h[:, None], [0, 0.5, 1], speed_levels),
            **self._departures.factors(state),
        }
        factors = np.ones_like(states)
        for name, factor in named.items():
            factors[:, self.blocks.slices[name]] = factor.T
        return factors


class Load:
    """The density that traffic would have if it sped up to the free speed along a queue's wave.

    Waves in a queue leave it unchanged, so it is far smoother than density. It is (flow + wave speed ×
    density) / (free speed + wave speed): a mean of it over time needs only the means that detectors give.
    """

    def __init__(self, grid: Grid) -> None:
        self._wave_km_h = grid.at_sites("jam_wave_km_h")
        self._closing_km_h = grid.at_sites("free_speed_km_h") + self._wave_km_h

    def of(self, density: Values, flow: Values) -> Values:
        return (flow + self._wave_km_h * density) / self._closing_km_h

    def per_density(self, speed: Values, sites: Any = slice(None)) -> Values:
        return (ops.maximum(speed, 0) + self._wave_km_h[sites]) / self._closing_km_h[sites]


def _segment_weights(grid: Grid, segments: Segments) -> sp.csc_matrix:
    """The share of each segment that lies in each site."""
    middle_m, length_m = np.transpose(segments)[:, :, None]
    inside_m = np.diff(np.clip(grid.cuts[0].site_edges_m, middle_m - length_m / 2, middle_m + length_m / 2))
    weights = sp.csc_matrix(inside_m / inside_m.sum(axis=1, keepdims=True))
    weights.resize(len(segments), grid.n_sites)
    return weights


def _missing_from_queue(diagram: Diagram, density: Values, speed: Values) -> Values:
    """Counts drift, but a queue's speed tells its density. By how much does the density fall short?"""
    queued = ops.clip((_FREE_SHARE - speed / diagram.free_speed_km_h) / (_FREE_SHARE - _QUEUED_SHARE), 0, 1)
    return queued * (diagram.density(speed) - density)
