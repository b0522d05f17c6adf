"""Moving-horizon estimation runs on a road in two settings: ours, and the published one."""

from mhe_traffic.core.constraint import Constraint, listed
from mhe_traffic.estimators.classic import ClassicMHE
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.mhe import MHE
from mhe_traffic.horizon.formulation import ArrivalWidth
from mhe_traffic.models.arz import ARZ
from mhe_traffic.models.cell_model import PublishedRoadModel
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.time_steps import span_of
from mhe_traffic.traffic.tuning import HORIZON_STEPS
from mhe_traffic.workflows.methods.method import Method, statistical_model
from mhe_traffic.workflows.settings import Setup

# The road model's large noise keeps its errors local. `benchmarks/scaling.py` measures what this costs.
ARRIVAL_WIDTH: ArrivalWidth = "auto"


def _mhe(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    road_model = statistical_model(setup, first)
    settings = setup.settings
    constraints = [
        _on_sites(road_model, part) for part in listed(settings.constraints, 2 * setup.grid.n_sites)
    ]
    return road_model, MHE(
        road_model.model,
        road_model.noise,
        road_model.prior(first),
        _horizon(setup),
        settings.solver,
        iterations=settings.iterations,
        arrival_width=ARRIVAL_WIDTH,
        constraints=constraints,
    )


def _on_sites(road_model: RoadModel, constraint: Constraint) -> Constraint:
    """Restate a constraint on the sites' density and speed, which users know, on the model's states."""

    def formula(x: Values) -> Values:
        fields = road_model.model.output_function(x)[: 2 * road_model.grid.n_sites]
        return constraint.formula(fields) if constraint.formula else ops.combine(constraint.A.tocsc(), fields)

    return Constraint(formula, constraint.lower, constraint.upper, std=constraint.std, name=constraint.names)


def _classic_mhe(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    settings = setup.settings
    road_model = PublishedRoadModel(ARZ(setup.grid, setup.time_step_s))
    return road_model, ClassicMHE(
        road_model.model,
        road_model.model.first_guess(first),
        settings.horizon or 24,
        settings.solver,
        constraints=settings.constraints,
        model_weight=None if settings.exact_model else 1.0,
        output_scale=road_model.model.output_scale,
    )


def _horizon(setup: Setup) -> int:
    """Return the user's, or else a whole number of the detectors' periods. It covers at least one."""
    span = int(span_of(setup.road.reading_interval_s, setup.time_step_s))
    return max(setup.settings.horizon or span * round(HORIZON_STEPS / span), span)


METHODS = {
    "mhe": Method(_mhe, uses=("solver", "horizon", "constraints", "iterations")),
    "mhe-classic": Method(
        _classic_mhe, uses=("solver", "horizon", "constraints", "exact_model"), model="arz"
    ),
}
