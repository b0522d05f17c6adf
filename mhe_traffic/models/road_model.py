"""An estimator needs a model of the road, its noise, a first guess and its inputs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.models.measurements import SiteMeasurements
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import DENSITY_FROM_SPEED_SHARE, LIGHT_TRAFFIC_SHARE


class RoadModel(ABC):
    """A road model links readings, an estimator's `model` and `noise`, and the fields of a result.

    The model's outputs begin with the density at every site in veh/km, then the speed in km/h, then the flow
    in veh/h.
    """

    grid: Grid
    time_step_s: float
    model: Model
    noise: Noise

    @abstractmethod
    def prior(self, first: Readings) -> Prior:
        """Return a vague guess of the state, from the earliest readings."""

    def inputs(self, readings: Readings) -> Array | None:
        """Return the model's input for the step in which `readings` arrive.

        Call it once per step, in order.
        """
        return None

    def snapshot(self) -> Snapshot:
        """Return what `inputs` and `layers` remember between steps."""
        return {}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Go back to a `snapshot`."""

    def observe(self, readings: Readings, imputation_std: Array | float = 0.0) -> Observation:
        """Turn one step's readings into measurements of the outputs, as `SiteMeasurements.of` describes.

        By default flow is density times speed, so a reading gives two measurements at most.
        """
        measurements = SiteMeasurements.of(self.grid, self.time_step_s, readings, imputation_std)
        has_both = np.isfinite(measurements.values[:, [DENSITY, SPEED]]).all(axis=1)
        measurements.values[has_both, FLOW] = np.nan
        return measurements.observation()

    def trajectory(self, estimate: Estimate) -> Array:
        """Return what `fields` needs of each step of an estimate, one per row.

        By default that is its state.
        """
        return estimate.trajectory

    def fields(self, trajectory: Array) -> Array:
        """Return the (3, sites) density, speed and flow, as means over some rows of `trajectory`."""
        return self.model.output(trajectory).mean(axis=0).reshape(3, -1)

    def run_forward(self, state: Array, steps: int) -> Array:
        """Return the next rows of `trajectory`, were there no readings. By default the state is held."""
        return np.broadcast_to(state, (steps, *state.shape))

    def site_std(self, estimate: Estimate, row: int) -> Array:
        """Return the (2, sites) standard deviations of density and speed, at a row of the trajectory."""
        assert estimate.spread is not None
        return estimate.spread(row).outputs[: 2 * self.grid.n_sites].reshape(2, -1)

    def layers(self, estimate: Estimate) -> dict[str, Array]:
        """Return what else a result should keep of an estimate, by name."""
        return {}


def ghost_fields(grid: Grid, density: Values, speed: Values, splits: Values) -> tuple[Values, Values]:
    """Pad both fields. A ghost copies its neighbour, but an on-ramp is fed its split of the main flow."""
    flow = density * speed
    density = grid.padded(density)
    speed = grid.padded(speed)
    for number, (ramp, edge) in enumerate(zip(grid.road.ramps, grid.ramp_edges, strict=True)):
        if ramp.kind == "on":
            ghost = grid.n_cells + 2 + number
            speed[ghost, :] = free_km_h = grid.diagrams[ghost].free_speed_km_h
            density[ghost, :] = splits[number, :] * flow[max(edge - 1, 0), :] / free_km_h
    return density, speed


def site_outputs(grid: Grid, density: Values, speed: Values) -> Values:
    """Return the outputs of a `RoadModel`, from the (cells, columns) density and speed."""
    density = ops.combine(grid.site_weights, density)
    speed = ops.combine(grid.site_weights, speed)
    return ops.stack([density, speed, density * speed])


def density_for_speed(diagram: Diagram, speed: Array) -> Array:
    """Return a lane's density in veh/km. Speed gives that of a queue; free traffic is taken to be light."""
    queued = speed < DENSITY_FROM_SPEED_SHARE * diagram.free_speed_km_h
    return np.where(queued, diagram.density(speed), LIGHT_TRAFFIC_SHARE * diagram.jam_density_veh_km)


def first_guess(grid: Grid, first: Readings) -> tuple[Array, Array]:
    """Return each cell's density and speed: straight lines between the readings, or else light traffic."""
    main = first[first.link == MAIN]
    main = main[main.position_m.argsort(kind="stable")]
    jam = grid.jam_density_veh_km
    values = main.completed()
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
