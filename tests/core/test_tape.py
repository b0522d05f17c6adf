import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from mhe_traffic.core import evaluation
from mhe_traffic.core.evaluation import BatchFunction, PythonFunction
from mhe_traffic.core.jit import tape_writer
from mhe_traffic.core.jit.tape import run_tape

UNARY = """sqrt fabs sign floor ceil exp expm1 log log1p erf logic_not
sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"""
BINARY = "plus minus times rdivide fmin fmax fmod power hypot atan2 copysign lt le eq ne logic_and logic_or"
OPERATIONS = [
    *(lambda a, b, name=name: getattr(ca, name)(a) for name in UNARY.split()),
    *(getattr(ca, name) for name in BINARY.split()),
    *(lambda a, b: -a, lambda a, b: a * a, lambda a, b: 1 / a, lambda a, b: 2 * a, lambda a, b: a**2.5),
    lambda a, b: ca.if_else(a > 0, ca.log(a), b),
]


def by_casadi(function, rows):
    return function.map(len(rows))(rows.T).full().T


@pytest.mark.parametrize("rows", [1, 5, 81])
def test_every_operation_gives_what_casadi_does(rows):
    x, values = ca.SX.sym("x", 2), [-2.5, -1, -0.3, 0, 0.3, 1, 2, np.inf, np.nan]
    function = ca.Function("all", [x], [ca.vertcat(*(operation(x[0], x[1]) for operation in OPERATIONS))])
    points, compiled = np.array([[a, b] for a in values for b in values]), BatchFunction(function)
    found = np.vstack([compiled(points[start : start + rows])[0] for start in range(0, len(points), rows)])
    assert compiled.is_compiled
    assert_allclose(found, by_casadi(function, points), rtol=1e-14)


@given(st.integers(0, 1000), st.sampled_from([1, 7, 70]))
def test_reordering_a_tangle_changes_no_bit(seed, rows):
    rng, x = np.random.default_rng(seed), ca.SX.sym("x", 5)
    values = [x[i] for i in range(5)]
    for operation, first, second in rng.integers(0, 10**6, (60, 3)):
        a, b = values[first % len(values)], values[second % len(values)]
        values.append([a + b, a - 0.5, a * b, ca.fmin(a, b), ca.sin(a)][operation % 5])
    function = ca.Function("tangle", [x], [ca.vertcat(*values[::3])])
    points = rng.standard_normal((rows, 5))
    assert_array_equal(BatchFunction(function)(points)[0], by_casadi(function, points))


def test_a_tape_of_many_batches_runs_on_several_threads(monkeypatch):
    monkeypatch.setattr(evaluation, "usable_cores", lambda: 3)
    rng, x = np.random.default_rng(0), ca.SX.sym("x", 70)
    matrix, points = rng.standard_normal((70, 70)), rng.standard_normal((1000, 70))
    compiled = BatchFunction(ca.Function("product", [x], [matrix @ x]))
    assert len(compiled.tape) > 3 * tape_writer._BATCH
    assert_allclose(compiled(points)[0], points @ matrix.T, atol=1e-12)


def test_what_has_no_tape_is_called_back_from_the_kernel():
    table, x = ca.interpolant("table", "linear", [[0, 1, 2]], [0, 10, 40]), ca.MX.sym("x")
    function = pickle.loads(pickle.dumps(BatchFunction(ca.Function("read", [x], [table(x)]))))
    results = np.zeros((2, 2))
    run_tape(function.tape, np.array([[0.5, 9], [1.5, 9]]), results)
    assert not function.is_compiled
    assert results.tolist() == [[5, 0], [25, 0]]


def test_an_interrupt_passes_through_the_kernel():
    def interrupted(rows):
        raise KeyboardInterrupt

    function = PythonFunction(interrupted, 1, 1)
    with pytest.raises(KeyboardInterrupt):
        run_tape(function.tape, np.zeros((1, 1)), np.zeros((1, 1)))


def test_arrays_that_are_too_small_are_refused():
    with pytest.raises(ValueError, match="too small"):
        run_tape(mt.Model(lambda x: 2 * x, states=3).steps.tape, np.zeros((1, 3)), np.zeros((1, 2)))


@pytest.mark.parametrize(("integrator", "calls"), [("rk4", 2000), ("cvodes", 50)])
def test_threads_can_share_a_model(integrator, calls):
    model = mt.Model.continuous(lambda x: -x, states=3, time_step=0.01, integrator=integrator)

    def steps(value):
        return [model.step(np.full(3, value)) / value for _ in range(calls)]

    with ThreadPoolExecutor(3) as pool:
        assert_allclose(list(pool.map(steps, (1.0, 7.0, -3.0))), np.exp(-0.01), rtol=1e-8)
