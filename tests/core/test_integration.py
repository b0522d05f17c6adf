import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mhe_traffic as mt

FILTERS = mt.EKF, mt.UKF, mt.EnKF


def robertson(x):
    slow, quick = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - quick, quick]


@pytest.mark.parametrize("integrator", [None, "cvodes", "idas"])
def test_a_stiff_reaction_follows_an_independent_integrator(integrator):
    right = solve_ivp(lambda t, x: robertson(x), (0, 1), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-13).y[:, -1]
    model = mt.Model.continuous(robertson, states=3, time_step=1, integrator=integrator)
    assert_allclose(model.step([1, 0, 0]), right, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-13, 1, 1e9])
@pytest.mark.parametrize("integrator", ["idas", "collocation"])
def test_a_dae_has_its_closed_form_in_any_units(integrator, unit):
    model = mt.Model.continuous(
        lambda x, z, u: -z,
        lambda x, z, u: z,
        algebraic=lambda x, z, u: unit * ((z / unit) ** 3 - (u * x / unit) ** 3),  # z = u x
        algebraic_guess=[unit],
        states=1,
        inputs=1,
        time_step=0.5,
        substeps=10,
        integrator=integrator,
    )
    linear = model.linearize([2 * unit], [3.0])
    assert_allclose(model.step([2 * unit], [3.0]), 2 * unit * np.exp(-1.5), rtol=1e-7)
    assert_allclose(model.output([2 * unit], [3.0]), 6 * unit, rtol=1e-12)
    assert_allclose([linear.A[0, 0], linear.C[0, 0]], [np.exp(-1.5), 3], rtol=1e-6)


@pytest.mark.parametrize("integrator", ["rk45", "rk4", "cvodes"])
def test_uneven_steps_and_a_disturbance_in_the_derivative(integrator):
    model = mt.Model.continuous(
        lambda x, u, w: w - x,
        states=1,
        inputs=1,
        disturbances=1,
        time_step=lambda u: u[0],
        substeps=40,
        integrator=integrator,
    )
    ekf, mean, variance = mt.EKF(model, mt.Noise(4.0, 1.0), mt.Prior(1.0, 1.0)), 1.0, 1.0
    for length in 0.1, 2.0, 0.0:
        mean, variance = mean * np.exp(-length), variance * np.exp(-2 * length) + 4 * np.expm1(-length) ** 2
        estimate = ekf.step([np.nan], [length])
        assert_allclose([estimate.state[0], estimate.std[0] ** 2], [mean, variance], rtol=1e-6)
    with pytest.raises(mt.InputError, match="negative time step"):
        ekf.step([0.0], [-1.0])


@pytest.mark.parametrize("Filter", FILTERS)
def test_a_failed_integration_says_what_to_try(Filter):
    model = mt.Model.continuous(lambda x: x**2, states=1, time_step=1, integrator="cvodes")  # blows up at 0.2
    settings = {"members": 2} if Filter is mt.EnKF else {}
    with pytest.raises(mt.SolveError, match=r"step 1: .*shorten the time step"):
        Filter(model, mt.Noise(0.01), mt.Prior(5.0, 0.01), **settings).step([1.0])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"integrator": "euler"}, "choose from"),
        ({"algebraic": lambda x, z: z}, "both"),
        ({"algebraic": lambda x, z: x, "algebraic_guess": [0]}, "index 1"),
        ({"algebraic": lambda x, z: z - x, "algebraic_guess": [0], "integrator": "rk4"}, "use idas"),
        ({"time_step": lambda u: u}, "needs inputs"),
        ({"time_step": 0}, "positive"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(mt.InputError, match=words):
        mt.Model.continuous(lambda x: ca.sin(x), states=1, **{"time_step": 1, **settings})


@pytest.mark.parametrize("kind", [mt.EKF, mt.UKF, mt.EnKF, mt.MHE])
def test_a_negative_time_step_is_refused_on_every_way_in(kind):
    model = mt.Model.continuous(lambda x: -x, time_step=lambda u: u[0], states=1, inputs=1)
    estimator = kind(model, mt.Noise(0.1, 1.0), mt.Prior(1.0, 1.0))
    for u in -0.1, [-0.1], np.array([-0.1]):
        with pytest.raises(mt.InputError, match="negative time step"):
            estimator.step([1.0], u)
    with pytest.raises(mt.InputError, match=r"row 2 .* negative time step"):
        estimator.run(np.ones((4, 1)), np.array([[0.1], [0.2], [-0.1], [0.1]]))


@given(st.floats(-1, 2.3), st.floats(-3, 3), st.integers(-8, 8))
def test_the_default_is_accurate_at_any_input_and_in_any_units(log_speed, start, power):
    """dx/dt = −u (x − 7) has a closed form. At the equilibrium only the Jacobian can be wrong."""
    unit, speed = 10.0**power, 10**log_speed
    model = mt.Model.continuous(lambda x, u: -u * (x - 7 * unit), states=1, inputs=1, time_step=0.1)
    x, decay = [(7 + start) * unit], np.exp(-0.1 * speed)
    linear = model.linearize(x, [speed])
    assert_allclose(model.step(x, [speed]) / unit, 7 + start * decay, atol=1e-5)
    assert_allclose([linear.A[0, 0], linear.B[0, 0] / unit], [decay, -0.1 * start * decay], atol=1e-5)


@pytest.mark.parametrize("start", [0.2, 0.5, 0.9])
def test_the_jacobian_follows_a_switch_that_moves_in_time(start):
    model = mt.Model.continuous(lambda x: ca.if_else(x > 1, 5, 1), states=1, time_step=1)
    assert_allclose([*model.step([start]), *model.linearize([start]).A.data], [1 + 5 * start, 5], rtol=0.02)


def test_a_dose_within_a_step_is_taken_and_a_guarded_tank_runs_empty():
    dosed = mt.Model.continuous(lambda x: [(x[1] > 0.4) * (x[1] < 0.7), 1], states=2, time_step=1)
    tank = mt.Model.continuous(lambda x: -ca.sqrt(ca.fmax(x, 0)), states=1, time_step=1)
    assert_allclose(
        [dosed.step([0, 0])[0], *tank.step([0.1]), *tank.linearize([0.1]).A.data], [0.3, 0, 0], atol=0.01
    )


def oscillator(x):
    return [x[1], 5 * (1 - x[0] ** 2) * x[1] - x[0]]


def test_long_steps_of_van_der_pols_oscillator_follow_scipy():
    model = mt.Model.continuous(oscillator, states=2, time_step=2.0)
    starts = np.random.default_rng(0).uniform(-2, 2, (5, 2))
    right = [solve_ivp(lambda t, x: oscillator(x), (0, 2), x, "DOP853", rtol=1e-11).y[:, -1] for x in starts]
    again = mt.Model(lambda x: model.step_function(x, []), states=2)
    for found in model.step(starts), again.step(starts), mt.Model(model.step_function).step(starts):
        assert_allclose(found, right, atol=2e-4)


def test_a_jacobian_reaches_further_than_one_pass_does():
    A = 6 * (np.eye(12, k=-1) - np.eye(12))
    model = mt.Model.continuous(lambda x, u: u * (ca.sparsify(A) @ x), states=12, inputs=1, time_step=1)
    assert_allclose(model.linearize(np.ones(12), [1]).A.toarray(), expm(A), atol=1e-6)


def test_linear_equations_are_integrated_exactly_however_stiff():
    model = mt.Model.continuous(
        lambda x, u: [1e9 * (x[1] - x[0]), u**2 - x[1]], states=2, inputs=1, time_step=1
    )
    assert_allclose(model.step([0, 1], [2]), 4 - 3 / np.e, rtol=1e-6)


@pytest.mark.parametrize("kind", [mt.EKF, mt.UKF, mt.EnKF, mt.MHE])
def test_a_step_that_leaves_the_domain_names_the_integration(kind):
    tank = mt.Model.continuous(lambda level: -ca.sqrt(level), states=1, time_step=1, lower=0.01)
    with pytest.raises(mt.SolveError, match=r"integration .* stages"):
        kind(tank, mt.Noise(1e-6), mt.Prior(0.04, 1e-6)).step([0.0])
