"""What methods are put together from."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import TypeVar

from mhe_traffic.core.errors import InputError
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.models.statistical import Segments, StatisticalModel
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.schemes.characteristic_arz import CharacteristicArzScheme
from mhe_traffic.traffic.schemes.ctm import CtmScheme
from mhe_traffic.traffic.schemes.scheme import Scheme
from mhe_traffic.traffic.time_steps import span_of
from mhe_traffic.workflows.settings import Setup

# From the setup and the earliest readings, which give the first guess.
Method = Callable[[Setup, Readings], tuple[RoadModel, Estimator]]
T = TypeVar("T")

MODELS: dict[str, type[Scheme]] = {"arz": CharacteristicArzScheme, "ctm": CtmScheme}
_USUAL_HORIZON = 6  # steps


def named(table: Mapping[str, T], name: str, what: str) -> T:
    if name not in table:
        raise InputError(f"there is no {what} {name!r}; choose from {', '.join(table)}")
    return table[name]


def statistical_model(setup: Setup, first: Readings) -> StatisticalModel:
    """It takes means over the segments that report in the first round."""
    segments = first[(first.length_m > 0) & (first.link == MAIN)]
    places = tuple(sorted(set(zip(segments.position_m.tolist(), segments.length_m.tolist(), strict=True))))
    scheme = named(MODELS, setup.settings.model or "arz", "model")
    return _built(scheme, setup.grid, setup.time_step_s, places)


@lru_cache(maxsize=1)  # a run that checks itself, or starts again for a late reading, builds it once
def _built(scheme: type[Scheme], grid: Grid, time_step_s: float, segments: Segments) -> StatisticalModel:
    return StatisticalModel(scheme(grid, time_step_s), segments)


def require_model(setup: Setup, name: str) -> None:
    """For a method that works with one model only."""
    if setup.settings.model not in (None, name):
        raise InputError(f"the method {setup.settings.method} needs the model {name!r}")


def horizon_of(setup: Setup) -> int:
    """The user's, or a whole number of the detectors' periods."""
    span = int(span_of(setup.road.reading_interval_s, setup.time_step_s))
    return setup.settings.horizon or span * max(round(_USUAL_HORIZON / span), 1)
