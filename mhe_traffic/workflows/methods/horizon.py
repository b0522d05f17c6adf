"""The two settings of moving-horizon estimation, on a road."""

from mhe_traffic.core.constraint import Constraint, listed
from mhe_traffic.estimators.classic import ClassicMHE
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.mhe import MHE
from mhe_traffic.horizon.formulation import ArrivalWidth
from mhe_traffic.models.arz import ARZ
from mhe_traffic.models.cell_model import FedRoad
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.workflows.methods.parts import Method, horizon_of, require_model, statistical_model
from mhe_traffic.workflows.settings import Setup

# The road model's large noise keeps its errors local. `benchmarks/scaling.py` measures what this costs.
ARRIVAL_WIDTH: ArrivalWidth = "auto"


def _mhe(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road, settings = statistical_model(setup, first), setup.settings
    constraints = [_on_sites(road, part) for part in listed(settings.constraints, 2 * setup.grid.n_sites)]
    return road, MHE(
        road.model,
        road.noise,
        road.prior(first),
        horizon_of(setup),
        settings.solver,
        iterations=settings.iterations,
        arrival_width=ARRIVAL_WIDTH,
        constraints=constraints,
    )


def _on_sites(road: RoadModel, constraint: Constraint) -> Constraint:
    """Users know the sites' density and speed, not the statistical model's states."""

    def formula(x: Values) -> Values:
        fields = road.model.output_function(x)[: 2 * road.grid.n_sites]
        return constraint.formula(fields) if constraint.formula else ops.combine(constraint.A.tocsc(), fields)

    return Constraint(formula, constraint.lower, constraint.upper, std=constraint.std, name=constraint.names)


def _classic_mhe(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    require_model(setup, "arz")
    settings, road = setup.settings, FedRoad(ARZ(setup.grid, setup.time_step_s))
    return road, ClassicMHE(
        road.model,
        road.prior(first).mean,
        settings.horizon or 24,
        settings.solver,
        constraints=settings.constraints,
        model_weight=None if settings.exact_model else 1.0,
        output_scale=road.model.output_scale,
    )


METHODS: dict[str, Method] = {"mhe": _mhe, "mhe-classic": _classic_mhe}
