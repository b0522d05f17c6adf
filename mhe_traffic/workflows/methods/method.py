"""A method puts a model of the road and an estimator together."""

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeVar

from mhe_traffic.core.errors import InputError
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.models.segments import Segments
from mhe_traffic.models.statistical import StatisticalModel
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.schemes.characteristic_arz import CharacteristicArzScheme
from mhe_traffic.traffic.schemes.ctm import CtmScheme
from mhe_traffic.traffic.schemes.scheme import Scheme
from mhe_traffic.traffic.time_steps import span_of
from mhe_traffic.workflows.settings import Settings, Setup

T = TypeVar("T")

MODELS: dict[str, type[Scheme]] = {"arz": CharacteristicArzScheme, "ctm": CtmScheme}


class Method(NamedTuple):
    """A method declares how it is built, and which settings it uses.

    Attributes:
        build: from the setup and the earliest readings, which give the first guess.
        uses: the `Settings` that it uses, of those that not every estimator does.
        model: the name in `MODELS` of the only one that it works with, if there is such.
    """

    build: Callable[[Setup, Readings], tuple[RoadModel, Estimator]]
    uses: tuple[str, ...] = ()
    model: str | None = None


def named(table: Mapping[str, T], name: str, what: str) -> T:
    """Look up a user's choice of a `what`, or refuse it and list the choices."""
    if name not in table:
        raise InputError(f"there is no {what} {name!r}; choose from {', '.join(table)}")
    return table[name]


def scheme_of(settings: Settings) -> type[Scheme]:
    """Return the traffic dynamics that the settings name, or the user's own."""
    model = settings.model or "arz"
    if isinstance(model, str):
        return named(MODELS, model, "model")
    if not (isinstance(model, type) and issubclass(model, Scheme)) or inspect.isabstract(model):
        raise InputError(
            "model must be a name, or a subclass of mt.Scheme with demand_and_supply and advance"
        )
    return model


def statistical_model(setup: Setup, first: Readings) -> StatisticalModel:
    """Build the default model of a road. It takes means over the segments that report in the first round."""
    reports = first[(first.length_m > 0) & (first.link == MAIN)]
    segments = tuple(sorted(set(zip(reports.position_m.tolist(), reports.length_m.tolist(), strict=True))))
    scheme = scheme_of(setup.settings)
    return _built(scheme, setup.grid, setup.time_step_s, segments)


@lru_cache(maxsize=1)  # a run that checks itself, or starts again for a late reading, builds it once
def _built(scheme: type[Scheme], grid: Grid, time_step_s: float, segments: Segments) -> StatisticalModel:
    return StatisticalModel(scheme(grid, time_step_s), segments)


def filter_window(setup: Setup) -> int:
    """Return enough steps for a detector's mean, and for a reading to revise the row that it falls in."""
    return int(span_of(max(setup.road.reading_interval_s, setup.every_s), setup.time_step_s))
