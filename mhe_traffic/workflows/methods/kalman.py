"""The Kalman filters run on a road with the same statistical model as `mhe`."""

from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.kalman.enkf import EnKF
from mhe_traffic.estimators.kalman.kalman_filter import EKF, UKF
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.tuning import ENSEMBLE_MEMBERS, LOCALISATION_M, LOCALISATION_S
from mhe_traffic.workflows.methods.method import Method, filter_window, statistical_model
from mhe_traffic.workflows.settings import Setup


def _ekf(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road_model = statistical_model(setup, first)
    return road_model, EKF(
        road_model.model, road_model.noise, road_model.prior(first), window=filter_window(setup)
    )


def _ukf(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road_model = statistical_model(setup, first)
    return road_model, UKF(
        road_model.model, road_model.noise, road_model.prior(first), window=filter_window(setup)
    )


def _enkf(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road_model = statistical_model(setup, first)
    return road_model, EnKF(
        road_model.model,
        road_model.noise,
        road_model.prior(first),
        window=filter_window(setup),
        members=ENSEMBLE_MEMBERS if setup.settings.members is None else setup.settings.members,
        seed=setup.settings.seed,
        positions=road_model.blocks.per_state("position_m"),
        radius=LOCALISATION_M,
        radius_steps=LOCALISATION_S / setup.time_step_s,
    )


METHODS = {"ekf": Method(_ekf), "ukf": Method(_ukf), "enkf": Method(_enkf, uses=("members",))}
