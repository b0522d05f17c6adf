"""The Kalman filters on a road, with the same statistical model as `mhe`."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.kalman.ekf import EKF
from mhe_traffic.estimators.kalman.enkf import EnKF
from mhe_traffic.estimators.kalman.ukf import UKF
from mhe_traffic.traffic.models.road_model import RoadModel
from mhe_traffic.traffic.models.statistical import StatisticalModel
from mhe_traffic.traffic.observe import span_of
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.workflows.methods.parts import Method, dynamics_of
from mhe_traffic.workflows.run.settings import Setup

_MEMBERS = 300
_RADIUS_M, _RADIUS_S = 4000.0, 300.0


def _ekf(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road = StatisticalModel(dynamics_of(setup))
    return road, EKF(road.model, road.noise, road.prior(first), window=_window(setup))


def _ukf(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road = StatisticalModel(dynamics_of(setup))
    return road, UKF(road.model, road.noise, road.prior(first), window=_window(setup))


def _enkf(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road = StatisticalModel(dynamics_of(setup))
    return road, EnKF(
        road.model,
        road.noise,
        road.prior(first),
        window=_window(setup),
        members=_MEMBERS if setup.settings.members is None else setup.settings.members,
        seed=setup.settings.seed,
        positions=_state_positions_m(road),
        radius=_RADIUS_M,
        radius_steps=_RADIUS_S / setup.time_step_s,
    )


def _window(setup: Setup) -> int:
    """Long enough for a detector's mean, and for a reading to revise the row that it falls in."""
    return int(span_of(max(setup.road.reading_interval_s, setup.every_s), setup.time_step_s))


def _state_positions_m(road: StatisticalModel) -> Array:
    """Along the main line. A ramp's cells and its split count as lying where the ramp meets it."""
    grid = road.grid
    ramps_m = np.array([ramp.position_m for ramp in grid.road.ramps])
    cells_m = np.r_[grid.position_m[: grid.n_main], ramps_m.repeat([len(c) for c in grid.link_cells[1:]])]
    return np.concatenate([ramps_m if name == "split" else cells_m for name in road.blocks])


METHODS: dict[str, Method] = {"ekf": _ekf, "ukf": _ukf, "enkf": _enkf}
