"""The two settings of moving-horizon estimation, on a road."""

from mhe_traffic.estimators.classic import ClassicMHE
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.mhe import MHE
from mhe_traffic.state_space.arz import ARZ
from mhe_traffic.state_space.cell_model import FedRoad
from mhe_traffic.traffic.models.road_model import RoadModel
from mhe_traffic.traffic.models.statistical import StatisticalModel
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.workflows.methods.parts import Method, dynamics_of, horizon_of, require_model
from mhe_traffic.workflows.run.settings import Setup


def _mhe(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road = StatisticalModel(dynamics_of(setup))
    return road, MHE(
        road.model, road.noise, road.prior(first), horizon_of(setup), setup.settings.solver, iterations=1
    )


def _classic_mhe(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    require_model(setup, "arz")
    settings, road = setup.settings, FedRoad(ARZ(setup.road, setup.time_step_s))
    return road, ClassicMHE(
        road.model,
        road.prior(first).mean,
        settings.horizon or 24,
        settings.solver,
        model_weight=None if settings.exact_model else 1.0,
        output_scale=road.model.output_scale,
    )


METHODS: dict[str, Method] = {"mhe": _mhe, "mhe-classic": _classic_mhe}
