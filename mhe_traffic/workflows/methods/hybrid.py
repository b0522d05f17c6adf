"""The hybrid EKF and the IMM family differ in the modes that they run."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.observation import NO_READINGS
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.kalman.kalman_filter import EKF
from mhe_traffic.estimators.multimodel.imm import IMM
from mhe_traffic.history.reading import read_datasets
from mhe_traffic.models.hybrid.banks import AdjacentModes, AllModes, NearModes, OwnMode, check_few_modes
from mhe_traffic.models.hybrid.chain import Chain
from mhe_traffic.models.hybrid.clusters import RecentModes
from mhe_traffic.models.hybrid.model import ReducedModel, StatisticalModelWithModes
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.screening.monitor import screen
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.schemes.ctm import CtmScheme
from mhe_traffic.traffic.time_steps import step_of
from mhe_traffic.workflows.methods.method import Method, filter_window
from mhe_traffic.workflows.settings import Setup

# Each mode has a dense covariance, and a state may have twice as many adjacent modes as cells.
MAX_CELLS = 1000
MAX_CELLS_WITH_ADJACENT_MODES = 300
_STATISTICAL_MODEL_CELLS = 250
_STATISTICAL_MODEL_M = 50_000.0
_HISTORY_STEPS = 5000  # the latest, which a filter has to run through
_LONGEST_GAP_S = 600.0  # a longer one in a history, such as a night, is cut to this


def _hybrid(
    bank_of: Callable[[ReducedModel], OwnMode], most_cells: int, setup: Setup, first: Readings
) -> tuple[RoadModel, Estimator]:
    if setup.grid.n_main > most_cells:
        raise InputError(
            f"{setup.settings.method} takes up to {most_cells:,} cells and this road has "
            f"{setup.grid.n_main:,}; use mhe with the model ctm, or state fewer cells"
        )
    road_model = ReducedModel(setup.grid, setup.time_step_s)
    return road_model, IMM(
        bank_of(road_model), road_model.noise, road_model.prior(first), window=filter_window(setup)
    )


def _hybrid_ekf(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    """Build the EKF, which is the filter in the estimate's own mode. It can afford the statistical model."""
    if setup.grid.n_main > _STATISTICAL_MODEL_CELLS or setup.road.length_m > _STATISTICAL_MODEL_M:
        return _hybrid(lambda road_model: OwnMode(road_model.system), MAX_CELLS, setup, first)
    road_model = StatisticalModelWithModes(CtmScheme(setup.grid, setup.time_step_s))
    return road_model, EKF(
        road_model.model, road_model.noise, road_model.prior(first), window=filter_window(setup)
    )


def _imm(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    check_few_modes(Chain.of(setup.grid, setup.time_step_s))
    return _hybrid(lambda road_model: AllModes(road_model.system), MAX_CELLS, setup, first)


def _rimm1(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    return _hybrid(
        lambda road_model: AdjacentModes(road_model.system), MAX_CELLS_WITH_ADJACENT_MODES, setup, first
    )


def _rimm2(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    return _hybrid(
        lambda road_model: NearModes(road_model.system), MAX_CELLS_WITH_ADJACENT_MODES, setup, first
    )


def _rimm3(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    def bank_of(road_model: ReducedModel) -> RecentModes:
        history = setup.settings.history
        if history is None:
            return RecentModes(
                road_model.system, road_model.time_step_s, np.empty((0, road_model.model.n_states))
            )
        states = _states_of(road_model, screen(read_datasets(history, setup.road)[-1], setup.grid))
        return RecentModes(road_model.system, road_model.time_step_s, states)

    return _hybrid(bank_of, MAX_CELLS, setup, first)


def _states_of(road_model: ReducedModel, history: Readings) -> Array:
    """Return the hybrid EKF's estimate of each step of a history."""
    step_s = road_model.time_step_s
    gaps = np.diff(step_of(history.time_s, step_s)).clip(max=round(_LONGEST_GAP_S / step_s))
    steps = np.r_[0, gaps.cumsum()]
    kept = steps > steps[-1] - _HISTORY_STEPS
    history = history[kept]
    steps = steps[kept] - steps[kept][0]
    ends = steps.searchsorted(np.arange(steps[-1] + 2))
    arrivals = (history[start:end] for start, end in pairwise(ends))
    ekf = IMM(OwnMode(road_model.system), road_model.noise, road_model.prior(history[steps == 0]))
    states = []
    for arrived in arrivals:
        observation = road_model.observe(arrived) if len(arrived) else NO_READINGS
        states.append(ekf.step(observation.within(ekf.make_room(observation.steps_needed))).state.copy())
    return np.array(states)


METHODS = {
    "hybrid-ekf": Method(_hybrid_ekf, model="ctm"),
    "imm": Method(_imm, model="ctm"),
    "rimm1": Method(_rimm1, model="ctm"),
    "rimm2": Method(_rimm2, model="ctm"),
    "rimm3": Method(_rimm3, model="ctm"),
}
