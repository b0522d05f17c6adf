from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

import mhe_traffic as mt
from mhe_traffic.testing.monte_carlo.scores import mean_with_interval

A, C, Q, R = np.array([[0.8, 0.4], [0, 0.7]]), np.array([[1.0, 0]]), np.diag([0.1, 0.3]), 0.5
PREDICTED = solve_discrete_are(A.T, C.T, Q, R)
STEADY = PREDICTED - PREDICTED @ C.T @ C @ PREDICTED / (PREDICTED[0, 0] + R)
PARTS = mt.Model.linear(A, C=C, state_names=["a", "b"]), mt.Noise(Q, R), mt.Prior([0, 0], STEADY)


class Fixed(mt.Estimator):
    """Always gives one state, and keeps what it was given."""

    def __init__(self, model, noise, prior, state=(0.0, 0.0), seen=None, **fields):
        self.state, self.fields, self.seen = np.array([state]), fields, [] if seen is None else seen

    def step(self, y=None, u=None):
        self.seen.append((y, u))
        return mt.Estimate(len(self.seen), self.state, **self.fields)


def overconfident(model, noise, prior):
    return mt.EKF(model, mt.Noise(Q / 2, R / 2), mt.Prior([0, 0], STEADY / 2))


@pytest.fixture(scope="module")
def trial():
    return mt.monte_carlo({"kalman": mt.EKF, "overconfident": overconfident}, *PARTS, steps=40, runs=40)


def test_a_kalman_filter_is_consistent_and_an_overconfident_one_is_not(trial):
    kalman, other = trial.table.loc["kalman"], trial.table.loc["overconfident"]
    assert 0.85 < kalman.nees_low < 1 < kalman.nees_high < 1.15
    assert 1 < other.nees_low < 2 < other.nees_high
    assert kalman.rmse_low < np.sqrt(STEADY.trace() / 2) < kalman.rmse_high
    assert other.rmse == pytest.approx(kalman.rmse)


def test_the_figures_are_those_of_the_errors(trial):
    errors, line, states = trial.errors["kalman"], trial.table.loc["kalman"], trial.by_state.loc["kalman"]
    assert errors.shape == (40, 40, 2)
    assert line.nees == pytest.approx(np.mean(errors @ np.linalg.inv(STEADY) * errors))
    assert (line.rmse, line.worst_error) == pytest.approx((np.sqrt(np.mean(errors**2)), abs(errors).max()))
    assert list(states.index) == ["a", "b"]
    assert_allclose(states.rmse**2, np.mean(errors**2, axis=(0, 1)))
    assert_allclose(states.nees, states.rmse**2 / STEADY.diagonal())
    assert (line.bounds_broken, line.unconverged, line.failures) == (0, 0, 0)
    assert "overconfident" in str(trial)


def test_the_interval_covers_a_skewed_mean_as_often_as_it_says():
    _, low, high = mean_with_interval(np.random.default_rng(0).chisquare(6, (15, 4000)) / 6, 0.95)
    assert 0.93 < np.mean((low < 1) & (high > 1)) < 0.96


def test_a_failure_is_counted_and_its_seed_repeats_it(tmp_path):
    class Brittle(Fixed):
        def step(self, y=None, u=None):
            if y[0] > 2:
                raise mt.SolveError("too high")
            return super().step(y, u)

    shares = []
    estimators = {"brittle": Brittle, "lost": partial(Fixed, state=(np.nan, 0)), "zero": Fixed}
    trial = mt.monte_carlo(estimators, *PARTS, steps=8, runs=10, progress=shares.append)
    failed = trial.failures.query("estimator == 'brittle'")
    assert 0 < len(failed) < 10
    assert trial.table["failures"].tolist() == [len(failed), 10, 0]
    has_failed = np.isin(np.arange(10), failed.run)[:, None, None]
    assert_array_equal(np.where(has_failed, np.nan, trial.errors["zero"]), trial.errors["brittle"])
    for run, seed in zip(failed.run, failed.seed, strict=True):
        truth, ys = PARTS[0].simulate(*PARTS[1:], 8, seed=seed)
        assert ys.max() > 2
        assert_array_equal(-truth, trial.errors["zero"][run])
    assert trial.table.loc["lost"].drop("failures").isna().all()
    assert trial.table["nees"].isna().all()
    assert_allclose(shares, np.arange(1, 31) / 30)
    trial.plot(tmp_path / "trial.png")
    assert (tmp_path / "trial.png").read_bytes().startswith(b"\x89PNG")


def test_the_truth_may_have_other_states_and_the_estimates_break_bounds():
    model = mt.Model(lambda x: x, lambda x: x[0], states=2, lower=0, state_names=["a", "b"])
    plant = mt.Model(lambda x: [x[0], x[1] + 1, 5], lambda x: x[0], states=3, state_names=["c", "b", "a"])
    truth = {"true_model": plant, "true_noise": mt.Noise(0, 0), "true_prior": mt.Prior(0, 0)}
    below = partial(
        Fixed, state=(-1, 0), covariance_of=lambda: np.diag([4.0, 1]), status=mt.Status.INACCURATE
    )
    trial = mt.monte_carlo({"below": below}, model, mt.Noise(1), mt.Prior(0, 1), 3, 2, burn_in=1, **truth)
    assert_array_equal(trial.errors["below"][0], [[-6, -1], [-6, -2], [-6, -3]])
    assert_allclose(trial.by_state["nees"], [9, 6.5])
    assert trial.table.loc["below", ["bounds_broken", "unconverged"]].tolist() == [1, 1]


def test_each_estimator_closes_its_own_loop_on_the_same_draws():
    parts = mt.Model.linear([[1.0]], [1.0]), mt.Noise(1.0, 1.0), mt.Prior(7.0, 1.0)
    seen = {1.0: [], 3.0: []}
    estimators = {state: partial(Fixed, state=[state], seen=seen[state]) for state in seen}
    settings = {"controller": lambda step, x: -x, "sensor": lambda y, rng: y + rng.normal(0, 9)}
    mt.monte_carlo(estimators, *parts, steps=4, runs=1, **settings)
    (ys, us), (other_ys, other_us) = (np.array(steps)[..., 0].T for steps in seen.values())
    assert_array_equal([us, other_us], [[-7, -1, -1, -1], [-7, -3, -3, -3]])
    assert_allclose(ys - other_ys, [0, 2, 4, 6], atol=1e-12)


def test_an_angles_error_wraps_and_a_singular_covariance_counts_by_its_rank():
    heading = mt.Model(lambda x: x + 1, states=1, angles=[0])
    trial = mt.monte_carlo({"zero": partial(Fixed, state=[0.0])}, heading, mt.Noise(0), mt.Prior(0, 0), 7, 1)
    assert_allclose(trial.errors["zero"][0, :, 0], np.angle(np.exp(-1j * np.arange(1, 8))))
    twins = mt.Model.linear(0.5 * np.eye(2)), mt.Noise(np.ones((2, 2))), mt.Prior(0, np.ones((2, 2)))
    line = mt.monte_carlo({"ekf": mt.EKF}, *twins, 30, 20).table.loc["ekf"]
    assert 0.8 < line.nees_low < 1 < line.nees_high < 1.2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"estimators": [mt.EKF]}, "in a dictionary"),
        ({"estimators": {"ekf": mt.EKF(*PARTS)}}, "ekf: each run needs a new estimator"),
        ({"estimators": {"mhe": partial(mt.MHE, horizon=0)}}, "mhe: the horizon"),
        ({"runs": 0}, "runs must be"),
        ({"steps": 5, "burn_in": 5}, "leaves none"),
        ({"us": [[]], "controller": print}, "either"),
        ({"true_model": mt.Model.linear(A, C=C)}, "no state 'a'"),
        ({"true_model": mt.Model.linear(A)}, "as many inputs and outputs"),
    ],
)
def test_mistakes_are_named(settings, message):
    given = dict(zip(["estimators", "model", "noise", "prior"], [{"ekf": mt.EKF}, *PARTS], strict=True))
    with pytest.raises(mt.InputError, match=message):
        mt.monte_carlo(**given | settings)


def test_a_switching_model_needs_a_truth_and_a_larger_truth_its_own_noise():
    decay = mt.Model.linear([[0.9]], state_names=["a"])
    parts = mt.Noise([0.1], 0.1), mt.Prior([0.0], 1.0), 5, 2
    switching = mt.SwitchingModel([decay, decay], [[0.9, 0.1], [0.1, 0.9]])
    imm = mt.monte_carlo({"": mt.IMM}, switching, *parts, true_model=decay)
    assert_allclose(imm.errors[""], mt.monte_carlo({"": mt.EKF}, decay, *parts).errors[""], atol=1e-9)
    with pytest.raises(mt.InputError, match="give a true_model"):
        mt.monte_carlo({"": mt.IMM}, switching, *parts)
    larger = mt.Model.linear(np.eye(3), C=[1, 0, 0], state_names=["a", "b", "c"])
    with pytest.raises(mt.InputError, match="its own true_noise"):
        mt.monte_carlo({"": mt.EKF}, decay, mt.Noise([[0.1]], 0.1), *parts[1:], true_model=larger)
