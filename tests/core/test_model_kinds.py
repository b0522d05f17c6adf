"""Models from matrices, from plain functions and from the odd corners of CasADi mean what they say."""

import copy
import gc
import math
import pickle

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt


@pytest.mark.parametrize("form", [np.array, sp.csr_matrix, sp.coo_array, np.ndarray.tolist])
def test_a_linear_model_is_its_matrices(form):
    rng = np.random.default_rng(0)
    A, B, C, D, x, u = (rng.normal(size=shape) for shape in ((3, 3), (3, 2), (1, 3), (1, 2), 3, 2))
    model = mt.Model.linear(*map(form, (A, B, C, D)), lower=0)
    assert_allclose([*model.step(x, u), *model.output(x, u)], [*A @ x + B @ u, *C @ x + D @ u])
    assert_array_equal(model.lower, 0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mt.Model.linear(np.ones((2, 3))), "A has shape"),
        (lambda: mt.Model.linear(np.eye(2), np.ones((3, 1))), "B has shape"),
        (lambda: mt.Model.linear(np.eye(2), C=[1, np.nan]), "C must be"),
        (lambda: mt.Model.from_numpy(lambda x: x[:1], states=2).step([1, 2]), "returns 1 values"),
        (lambda: mt.Model.from_numpy(lambda x: None, states=1).step([1]), "returns nothing"),
        (lambda: mt.Model.from_numpy(lambda x: x, lambda x: math.log(x[0] - 5), states=1), "outputs="),
        (lambda: mt.Model.from_numpy(abs, states=2, step_jacobian=abs).linearize([1, 2]).A, "step_jacobian"),
        (lambda: mt.Model.linear(1).simulate(mt.Noise(1), mt.Prior(0, 1)), "steps"),
        (lambda: mt.Noise(1.0, huber=[2, 3]), "one positive number"),
        (lambda: mt.MHE(mt.Model.linear(1), mt.Noise(1), mt.Prior(0, 1), None), "full_information"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(mt.InputError, match=words):
        call()


@given(st.integers(-9, 6), st.floats(0.1, 5))
def test_differences_find_a_jacobian_in_any_units(power, share):
    unit = 10.0**power
    model = mt.Model.from_numpy(
        lambda x, u: [u[0] * x[0] / (unit + x[0]), math.sqrt(x[0])], states=2, inputs=1, lower=0
    )
    linear, x = model.linearize([share * unit, 1], [3]), share * unit
    assert_allclose(linear.A.toarray(), [[3 * unit / (unit + x) ** 2, 0], [0.5 / math.sqrt(x), 0]], rtol=1e-4)
    assert_allclose(linear.B.toarray(), [[x / (unit + x)], [0]], rtol=1e-8)


def test_differences_stay_within_the_bounds_and_beside_a_jump():
    def step(x):
        assert 0 <= x[0] <= 1
        x[1] = 2 * x[1] + np.sign(x[1])  # in place, as users do
        return x

    model = mt.Model.from_numpy(step, states=2, lower=[0, -np.inf], upper=[1, np.inf])
    for x in [0, 0], [1, 0]:
        assert_allclose(model.linearize(x).A.toarray(), np.diag([1, 2]), atol=1e-6)


@pytest.mark.parametrize("rounded", [np.float32, lambda values: np.round(values, 5)])
def test_differences_see_through_rounding(rounded):
    A = np.array([[1, 0.1], [0, 0.9]])
    model = mt.Model.from_numpy(lambda x: rounded(A @ x), states=2)
    for x in np.random.default_rng(0).uniform(-4, 4, (20, 2)):
        assert_allclose(model.linearize(x).A.toarray(), A, atol=2e-3)


def swing(x, u, w, sin=math.sin):
    return [x[0] + 0.1 * x[1], x[1] - sin(x[0]) + u[0] + w[0] * x[0]]


@pytest.mark.parametrize("kind", [mt.MHE, mt.EKF, mt.UKF])
@pytest.mark.parametrize("disturbances", [0, 1])
def test_a_numpy_model_is_estimated_as_its_casadi_twin(kind, disturbances):
    def step(sin):
        return (lambda x, u, w: swing(x, u, w, sin)) if disturbances else (lambda x, u: swing(x, u, [0], sin))

    sizes = {"states": 2, "inputs": 1, "disturbances": disturbances, "lower": [-0.3, -9]}
    traced = mt.Model(step(ca.sin), lambda x, u: ca.exp(x[0]) + u, **sizes).with_output(lambda x: x[1] ** 2)
    plain = mt.Model.from_numpy(step(math.sin), lambda x, u: math.exp(x[0]) + u, **sizes)
    plain = plain.with_output(lambda x: math.pow(x[1], 2))
    noise, prior, us = mt.Noise(0.01, 0.01, lower=-0.12), mt.Prior([0.5, 0], 0.01), np.full(10, 0.2)
    ys = traced.simulate(noise, prior, us=us)[1]
    limit = mt.Constraint([1, 1], upper=0.6)
    right, run = (kind(model, noise, prior, constraints=limit).run(ys, us) for model in (traced, plain))
    assert_allclose([run.states, run.std], [right.states, right.std], atol=1e-6)


def test_a_numpy_model_can_be_copied_and_used_in_casadi():
    model = mt.Model.from_numpy(swing, states=2, inputs=1, disturbances=1)
    assert_allclose(model.step_function([1, 2], 3).full().ravel(), swing([1, 2], [3], [0]))
    for twin in pickle.loads(pickle.dumps(model)), copy.deepcopy(model):
        assert_array_equal(twin.step([1, 2], [3], [4]), swing([1, 2], [3], [4]))


def test_a_numpy_models_own_error_is_told():
    model = mt.Model.from_numpy(lambda x: math.log(x[0]), states=1)
    with pytest.raises(mt.SolveError, match=r"step 1: .*(domain|positive)"):
        mt.MHE(model, mt.Noise(1), mt.Prior(-1, 1)).step([1.0])


def test_a_simulation_has_the_stated_moments():
    Q, R = np.array([[1, 0.5], [0.5, 2]]), np.array([[1, -0.3], [-0.3, 0.5]])
    model = mt.Model.linear(0.5 * np.eye(2), [1, 0])
    us = np.arange(4000.0) % 3
    truth, ys = model.simulate(mt.Noise(Q, R), mt.Prior([8, 8], 0), us=us, seed=1)
    errors = truth - 0.5 * np.r_[[[8, 8]], truth[:-1]] - np.outer(us, [1, 0])
    assert_allclose([np.cov(errors.T), np.cov((ys - truth).T)], [Q, R], atol=0.12)
    assert abs(errors.mean(axis=0)).max() < 0.06


def test_a_simulation_holds_the_bounds_and_follows_its_seed():
    parts = mt.Noise(1.0, upper=0.5), mt.Prior(0, 1), 50
    first, again, other = (mt.Model.linear(1, lower=0).simulate(*parts, seed=seed)[0] for seed in (1, 1, 2))
    assert first.min() == 0 and np.diff(first[:, 0]).max() <= 0.5
    assert (first == again).all() and (first != other).any()


def filled(x):
    values = np.zeros(1)
    values[0] = x[0]
    return values


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: max(0, math.exp(x[0])),
        lambda x: 2 * x if math.cos(x[0]) > 0 else x,
        lambda x: float(x[0]),
        filled,
    ],
)
def test_a_formula_that_takes_a_symbol_for_a_number_is_refused(formula):
    for make in (
        lambda: mt.Model(formula, states=1),
        lambda: mt.Model(lambda x: x, formula, states=1),
        lambda: mt.Model.continuous(formula, states=1, time_step=1),
    ):
        with pytest.raises(mt.InputError, match=r"ca\.exp.*from_numpy"):
            make()
    assert math.isnan(float(ca.SX.sym("x")))  # CasADi is left as it was


class Gain(ca.Callback):
    def __init__(self, factor, options=(("enable_fd", True),)):
        super().__init__()
        self.factor = factor
        self.construct("gain", dict(options))

    def eval(self, arguments):
        return [self.factor * arguments[0]]


def test_callbacks_are_kept_alive_and_apart():
    def model():
        double, triple = Gain(2), Gain(3)
        return mt.Model(Gain(0.5), lambda x: [double(x), triple(x)])

    kept = model()
    gc.collect()
    assert_allclose(
        [*kept.step([1]), *kept.output([1]), *kept.linearize([1]).C.data], [0.5, 2, 3, 2, 3], rtol=1e-6
    )
    with pytest.raises(mt.InputError, match="from_numpy"):
        mt.EKF(mt.Model(Gain(2, ())), mt.Noise(1), mt.Prior(0, 1))


def test_switches_and_assertions_mean_what_they_do_in_casadi():
    x = ca.MX.sym("x")
    zones = ca.Function("zones", [x], [ca.conditional(x, [10 * x, 20 * x], -x, True)])
    assert_allclose(mt.Model(zones).step([[0.5], [1.5], [2.5]]).ravel(), [5, 30, -2.5])
    guarded = mt.Model(ca.Function("guarded", [x], [x.attachAssert(x > 0, "the tank is empty")]))
    with pytest.raises(mt.SolveError, match="the tank is empty"):
        mt.EKF(guarded, mt.Noise(1), mt.Prior(-1, 1)).step([1.0])


def test_a_derivative_that_the_chain_rule_misses_is_found():
    drag = mt.Model(lambda v: v - 0.3 * ca.norm_2(v) * v, states=2)
    assert_allclose(drag.linearize([0, 0]).A.toarray(), np.eye(2), atol=1e-5)
    with pytest.raises(mt.SolveError, match="not finite"):  # this one really is infinite
        mt.EKF(mt.Model(ca.sqrt, states=1), mt.Noise(1), mt.Prior(0, 1)).step([1.0])
