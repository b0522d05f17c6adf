import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.models.boundaries import UNKNOWN
from tests.roads import POWER, plain_road


def smooth_step(x, u):
    return ca.vertcat(ca.sin(x[0] * x[1]) + u[0] * x[2], ca.exp(x[0] - x[2] ** 2), x[1] / (2 + x[2]))


def symbolic_model(symbol):
    x, u = symbol.sym("x", 3), symbol.sym("u")
    return mt.Model(ca.Function("step", [x, u], [smooth_step(x, u)])), np.array([0.4, 0.7, -0.3]), [0.5]


def road_model():
    road = mt.ARZ(plain_road(12, 100, 3, POWER), 1.0)
    state = road.state(np.linspace(40, 90, 12), np.linspace(90, 75, 12))
    return road, state, np.full(4, UNKNOWN)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("case", [lambda: symbolic_model(ca.SX), lambda: symbolic_model(ca.MX), road_model])
def test_taylor_errors_fall_at_the_rate_of_their_order(case, order):
    model, point, u = case()
    polynomial = mt.Taylor(model, order).around(point, u)
    direction = point * np.random.default_rng(0).uniform(-1, 1, len(point))
    errors = [
        np.abs(polynomial(x) - model.step(x, u)).max() for x in (point + direction / n for n in (200, 400))
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.1)


def test_carleman_of_a_quadratic_map_matches_the_case_worked_by_hand():
    # With x' = 1 + 2x + 3xy and y' = 5y + 7x², up to degree 2:
    # x'² = 1 + 4x + 4x² + 6xy,  x'y' = 5y + 7x² + 10xy,  y'² = 25y².
    model = mt.Model(lambda x: [1 + 2 * x[0] + 3 * x[0] * x[1], 5 * x[1] + 7 * x[0] ** 2], states=2)
    carleman = mt.Carleman(mt.Taylor(model, 2).around([0, 0]))
    assert_allclose(carleman.lift([2, 3]), [1, 2, 3, 4, 6, 9])
    wanted = [
        [1, 0, 0, 0, 0, 0],
        [1, 2, 0, 0, 3, 0],
        [0, 0, 5, 7, 0, 0],
        [1, 4, 0, 4, 6, 0],
        [0, 0, 5, 7, 10, 0],
        [0, 0, 0, 0, 0, 25],
    ]
    assert_allclose(carleman.A.toarray(), wanted)


@given(st.integers(0, 1000), st.sampled_from([2, 3]))
def test_carleman_is_exact_for_an_affine_map(seed, order):
    rng = np.random.default_rng(seed)
    A, (c, point, x) = rng.standard_normal((3, 3)), rng.standard_normal((3, 3))
    carleman = mt.Carleman(mt.Taylor(mt.Model(lambda x: A @ x + c, states=3), order).around(point))
    following = carleman.A @ carleman.lift(x)
    assert_allclose(following, carleman.lift(A @ x + c), atol=1e-9)
    assert_allclose(carleman.state(following), A @ x + c, atol=1e-9)


@pytest.mark.parametrize("order", [2, 3])
def test_carleman_on_the_24_state_road_is_sparse_and_drops_only_higher_degrees(order):
    model, point, u = road_model()
    polynomial = mt.Taylor(model, order).around(point, u)
    carleman, direction = mt.Carleman(polynomial), point * np.random.default_rng(1).uniform(-1, 1, 24)
    sizes = carleman.lift(2 * point)
    errors = [
        np.abs((carleman.A @ carleman.lift(x) - carleman.lift(polynomial(x))) / sizes).max()
        for x in (point + direction / n for n in (500, 1000))
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.2)
    assert carleman.A.nnz < 0.15 * carleman.A.shape[0] ** 2


def test_what_would_not_fit_is_refused_beforehand():
    chain = mt.Taylor(mt.Model(lambda x: x**2, states=2000), 3).around(1.0)
    with pytest.raises(mt.InputError, match=r"order 3 with 2,000 states needs .* GB"):
        mt.Carleman(chain)
    with pytest.raises(mt.InputError, match="choose a lower order"):
        mt.Taylor(mt.Model(lambda x: x * ca.sumsqr(x), states=150), 3)


def test_a_point_without_derivatives_is_named():
    with pytest.raises(mt.InputError, match="state 1 has no finite derivatives of order 2"):
        mt.Taylor(mt.Model(lambda x: x**1.5, states=2), 2).around([1, 0])
