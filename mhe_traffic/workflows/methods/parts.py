"""What methods are put together from."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from mhe_traffic.core.errors import InputError
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.traffic.models.road_model import RoadModel
from mhe_traffic.traffic.observe import span_of
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.schemes.ctm import Ctm
from mhe_traffic.traffic.schemes.scheme import Scheme
from mhe_traffic.traffic.schemes.sharp_arz import SharpArz
from mhe_traffic.workflows.run.settings import Setup

# From the setup and the earliest readings, which give the first guess.
Method = Callable[[Setup, Readings], tuple[RoadModel, Estimator]]
T = TypeVar("T")

MODELS: dict[str, type[Scheme]] = {"arz": SharpArz, "ctm": Ctm}
_USUAL_HORIZON = 12  # steps


def named(table: Mapping[str, T], name: str, what: str) -> T:
    if name not in table:
        raise InputError(f"there is no {what} {name!r}; choose from {', '.join(table)}")
    return table[name]


def dynamics_of(setup: Setup) -> Scheme:
    return named(MODELS, setup.settings.model or "arz", "model")(setup.grid, setup.time_step_s)


def require_model(setup: Setup, name: str) -> None:
    """For a method that works with one model only."""
    if setup.settings.model not in (None, name):
        raise InputError(f"the method {setup.settings.method} needs the model {name!r}")


def horizon_of(setup: Setup) -> int:
    """The user's, or a whole number of the detectors' periods."""
    span = int(span_of(setup.road.reading_interval_s, setup.time_step_s))
    return setup.settings.horizon or span * max(round(_USUAL_HORIZON / span), 1)
