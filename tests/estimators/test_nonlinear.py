import runpy

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from tests.roads import ROOT

REACTOR = runpy.run_path(str(ROOT / "models" / "batch_reactor.py"))
MODEL, NOISE, PRIOR = REACTOR["model"], REACTOR["noise"], REACTOR["prior"]


@pytest.mark.parametrize("seed", range(2))
def test_mhe_finds_the_reactors_pressures_where_the_ekf_goes_negative(seed):
    truth, readings = REACTOR["experiment"](seed=seed)
    ekf = mt.EKF(mt.Model(MODEL.step_function, MODEL.output_function), NOISE, PRIOR)
    mhe = mt.MHE(MODEL, NOISE, PRIOR, iterations=10)
    filtered, estimated = (np.array([each.step(y).state for y in readings]) for each in (ekf, mhe))
    assert filtered.min() < -1
    assert estimated.min() >= 0
    assert_allclose(estimated[-1], truth[-1], atol=0.15)


def test_another_solver_converges_to_the_same_states_on_a_bound():
    readings = REACTOR["experiment"](8)[1]
    ours, theirs = (mt.MHE(MODEL, NOISE, PRIOR, 4, name).run(readings) for name in ("banded", "osqp"))
    assert theirs.converged.all()
    assert_allclose(theirs.states, ours.states, atol=1e-6)


def test_with_one_step_and_one_iteration_it_is_the_ekf():
    unbounded, prior = mt.Model(MODEL.step_function, MODEL.output_function), mt.Prior([2.8, 1.1], 0.05)
    ekf, mhe = mt.EKF(unbounded, NOISE, prior), mt.MHE(unbounded, NOISE, prior, horizon=1, iterations=1)
    for y in REACTOR["experiment"](20)[1]:
        assert_allclose(mhe.step(y).state, ekf.step(y).state, atol=1e-9)


def test_a_converged_window_is_ipopts_solution():
    model = mt.Model(
        lambda x: [x[0] + 0.2 * x[1], x[1] - 0.2 * x[2] * ca.sin(x[0]), x[2]],
        lambda x: [ca.sin(x[0]), x[0] * x[1]],
        states=3,
        parameters=1,
        lower=[-2, -0.9, 0.5],
        upper=[2, 2, 3],
    )
    rng, states = np.random.default_rng(0), [np.array([1.0, 0.0, 1.5])]
    for _ in range(15):
        states.append(model.step(states[-1]))
    readings, guess = rng.normal(model.output(states[1:]), 0.05), np.array([0.7, 0.2, 1.0])
    rule = mt.Constraint([1, 0.5, 0], lower=-0.9)
    noise = mt.Noise([0.01, 0.01, 0], 0.05**2)
    mhe = mt.MHE(model, noise, mt.Prior(guess, 0.5), constraints=rule)
    for y in readings[:-1]:
        mhe.step(y)
    mhe.iterations = 50
    ours = mhe.step(readings[-1]).trajectory

    opti = ca.Opti()
    x = ca.vertcat(opti.variable(2, 16), ca.repmat(opti.variable(), 1, 16))
    errors = x[:, 1:] - model.step_function.map(15)(x[:, :-1], ca.DM(0, 15))
    residuals = model.output_function.map(15)(x[:, 1:]) - readings.T
    opti.minimize(
        ca.sumsqr(x[:, 0] - guess) / 0.5 + ca.sumsqr(errors) / 0.01 + ca.sumsqr(residuals) / 0.05**2
    )
    opti.subject_to([x[0, :] + 0.5 * x[1, :] >= -0.9, x[1, :] >= -0.9])
    opti.set_initial(opti.x, np.r_[np.array(states)[:, :2].ravel(), 1.5])
    opti.solver("ipopt", {"print_time": 0}, {"print_level": 0, "sb": "yes", "tol": 1e-12})
    assert ours[:, 1].min() == -0.9
    assert (ours @ [1, 0.5, 0]).min() == pytest.approx(-0.9)
    assert_allclose(ours, opti.solve().value(x).T, atol=1e-6)


@pytest.mark.parametrize(("upper", "expected"), [(2.0, 0.8), (0.6, 0.6)])
def test_an_unknown_rate_is_found_within_its_bounds(upper, expected):
    model = mt.Model.continuous(
        lambda x, u: [u - x[1] * x[0], 0],
        lambda x: x[0],
        time_step=0.1,
        states=2,
        inputs=1,
        parameters=1,
        lower=[-np.inf, 0],
        upper=[np.inf, upper],
    )
    mhe = mt.MHE(model, mt.Noise([1e-4, 0], 1e-4), mt.Prior([1, 0.2], 1.0), horizon=8)
    rng, x, rates = np.random.default_rng(0), np.array([1.0, 0.8]), []
    for u in 1 + np.sin(np.arange(100) / 7):
        x = model.step(x, u)
        rates.append(mhe.step([rng.normal(x[0], 0.01)], u).state[1])
    assert 0 <= min(rates) <= max(rates) <= upper
    assert rates[-1] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    "make", [lambda: mt.MHE(MODEL, NOISE, PRIOR, 6), lambda: mt.ClassicMHE(MODEL, [1, 3], 6)]
)
def test_a_snapshot_resumes_bit_for_bit_whatever_was_cached(make):
    readings = REACTOR["experiment"](40)[1]
    running, fresh = make(), make()
    span = 4 if isinstance(running, mt.MHE) else 1
    record = [mt.Observation([0], y, 0.01, spans=span if k in (5, 35) else 1) for k, y in enumerate(readings)]
    for y in record[:20]:
        running.step(y)
    snapshot = running.snapshot()
    expected = [running.step(y).state for y in record[20:]]
    for estimator in (running, fresh):
        estimator.restore(snapshot)
        assert_array_equal([estimator.step(y).state for y in record[20:]], expected)
    with pytest.raises(mt.InputError, match=r"another (model|estimator)"):
        mt.MHE(mt.Model(lambda x: x, states=3), mt.Noise(1.0), mt.Prior(0, 1)).restore(snapshot)


def test_an_estimate_that_collapses_onto_zero_over_zero_is_not_solved():
    """Only a share is read. Near an empty tank any share costs no noise, so the most likely tank is empty."""
    tanks = mt.Model(lambda x: x, lambda x: x[0] / (x[0] + x[1]), states=2, lower=1e-6)
    noise, prior = mt.Noise(1.0, 0.01**2), mt.Prior([30, 30], 400)
    ys = tanks.simulate(noise, mt.Prior([30, 30], 0), 60)[1]
    with pytest.warns(mt.ConvergenceWarning, match="may be lost"):
        run = mt.MHE(tanks, noise, prior).run(ys)
    assert run.states[-1].sum() < 5 and not run.converged[-10:].any()
    with pytest.warns(mt.ConvergenceWarning, match="may be lost"):
        assert not mt.full_information(tanks, noise, prior, ys).converged.any()
