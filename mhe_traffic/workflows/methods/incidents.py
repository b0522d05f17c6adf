"""The incident detector runs beside any method, and the multiple-model filters model the blockage too."""

from functools import partial

from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.multimodel.particle_filters import EMMPF, IMMPF, MMPF, IMMEnKF
from mhe_traffic.estimators.multimodel.sampling import MultipleModelFilter
from mhe_traffic.incidents.detector import IncidentDetector
from mhe_traffic.io.incident_log import IncidentLog
from mhe_traffic.models.blockage.ctm import BETWEEN_INCIDENTS_S, BlockedCtm, IncidentModes
from mhe_traffic.models.blockage.road_model import BlockageRoadModel
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.traffic.junctions import MERGES
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.workflows.methods.method import Method
from mhe_traffic.workflows.settings import Setup


def incident_detector_of(setup: Setup, road_model: RoadModel | None) -> IncidentDetector:
    """Build the detector. It is on if asked for, with a log, and with a multiple-model filter."""
    log = None
    if setup.settings.incident_log is not None:
        log = IncidentLog.of(setup.settings.incident_log, setup.road)
        log.clock = setup.clock
    asked = setup.settings.incidents or log is not None or isinstance(road_model, BlockageRoadModel)
    reported = log.positions_at if log else None
    return IncidentDetector(setup.grid, asked, reported, setup.profiles, setup.settings.queue_below_km_h)


def _multiple_model_filter(
    kind: type[MultipleModelFilter], setup: Setup, first: Readings
) -> tuple[RoadModel, Estimator]:
    settings = setup.settings
    ctm = BlockedCtm(
        setup.grid,
        setup.time_step_s,
        _between_incidents_s(kind, setup),
        settings.incident_lasts_s,
        settings.further_lane_rarity,
        MERGES[settings.merge],
    )
    road_model = BlockageRoadModel(ctm)
    return road_model, kind(
        ctm,
        road_model.noise,
        road_model.prior(first),
        settings.members,
        seed=settings.seed,
        as_published=True,
    )


def _between_incidents_s(kind: type[MultipleModelFilter], setup: Setup) -> float:
    """Return the mean time without an incident that a filter of this kind assumes.

    The MMPF can only find a mode that a particle tries, and the others try every mode at every step. So it
    takes incidents to be common enough that each round of readings meets a new particle per mode. Wang, Fan
    and Work size their simulated test by the same rule.
    """
    if setup.settings.between_incidents_s is not None:
        return setup.settings.between_incidents_s
    if not issubclass(kind, MMPF):
        return BETWEEN_INCIDENTS_S
    particles = setup.settings.members or kind.usual_members
    return min(
        BETWEEN_INCIDENTS_S, particles * setup.road.reading_interval_s / (len(IncidentModes(setup.grid)) - 1)
    )


FILTERS: dict[str, type[MultipleModelFilter]] = {
    "mmpf": MMPF,
    "imm-pf": IMMPF,
    "imm-enkf": IMMEnKF,
    "emmpf": EMMPF,
}
_USED = ("members", "between_incidents_s", "incident_lasts_s", "further_lane_rarity", "merge")
METHODS = {
    name: Method(partial(_multiple_model_filter, kind), _USED, model="ctm") for name, kind in FILTERS.items()
}
