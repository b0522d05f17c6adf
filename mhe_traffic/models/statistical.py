"""The statistical model of a real road has traffic dynamics, and slow states for what they leave out.

Fast states are each cell's density ρ, speed v and flow q. Slow states are Gauss-Markov processes: the loss of
capacity c at each boundary (see `Bottlenecks`), each cell's `source` s (the flow of unlisted ramps, as a
share of its own), the logs a and b of its own factors on density and speed, each ramp's split, and the
`Discrepancy` d. With a `Scheme` F, one step is

    (ρ / eᵃ, v / eᵇ) ← F(ρ / eᵃ, v / eᵇ slowed by c, splits, s),    q ← ρ v.

The outputs at each site are v + d, q + d, the `EquivalentDensity` + d, and the density that follows from the
first and the last of those. `traffic/tuning.py` has the constants, and `docs/traffic-models.md` the reasons.
"""

from typing import Any

import casadi as ca
import numpy as np

from mhe_traffic.core.arrays import Array, Indices, check_memory
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.models.blocks import Block, Blocks
from mhe_traffic.models.bottlenecks import Bottlenecks
from mhe_traffic.models.discrepancy import Discrepancy
from mhe_traffic.models.measurements import SiteMeasurements, detector_noise
from mhe_traffic.models.road_model import RoadModel, density_for_speed, first_guess, ghost_fields
from mhe_traffic.models.segments import Segments, segment_weights, speeds_within
from mhe_traffic.traffic import ops, tuning
from mhe_traffic.traffic.diagrams.base import Diagram, queued_share
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import MOST_LEAVING
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings, is_congested
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.schemes.scheme import Scheme
from mhe_traffic.traffic.tuning import NoiseLevels

EQUIVALENT_DENSITY = 3  # its number among a site's outputs, after density, speed and flow
_SITE_OUTPUTS = 4
_FLOATS_PER_CELL = 50_000  # measured, for the formulas, their Jacobians and a window


class StatisticalModel(RoadModel):
    """This is the model of the default methods. `blocks` says where each kind of state lies.

    After the outputs of the sites comes the mean speed of each of the `segments`.
    """

    def __init__(self, scheme: Scheme, segments: Segments = ()) -> None:
        cells = scheme.grid.n_cells
        check_memory(
            _FLOATS_PER_CELL * cells, f"a model of {cells:,} cells", "split the road, or state fewer"
        )
        self.scheme = scheme
        self.grid = scheme.grid
        self.time_step_s = scheme.time_step_s
        self._segments = segments
        self._bottlenecks = Bottlenecks(scheme)
        self._discrepancy = Discrepancy(self.grid)
        self._equivalent = EquivalentDensity(self.grid)
        blocks = Blocks(
            self._fast_blocks() | self._slow_blocks() | self._discrepancy.blocks, self.time_step_s
        )
        self.blocks = blocks
        lower = blocks.per_state("lower")
        upper = blocks.per_state("upper")
        self.model = Model(
            lambda x: ops.stack([*self._next_fast_states(blocks.named(x)), blocks.decayed(x)]),
            lambda x: self._outputs(blocks.named(x)),
            states=blocks.size,
            lower=lower,
            upper=upper,
            scale=upper - lower,
            parameters=int(blocks.slow.sum()),
        )
        self.noise = Noise(blocks.process_covariance(), process_factor=self._process_factor)

    def prior(self, first: Readings) -> Prior:
        density, speed, flow = (self.blocks.slices[name] for name in ("density", "speed", "flow"))
        mean = self.blocks.per_state("mean")
        mean[density], mean[speed] = first_guess(self.grid, first)
        mean[flow] = mean[density] * mean[speed]
        std = self.blocks.per_state("std") * self._process_factor(mean[None])[0]
        std[density] = tuning.PRIOR_DENSITY_SHARE * self.grid.jam_density_veh_km
        std[speed] = tuning.PRIOR_SPEED_SHARE * self.grid.free_speed_km_h
        return Prior(mean, self.blocks.covariance(std))

    def observe(self, readings: Readings, imputation_std: Array | float = 0.0) -> Observation:
        """Measure the equivalent density where the speed is known, and a segment's speed as its mean.

        Flow is a state here, so density, speed and flow all count, though one follows from the other two.
        The noise levels were fitted on those terms.
        """
        measurements = SiteMeasurements.of(self.grid, self.time_step_s, readings, imputation_std)
        outputs, values, variances, _, _ = measurements
        sites = self.grid.sites_of(readings)
        speed = values[:, SPEED]
        has_speed = np.isfinite(speed)
        only_speed = has_speed & ~readings.probe & np.isnan(values[:, [DENSITY, FLOW]]).all(axis=1)
        if only_speed.any():
            implied = self._density_from_speed(speed[only_speed], sites[only_speed])
            values[only_speed, DENSITY], variances[only_speed, DENSITY] = implied
        outputs[has_speed, DENSITY] += EQUIVALENT_DENSITY * self.grid.n_sites
        values[has_speed, DENSITY] *= self._equivalent.per_density(speed[has_speed], sites[has_speed])
        if not readings.length_m.any():
            return measurements.observation()
        for entry in np.flatnonzero(readings.length_m):
            segment = readings.position_m[entry], readings.length_m[entry]
            if readings.link[entry] == MAIN and segment in self._segments:
                outputs[entry, SPEED] = _SITE_OUTPUTS * self.grid.n_sites + self._segments.index(segment)
        within = speeds_within(self.grid, self.time_step_s, readings)
        return Observation(*map(np.append, measurements, within))

    def reading_variances(self, state: Array) -> Array:
        """Return the variance of a usual detector's reading of each output, in this state."""
        grid = self.grid
        outputs = self.model.output(state)
        std, shares = detector_noise(grid)
        density_std, speed_std, flow_std = np.hypot(std, shares * outputs[: 3 * grid.n_sites].reshape(3, -1))
        segment_std = np.full(len(self._segments), speed_std.mean())
        return np.r_[density_std, speed_std, flow_std, density_std, segment_std] ** 2

    def fields(self, trajectory: Array) -> Array:
        """Average the outputs that are linear in the state, and derive the density from their means."""
        means = self.model.output(trajectory).mean(axis=0)
        _, speed, flow, equivalent = means[: _SITE_OUTPUTS * self.grid.n_sites].reshape(_SITE_OUTPUTS, -1)
        return np.array([equivalent / self._equivalent.per_density(speed), speed, flow])

    def run_forward(self, state: Array, steps: int) -> Array:
        states = [state]
        for _ in range(steps):
            states.append(self.model.clip(self.model.step(states[-1])))
        return np.array(states[1:])

    def _next_fast_states(self, state: dict[str, Values]) -> list[Values]:
        """Advance the scheme, which knows only the standard road, with the cells' own factors taken off.

        With the factors in the outputs instead, growing them would be a way to shrink the model's error.
        """
        density_factor = ca.exp(state["log_density_factor"])
        speed_factor = ca.exp(state["log_speed_factor"])
        top_km_h = tuning.TOP_SPEED_SHARE * self.grid.free_speed_km_h[:, None]
        density = state["density"] / density_factor
        speed = ops.minimum(state["speed"] / speed_factor, top_km_h)
        source = self._source_density(density, speed, state["source"])
        speed = self._bottlenecks.slowed(speed, state["capacity_loss"])
        density, speed = ghost_fields(self.grid, density, speed, state["split"])
        density, speed = self.scheme.advance(density, speed, state["split"], source)
        density = density * density_factor
        speed = speed * speed_factor
        return [density, speed, density * speed]

    def _source_density(self, density: Values, speed: Values, source: Values) -> Values:
        """Return the density that a step adds to each cell, other than through its ends."""
        lanes = self.grid.lanes[: self.grid.n_cells, None]
        shortfall = lanes * self.grid.by_diagram(_queue_density_shortfall, density / lanes, speed)
        relaxation = 1 - np.exp(-self.time_step_s / tuning.QUEUE_RELAXATION_S)
        return source * density * speed * self.scheme.hours_per_km + relaxation * shortfall

    def _outputs(self, state: dict[str, Values]) -> Values:
        to_sites = self.grid.site_weights
        density, speed, flow = (ops.combine(to_sites, state[name]) for name in ("density", "speed", "flow"))
        equivalent = self._equivalent.of(density, flow) + self._discrepancy.at_sites(state, "density")
        speed += self._discrepancy.at_sites(state, "speed")
        flow += self._discrepancy.at_sites(state, "flow")
        outputs = [equivalent / self._equivalent.per_density(speed), speed, flow, equivalent]
        if self._segments:
            outputs.append(ops.combine(segment_weights(self.grid, self._segments), speed))
        return ops.stack(outputs)

    def _density_from_speed(self, speed: Array, sites: Indices) -> tuple[Array, Array]:
        """Return a density and the variance of its equivalent.

        A queue's speed gives it well, and others hardly.

        Without this, the discrepancy would take a queue that nothing counts for a slow but empty road.
        """
        diagram = self.grid.road.diagram
        lanes = self.grid.site_lanes[sites]
        share = np.where(is_congested(speed, diagram.free_speed_km_h), tuning.QUEUE_DENSITY_ERROR_SHARE, 1.0)
        return lanes * density_for_speed(diagram, speed), (share * lanes * diagram.critical_density()) ** 2

    def _fast_blocks(self) -> dict[str, Block]:
        """Declare density, speed and flow. `_process_factor` gives the errors of the first two their size.

        Flow is a state too, though no step needs it. That makes the outputs linear, so that a single
        iteration meets the readings however far traffic has jumped.
        """
        grid = self.grid
        cells_m = self._along_main_m()
        resolved = min(tuning.RESOLVED_INTERVAL_S / grid.road.reading_interval_s, 1)
        uncancelled = resolved**tuning.CANCELLING_EXPONENT
        speed_std = np.full(grid.n_cells, uncancelled * np.sqrt(self.time_step_s / tuning.NOISE_INTERVAL_S))
        density_std = speed_std * (tuning.CELL_M / grid.length_m) ** tuning.CELL_LENGTH_EXPONENT
        density_std[grid.ghost_neighbours[:2]] *= tuning.END_DENSITY_ERROR_FACTOR
        capacity_veh_h = (grid.lanes * [diagram.capacity for diagram in grid.diagrams])[: grid.n_cells]
        flow_std = uncancelled * tuning.FLOW_ERROR_SHARE * capacity_veh_h
        return {
            "density": Block(cells_m, 0, tuning.HEADROOM_FACTOR * grid.jam_density_veh_km, density_std),
            "speed": Block(cells_m, 0, tuning.HEADROOM_FACTOR * grid.free_speed_km_h, speed_std),
            "flow": Block(cells_m, 0, tuning.LARGEST_FLOW_SHARE * capacity_veh_h, flow_std),
        }

    def _slow_blocks(self) -> dict[str, Block]:
        grid = self.grid
        levels = grid.road.noise
        cells_m = self._along_main_m()
        spacing_m = np.concatenate([np.diff(mesh.cell_centres_m, prepend=-np.inf) for mesh in grid.meshes])
        merging = self._merging_share()

        def log_factor(largest: float, std: float, at_merge: float) -> Block:
            return Block(
                cells_m,
                -largest,
                largest,
                std,
                tuning.SLOW_MEMORY_S,
                mean=at_merge * merging,
                correlation_m=tuning.SITE_CORRELATION_M,
                spacing_m=spacing_m,
            )

        largest_source = tuning.LARGEST_SOURCE_SHARE
        length_factors = np.sqrt(np.minimum(grid.length_m / tuning.CELL_M, 1))
        source_std = levels.source_share * length_factors
        boundaries_m = self._bottlenecks.position_m
        loss_std = levels.capacity_share * length_factors[: len(boundaries_m)]
        ramps_m = np.array([ramp.position_m for ramp in grid.road.ramps])
        return {
            "capacity_loss": Block(
                boundaries_m, -tuning.LARGEST_CAPACITY_GAIN_SHARE, 1, loss_std, tuning.SLOW_MEMORY_S
            ),
            "source": Block(cells_m, -largest_source, largest_source, source_std, tuning.SLOW_MEMORY_S),
            "log_density_factor": log_factor(
                tuning.LARGEST_LOG_DENSITY_FACTOR, levels.site_density_share, tuning.MERGING_DENSITY_SHARE
            ),
            "log_speed_factor": log_factor(
                tuning.LARGEST_LOG_SPEED_FACTOR, levels.site_speed_share, tuning.MERGING_SPEED_SHARE
            ),
            "split": Block(
                ramps_m, 0, MOST_LEAVING, tuning.SPLIT_ERROR_SHARE, tuning.SLOW_MEMORY_S, grid.splits
            ),
        }

    def _along_main_m(self) -> Array:
        """Return each cell's position. Those of a ramp count as lying where it meets the main line."""
        grid = self.grid
        ramps = zip(grid.road.ramps, grid.link_cells[1:], strict=True)
        on_ramps_m = [ramp.position_m for ramp, cells in ramps for _ in cells]
        return np.r_[grid.position_m[: grid.n_main], on_ramps_m]

    def _merging_share(self) -> Array:
        """Return, for each cell, an acceleration lane beside it as a share of its lanes."""
        grid = self.grid
        edges_m = grid.meshes[0].cell_edges_m
        beside_m = np.zeros(grid.n_cells)
        for start_m in (ramp.position_m for ramp in grid.road.ramps if ramp.kind == "on"):
            beside_m[: grid.n_main] += np.diff(np.clip(edges_m, start_m, start_m + tuning.MERGING_LANE_M))
        return np.minimum(beside_m / grid.length_m, 1) / grid.lanes[: grid.n_cells]

    def _process_factor(self, states: Array) -> Array:
        """Return the factors on the process noise of (steps, states), which depend on the traffic."""
        grid = self.grid
        levels = grid.road.noise
        state = self.blocks.named(states.T)
        speed_shares = state["speed"] / grid.free_speed_km_h[:, None]
        speed_levels = [
            levels.model_jam_speed_km_h,
            levels.model_slow_speed_km_h,
            levels.model_free_speed_km_h,
        ]
        factors = {
            "density": density_noise(levels, grid.lanes[: grid.n_cells], state["density"]),
            "speed": np.interp(speed_shares, [0, 0.5, 1], speed_levels),
            **self._discrepancy.noise_factors(state),
        }
        return self.blocks.factors(factors, len(states))


class EquivalentDensity:
    """This is the density that traffic would have if it sped up to the free speed along a queue's wave.

    With the wave speed w, it is (q + w ρ) / (vf + w). Waves in a queue leave it unchanged, so it is far
    smoother than density, and its mean over time needs only the means that detectors give. Road files call it
    `load`.
    """

    def __init__(self, grid: Grid) -> None:
        self._wave_km_h = grid.at_sites("jam_wave_km_h")
        self._relative_km_h = grid.at_sites("free_speed_km_h") + self._wave_km_h

    def of(self, density: Values, flow: Values) -> Values:
        """Return it in veh/km, from each site's density and flow."""
        return (flow + self._wave_km_h * density) / self._relative_km_h

    def per_density(self, speed: Values, sites: Any = slice(None)) -> Values:
        """Return its ratio to the density, (v + w) / (vf + w), at these speeds of these sites."""
        return (ops.maximum(speed, 0) + self._wave_km_h[sites]) / self._relative_km_h[sites]


def density_noise(levels: NoiseLevels, lanes: Array, density: Array) -> Array:
    """Return the standard deviation of the model's error in (cells, steps) densities, in veh/km."""
    return levels.model_density_veh_km * lanes[:, None] + levels.model_density_share * np.abs(density)


def _queue_density_shortfall(diagram: Diagram, density: Values, speed: Values) -> Values:
    """Return by how much a lane's density falls short of the one that a queue has at this speed."""
    return queued_share(speed / diagram.free_speed_km_h) * (diagram.density(speed) - density)
