"""What an estimator needs of a road: a model, its noise, a first guess and its inputs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.models.measurements import observe
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import DENSITY, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN

_LIGHT_TRAFFIC_SHARE = 0.08  # of the jam density


class RoadModel(ABC):
    """The model's outputs are the density at every site, then the speed, then the flow."""

    grid: Grid
    time_step_s: float
    model: Model
    noise: Noise

    @abstractmethod
    def prior(self, first: Readings) -> Prior:
        """A vague guess of the state, from the earliest readings."""

    def inputs(self, readings: Readings) -> Array | None:
        """The model's input for the step in which `readings` arrive. Call it once per step, in order."""
        return None

    def snapshot(self) -> dict[str, np.ndarray]:
        """What `inputs` and `layers` remember between steps."""
        return {}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Go back to a `snapshot`."""

    def observe(self, readings: Readings, further_std: Array | float = 0.0) -> Observation:
        """One step's readings. `further_std`, shaped like their values, is for those that were predicted."""
        return observe(self.grid, self.time_step_s, readings, further_std)

    def fields(self, outputs: Array) -> Array:
        """Rows of each site's density, speed and flow, from the outputs' means over a span of time."""
        return outputs.reshape(3, -1)

    def site_std(self, outputs: Array, output_std: Array) -> tuple[Array, Array]:
        """Of density and speed, from the `fields` and their spread, each with one row per quantity."""
        return output_std[DENSITY], output_std[SPEED]

    def layers(self, estimate: Estimate) -> dict[str, Array]:
        """What else a result should keep of an estimate, by name."""
        return {}


def ghost_fields(grid: Grid, density: Values, speed: Values, splits: Values) -> tuple[Values, Values]:
    """Padded fields. A ghost copies its neighbour, but an on-ramp is fed its split of the main flow."""
    flow, density, speed = density * speed, grid.padded(density), grid.padded(speed)
    for number, (ramp, edge) in enumerate(zip(grid.road.ramps, grid.ramp_edges, strict=True)):
        if ramp.kind == "on":
            ghost = grid.n_cells + 2 + number
            speed[ghost, :] = free_km_h = grid.diagrams[ghost].free_speed_km_h
            density[ghost, :] = splits[number, :] * flow[max(edge - 1, 0), :] / free_km_h
    return density, speed


def site_outputs(grid: Grid, density: Values, speed: Values) -> Values:
    """The outputs of a `RoadModel`, from the density and speed of its cells."""
    density, speed = ops.combine(grid.site_weights, density), ops.combine(grid.site_weights, speed)
    return ops.stack([density, speed, density * speed])


def density_for_speed(diagram: Diagram, speed: Array) -> Array:
    """Per lane. Speed tells the density of a queue; free traffic is taken to be light."""
    queued = speed < 0.6 * diagram.free_speed_km_h
    return np.where(queued, diagram.density(speed), _LIGHT_TRAFFIC_SHARE * diagram.jam_density_veh_km)


def first_guess(grid: Grid, first: Readings) -> tuple[Array, Array]:
    """Each cell's density and speed: straight lines between the readings, or else light traffic."""
    main = first[first.link == MAIN]
    main = main[main.position_m.argsort(kind="stable")]
    jam, values = grid.jam_density_veh_km, main.completed()
    lanes = grid.lanes[: grid.n_cells]

    def along_main(read: Array, otherwise: Array) -> Array:
        known = np.isfinite(read)
        if not known.any():
            return otherwise
        line = np.interp(grid.position_m[: grid.n_main], main.position_m[known], read[known])
        return np.r_[line, otherwise[grid.n_main :]]

    speed = np.minimum(along_main(values[:, SPEED], grid.free_speed_km_h), grid.free_speed_km_h)
    usual = grid.by_diagram(density_for_speed, speed[:, None]).ravel()
    per_lane = along_main(values[:, DENSITY] / grid.site_lanes[grid.sites_of(main)], usual)
    return np.minimum(per_lane * lanes, jam), speed
