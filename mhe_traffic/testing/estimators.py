"""Every estimator should pass these tests. They need nothing but a runner, such as pytest."""

import io
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any
from unittest import SkipTest

import casadi as ca
import numpy as np
from numpy.testing import assert_array_equal, assert_raises
from scipy.stats import chi2

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.testing.bounded_problems import BoundedProblem, Limit

PARTS = (
    "kalman",
    "bands",
    "singular noise",
    "correlated readings",
    "bounds",
    "constraints",
    "smoothing",
    "snapshots",
)
_STEPS = 30  # more than a usual horizon, so that steps leave the window
_NEAR_OPTIMUM = 5.0  # standard deviations, which a filter that clips or projects keeps within
_FALSE_ALARM = 1e-3  # the chance that an honest standard deviation fails the chi-square test


@dataclass(frozen=True)
class _Linear:
    """This is x⁺ = A x + B u + w and y = C x + v. The textbook's filter and smoother are its answers."""

    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array
    mean: Array
    P: Array

    def parts(self, **bounds: Any) -> tuple[Model, Noise, Prior]:
        A = ca.DM(self.A)
        B = ca.DM(self.B)
        C = ca.DM(self.C)
        model = Model(lambda x, u: A @ x + B @ u, lambda x: C @ x, states=3, inputs=1, **bounds)
        return model, Noise(self.Q, self.R), Prior(self.mean, self.P)

    def in_units(self, size: Array) -> "_Linear":
        """Return the same system, with each state multiplied by its `size`."""
        rows = size[:, None]
        both = np.outer(size, size)
        A = rows * self.A / size
        B = rows * self.B
        C = self.C / size
        return _Linear(A, B, C, both * self.Q, self.R, size * self.mean, both * self.P)

    def record(self, noise: float = 1.0) -> tuple[Array, Array, Array]:
        """Return the true states, readings and inputs, a row per step."""
        rng = np.random.default_rng(0)
        us = rng.standard_normal((_STEPS, 1))
        states = [rng.multivariate_normal(self.mean, self.P)]
        for u, w in zip(us, rng.multivariate_normal(0 * self.mean, self.Q, _STEPS), strict=True):
            states.append(self.A @ states[-1] + self.B @ u + noise * w)
        errors = rng.multivariate_normal(np.zeros(len(self.R)), self.R, _STEPS)
        return np.array(states[1:]), states[1:] @ self.C.T + noise * errors, us

    def filtered(self, ys: Array, us: Array) -> tuple[Array, Array]:
        """Return each step's mean and covariance, from the readings up to it."""
        x = self.mean
        P = self.P
        means = []
        covariances = []
        for y, u in zip(ys, us, strict=True):
            x = self.A @ x + self.B @ u
            P = self.A @ P @ self.A.T + self.Q
            read = ~np.isnan(y)
            C = self.C[read]
            gain = np.linalg.solve(C @ P @ C.T + self.R[read][:, read], C @ P).T
            x = x + gain @ (y[read] - C @ x)
            P = P - gain @ C @ P
            means.append(x)
            covariances.append(P)
        return np.array(means), np.array(covariances)

    def smoothed(self, ys: Array, us: Array) -> tuple[Array, Array]:
        """Return each step's mean and covariance, from all readings (Rauch, Tung and Striebel)."""
        means, covariances = self.filtered(ys, us)
        for k in reversed(range(len(ys) - 1)):
            predicted = self.A @ covariances[k] @ self.A.T + self.Q
            gain = np.linalg.solve(predicted, self.A @ covariances[k]).T
            means[k] += gain @ (means[k + 1] - self.A @ means[k] - self.B @ us[k + 1])
            covariances[k] += gain @ (covariances[k + 1] - predicted) @ gain.T
        return means, covariances


_SYSTEM = _Linear(
    A=np.array([[0.9, 0.3, 0], [-0.3, 0.8, 0.1], [0, 0.1, 0.7]]),
    B=np.array([[0], [0.5], [1]]),
    C=np.array([[1, 0, 0], [0, 0.5, 1]]),
    Q=np.array([[0.2, 0.05, 0], [0.05, 0.1, 0], [0, 0, 0.3]]),
    R=np.diag([0.5, 0.8]),
    mean=np.array([1, -1, 0.5]),
    P=np.array([[1, 0.3, 0], [0.3, 2, 0], [0, 0, 0.5]]),
)


def _std(covariances: Array) -> Array:
    return np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))


def _estimates(estimator: Estimator, ys: Any, us: Array) -> list[Estimate]:
    return [estimator.step(y, u) for y, u in zip(ys, us, strict=True)]


def _states(estimator: Estimator, ys: Any, us: Array) -> Array:
    return np.array([estimate.state for estimate in _estimates(estimator, ys, us)])


def _assert_near(got: Any, right: Array, std: Array, tolerance: float, what: str) -> None:
    """Rows are steps and columns states. `tolerance` is in units of `std`."""
    error = np.nan_to_num(np.abs(np.asarray(got, float) - right) / std, nan=np.inf)
    row, state = np.unravel_index(error.argmax(), error.shape)
    if error.max() > tolerance:
        raise AssertionError(
            f"{what}: x[{state}] at step {row + 1} is off by {error.max():.3g} standard deviations, "
            f"where the tolerance is {tolerance:g}"
        )


class EstimatorConformance:
    """An estimator should pass these tests. For pytest, derive a class whose name starts with `Test`.

    Attributes:
        estimator: your class, which is called with a `Model`, a `Noise` and a `Prior`. If it takes other
            arguments, override `new_estimator` instead.
        tolerance: by how many of the Kalman filter's standard deviations it may differ from that filter.
            The default suits an exact method; one that draws samples needs about 10 / √members.
        lacks: the parts that do not apply, whose tests are skipped. They are "kalman" (being optimal on
            linear models), "bands", "singular noise", "correlated readings", "bounds", "constraints",
            "smoothing" and "snapshots".
        is_optimal: whether it claims the constrained optimum, as MHE does. It is then held to that on random
            problems. Any other estimator need only stay near it.
    """

    estimator: Callable[..., Estimator]
    tolerance: float = 1e-6
    lacks: Collection[str] = ()
    is_optimal = False

    def new_estimator(self, model: Model, noise: Noise, prior: Prior, **settings: Any) -> Estimator:
        """Return the estimator under test. The only setting is `constraints`, in the test of those."""
        return type(self).estimator(model, noise, prior, **settings)

    def _needs(self, *parts: str) -> None:
        lacking = {self.lacks} if isinstance(self.lacks, str) else set(self.lacks)
        if unknown := lacking.difference(PARTS):
            raise ValueError(f"lacks names {sorted(unknown)}, but the parts are {', '.join(PARTS)}")
        if missing := lacking.intersection(parts):
            raise SkipTest(f"the estimator lacks {', '.join(sorted(missing))}")

    def _assert_kalman(self, system: _Linear, ys: Array, us: Array, **bounds: Any) -> None:
        self._needs("kalman")
        estimates = _estimates(self.new_estimator(*system.parts(**bounds)), ys, us)
        means, covariances = system.filtered(ys, us)
        std = _std(covariances)
        _assert_near([estimate.state for estimate in estimates], means, std, self.tolerance, "the state")
        if "bands" not in self.lacks:
            _assert_near(
                [estimate.std for estimate in estimates], std, std, self.tolerance, "the standard deviation"
            )

    def _assert_near_optimum(self, lower: Array, upper: Array, limits: list[Limit]) -> None:
        s = _SYSTEM
        _, ys, us = s.record()
        ys[10:14] = np.nan
        variances = s.Q.diagonal(), s.R.diagonal()
        problem = BoundedProblem(
            s.A, s.C, *variances, s.mean, s.P.diagonal(), lower, upper, limits, ys, us @ s.B.T
        )
        tolerance = _NEAR_OPTIMUM
        if "kalman" in self.lacks:  # it minimises another cost, so it gets more the further off it is anyway
            free = replace(problem, lower=np.full(3, -np.inf), upper=np.full(3, np.inf), limits=[])
            states, optima, std = self._beside_optimum(free)
            tolerance *= 1 + np.abs((states - optima) / std).max()
        _assert_near(*self._beside_optimum(problem), tolerance, "the state")

    def _beside_optimum(self, problem: BoundedProblem) -> tuple[Array, Array, Array]:
        """Return each step's estimate, the optimum from the readings up to it, and that one's std."""
        states = _states(problem.estimator(self.new_estimator), problem.ys, problem.us)
        optima, std = zip(*(np.array(problem.optimum(k + 1))[:, -1] for k in range(_STEPS)), strict=True)
        return states, np.array(optima), np.array(std)

    def test_it_finds_the_truth_in_a_record_without_noise(self) -> None:
        truth, ys, us = _SYSTEM.record(noise=0)
        states = _states(self.new_estimator(*_SYSTEM.parts()), ys, us)
        std = _std(_SYSTEM.filtered(ys, us)[1])
        std[:-1] = np.inf  # only the last step counts
        _assert_near(states, truth, std, max(self.tolerance, 0.05), "the state")

    def test_it_is_the_kalman_filter_on_a_linear_model(self) -> None:
        self._assert_kalman(_SYSTEM, *_SYSTEM.record()[1:])

    def test_units_do_not_matter(self) -> None:
        self._assert_kalman(_SYSTEM.in_units(np.array([1e-5, 1, 1e4])), *_SYSTEM.record()[1:])

    def test_process_noise_may_be_singular(self) -> None:
        self._needs("singular noise")
        system = replace(_SYSTEM, Q=np.outer([0, 0.5, 0.3], [0, 0.5, 0.3]))
        self._assert_kalman(system, *system.record()[1:])

    def test_readings_may_be_correlated(self) -> None:
        self._needs("correlated readings")
        system = replace(_SYSTEM, R=np.array([[0.5, 0.5], [0.5, 0.8]]))
        _, ys, us = system.record()
        ys[::4, 0] = np.nan
        self._assert_kalman(system, ys, us)

    def test_missing_readings_are_left_out(self) -> None:
        _, ys, us = _SYSTEM.record()
        ys[::3, 0] = ys[1::5, 1] = ys[10:14] = np.nan
        self._assert_kalman(_SYSTEM, ys, us)

    def test_an_output_that_is_never_read_does_not_matter(self) -> None:
        both = _SYSTEM
        second = replace(both, C=both.C[1:], R=both.R[1:, 1:])
        (_, ys, us) = both.record()
        ys[:, 0] = ys[10:14] = np.nan
        states = _states(self.new_estimator(*both.parts()), ys, us)
        alone = _states(
            self.new_estimator(*second.parts()), [None if np.isnan(y) else [y] for y in ys[:, 1]], us
        )
        _assert_near(states, alone, _std(both.filtered(ys, us)[1]), 2 * self.tolerance, "the state")

    def test_bounds_hold(self) -> None:
        self._needs("bounds")
        lower = np.array([-0.5, -np.inf, -1])
        upper = np.array([np.inf, 0.5, 1])
        states = _states(self.new_estimator(*_SYSTEM.parts(lower=lower, upper=upper)), *_SYSTEM.record()[1:])
        beyond = np.maximum(lower - states, states - upper).max()
        assert beyond <= 1e-9, f"a state lies {beyond:.3g} beyond its bound"

    def test_distant_bounds_do_not_matter(self) -> None:
        self._needs("bounds")
        self._assert_kalman(_SYSTEM, *_SYSTEM.record()[1:], lower=-100, upper=1000)

    def test_constraints_hold(self) -> None:
        self._needs("constraints")
        constraints = [Constraint([1, 1, 0], upper=0.5), Constraint([0, 1, -1], equals=0.2)]
        _, ys, us = _SYSTEM.record()
        ys[10:14] = np.nan
        x = _states(self.new_estimator(*_SYSTEM.parts(), constraints=constraints), ys, us).T
        error = np.maximum(x[0] + x[1] - 0.5, abs(x[1] - x[2] - 0.2)).max()
        assert error <= 1e-6, f"a constraint is violated by {error:.3g}"

    def test_it_stays_near_the_optimum_within_bounds(self) -> None:
        self._needs("bounds")
        self._assert_near_optimum(np.array([-0.5, -50, -1]), np.array([50, 0.5, np.inf]), [])

    def test_it_stays_near_the_optimum_within_constraints(self) -> None:
        self._needs("constraints")
        self._assert_near_optimum(np.full(3, -50.0), np.full(3, 50.0), [Limit(np.array([1.0, 1, 0]), 0.5)])

    def test_it_finds_the_optimum_of_random_bounded_problems(self) -> None:
        """The error is under 0.01 standard deviations while the window holds the record, and then one."""
        self._needs("bounds")
        if not self.is_optimal:
            raise SkipTest("the estimator does not claim the constrained optimum")
        for seed in range(24):
            problem = BoundedProblem.random(seed, _STEPS)
            if "constraints" in self.lacks:
                problem = replace(problem, limits=[])
            for estimate in _estimates(problem.estimator(self.new_estimator), problem.ys, problem.us)[::4]:
                error = problem.error_std(estimate)
                holds_record = len(estimate.trajectory) >= estimate.step
                assert error <= (0.01 if holds_record else 1), (
                    f"problem {seed}: step {estimate.step} is off by {error:.3g} standard deviations"
                )

    def test_the_stds_pass_a_chi_square_test(self) -> None:
        """The model's Jacobians change with the state. It forgets fast, so every other step is a new draw."""
        self._needs("bands")
        model = Model(
            lambda x, u: [0.5 * ca.sin(x[1]) + u, 0.6 * ca.cos(x[0]) + 0.2 * x[1]],
            lambda x: x[0] + 0.1 * x[1] ** 2,
            states=2,
            inputs=1,
        )
        rng = np.random.default_rng(0)
        process_std = np.array([0.05, 0.02])
        reading_std = 0.04
        us = rng.uniform(-2, 2, (400, 1))
        states = [rng.normal(0, 0.1, 2)]
        for u in us:
            states.append(rng.normal(model.step(states[-1], u), process_std))
        ys = rng.normal(model.output(states[1:]), reading_std)
        estimator = self.new_estimator(model, Noise(process_std**2, reading_std**2), Prior([0, 0], 0.1**2))
        pairs = list(zip(_estimates(estimator, ys, us), states[1:], strict=True))[::2]
        errors, stds = zip(*((estimate.state - x, estimate.std) for estimate, x in pairs), strict=True)
        ratio = np.square(np.divide(errors, stds)).mean(axis=0)
        least, most = np.array(chi2.interval(1 - _FALSE_ALARM, len(pairs))) / len(pairs)
        assert ((least < ratio) & (ratio < most)).all(), (
            f"squared errors are {ratio.round(2)} times the variances, not {least:.2f} to {most:.2f}"
        )

    def test_smoothing_is_that_of_rauch_tung_and_striebel(self) -> None:
        self._needs("kalman", "smoothing")
        _, ys, us = _SYSTEM.record()
        estimates = self.new_estimator(*_SYSTEM.parts()).smooth(zip(ys, us, strict=True))
        means, covariances = _SYSTEM.smoothed(ys, us)
        states = np.concatenate([estimate.trajectory for estimate in estimates])
        _assert_near(states, means, _std(covariances), self.tolerance, "the smoothed state")

    def test_it_goes_on_from_a_stored_snapshot_bit_for_bit(self) -> None:
        self._needs("snapshots")
        parts = _SYSTEM.parts()
        (_, ys, us) = _SYSTEM.record()
        for stop in (0, 3, _STEPS - 5):
            first = self.new_estimator(*parts)
            second = self.new_estimator(*parts)
            file = io.BytesIO()
            _estimates(first, ys[:stop], us[:stop])
            snapshot: dict[str, Any] = first.snapshot()
            rest = ys[stop : stop + 5], us[stop : stop + 5]
            unbroken = _states(first, *rest)  # before it is stored, since a snapshot must be a copy
            np.savez(file, **snapshot)
            second.restore(dict(np.load(io.BytesIO(file.getvalue()), allow_pickle=False)))
            assert_array_equal(_states(second, *rest), unbroken, f"restored after step {stop}")

    def test_a_refused_step_changes_nothing(self) -> None:
        parts = _SYSTEM.parts()
        (_, ys, us) = _SYSTEM.record()
        estimator = self.new_estimator(*parts)
        unbroken = _states(self.new_estimator(*parts), ys[:6], us[:6])
        _estimates(estimator, ys[:3], us[:3])
        with assert_raises(Exception):
            estimator.step([1.0, 2.0, 3.0], us[3])
        assert_array_equal(_states(estimator, ys[3:6], us[3:6]), unbroken[3:])

    def test_it_shares_no_array_with_its_caller(self) -> None:
        parts = _SYSTEM.parts()
        (_, ys, us) = _SYSTEM.record()
        ys[::3, 0] = np.nan
        estimator = self.new_estimator(*parts)
        y = np.empty(2)
        u = np.empty(1)
        seen = []
        for y[:], u[:] in zip(ys, us, strict=True):  # as a live program fills one buffer again and again
            seen.append(estimator.step(y, u).state.copy())
            assert_array_equal(y, ys[len(seen) - 1], "the readings were written to")
        assert_array_equal(_states(self.new_estimator(*parts), ys, us), seen)
