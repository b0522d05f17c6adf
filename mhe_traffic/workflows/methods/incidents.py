"""The multiple-model filters that look for incidents, on a road."""

from functools import partial

from mhe_traffic.estimators.emmpf import EMMPF
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.imm_enkf import IMMEnKF
from mhe_traffic.estimators.imm_pf import IMMPF
from mhe_traffic.estimators.mmpf import MMPF
from mhe_traffic.estimators.multiple_model import MultipleModelFilter
from mhe_traffic.traffic.incidents.blocked_ctm import BlockedCtm
from mhe_traffic.traffic.incidents.filtered import FilteredRoad, RoadFilter
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road_model import RoadModel
from mhe_traffic.workflows.methods.parts import Method, require_model
from mhe_traffic.workflows.settings import Setup


def _filter(kind: type[MultipleModelFilter], setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    require_model(setup, "ctm")
    settings, road = setup.settings, FilteredRoad(BlockedCtm(setup.grid, setup.time_step_s))
    inner = kind(road.dynamics, road.noise, road.prior(first), settings.members, seed=settings.seed)
    return road, RoadFilter(road.dynamics, inner)


FILTERS = {"mmpf": MMPF, "imm-pf": IMMPF, "imm-enkf": IMMEnKF, "emmpf": EMMPF}
METHODS: dict[str, Method] = {name: partial(_filter, kind) for name, kind in FILTERS.items()}
