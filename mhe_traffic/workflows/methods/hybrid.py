"""The hybrid EKF and the IMM family on a road, which differ in the modes that they run."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.estimators.kalman.ekf import EKF
from mhe_traffic.estimators.multimodel.imm import IMM
from mhe_traffic.history.reading import read_days
from mhe_traffic.models.hybrid.banks import AdjacentModes, AllModes, NearModes, OwnMode, check_few_modes
from mhe_traffic.models.hybrid.chain import Chain
from mhe_traffic.models.hybrid.clusters import RecentModes
from mhe_traffic.models.hybrid.model import FullModel, LeanModel
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.screening.health import screen
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.schemes.ctm import CtmScheme
from mhe_traffic.traffic.time_steps import span_of, step_of
from mhe_traffic.workflows.methods.parts import Method, require_model
from mhe_traffic.workflows.settings import Setup

# Each mode has a dense covariance, and a state may have twice as many adjacent modes as cells.
MAX_CELLS, MAX_CELLS_WITH_ADJACENT_MODES = 1000, 300
_FULL_MODEL_CELLS, _FULL_MODEL_M = 250, 50_000.0
_HISTORY_STEPS = 5000  # the latest, which a filter has to run through
_LONGEST_GAP_S = 600.0  # a longer one in a history, such as a night, is cut to this


def _hybrid(
    bank_of: Callable[[LeanModel], OwnMode], most_cells: int, setup: Setup, first: Readings
) -> tuple[RoadModel, Estimator]:
    require_model(setup, "ctm")
    if setup.grid.n_main > most_cells:
        raise InputError(
            f"{setup.settings.method} takes up to {most_cells:,} cells and this road has "
            f"{setup.grid.n_main:,}; use mhe with the model ctm, or state fewer cells"
        )
    road = LeanModel(setup.grid, setup.time_step_s)
    return road, IMM(bank_of(road), road.noise, road.prior(first), window=_window(setup))


def _hybrid_ekf(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    """In the estimate's own mode the filter is the EKF, and one covariance can afford the full model."""
    require_model(setup, "ctm")
    if setup.grid.n_main > _FULL_MODEL_CELLS or setup.road.length_m > _FULL_MODEL_M:
        return _hybrid(lambda road: OwnMode(road.system), MAX_CELLS, setup, first)
    road = FullModel(CtmScheme(setup.grid, setup.time_step_s))
    return road, EKF(road.model, road.noise, road.prior(first), window=_window(setup))


def _window(setup: Setup) -> int:
    return int(span_of(max(setup.road.reading_interval_s, setup.every_s), setup.time_step_s))


def _imm(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    check_few_modes(Chain.of(setup.grid, setup.time_step_s))
    return _hybrid(lambda road: AllModes(road.system), MAX_CELLS, setup, first)


def _rimm3(setup: Setup, first: Readings) -> tuple[RoadModel, Estimator]:
    def bank_of(road: LeanModel) -> RecentModes:
        history = setup.settings.history
        if history is None:
            return RecentModes(road.system, road.time_step_s, np.empty((0, road.model.n_states)))
        states = _states_of(road, screen(read_days(history, setup.road)[-1], setup.grid)[0])
        return RecentModes(road.system, road.time_step_s, states)

    return _hybrid(bank_of, MAX_CELLS, setup, first)


def _states_of(road: LeanModel, history: Readings) -> Array:
    """What the hybrid EKF makes of each step."""
    step_s = road.time_step_s
    gaps = np.diff(step_of(history.time_s, step_s)).clip(max=round(_LONGEST_GAP_S / step_s))
    steps = np.r_[0, gaps.cumsum()]
    kept = steps > steps[-1] - _HISTORY_STEPS
    history, steps = history[kept], steps[kept] - steps[kept][0]
    ends = steps.searchsorted(np.arange(steps[-1] + 2))
    arrivals = (history[start:end] for start, end in pairwise(ends))
    ekf = IMM(OwnMode(road.system), road.noise, road.prior(history[steps == 0]))
    return np.array(
        [ekf.step(road.observe(arrived) if len(arrived) else None).state.copy() for arrived in arrivals]
    )


METHODS: dict[str, Method] = {
    "hybrid-ekf": _hybrid_ekf,
    "imm": _imm,
    "rimm1": partial(_hybrid, lambda road: AdjacentModes(road.system), MAX_CELLS_WITH_ADJACENT_MODES),
    "rimm2": partial(_hybrid, lambda road: NearModes(road.system), MAX_CELLS_WITH_ADJACENT_MODES),
    "rimm3": _rimm3,
}
