"""Variances from 0 to 1e12, against a Kalman filter in exact fractions."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mhe_traffic as mt
from tests.exact_kalman import STDS, HardProblem
from tests.linear_gaussian import stds

seeds = st.integers(0, 10_000)


def twins(model, noise, prior):
    both = mt.SwitchingModel([model, model], [[0.9, 0.1], [0.3, 0.7]])
    return mt.IMM(both, noise, prior)


FILTERS = {"ekf": mt.EKF, "ukf": mt.UKF, "ekf with a window": partial(mt.EKF, window=3), "imm": twins}


def assert_close(problem, states, std, means, covariances):
    tolerance = problem.tolerance(covariances)
    assert (np.abs(states - means) <= tolerance).all()
    assert (np.abs(std - stds(covariances)) <= tolerance).all()


@given(seeds)
def test_filters_give_the_exact_answer(seed):
    problem = HardProblem.random(seed)
    parts, (means, covariances, _) = problem.parts(), problem.filtered()
    for Filter in FILTERS.values():
        found = Filter(*parts).run(problem.ys)
        assert_close(problem, found.states, found.std, means, covariances)


@given(seeds)
def test_smoothers_give_the_exact_answer(seed):
    problem = HardProblem.random(seed, steps=4)
    parts, exact = problem.parts(), problem.smoothed()
    for Filter in mt.EKF, mt.UKF:
        found = list(Filter(*parts).smooth((y, None) for y in problem.ys))
        assert_close(problem, np.array([e.state for e in found]), np.array([e.std for e in found]), *exact)


@given(seeds)
def test_likelihoods_and_covariances_are_exact(seed):
    problem = HardProblem.random(seed, steps=4, measurement=STDS[2:])
    problem.R += np.diag(problem.R.diagonal() + 2.0**-20)  # a density needs every direction
    parts, (_, covariances, log_likelihoods) = problem.parts(), problem.filtered()
    size = stds(covariances) + 1e3 * problem.tolerance(covariances)
    for Filter in FILTERS.values():
        found = Filter(*parts).run(problem.ys, covariances=True)
        assert_allclose(found.log_likelihoods, log_likelihoods, atol=1e-3)
        assert (np.abs(found.covariances - covariances) <= 1e-3 * size[:, None] * size[..., None]).all()


def diffuse():
    A, C = np.array([[1, 0.125], [0, 1]]), np.array([[1.0, 0]])
    ys = np.random.default_rng(0).normal(np.arange(8.0) / 8, 0.1)[:, None]
    return HardProblem(A, C, 1e-4 * np.eye(2), np.array([[0.01]]), np.zeros(2), 1e12 * np.eye(2), ys)


def test_an_ensemble_takes_a_diffuse_prior():
    problem = diffuse()
    found, (means, covariances, _) = (
        mt.EnKF(*problem.parts(), members=4000).run(problem.ys),
        problem.filtered(),
    )
    assert (np.abs(found.states - means) < 0.1 * stds(covariances)).all()
    assert_allclose(found.std, stds(covariances), rtol=0.05)


def test_a_covariance_matrix_that_cannot_hold_the_answer_says_so():
    problem = diffuse()
    with pytest.warns(mt.ConvergenceWarning, match="square_root=True"):
        estimate = mt.EKF(*problem.parts(), square_root=False).step(problem.ys[0])
    assert estimate.status == "inaccurate"
    assert estimate.std[0] > stds(problem.filtered()[1])[0, 0]
