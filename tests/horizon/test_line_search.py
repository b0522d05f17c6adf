"""The line search and the stop test, each by itself."""

import casadi as ca
import numpy as np
import pytest
from numba import njit

import mhe_traffic as mt
from mhe_traffic.horizon import outcomes
from mhe_traffic.horizon.formulation import Formulation
from mhe_traffic.horizon.line_search import line_search, shorter_step, update_penalty_parameters
from mhe_traffic.horizon.optimality import GO_ON, distance_from_optimum, newton_decrement, stop_test
from mhe_traffic.horizon.subproblem import factorise, solve_qp
from mhe_traffic.horizon.workspace import Workspace


@njit
def search(work):
    update_penalty_parameters(work, True)
    decrement = newton_decrement(work)
    step_length, _ = line_search(work, decrement, False)
    return step_length, distance_from_optimum(work, decrement, step_length)


def solved(output, start, y, **bounds):
    """The QP of one state with a prior of variance 1e6, which is read once with variance 1."""
    model = mt.Model(lambda x: x, output, states=1, **bounds)
    formulation = Formulation(model, mt.Noise(1.0, 1.0), mt.Prior(start, 1e6), 1)
    reading = formulation.noise.measurements(mt.Observation([0], [y], [1.0]))
    workspace = Workspace(
        formulation, mt.get_solver("banded"), formulation.first_state().part([0], reading, 0)
    )
    workspace.linearise(workspace.work.state.values)
    workspace.assemble()
    factorise(workspace.work)
    assert solve_qp(workspace.work)
    return workspace.work


def test_a_good_step_is_taken_whole():
    work = solved(ca.atan, 0.5, 0.0)
    assert search(work)[0] == 1
    assert work.state.values[0, 0] == pytest.approx(0.5 - 1.25 * np.arctan(0.5), abs=1e-5)


def test_a_step_that_overshoots_is_shortened_until_the_cost_falls():
    work = solved(ca.atan, 3.0, 0.0)
    assert 0 < search(work)[0] < 0.5
    assert work.trial.merit == pytest.approx(np.arctan(work.state.values[0, 0]) ** 2, abs=1e-4)
    assert work.trial.merit < 0.9 * np.arctan(3) ** 2


def test_a_step_to_where_the_model_fails_is_shortened():
    work = solved(ca.log, 1.0, -3.0)
    assert search(work)[0] == pytest.approx(0.1)
    assert work.state.values[0, 0] == pytest.approx(0.7, abs=1e-5)


def test_a_step_uphill_is_not_taken():
    work = solved(ca.atan, 0.5, 0.0)
    work.step[:] *= -1
    assert search(work) == (0, pytest.approx(np.arctan(0.5), abs=1e-5))
    assert work.state.values[0, 0] == 0.5


def test_a_full_step_ends_on_the_bound_that_it_reaches():
    work = solved(lambda x: x, 0.7, -1.0, lower=0.1, upper=10)
    work.optimum.bound_multipliers[:] *= -1  # as rounding can leave one that is nearly zero
    search(work)
    assert work.state.values[0, 0] == 0.1


def test_the_distance_is_that_of_the_states_as_written():
    work = solved(lambda x: 2 * x, 0.0, 1.0)
    work.step[0] += 0.25
    assert search(work)[1] > 0.5


@pytest.mark.parametrize(
    ("rise", "expected"), [(0.0, 0.4), (2.4, 0.16), (-0.5, 0.4), (1e9, 0.08), (np.inf, 0.08)]
)
def test_the_next_step_length_is_the_least_of_a_parabola_within_limits(rise, expected):
    """−2 t + 6.25 t² is 2.4 at 0.8, and least at 0.16."""
    assert shorter_step(0.8, 1.0, rise) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("optimality", "previous", "has_descended", "is_last", "outcome"),
    [
        (1e-7, 1.0, True, False, outcomes.SUCCESS),
        (1e-3, 1.0, True, False, GO_ON),
        (1e-3, 1e-3, True, False, GO_ON),
        (1e-3, 1e-3, False, False, outcomes.SUCCESS),
        (1e-3, 1.0, True, True, outcomes.SUCCESS),
        (0.2, 0.1, True, False, GO_ON),
        (0.2, 1.0, False, False, GO_ON),
        (0.02, 0.02, False, False, outcomes.STALLED),
        (0.02, 1.0, True, True, outcomes.ITERATION_LIMIT),
        (np.nan, 1.0, True, True, outcomes.ITERATION_LIMIT),
    ],
)
def test_only_a_small_distance_is_success(optimality, previous, has_descended, is_last, outcome):
    assert stop_test(optimality, previous, 1e-6, has_descended, is_last) == outcome
