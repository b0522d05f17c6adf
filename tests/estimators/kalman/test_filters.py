import io
from functools import partial

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

import mhe_traffic as mt
from mhe_traffic.estimators.kalman.ensemble import gaspari_cohn, update_members
from tests.linear_gaussian import LinearSystem, stds

# Each with its tolerance. A mean of 20,000 members is off by about 0.01 standard deviations.
EXACT = {
    "ekf": mt.EKF,
    "ukf": mt.UKF,
    "ekf on covariances": partial(mt.EKF, square_root=False),
    "ukf on covariances": partial(mt.UKF, square_root=False),
}
FILTERS = {name: (Filter, 1e-8) for name, Filter in EXACT.items()} | {
    "enkf": (partial(mt.EnKF, members=20_000), 0.06)
}
every_filter = pytest.mark.parametrize(("Filter", "tolerance"), FILTERS.values(), ids=FILTERS)
small_filters = pytest.mark.parametrize("Filter", [*EXACT.values(), mt.EnKF], ids=[*EXACT, "enkf"])
# Several tests feed readings that the model could not have made.
pytestmark = pytest.mark.filterwarnings("ignore::mhe_traffic.InnovationWarning")


@every_filter
@pytest.mark.parametrize("window", [1, 4])
def test_equals_the_kalman_filter(Filter, tolerance, window):
    system = LinearSystem.random(window)
    record, running = system.record(25), Filter(*system.parts(lower=-1e3, upper=1e3), window=window)
    estimates = [running.step(y, u) for y, u in record]
    means, covariances = system.kalman_filter(record)
    assert [estimate.step for estimate in estimates] == list(range(1, 26))
    assert_allclose([estimate.state for estimate in estimates], means, atol=tolerance)
    assert_allclose([estimate.std for estimate in estimates], stds(covariances), atol=tolerance)
    outputs = stds(system.C @ covariances[-1] @ system.C.T)
    assert_allclose(estimates[-1].spread(-1).outputs, outputs, atol=tolerance)


@every_filter
@pytest.mark.parametrize("window", [1, 3])
def test_smoother_equals_rauch_tung_striebel(Filter, tolerance, window):
    system = LinearSystem.random(1)
    record = system.record(15)
    estimates = list(Filter(*system.parts(), window=window).smooth(record))
    means, covariances = system.rts_smoother(record)
    assert [estimate.step for estimate in estimates] == list(range(1, 16))
    assert_allclose(np.concatenate([e.trajectory for e in estimates]), means, atol=tolerance)
    assert_allclose([e.std for e in estimates], stds(covariances), atol=tolerance)


@every_filter
@pytest.mark.parametrize(("window", "lag"), [(1, 3), (5, 2), (2, 0)])
def test_a_lagged_smoother_rests_on_the_readings_so_far_and_on_enough(Filter, tolerance, window, lag):
    system, fed = LinearSystem.random(2), []
    record = system.record(14)

    def feed():
        for pair in record:
            fed.append(pair)
            yield pair

    steps = []
    for estimate in Filter(*system.parts(), window=window).smooth(feed(), lag):
        assert min(estimate.step + lag, 14) <= len(fed) <= estimate.step + 2 * lag + 1
        assert_allclose(estimate.state, system.rts_smoother(fed)[0][estimate.step - 1], atol=tolerance)
        steps.append(estimate.step)
    assert steps == list(range(1, 15))


def spanning_record(system, steps, seed, longest):
    """Means over spans that overlap at random."""
    rng = np.random.default_rng(seed)
    return [
        (mt.Observation([0, 1], y, system.R, rng.integers(1, min(step, longest) + 1, 2)), u)
        for step, (y, u) in enumerate(system.record(steps, seed), 1)
    ]


def joint_posterior(system, record):
    """Of all steps at once, by dense algebra."""
    size, steps = len(system.A), len(record)
    run = np.linalg.inv(np.eye(size * (steps + 1)) - np.kron(np.eye(steps + 1, k=-1), system.A))
    mean = run @ np.concatenate([system.mean, *(system.B @ u for _, u in record)])
    covariance = run @ block_diag(system.P, *[system.Q] * steps) @ run.T
    for step, (seen, _) in enumerate(record, 1):
        for output, value, variance, span in zip(
            seen.outputs, seen.values, seen.variances, seen.spans, strict=True
        ):
            gradient = (
                np.kron(np.isin(range(steps + 1), range(step - span + 1, step + 1)), system.C[output]) / span
            )
            gain = covariance @ gradient / (gradient @ covariance @ gradient + variance)
            mean, covariance = (
                mean + gain * (value - gradient @ mean),
                covariance - np.outer(gain, gradient @ covariance),
            )
    return mean.reshape(-1, size)[1:], stds(covariance).reshape(-1, size)[1:]


def check_means_over_spans(Filter, tolerance, seed, window):
    system = LinearSystem.random(seed)
    record, running = spanning_record(system, 12, seed, window), Filter(*system.parts(), window=window)
    last = [running.step(y, u) for y, u in record][-1]
    means, exact_stds = joint_posterior(system, record)
    assert_allclose(last.trajectory, means[-window:], atol=tolerance)
    assert_allclose([last.spread(row).states for row in range(window)], exact_stds[-window:], atol=tolerance)


@given(st.sampled_from(list(EXACT.values())), st.integers(0, 1000), st.integers(1, 6))
def test_means_over_overlapping_spans_are_exact(Filter, seed, window):
    check_means_over_spans(Filter, 1e-7, seed, window)


def test_the_ensemble_takes_means_over_spans():
    check_means_over_spans(*FILTERS["enkf"], 0, 4)


@pytest.mark.parametrize("Filter", EXACT.values(), ids=EXACT)
def test_smoothed_means_are_exact_for_spans_that_overlap(Filter):
    system = LinearSystem.random(3)
    record = spanning_record(system, 30, 3, 4)
    estimates = list(Filter(*system.parts(), window=4).smooth(record))
    means, exact_stds = joint_posterior(system, record)
    assert_allclose([estimate.state for estimate in estimates], means, atol=1e-8)
    assert 0.9 < np.median([estimate.std for estimate in estimates] / exact_stds) < 1.2


def test_the_window_grows_by_the_step_that_is_still_at_hand():
    running = mt.EKF(mt.Model(lambda x: x, states=1), mt.Noise(1.0), mt.Prior(0, 1))
    readings = [None, None, mt.Observation([0], [1.0], 1.0, 2), None, mt.Observation([0], [1.0], 1.0, 3)]
    assert [len(running.step(y).trajectory) for y in readings] == [1, 1, 2, 2, 3]


@pytest.mark.parametrize(
    "build",
    [mt.EKF, mt.UKF, mt.EnKF, mt.MHE, lambda model, noise, prior: mt.ClassicMHE(model, prior.mean)],
    ids=["ekf", "ukf", "enkf", "mhe", "classic"],
)
def test_a_reading_moves_the_estimate_of_its_own_step(build):
    def states(readings):
        running = build(mt.Model(lambda x: x, states=1), mt.Noise(1.0, 0.01), mt.Prior(0.0, 1.0))
        return {estimate.step: estimate.state[0] for estimate in map(running.step, readings)}

    plain, jolted = states([[0.0]] * 4), states([[0.0]] * 3 + [[1.0]])
    assert [jolted[step] - plain[step] for step in (1, 2, 3)] == [0, 0, 0]
    assert jolted[4] - plain[4] > 0.9


@every_filter
def test_the_update_lands_on_the_optimum_of_the_huber_loss(Filter, tolerance):
    model, y = mt.Model(lambda x: x, lambda x: [x, x, x], states=1), np.array([1.0, 1.2, 40.0])

    def cost(x):
        size = np.abs(y - x) / 0.5
        return x**2 / 4 + np.where(size < 1.5, size**2, 3 * size - 2.25).sum()

    estimate = Filter(model, mt.Noise(1.0, 0.25, huber=1.5), mt.Prior(0, 3.0)).step(y)
    assert_allclose(estimate.state, minimize_scalar(cost).x, atol=max(tolerance, 1e-3))


@every_filter
def test_noise_that_depends_on_the_state_and_on_the_reading(Filter, tolerance):
    noise = mt.Noise(0.04, process_factor=lambda states: states / 2)
    running = Filter(mt.Model(lambda x: x, states=1), noise, mt.Prior(10.0, 1e-6))
    estimate = running.step(mt.Observation([0], [14.0], 0.79, shares=0.1))
    # The step adds (0.2 × 5)² = 1, and the reading errs by 0.79 + (0.1 × 11)² = 2.
    assert_allclose([estimate.state[0], estimate.std[0] ** 2], [10 + 4 / 3, 2 / 3], atol=max(tolerance, 1e-5))


def pendulum(**settings):
    step = lambda x: [x[0] + 0.1 * x[1], x[1] - 0.9 * ca.sin(x[0])]  # noqa: E731
    return mt.Model(step, lambda x: [ca.sin(x[0]), x[0] * x[1]], states=2, **settings)


@pytest.mark.parametrize("square_root", [True, False])
def test_the_unscented_filter_equals_filterpy_on_a_nonlinear_model(square_root):
    kalman = pytest.importorskip("filterpy.kalman")
    model, points = pendulum(), kalman.MerweScaledSigmaPoints(2, alpha=0.5, beta=2.0, kappa=1.0)
    peer = kalman.UnscentedKalmanFilter(2, 2, 1, model.output, lambda x, _: model.step(x), points)
    peer.x, peer.P, peer.Q, peer.R = np.array([1.0, 0.0]), 0.3 * np.eye(2), 0.02 * np.eye(2), 0.1 * np.eye(2)
    ours = mt.UKF(
        model, mt.Noise(0.02, 0.1), mt.Prior(peer.x, 0.3), alpha=0.5, kappa=1.0, square_root=square_root
    )
    for y in np.random.default_rng(0).normal(0, 0.5, (20, 2)):
        peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # or its update leaves out the process noise
        peer.update(y)
        estimate = ours.step(y)
        assert_allclose([estimate.state, estimate.std], [peer.x, stds(peer.P)], atol=1e-9)


@small_filters
def test_the_model_sees_only_states_within_the_bounds(Filter):
    model = mt.Model(lambda x: x**1.5, lambda x: x + x**2.5, states=1, lower=0, upper=1)  # NaN below 0
    running = Filter(model, mt.Noise(0.5, 0.01), mt.Prior(0.1, 1.0), window=2)
    states = np.concatenate([running.step([y]).trajectory for y in [-3, -3, 9, 9, -3]])
    assert (states.min(), states.max()) == (0, 1)


@small_filters
def test_a_snapshot_resumes_bit_for_bit(Filter):
    system = LinearSystem.random(4)
    record = spanning_record(system, 16, 4, 3)
    first, second, file = Filter(*system.parts()), Filter(*system.parts()), io.BytesIO()
    for y, u in record[:8]:
        first.step(y, u)
    np.savez(file, **first.snapshot())
    second.restore(np.load(io.BytesIO(file.getvalue()), allow_pickle=False))
    for y, u in record[8:]:
        wanted, got = first.step(y, u), second.step(y, u)
        assert got.step == wanted.step
        assert_array_equal(got.trajectory, wanted.trajectory)
        assert_array_equal(got.std, wanted.std)
    with pytest.raises(mt.InputError, match="another model"):
        Filter(*LinearSystem.random(4, states=3).parts()).restore(first.snapshot())


@small_filters
def test_a_failed_step_is_named_and_changes_nothing(Filter):
    model = mt.Model(lambda x, u: x + u, ca.log, states=1, inputs=1)
    troubled, calm = (Filter(model, mt.Noise(0.01), mt.Prior(5.0, 0.01)) for _ in range(2))
    with pytest.raises(mt.SolveError, match=r"step 1: .*not finite"):
        troubled.step([1.0], [-50.0])
    assert troubled.step([1.0], [0.0]).state == calm.step([1.0], [0.0]).state


@pytest.mark.parametrize("Filter", [mt.EKF, mt.UKF])
def test_a_constant_that_is_read_almost_exactly_stays_put(Filter):
    model = mt.Model(lambda x: x, lambda x: [x[0], x[0] + x[1]], states=3)
    parts = model, mt.Noise([0, 0, 1], 1e-14), mt.Prior(0, 1e3)
    estimates = list(Filter(*parts).smooth([([2.0, 5.0], None)] * 30))
    assert_allclose([estimate.state for estimate in estimates], [[2, 3, 0]] * 30, atol=1e-5)


def test_the_seed_decides_the_ensemble():
    states = [
        mt.EnKF(pendulum(), mt.Noise(0.1), mt.Prior(0, 1), seed=s).step([1, 0]).state[0] for s in (1, 1, 2)
    ]
    assert states[0] == states[1] != states[2]


def test_inflation_widens_the_ensemble():
    parts = mt.Model(lambda x: x, states=1), mt.Noise(0.1), mt.Prior(0, 1)
    assert_allclose(mt.EnKF(*parts, inflation=1.5).step().std, 1.5 * mt.EnKF(*parts).step().std)


def test_localisation_brings_a_small_ensemble_closer_to_the_kalman_filter():
    size = 60
    A = 0.5 * np.eye(size) + 0.45 * np.eye(size, k=-1)
    chain = LinearSystem(
        A, np.ones((size, 1)), np.eye(size)[::3], np.eye(size), np.ones(20), A[0], np.eye(size)
    )
    record = chain.record(40)

    def error(**settings):
        running = mt.EnKF(*chain.parts(), members=15, **settings)
        return np.abs([running.step(y, u).state for y, u in record] - chain.kalman_filter(record)[0]).mean()

    assert error(positions=range(size), radius=8) < 0.5 * error()


def test_the_taper_is_a_correlation_with_the_published_values():
    assert_allclose(gaspari_cohn(np.array([0, 0.5, 0.75, 1, 3])), [1, 5 / 24, 19 / 1152, 0, 0])
    places = np.linspace(0, 3, 50)
    assert np.linalg.eigvalsh(gaspari_cohn(places - places[:, None])).min() > 0


def test_log_likelihoods_equal_the_gaussian_density():
    system, rng = LinearSystem.random(5), np.random.default_rng(0)
    y = np.array([0.3, -1.0])
    still = mt.Model(lambda x: x, lambda x: system.C @ x, states=4)
    running = mt.EKF(still, mt.Noise(0.0, system.R), mt.Prior(system.mean, system.P))
    wanted = multivariate_normal(system.C @ system.mean, system.C @ system.P @ system.C.T + np.diag(system.R))
    assert_allclose(running.step(mt.Observation([0, 1], y, system.R)).log_likelihood, wanted.logpdf(y))

    models = rng.standard_normal((3, 50, 4))
    seen, errors = mt.Observation([0, 1], y, system.R), np.diag(system.R**0.5)
    found = update_members(models, models @ system.C.T, seen, errors, rng)[1].log_likelihood
    for outputs, log_likelihood in zip(models @ system.C.T, found, strict=True):
        wanted = multivariate_normal(outputs.mean(axis=0), np.cov(outputs.T) + np.diag(system.R))
        assert_allclose(log_likelihood, wanted.logpdf(y))


@pytest.mark.parametrize(
    ("Filter", "settings", "words"),
    [
        (mt.EKF, {"window": 0}, "at least 1"),
        (mt.EKF, {"window": 10**9}, "GB"),
        (mt.UKF, {"kappa": -4}, "kappa must be above -2"),
        (mt.UKF, {"alpha": 2}, "beta at least"),
        (mt.EnKF, {"members": 1}, "at least 2"),
        (mt.EnKF, {"members": 10**9}, "fewer members"),
        (mt.EnKF, {"radius": 3}, "both positions and a radius"),
    ],
)
def test_bad_settings_are_refused(Filter, settings, words):
    with pytest.raises(mt.InputError, match=words):
        Filter(pendulum(), mt.Noise(1.0), mt.Prior(0, 1), **settings)
