import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.core.covariance import Covariance


def pendulum(x, u):
    return [x[0] + 0.1 * x[1], x[1] - 0.1 * ca.sin(x[0]) + u[0] * x[1]]


MODEL = mt.Model(pendulum, lambda x: x[0] ** 2, states=2, inputs=1)


def test_linearisation_is_the_closed_form():
    x, u = np.array([0.7, -2.0]), np.array([0.3])
    linear = MODEL.linearize(x, u)
    assert_allclose(linear.A.toarray(), [[1, 0.1], [-0.1 * np.cos(0.7), 1.3]])
    assert_allclose(linear.B.toarray(), [[0], [-2]])
    assert_allclose(linear.A @ x + linear.B @ u + linear.c, MODEL.step(x, u))
    assert_allclose(linear.C.toarray(), [[1.4, 0]])
    assert_allclose(linear.d, [-0.49])
    assert (linear.B.nnz, linear.C.nnz) == (1, 1)


def test_a_horizon_is_its_points_on_a_diagonal():
    rng = np.random.default_rng(0)
    states, inputs = rng.standard_normal((5, 2)), rng.standard_normal((5, 1))
    horizon = MODEL.linearize(states, inputs)
    for k in range(5):
        alone = MODEL.linearize(states[k], inputs[k])
        assert_allclose(horizon.A[2 * k : 2 * k + 2, 2 * k : 2 * k + 2].toarray(), alone.A.toarray())
        assert_allclose(horizon.c[k], alone.c)
    assert horizon.A.nnz == 20


def test_a_continuous_model_follows_the_exact_solution():
    model = mt.Model.continuous(lambda x: -2 * x, time_step=0.5, substeps=20, states=1)
    assert_allclose(model.step([3.0]), 3 * np.exp(-1), rtol=1e-6)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_a_casadi_function_tells_its_own_sizes(symbol):
    x, u = symbol.sym("x", 2), symbol.sym("u")
    model = mt.Model(ca.Function("f", [x, u], [x * u]))
    assert_allclose(model.linearize([1, 2], [3]).A.toarray(), 3 * np.eye(2))


def test_a_model_can_be_built_from_another_ones_functions():
    plain = mt.Model(lambda x: 2 * x, lambda x: x**2, states=1, state_names=["level"], state_units=["m"])
    again = mt.Model(plain.step_function, plain.output_function)
    assert (again.step([3]), again.output([3])) == (6, 9)
    assert (plain.state_names, plain.state_units, again.state_names) == (("level",), ("m",), ("x0",))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.Model(lambda x, u: x + u, states=1), "pass inputs="),
        (lambda: mt.Model(lambda x: max(x, 0), states=1), "ca.fmax"),
        (lambda: mt.Model(lambda x: x * ca.SX.sym("k"), states=1), "symbols of its own"),
        (lambda: mt.Model(lambda x: x, states=1, disturbances=1), "use w"),
        (lambda: mt.Model(lambda x: x, states=1, angles=[1]), "from 0 to 0"),
        (lambda: mt.Model(lambda x: x, states=2, state_names=["a"]), "expected 2"),
        (lambda: Covariance.of([[0, 1], [1, 1]], 2, "Q"), "no covariance"),
        (lambda: mt.Model(lambda x: x), "how many states"),
        (lambda: mt.Model(lambda x: x[0], states=2), "returns 1 values"),
        (lambda: mt.Model(lambda x: x, states=2, lower=1, upper=0), "not below"),
        (lambda: MODEL.step([1, 2, 3], [0]), "expected 2"),
        (lambda: MODEL.step([1, 2]), "pass u"),
        (lambda: Covariance.of([[1, 2], [2, 1]], 2, "Q"), "not positive definite"),
        (lambda: mt.Observation([0], [np.inf], [1]), "infinite"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(mt.InputError, match=message):
        call()


def test_a_covariance_keeps_its_matrix():
    matrix = np.array([[4.0, -1.5], [-1.5, 1.0]])
    covariance = Covariance.of(matrix, 2, "Q")
    assert_allclose(covariance.matrix(), matrix)
    assert_allclose(covariance.information().toarray(), np.linalg.inv(matrix))
    assert_allclose(np.cov(covariance.sample(40_000, np.random.default_rng(0)).T), matrix, atol=0.1)
