"""The Kalman filters on a road, with the same statistical model as `mhe`."""

from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.kalman.ekf import EKF
from mhe_traffic.estimators.kalman.enkf import EnKF
from mhe_traffic.estimators.kalman.ukf import UKF
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.time_steps import span_of
from mhe_traffic.workflows.methods.parts import Method, statistical_model
from mhe_traffic.workflows.settings import Setup

_MEMBERS = 300
_RADIUS_M, _RADIUS_S = 4000.0, 300.0


def _ekf(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road = statistical_model(setup, first)
    return road, EKF(road.model, road.noise, road.prior(first), window=_window(setup))


def _ukf(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road = statistical_model(setup, first)
    return road, UKF(road.model, road.noise, road.prior(first), window=_window(setup))


def _enkf(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road = statistical_model(setup, first)
    return road, EnKF(
        road.model,
        road.noise,
        road.prior(first),
        window=_window(setup),
        members=_MEMBERS if setup.settings.members is None else setup.settings.members,
        seed=setup.settings.seed,
        positions=road.blocks.gathered("position_m"),
        radius=_RADIUS_M,
        radius_steps=_RADIUS_S / setup.time_step_s,
    )


def _window(setup: Setup) -> int:
    """Long enough for a detector's mean, and for a reading to revise the row that it falls in."""
    return int(span_of(max(setup.road.reading_interval_s, setup.every_s), setup.time_step_s))


METHODS: dict[str, Method] = {"ekf": _ekf, "ukf": _ukf, "enkf": _enkf}
