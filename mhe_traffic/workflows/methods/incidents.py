"""What looks for incidents on a road: the watcher beside any method, and the multiple-model filters."""

from typing import Any

from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.multimodel.interacting import IMMPF, IMMEnKF
from mhe_traffic.estimators.multimodel.mmpf import EMMPF, MMPF
from mhe_traffic.estimators.multimodel.multiple_model import MultipleModelFilter
from mhe_traffic.incidents.detector import IncidentDetector
from mhe_traffic.io.incident_log import IncidentLog
from mhe_traffic.models.blockage.ctm import CLEAR_S, BlockedCtm
from mhe_traffic.models.blockage.modes import IncidentModes
from mhe_traffic.models.blockage.road_model import FilteredRoad, RoadFilter
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.workflows.methods.parts import Method, require_model
from mhe_traffic.workflows.settings import Setup


def incident_detector_of(setup: Setup, road_model: RoadModel | None) -> IncidentDetector:
    """A multiple-model filter always looks for incidents, and a log is given for nothing else."""
    log = None
    if setup.settings.incident_log is not None:
        log = IncidentLog.of(setup.settings.incident_log, setup.road)
        log.clock = setup.clock
    asked = setup.settings.incidents or log is not None or isinstance(road_model, FilteredRoad)
    return IncidentDetector(setup.grid, asked, log.positions_at if log else None, setup.profiles)


def filter_method(kind: type[MultipleModelFilter], **model_settings: Any) -> Method:
    """The method that runs a filter of this `kind`. The keywords go to `BlockedCtm`."""

    def method(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
        require_model(setup, "ctm")
        settings = setup.settings
        chain: dict[str, Any] = {"clear_s": _clear_s_for(kind, setup), "lasting_s": settings.incident_lasts_s}
        dynamics = BlockedCtm(setup.grid, setup.time_step_s, **(chain | model_settings))
        road = FilteredRoad(dynamics)
        inner = kind(dynamics, road.noise, road.prior(first), settings.members, seed=settings.seed)
        return road, RoadFilter(dynamics, inner)

    return method


def _clear_s_for(kind: type[MultipleModelFilter], setup: Setup) -> float:
    """The MMPF can only find a mode that a particle tries, and the others try every mode at every step.

    So it takes incidents to be common enough that each round of readings meets a new particle per mode.
    Wang, Fan and Work size their simulated test by the same rule.
    """
    if setup.settings.between_incidents_s is not None:
        return setup.settings.between_incidents_s
    if not issubclass(kind, MMPF):
        return CLEAR_S
    particles = setup.settings.members or kind.usual_members
    return min(CLEAR_S, particles * setup.road.reading_interval_s / (len(IncidentModes(setup.grid)) - 1))


FILTERS: dict[str, type[MultipleModelFilter]] = {
    "mmpf": MMPF,
    "imm-pf": IMMPF,
    "imm-enkf": IMMEnKF,
    "emmpf": EMMPF,
}
METHODS: dict[str, Method] = {name: filter_method(kind) for name, kind in FILTERS.items()}
