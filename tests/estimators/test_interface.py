"""Every estimator takes the same calls, and gives the same kind of result."""

import pickle
import signal
import time
from functools import partial

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt

LABELS = {"state_names": ["level", "heat"], "state_units": ["m", "K"], "input_names": ["inflow", "power"]}
TANK = mt.Model.linear([[0.9, 0], [0.1, 0.8]], np.eye(2), lower=[0, -np.inf], **LABELS)
NOISE, PRIOR = mt.Noise(0.1, 0.2), mt.Prior([5, 0], 1.0)
US = np.tile([0.5, -1.0], (12, 1))
TRUTH, YS = TANK.simulate(NOISE, PRIOR, us=US)


def switching(kind, **settings):
    return lambda model, *others: kind(
        mt.SwitchingModel([model] * 2, [[0.9, 0.1], [0.5, 0.5]]), *others, **settings
    )


FILTERS = {
    "ekf": mt.EKF,
    "ukf": mt.UKF,
    "ekf covariance": partial(mt.EKF, square_root=False),
    "enkf": partial(mt.EnKF, members=1000),
    "imm": switching(mt.IMM),
    **{kind.__name__: switching(kind, members=1000) for kind in (mt.MMPF, mt.IMMPF, mt.IMMEnKF, mt.EMMPF)},
}
WITH_NOISE = {"mhe": partial(mt.MHE, horizon=4), **FILTERS}
ALL = {**WITH_NOISE, "classic": lambda model, noise, prior: mt.ClassicMHE(model, prior.mean, horizon=4)}


@pytest.mark.parametrize("name", ALL)
def test_a_forecast_is_a_run_without_readings_that_leaves_the_estimator_alone(name):
    forecasting, spared, blind = (ALL[name](TANK, NOISE, PRIOR) for _ in range(3))
    for estimator in forecasting, spared, blind:
        estimator.run(YS[:6], US[:6])
    ahead, run = forecasting.forecast(3, US[0]), blind.run(np.full((3, 2), np.nan), US[:3])
    assert_array_equal([ahead.states, ahead.std], [run.states, run.std])
    assert_array_equal(forecasting.run(YS[6:], US[6:]).states, spared.run(YS[6:], US[6:]).states)


@pytest.mark.parametrize("name", WITH_NOISE)
def test_smoothing_takes_each_steps_noise_and_gives_every_field(name):
    """A random walk's covariance is known, so its smoother is one linear solve."""
    rng = np.random.default_rng(0)
    ys, qs, rs = rng.normal(size=12), rng.choice([0.05, 2.0], 12), rng.choice([0.3, 25.0], 12)
    covariance = 1 + np.cumsum(qs)[np.minimum.outer(range(12), range(12))]
    gain = covariance @ np.linalg.inv(covariance + np.diag(rs))
    variances = (covariance - gain @ covariance).diagonal()
    make = partial(WITH_NOISE[name], mt.Model.linear(1), NOISE, mt.Prior(0, 1))
    noises = list(map(mt.Noise, qs, rs))
    run = make().run(ys, noises=noises, smooth=True, covariances=True)
    tolerance = 0.35 if hasattr(make(), "rng") else 1e-8
    assert (abs(run.states[:, 0] - gain @ ys) < tolerance * np.sqrt(variances)).all()
    assert_allclose([run.std[:, 0] ** 2, run.covariances[:, 0, 0]], [variances] * 2, rtol=tolerance)
    assert_allclose(run.log_likelihood, make().run(ys, noises=noises).log_likelihood, rtol=tolerance)


@pytest.mark.parametrize("name", ALL)
def test_smoothing_with_a_lag_yields_each_step_once(name):
    estimates = list(ALL[name](TANK, NOISE, PRIOR).smooth(zip(YS, US, strict=True), lag=3))
    assert [(estimate.step, len(estimate.trajectory)) for estimate in estimates] == [
        (k, 1) for k in range(1, 13)
    ]
    with pytest.raises(mt.InputError, match=r"run\(smooth=True\)"):
        list(ALL[name](TANK, NOISE, PRIOR).smooth(YS))


def test_the_published_mhe_smooths_by_its_windows_and_takes_no_noise():
    stepping = ALL["classic"](TANK, NOISE, PRIOR)
    windows = [stepping.step(y, u).trajectory for y, u in zip(YS, US, strict=True)]
    run = ALL["classic"](TANK, NOISE, PRIOR).run(YS, US, smooth=True)
    assert_array_equal(run.states, [*(window[0] for window in windows[4:]), *windows[-1][1:]])
    with pytest.raises(mt.InputError, match="use MHE"):
        stepping.step(YS[0], US[0], NOISE)


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_refuses_a_penalty(name):
    costly = mt.Noise(0.1, 0.2, penalty=1.0)
    with pytest.raises(mt.InputError, match="penalty"):
        FILTERS[name](TANK, costly, PRIOR)
    with pytest.raises(mt.InputError, match="penalty"):
        FILTERS[name](TANK, NOISE, PRIOR).step(YS[0], US[0], costly)


LOG = pd.DataFrame(
    np.c_[YS, US], pd.date_range("2026-01-01", periods=12), ["level", "heat", "inflow", "power"]
)
SHUFFLED = LOG[["power", "heat", "inflow", "level"]].assign(remark="fine")


@pytest.mark.parametrize("name", ["mhe", "ekf", "MMPF", "classic"])
def test_tables_and_rows_are_matched_by_name(name):
    make = partial(ALL[name], TANK, NOISE, PRIOR)
    right = make().run(YS, US).states
    assert_array_equal(make().run(SHUFFLED, SHUFFLED).states, right)
    for row in SHUFFLED.iloc[0], dict(SHUFFLED.iloc[0]):
        assert_allclose(make().step(row, row).state, right[0])
    with pytest.raises(mt.InputError, match="lacks 'heat'"):
        make().run(LOG[["level", "power"]], US)


def test_other_calls_match_by_name_too():
    named = mt.Prior(pd.Series({"heat": 0, "level": 5}), {"heat": 1, "level": 1})
    window = mt.HorizonBuilder(TANK, NOISE).build(named, SHUFFLED, SHUFFLED)
    assert_allclose(window.solve()[1:], mt.full_information(TANK, NOISE, PRIOR, YS, US).states)
    assert_array_equal(TANK.simulate(NOISE, PRIOR, us=SHUFFLED)[1], YS)
    assert_array_equal(TANK.step(SHUFFLED, SHUFFLED), TANK.step(YS, US))
    assert_array_equal(TANK.step(SHUFFLED.iloc[0], SHUFFLED.iloc[0]), TANK.step(YS[0], US[0]))


@pytest.mark.parametrize("row", [{"power": -1, "inflow": 0.5}, SHUFFLED.iloc[0], SHUFFLED[:1], [[0.5, -1]]])
def test_a_forecast_holds_one_row_of_inputs(row):
    ekf = mt.EKF(TANK, NOISE, PRIOR)
    assert_array_equal(ekf.forecast(3, row).states, ekf.forecast(3, US[:3]).states)


def test_a_model_without_names_takes_columns_by_position():
    run = partial(mt.EKF, mt.Model.linear(np.eye(2)), NOISE, PRIOR)
    assert_array_equal(run().run(LOG[["level", "heat"]]).states, run().run(YS).states)


def test_a_run_is_a_table_with_intervals_within_the_bounds():
    run = mt.EKF(TANK, NOISE, mt.Prior([0.1, 0], 1.0)).run(LOG * 0, LOG * 0)
    frame = pickle.loads(pickle.dumps(run)).to_frame()
    assert frame.index.equals(LOG.index)
    assert_allclose(frame[["level", "heat_std"]], np.c_[run.states[:, 0], run.std[:, 1]])
    assert_allclose(frame["heat_high"] - frame["heat"], 1.959964 * frame["heat_std"])
    assert (frame["level_low"] == 0).all() and frame["converged"].all()
    assert frame.attrs == {
        "units": {"level": "m", "heat": "K"},
        "bounds": {"level": (0, np.inf), "heat": (-np.inf, np.inf)},
    }


def test_a_run_draws_its_names_units_intervals_and_bounds(tmp_path):
    run = mt.MHE(TANK, NOISE, mt.Prior(0.2, 1.0)).run(0 * YS, 0 * US)
    level, heat = run.plot(tmp_path / "run.png", truth=TRUTH).axes
    assert (level.get_title("left"), level.get_ylabel(), heat.get_ylabel()) == ("level", "m", "K")
    assert level.get_legend_handles_labels()[1] == ["estimate", "95 % interval", "truth", "bound"]
    assert_array_equal(heat.lines[0].get_xydata(), np.c_[run.steps, run.states[:, 1]])
    assert (tmp_path / "run.png").stat().st_size and len(run.plot(states="heat").axes) == 1


def test_an_estimator_of_ones_own_inherits_the_forecast_and_the_table():
    class Counter(mt.Estimator):
        def __init__(self):
            self.seen = []

        def step(self, y=None, u=None):
            self.seen.append(y)
            return mt.Estimate(len(self.seen), np.array([[2.0 * len(self.seen)]]))

    counter = Counter()
    counter.step(1.0)
    assert counter.forecast(2).to_frame()["x0"].to_dict() == {2: 4, 3: 6}
    assert counter.seen == [1.0]


def test_full_information_takes_constraints_and_each_steps_noise():
    noises = [mt.Noise(0.1 * k, 1 / k) for k in range(1, 13)]
    limit = mt.Constraint([1, 1], upper=2)
    whole = mt.full_information(TANK, NOISE, PRIOR, YS, US, noises, constraints=limit, covariances=True)
    growing = mt.MHE(TANK, NOISE, PRIOR, 12, constraints=limit)
    last = [growing.step(*step) for step in zip(YS, US, noises, strict=True)][-1]
    assert whole.states.sum(axis=1).max() == pytest.approx(2)
    assert_allclose(whole.states, last.trajectory[1:], atol=1e-7)
    assert_allclose(whole.covariances[-1], last.covariance)
    assert_allclose(whole.std, [last.spread(row).states for row in range(1, 13)])


SWING = mt.Model(lambda x: 0.9 * x + 0.1 * ca.sin(x), states=12)
STIFF = mt.Model.continuous(lambda x: -ca.sin(x), states=12, time_step=0.1, integrator="cvodes")
PLAIN = mt.Model.from_numpy(lambda x: 0.9 * x, states=12)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a Unix timer")
@pytest.mark.parametrize(
    ("name", "model"),
    [
        *((name, SWING) for name in ("ekf", "ukf", "imm", "mhe")),
        ("mhe", STIFF),
        ("ekf", STIFF),
        ("mhe", PLAIN),
    ],
)
@pytest.mark.filterwarnings("ignore::mhe_traffic.InnovationWarning")
def test_ctrl_c_stops_a_run(name, model):
    estimator, ys = ALL[name](model, NOISE, mt.Prior(0, 1)), np.zeros((2000, 12))
    estimator.run(ys[:6])
    before = signal.signal(signal.SIGPROF, signal.default_int_handler)  # Ctrl-C's handler, on a timer
    try:
        for delay_s in 0.011, 0.017, 0.023, 0.029:
            end = time.process_time() + 2
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_PROF, delay_s)
                while time.process_time() < end:
                    estimator.run(ys[: 2000 if model is SWING else 5])
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def test_an_estimate_with_a_covariance_has_standard_deviations():
    assert mt.Estimate(1, np.zeros((1, 2)), covariance_of=lambda: np.diag([4.0, 9.0])).std.tolist() == [2, 3]
    assert mt.Estimate(1, np.zeros((1, 2))).std is None
