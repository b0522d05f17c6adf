"""A researcher's own estimator runs on the same statistical model of a road as `mhe`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mhe_traffic.core.arrays import Array, check_memory
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.workflows.methods.method import Method, filter_window, statistical_model
from mhe_traffic.workflows.settings import Setup

_MATRICES = 4


def own_method(make: Callable[..., Estimator]) -> Method:
    """Return the method whose estimator is `make(model, noise, prior)`."""
    return Method(partial(_build, make))


def _build(make: Callable[..., Estimator], setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    """Hand over plain matrices.

    The process noise is that at the prior, and its factor counts from there. So an estimator that does not
    know `process_factor` still gets noise of the right size.
    """
    road_model = statistical_model(setup, first)
    model = road_model.model
    check_memory(
        _MATRICES * model.n_states**2, f"an estimator of {model.n_states:,} states", "state fewer cells"
    )
    mean, covariance = road_model.prior(first).sized(model)
    given = ModelNoise(road_model.noise, model)
    at_prior = given.process_factors(mean[None])[0]
    divisor = np.where(at_prior > 0, at_prior, 1.0)

    def process_factor(states: Array) -> Array:
        return given.process_factors(states) / divisor

    noise = Noise(
        given.process.scaled(divisor).matrix(),
        road_model.reading_variances(mean),
        process_factor=process_factor,
    )
    estimator = make(model, noise, Prior(mean, covariance.matrix()))
    if not isinstance(estimator, Estimator):
        raise InputError(f"the method must return an mt.Estimator, not a {type(estimator).__name__}")
    estimator.make_room(filter_window(setup))
    return road_model, estimator
