from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from mhe_traffic.estimators.multimodel.switching import SwitchingModel
from tests.linear_gaussian import LinearSystem, stds

TRANSITIONS = np.array([[0.95, 0.05], [0.2, 0.8]])


def two_systems(seed):
    first, other = LinearSystem.random(seed), LinearSystem.random(seed + 100)
    return first, replace(first, A=other.A, B=other.B, C=other.C)


def imm_of(systems, transitions=TRANSITIONS, **settings):
    switching = SwitchingModel([system.parts()[0] for system in systems], transitions)
    return mt.IMM(switching, *systems[0].parts()[1:], **settings)


@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_filterpy(seed):
    systems, members = two_systems(seed), []
    for system in systems:
        member = KalmanFilter(4, 2, 1)
        member.x, member.P, member.Q, member.R = (
            system.mean.copy(),
            system.P.copy(),
            system.Q,
            np.diag(system.R),
        )
        member.F, member.B, member.H = system.A, system.B, system.C
        members.append(member)
    peer, ours = (
        IMMEstimator(members, np.array([0.3, 0.7]), TRANSITIONS),
        imm_of(systems, mode_probabilities=[0.3, 0.7]),
    )
    for y, u in systems[0].record(20, missing=0) + systems[1].record(20, missing=0):
        peer.predict(u)
        peer.update(y)
        estimate = ours.step(y, u)
        assert_allclose(estimate.state, peer.x, atol=1e-10)
        assert_allclose(estimate.std, stds(peer.P), atol=1e-10)
        assert_allclose(estimate.mode_probabilities, peer.mu, atol=1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_huge_residual_still_picks_the_nearer_model(sign):
    models = [mt.Model(lambda x, drift=drift: x + drift, states=1) for drift in (1.0, -1.0)]
    imm = mt.IMM(SwitchingModel(models, np.full((2, 2), 0.5)), mt.Noise(1.0, 1.0), mt.Prior(0.0, 1.0))
    estimate = imm.step([sign * 1e6])  # both likelihoods are below 1e-10000000000
    assert estimate.mode_probabilities.tolist() == ([1, 0] if sign > 0 else [0, 1])
    assert estimate.state == pytest.approx(sign * (1 + 2e6) / 3, rel=1e-12)


def test_a_mode_that_cannot_be_reached_leaves_the_kalman_filter_with_its_missing_readings():
    systems = two_systems(4)
    record, imm = systems[0].record(25), imm_of(systems, np.eye(2))
    estimates = [imm.step(y, u) for y, u in record]
    means, covariances = systems[0].kalman_filter(record)
    assert_allclose([estimate.state for estimate in estimates], means, atol=1e-10)
    assert_allclose([estimate.std for estimate in estimates], stds(covariances), atol=1e-10)


def test_a_reading_that_spans_steps_is_met_by_their_mean():
    ramp = SwitchingModel([mt.Model(lambda x: x + 1, states=1)], [[1]])
    imm = mt.IMM(ramp, mt.Noise(0.0), mt.Prior(0.0, 1e6), window=3)
    imm.step(), imm.step()
    assert_allclose(imm.step(mt.Observation([0], [10], 1e-6, spans=3)).trajectory.ravel(), [9, 10, 11])


def test_a_failed_step_leaves_the_filter_as_it_was_and_a_snapshot_resumes_it():
    systems = two_systems(5)
    record, imm, resumed = systems[0].record(8), imm_of(systems), imm_of(systems)
    for y, u in record[:4]:
        imm.step(y, u)
    resumed.restore(imm.snapshot())
    with pytest.raises(mt.SolveError, match="step 5"), np.errstate(over="ignore"):
        imm.step([1e200, 0], [0])
    for y, u in record[4:]:
        assert_array_equal(resumed.step(y, u).state, imm.step(y, u).state)


def test_a_plain_model_is_refused():
    with pytest.raises(mt.InputError, match="SwitchingModel"):
        mt.IMM(*LinearSystem.random(0).parts())


@pytest.mark.parametrize("size", [2, 130], ids=["roots", "covariances"])
def test_with_equal_modes_means_over_steps_count_as_in_the_ekf(size):
    rng, eye = np.random.default_rng(0), np.eye(size)
    A = 0.7 * eye + 0.25 * np.roll(eye, 1, axis=0)
    model, given = mt.Model(lambda x: A @ x, states=size), (mt.Noise(0.5), mt.Prior(1.0, 2.0))
    switching = mt.SwitchingModel([model, model], transitions=[[0.9, 0.1], [0.3, 0.7]])
    imm, resumed, ekf = (
        *(mt.IMM(switching, *given, window=4) for _ in range(2)),
        mt.EKF(model, *given, window=4),
    )
    for step in range(1, 13):
        y = mt.Observation([0, 1], rng.normal(size=2), 0.1, spans=[4, 1]) if step % 3 == 0 else None
        resumed.restore(imm.snapshot())
        ours, again, exact = imm.step(y), resumed.step(y), ekf.step(y)
        assert_allclose(ours.trajectory, exact.trajectory, atol=1e-7)
        assert_allclose(ours.std, exact.std, atol=1e-7)
        assert_allclose(ours.log_likelihood, exact.log_likelihood, atol=1e-7)
        assert (again.trajectory == ours.trajectory).all()


def test_with_one_mode_it_is_the_ekf_when_a_span_makes_its_window_grow():
    model = mt.Model(lambda x: [0.5 * x[0] + x[1], -0.8 * x[1]], lambda x: x[0], states=2)
    parts = mt.Noise(0.1), mt.Prior([1.0, 2.0], 1.0)
    imm, ekf = mt.IMM(mt.SwitchingModel([model], [[1.0]]), *parts), mt.EKF(model, *parts)
    for y in [0.3], mt.Observation([0], [2.0], 0.1, spans=2):
        assert_allclose(imm.step(y).trajectory, ekf.step(y).trajectory, atol=1e-9)
