"""Late readings, means over steps and forecasts, on every kind of model, against one dense Gaussian."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from tests import dense
from tests.linear_gaussian import LinearSystem

SYSTEM = LinearSystem.random(3, states=3)
PARTS = SYSTEM.parts()
EXACT = {
    "mhe": partial(mt.MHE, horizon=4),
    "mhe by osqp": partial(mt.MHE, horizon=4, solver="osqp"),
    "ekf": partial(mt.EKF, window=5),
    "ukf": partial(mt.UKF, window=5),
    "ekf covariance": partial(mt.EKF, window=5, square_root=False),
    "ukf covariance": partial(mt.UKF, window=5, square_root=False),
}


def late(step, rng):
    """Up to three readings, each up to four steps late. Some are of step 0."""
    return [(rng.integers(2), 1, rng.integers(min(step, 4) + 1)) for _ in range(rng.integers(4))]


def models_of(system):
    A, B, C = system.A, system.B, system.C
    plain = partial(mt.Model.from_numpy, lambda x, u: A @ x + B @ u, lambda x: C @ x, states=len(A), inputs=1)
    return {
        "matrices": mt.Model.linear(A, B, C),
        "numpy": plain(),
        "numpy with Jacobians": plain(step_jacobian=lambda x, u: A, output_jacobian=lambda x: C),
    }


@pytest.mark.parametrize("form", ["matrices", "numpy", "numpy with Jacobians"])
@pytest.mark.parametrize("name", EXACT)
def test_late_readings_and_a_forecast_are_exact(name, form):
    ys, us = dense.observed(SYSTEM, 19, late)
    estimator = EXACT[name](models_of(SYSTEM)[form], *PARTS[1:])
    run = estimator.run(ys[:14], us[:14])
    ahead = estimator.forecast(5, us[14:])
    tolerance = 1e-3 if "osqp" in name else 1e-6
    assert_allclose([run.states, run.std], dense.filtered(SYSTEM, ys[:14], us[:14]), atol=tolerance)
    right = np.array(dense.posterior(SYSTEM, ys[:14], us))[:, 14:]
    assert_allclose([ahead.states, ahead.std], right, atol=tolerance)
    assert_array_equal(ahead.steps, range(15, 20))


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from(["mhe", "ekf", "ukf"]))
def test_smoothing_and_full_information_take_late_readings(seed, name):
    system = LinearSystem.random(seed, states=3)
    ys, us = dense.observed(system, 14, late, seed)
    right = dense.posterior(system, ys, us)
    for run in (
        EXACT[name](*system.parts()).run(ys, us, smooth=True),
        mt.full_information(*system.parts(), ys, us),
    ):
        assert_allclose([run.states, run.std], right, atol=1e-6)


@pytest.mark.parametrize("name", EXACT)
def test_a_mean_may_be_late_too(name):
    ys, us = dense.observed(SYSTEM, 16, lambda k, rng: [(0, 1, 0)] + [(1, 2, 2)] * (k % 2 == 0 and k > 3))
    run = EXACT[name](*PARTS).run(ys, us)
    assert_allclose(
        [run.states, run.std], dense.filtered(SYSTEM, ys, us), atol=1e-3 if "osqp" in name else 1e-6
    )


def test_the_ensemble_filter_takes_late_readings():
    ys, us = dense.observed(SYSTEM, 12, late)
    means, std = dense.filtered(SYSTEM, ys, us)
    assert (abs(mt.EnKF(*PARTS, window=5, members=4000).run(ys, us).states - means) < 0.2 * std).all()


@pytest.mark.parametrize("name", ["mhe", "ekf"])
def test_late_readings_outlast_a_snapshot(name):
    ys, us = dense.observed(SYSTEM, 14, late)
    first, second = EXACT[name](*PARTS), EXACT[name](*PARTS)
    first.run(ys[:9], us[:9])
    second.restore(first.snapshot())
    assert_array_equal(second.run(ys[9:], us[9:]).states, first.run(ys[9:], us[9:]).states)


@pytest.mark.parametrize("horizon", [5, 20])
def test_a_running_mean_is_never_cut_short(horizon):
    """Its spans always overlap, so the window must split each as it leaves."""
    counter = mt.Model.linear(1, 1)
    ys = [None] * 4 + [mt.Observation([0], [k - 2], 0.01, spans=5) for k in range(5, 61)]
    run = mt.MHE(counter, mt.Noise(0), mt.Prior(3, 100), horizon).run(ys, np.ones(60))
    assert_allclose(run.states[-1], 60, atol=1e-4)
    assert_allclose(run.std[-1], 0.1 / np.sqrt(56), rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_overlapping_means_stay_near_the_exact_answer(seed):
    system = LinearSystem.random(seed, states=3)
    ys, us = dense.observed(system, 40, lambda k, rng: [(0, min(k, 4), 0), (1, min(k, 3), 0)])
    means, std = dense.filtered(system, ys, us)
    run = mt.MHE(*system.parts()).run(ys, us)
    assert (abs(run.states - means) < 0.02 * std).all()
    assert_allclose(run.std, std, rtol=0.02)


def switching(kind):
    return lambda model, *others: kind(mt.SwitchingModel([model], [[1]]), *others)


@pytest.mark.parametrize("timing", [{"spans": 6}, {"delays": 5}, {"spans": 3, "delays": 3}])
@pytest.mark.parametrize(
    ("make", "hint"),
    [
        (partial(mt.MHE, horizon=4), "longer horizon"),
        (mt.EKF, "window=6"),
        (partial(mt.UKF, window=4), "window=6"),
        (mt.EnKF, "window=6"),
        (switching(mt.IMM), "window"),
        (switching(mt.MMPF), "use EnKF"),
        (lambda model, noise, prior: mt.ClassicMHE(model, prior.mean), "use MHE"),
    ],
)
def test_a_reading_of_steps_that_have_left_is_refused(make, hint, timing):
    estimator = make(*PARTS)
    estimator.run([None] * 8, np.zeros(8))
    with pytest.raises(mt.InputError, match=hint):
        estimator.step(mt.Observation([0], [1.0], 1.0, **timing), 0)
    assert estimator.step(None, 0).step == 9


@pytest.mark.parametrize("name", ["mhe", "ekf"])
def test_nothing_is_read_before_the_prior(name):
    with pytest.raises(mt.InputError, match="before step 0"):
        EXACT[name](*PARTS).step(mt.Observation([0], [1.0], 1.0, delays=2), 0)
    with pytest.raises(mt.InputError, match="before the window"):
        mt.HorizonBuilder(*PARTS[:2]).build(PARTS[2], [mt.Observation([0], [1.0], 1.0, spans=3)], [[0]])


@pytest.mark.parametrize("delay", [-1, 0.5, np.nan])
def test_a_delay_is_a_count_of_steps(delay):
    with pytest.raises(mt.InputError, match="delays"):
        mt.Observation([0], [1.0], 1.0, delays=delay)
