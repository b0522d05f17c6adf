"""Every filter takes a problem as the textbooks write it. Each answer is a closed form."""

import copy
import pickle
import warnings
from functools import partial

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal, norm

import mhe_traffic as mt
from tests.linear_gaussian import LinearSystem


def switching(kind, **settings):
    def build(model, noise, prior):
        return kind(mt.SwitchingModel([model, model], [[0.7, 0.3], [0.4, 0.6]]), noise, prior, **settings)

    return build


# Each with its tolerance.
FILTERS = {
    "ekf": (mt.EKF, 1e-9),
    "ukf": (mt.UKF, 1e-9),
    "ekf on covariances": (partial(mt.EKF, square_root=False), 1e-9),
    "ukf on covariances": (partial(mt.UKF, square_root=False), 1e-9),
    "ekf with a window": (partial(mt.EKF, window=2), 1e-9),
    "imm": (switching(mt.IMM), 1e-9),
    "enkf": (partial(mt.EnKF, members=10_000), 0.05),
    **{
        kind.__name__: (switching(kind, members=10_000), 0.05)
        for kind in (mt.MMPF, mt.EMMPF, mt.IMMPF, mt.IMMEnKF)
    },
}
every_filter = pytest.mark.parametrize(("Filter", "tolerance"), FILTERS.values(), ids=FILTERS)
WALK = mt.Model(lambda x: x, states=1)


@every_filter
def test_a_channel_an_input_in_the_output_and_correlated_readings(Filter, tolerance):
    A, G, C, D = (
        np.array([[1, 0.5], [0, 1]]),
        np.array([[0.2], [1]]),
        np.array([[1.0, 0], [1, 1], [0, 1]]),
        np.c_[[2.0, 0, 1]],
    )
    R = np.array([[1, 0.6, 0.2], [0.6, 2, 0.5], [0.2, 0.5, 1]])
    model = mt.Model(
        lambda x, u, w: A @ x + G @ w, lambda x, u: C @ x + D @ u, states=2, inputs=1, disturbances=1
    )
    running, x, P = Filter(model, mt.Noise(0.5, R), mt.Prior([0, 0], 1.0)), np.zeros(2), np.eye(2)
    for y, u in ([1.5, 0.3, 0.2], [0.5]), ([-1, np.nan, 0.1], [-1.0]):
        x, P, read = A @ x, A @ P @ A.T + 0.5 * G @ G.T, np.isfinite(y)
        innovations, S = y - C @ x - D @ u, (C @ P @ C.T + R)[read][:, read]
        gain = np.linalg.solve(S, C[read] @ P).T
        x, P = x + gain @ innovations[read], P - gain @ S @ gain.T
        estimate = running.step(np.ma.masked_equal(np.nan_to_num(y, nan=-999), -999), u)
        assert_allclose(estimate.state, x, atol=tolerance)
        assert_allclose(estimate.covariance, P, atol=tolerance)
        assert_allclose(estimate.innovations, innovations, atol=tolerance)
        assert_allclose(
            estimate.cost, innovations[read] @ np.linalg.solve(S, innovations[read]), atol=tolerance
        )
        assert_allclose(
            estimate.log_likelihood, multivariate_normal(cov=S).logpdf(innovations[read]), atol=tolerance
        )
        assert_allclose(estimate.spread(-1).outputs ** 2, np.diag(C @ P @ C.T), atol=tolerance)


@every_filter
def test_an_angle_is_read_across_its_cut(Filter, tolerance):
    model = mt.Model(lambda x: x, lambda x: ca.atan2(ca.sin(x), ca.cos(x)), states=1, angles=[0])
    estimate = Filter(model, mt.Noise(0.0, 0.04), mt.Prior(3.1, 0.04)).step([3.3 - 2 * np.pi])
    assert_allclose([*estimate.state, *estimate.innovations], [3.2, 0.2], atol=tolerance / 5)
    assert_allclose(estimate.spread(-1), [[0.02**0.5]] * 2, atol=tolerance / 5)


@every_filter
def test_noise_that_changes_from_step_to_step(Filter, tolerance):
    model, prior = mt.Model(lambda x, u: x, states=1, inputs=1), mt.Prior(0.0, 1.0)
    ys, lengths, x, P, right = [1.0, 2.0, 1.5], [0.1, 3.0, 0.5], 0.0, 1.0, []
    for y, length in zip(ys, lengths, strict=True):
        x, P = x + (y - x) * (P + length) / (P + length + 2), 2 * (P + length) / (P + length + 2)
        right.append([x])
    by_factor = Filter(model, mt.Noise(1.0, 2.0, process_factor=lambda x, u: np.sqrt(u)), prior).run(
        ys, lengths
    )
    by_noise = Filter(model, mt.Noise(9.0, 9.0), prior).run(ys, lengths, [mt.Noise(q, 2.0) for q in lengths])
    assert_allclose([by_factor.states, by_noise.states], [right] * 2, atol=tolerance)


@every_filter
def test_one_sided_noise_has_the_moments_of_a_half_normal(Filter, tolerance):
    estimate = Filter(WALK, mt.Noise(4.0, lower=0), mt.Prior(1.0, 0.0)).step()
    right = [1 + 2 * np.sqrt(2 / np.pi), 2 * np.sqrt(1 - 2 / np.pi)]
    assert_allclose([*estimate.state, *estimate.std], right, atol=tolerance)


@pytest.mark.parametrize("kind", [mt.IMM, mt.MMPF, mt.IMMPF, mt.IMMEnKF])
def test_modes_that_differ_in_their_noise(kind):
    settings, tolerance = ({}, 1e-9) if kind is mt.IMM else ({"members": 20_000}, 0.02)
    both, noises = (
        mt.SwitchingModel([WALK, WALK], np.full((2, 2), 0.5)),
        [mt.Noise(0.01, 0.5), mt.Noise(4.0, 2.0)],
    )
    estimate = kind(both, noises, mt.Prior(0.0, 1.0), **settings).step([2.0])
    predicted, variances = np.array([1.01, 5.0]), np.array([1.51, 7.0])
    joint = norm.pdf(2.0, scale=np.sqrt(variances)) / 2
    assert_allclose(estimate.mode_probabilities, joint / joint.sum(), atol=tolerance)
    assert_allclose(estimate.state, joint @ (2 * predicted / variances) / joint.sum(), atol=tolerance)
    assert_allclose(estimate.log_likelihood, np.log(joint.sum()), atol=tolerance)
    with pytest.raises(mt.InputError, match="each of 2 modes"):
        kind(both, noises * 2, mt.Prior(0.0, 1.0))


@every_filter
def test_estimates_and_filters_can_be_copied(Filter, tolerance):
    running = Filter(WALK, mt.Noise(1.0), mt.Prior(0.0, 1.0))
    estimate = running.step([1.0])
    for twin in pickle.loads(pickle.dumps(estimate)), copy.deepcopy(estimate):
        assert (twin.status, twin.log_likelihood) == ("solved", estimate.log_likelihood)
        assert_array_equal(
            [twin.state, twin.std, twin.covariance[0]], [estimate.state, estimate.std, estimate.covariance[0]]
        )
    assert copy.deepcopy(running).step([2.0]).state == running.step([2.0]).state


@pytest.mark.parametrize("Filter", [mt.EKF, mt.UKF, partial(mt.EKF, window=2), mt.EnKF, switching(mt.IMM)])
def test_only_a_lasting_misfit_warns_and_only_once(Filter):
    ys = np.random.default_rng(0).normal(0, 1, 120)
    ys[20] = 30
    ys[100:] *= 10
    running = Filter(WALK, mt.Noise(1e-4, 1.0), mt.Prior(0.0, 1.0))
    with warnings.catch_warnings(action="error"):
        running.run(ys[:100])
    with pytest.warns(mt.InnovationWarning, match=r"step 10\d") as caught:
        running.run(ys[100:])
    assert len(caught) == 1


@pytest.mark.parametrize("Filter", [mt.EKF, partial(mt.UKF, square_root=False), mt.EnKF, switching(mt.IMM)])
def test_one_bad_sensor_among_many_is_named(Filter):
    model = mt.Model(
        lambda x: x, lambda x: [x] * 30, states=1, output_names=[f"gauge {i}" for i in range(30)]
    )
    ys = np.random.default_rng(0).normal(0, 1, (30, 30))
    ys[:, 7] *= 5
    with pytest.warns(mt.InnovationWarning, match="of gauge 7 differ") as caught:
        Filter(model, mt.Noise(0, 1), mt.Prior(0, 1)).run(ys)
    assert [warning.filename for warning in caught] == [__file__]


def test_exact_readings_that_contradict_each_other_warn_at_once():
    with pytest.warns(mt.InnovationWarning, match="step 2"):
        mt.EKF(WALK, mt.Noise(0, 0), mt.Prior(0, 1)).run([1, 2])


@pytest.mark.parametrize("Filter", [mt.EKF, mt.UKF])
def test_a_whole_record_is_its_steps(Filter, monkeypatch):
    monkeypatch.setattr("mhe_traffic.estimators.kalman.compiled_steps._STATES_PER_CALL", 28)
    system = LinearSystem.random(0)
    record, whole, stepping = system.record(30), Filter(*system.parts()), Filter(*system.parts())
    found, steps = (
        whole.run(*zip(*record, strict=True), covariances=True),
        [stepping.step(*pair) for pair in record],
    )
    for name, column in {
        "state": found.states,
        "innovations": found.innovations,
        "cost": found.costs,
    }.items():
        assert_array_equal(column, [getattr(estimate, name) for estimate in steps])
    assert_allclose(found.covariances, system.kalman_filter(record)[1], atol=1e-12)
    assert found.converged.all() and whole.step(*record[0]).step == 31


def test_a_record_stops_before_the_step_that_fails():
    model = mt.Model(lambda x, u: x + u, ca.log, states=1, inputs=1)
    ekf = mt.EKF(model, mt.Noise(0.01), mt.Prior(5.0, 0.01))
    with pytest.raises(mt.SolveError, match="step 3: the model's output"):
        ekf.run([1.6] * 4, [0, 0, -50, 0])
    with pytest.raises(mt.InputError, match="row 1 of the record: a reading is infinite"):
        ekf.run([1.6, np.inf], [0, 0])
    with pytest.raises(mt.InputError, match="us has 1"):
        ekf.run([1.6, 1.6], [0])
    assert ekf.step([1.6], [0]).step == 4


@pytest.mark.parametrize("kind", [mt.MMPF, mt.IMMPF, mt.EMMPF])
def test_particles_that_a_diffuse_prior_leaves_far_apart_say_so(kind):
    with pytest.warns(mt.ConvergenceWarning, match="more members"):
        estimate = switching(kind, as_published=True)(WALK, mt.Noise(1, 1), mt.Prior(0, 1e12)).step([1.0])
    assert estimate.status == "inaccurate"


def test_what_is_hidden_or_missing_is_never_used():
    model, hidden = mt.Model(lambda x, u: x + u, states=2, inputs=1), np.ma.masked_equal([-9.0], -9)
    build = partial(mt.EKF, model, mt.Noise(1, 2), mt.Prior(0, 1))
    assert_allclose(build().step([[1.0], hidden], [0]).state, [0.5, 0], atol=1e-12)
    assert_allclose(
        build().run(pd.DataFrame([[1, None]], dtype="Float64"), [0]).states, [[0.5, 0]], atol=1e-12
    )
    with pytest.raises(mt.InputError, match="u must be finite"):
        build().step([1, 1], hidden)
