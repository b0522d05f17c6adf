"""Every estimator passes the suite, and the suite finds the mistakes that people make in a filter."""

from functools import partial
from types import SimpleNamespace
from unittest import SkipTest

import numpy as np
import pytest

import mhe_traffic as mt


class TestMHE(mt.EstimatorConformance):
    estimator = partial(mt.MHE, horizon=5)
    is_optimal = True


class TestClassicMHE(mt.EstimatorConformance):
    lacks = ("kalman", "bands", "smoothing")

    def new_estimator(self, model, noise, prior, **settings):
        return mt.ClassicMHE(model, prior.mean, horizon=5, prior_weight=1, model_weight=100, **settings)


class TestEKF(mt.EstimatorConformance):
    estimator = mt.EKF


class TestUKF(TestEKF):
    estimator = mt.UKF


class TestEnKF(TestEKF):
    estimator = partial(mt.EnKF, members=1000)
    lacks = ("constraints",)
    tolerance = 0.3


class TestIMM(mt.EstimatorConformance):
    """Two modes that are alike are one model."""

    estimator = mt.IMM
    lacks = ("constraints",)

    def new_estimator(self, model, noise, prior):
        return super().new_estimator(
            mt.SwitchingModel([model, model], [[0.9, 0.1], [0.2, 0.8]]), noise, prior
        )


class TestIMMEnKF(TestIMM):
    estimator = partial(mt.IMMEnKF, members=1000)
    tolerance = 0.3


class TestIMMPF(TestIMMEnKF):
    estimator = partial(mt.IMMPF, members=1000)


class TestMMPF(TestIMMEnKF):
    estimator = partial(mt.MMPF, members=2000)


class TestEMMPF(TestIMMEnKF):
    estimator = partial(mt.EMMPF, members=2000)


class Textbook(mt.Estimator):
    """An extended Kalman filter as a user would write it, with one mistake of your choice."""

    def __init__(self, model, noise, prior, mistake=None):
        self.model, self.mistake = model, mistake
        self.Q, self.R, self.P = (
            np.array(given, float) if np.ndim(given) == 2 else np.eye(size) * given
            for given, size in [
                (noise.process, model.n_states),
                (noise.measurement, model.n_outputs),
                (prior.covariance, model.n_states),
            ]
        )
        self.x, self.u = np.array(prior.mean, float), np.zeros(model.n_inputs)

    def step(self, y=None, u=None):
        made, model = self.mistake, self.model
        y = np.full(model.n_outputs, np.nan) if y is None else np.asarray(y, float)
        if made == "uses the input a step late":
            u, self.u = self.u, np.array(u)
        A = model.linearize(0 * self.x if made == "linearises at zero" else self.x, u).A.toarray()
        x, P = model.step(self.x, u), A @ self.P @ A.T + self.Q
        if made == "adds 1e-9 to the diagonal":
            P += 1e-9 * np.eye(len(P))
        if made == "predicts before it checks":
            self.x = x
        read = ~np.isnan(y)
        if made == "skips a step that lacks one reading":
            read &= read.all()
        C, R = model.linearize(x, u).C.toarray()[read], self.R[read][:, read]
        if made == "takes readings as independent":
            R = np.diag(R.diagonal())
        gain = np.linalg.solve(C @ P @ C.T + R, C @ P).T
        x = x + gain @ (y - model.output(x))[read]
        if made == "jumps to the opposite bound":
            x = np.where((x < model.lower) & np.isfinite(model.upper), model.upper, x)
        self.x, self.P = x if made == "forgets the bounds" else model.clip(x), P - gain @ C @ P
        std = np.sqrt((P if made == "gives the predicted std" else self.P).diagonal())
        return SimpleNamespace(state=self.x, std=std)

    def snapshot(self):
        return {"x": self.x, "P": self.P.astype("f4" if self.mistake == "stores single precision" else "f8")}

    def restore(self, snapshot):
        self.x, self.P = snapshot["x"], snapshot["P"]


class TestTextbook(mt.EstimatorConformance):
    estimator = Textbook
    lacks = ("constraints", "smoothing")


@pytest.mark.parametrize(
    ("mistake", "test"),
    [
        ("uses the input a step late", "it_finds_the_truth_in_a_record_without_noise"),
        ("gives the predicted std", "it_is_the_kalman_filter_on_a_linear_model"),
        ("adds 1e-9 to the diagonal", "units_do_not_matter"),
        ("takes readings as independent", "readings_may_be_correlated"),
        ("skips a step that lacks one reading", "missing_readings_are_left_out"),
        ("skips a step that lacks one reading", "an_output_that_is_never_read_does_not_matter"),
        ("forgets the bounds", "bounds_hold"),
        ("jumps to the opposite bound", "it_stays_near_the_optimum_within_bounds"),
        ("linearises at zero", "the_stds_pass_a_chi_square_test"),
        ("stores single precision", "it_goes_on_from_a_stored_snapshot_bit_for_bit"),
        ("predicts before it checks", "a_refused_step_changes_nothing"),
    ],
)
def test_a_subtly_wrong_filter_fails(mistake, test):
    class Suite(TestTextbook):
        estimator = partial(Textbook, mistake=mistake)

    with pytest.raises(AssertionError):
        getattr(Suite(), f"test_{test}")()


@pytest.mark.parametrize("lacking", [(), ("kalman",)])
@pytest.mark.parametrize("part", ["bounds", "constraints"])
def test_an_estimator_that_is_feasible_but_far_from_the_optimum_fails(part, lacking):
    class Far(mt.Estimator):
        def __init__(self, model, noise, prior, constraints=None):
            self.limits = model.lower, model.upper, constraints
            self.free = mt.EKF(mt.Model(model.step_function, model.output_function), noise, prior)

        def step(self, y=None, u=None):
            x = self.free.step(y, u).state
            nearest = mt.solve(mt.Problem(np.eye(3), -2 * x, *self.limits))
            aim = x if np.allclose(nearest, x) else x - 8
            return mt.Estimate(1, mt.solve(mt.Problem(np.eye(3), -2 * aim, *self.limits))[None])

    class Suite(mt.EstimatorConformance):
        estimator, lacks = Far, lacking

    getattr(Suite(), f"test_{part}_hold")()
    with pytest.raises(AssertionError, match="is off by"):
        getattr(Suite(), f"test_it_stays_near_the_optimum_within_{part}")()


def test_an_estimator_that_drops_its_constraints_or_its_later_readings_fails():
    class Suite(mt.EstimatorConformance):
        def new_estimator(self, model, noise, prior, **settings):
            mhe = mt.MHE(model, noise, prior, horizon=5)
            mhe.smooth = partial(mhe.smooth, lag=5)
            return mhe

    for test in Suite().test_constraints_hold, Suite().test_smoothing_is_that_of_rauch_tung_and_striebel:
        with pytest.raises(AssertionError):
            test()


def test_a_filter_that_claims_the_constrained_optimum_fails():
    class Suite(TestEKF):
        is_optimal = True

    with pytest.raises(AssertionError, match="is off by"):
        Suite().test_it_finds_the_optimum_of_random_bounded_problems()


def test_only_parts_that_exist_can_be_skipped():
    suite = TestTextbook()
    with pytest.raises(SkipTest):
        suite.test_constraints_hold()
    suite.lacks = ["constraint"]
    with pytest.raises(ValueError, match="constraint"):
        suite.test_bounds_hold()
