from itertools import product

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import mhe_traffic as mt
from mhe_traffic.estimators.multimodel.particles import Particles
from mhe_traffic.estimators.multimodel.switching import MarkovChain, SwitchingModel, inverse_cdf

FILTERS = [mt.MMPF, mt.IMMPF, mt.IMMEnKF, mt.EMMPF]
# Each mode's factor and offset in the step, and its factor in the output.
MODES = [(0.9, 0.0, 1.0), (0.5, 2.0, 1.0), (0.7, -1.0, 0.5)]
TRANSITIONS = np.array([[0.8, 0.15, 0.05], [0.3, 0.7, 0.0], [0.2, 0.2, 0.6]])
Q, R, MEAN, P = 0.3, 0.5, 0.5, 1.0
READINGS = [0.4, 2.3, np.nan, 3.1, 0.2, -0.6]


def linear(factor, offset, gain):
    return mt.Model(lambda x: factor * x + offset, lambda x: gain * x, states=1)


def build(kind, members, modes=MODES, transitions=TRANSITIONS, noise=None, **settings):
    model = SwitchingModel([linear(*mode) for mode in modes], transitions)
    return kind(model, noise or mt.Noise(Q, R), mt.Prior([MEAN], P), members, **settings)


def kalman(mean, variance, mode, y):
    """One step of a scalar Kalman filter, and the likelihood of its reading."""
    factor, offset, gain = MODES[mode]
    mean, variance = factor * mean + offset, factor**2 * variance + Q
    if np.isnan(y):
        return mean, variance, 1.0
    total = gain**2 * variance + R
    likelihood = np.exp(-((y - gain * mean) ** 2) / (2 * total)) / np.sqrt(2 * np.pi * total)
    return mean + variance * gain / total * (y - gain * mean), variance * R / total, likelihood


def enumerated(readings):
    """The exact mean, standard deviation and mode probabilities, from every sequence of modes."""
    rows = []
    for modes in product(range(3), repeat=len(readings)):
        mean, variance, weight = MEAN, P, 1.0
        for before, mode, y in zip((0, *modes), modes, readings, strict=False):
            mean, variance, likelihood = kalman(mean, variance, mode, y)
            weight *= TRANSITIONS[before, mode] * likelihood
        rows.append((mean, variance, weight, modes[-1]))
    means, variances, weights, last = np.array(rows).T
    weights /= weights.sum()
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2)), np.bincount(last.astype(int), weights)


def error(estimator, exact):
    """The largest error of any mean, standard deviation or mode probability at any step."""
    found = [estimator.step([y]) for y in READINGS]
    return max(
        np.abs(np.r_[e.state - mean, e.std - std, e.mode_probabilities - probabilities]).max()
        for e, (mean, std, probabilities) in zip(found, exact, strict=True)
    )


@pytest.mark.parametrize("kind", [mt.MMPF, mt.IMMPF, mt.EMMPF])
def test_particle_filters_converge_to_the_enumerated_posterior(kind):
    exact = [enumerated(READINGS[: n + 1]) for n in range(len(READINGS))]
    few, many = ([error(build(kind, n, seed=seed), exact) for seed in range(3)] for n in (300, 30_000))
    assert np.mean(many) < 0.025
    assert np.mean(many) < np.mean(few) / 4


def holding(kind, states, modes, weights, noise):
    """A filter of two members, with the modes x ← x and x ← x + 2, that holds these samples."""
    estimator = build(kind, 2, [(1, 0, 1), (1, 2, 1)], [[0.9, 0.1], [0.4, 0.6]], noise, as_published=True)
    estimator.distribution = Particles(np.array(states, float)[:, None], np.array(modes), np.log(weights))
    return estimator


@pytest.mark.parametrize(("y", "mode"), [(2.5, 0), (2.7, 1)])
def test_an_emmpf_step_by_hand(y, mode):
    # The mean 0.5 leads to 0.5 or 2.5. The odds 1 : 9 are made up when 2 (y − 1.5) > ln 9, at y = 2.599.
    estimate = holding(mt.EMMPF, [0, 1], [0, 0], [0.5, 0.5], mt.Noise(0, 1)).step([y])
    particles = np.array([0, 1]) + 2 * mode
    assert estimate.mode == mode
    assert estimate.state == pytest.approx(np.average(particles, weights=norm.pdf(y - particles)))


def test_an_imm_pf_step_by_hand():
    # Mode 0 is certain and its weight lies on the particle at 1, so both modes start from there.
    estimator = holding(mt.IMMPF, [7, 1, 5, 5], [0, 0, 1, 1], [1e-30, 1, 1e-30, 1e-30], mt.Noise(0, 1))
    estimate = estimator.step([2.5])
    odds = np.array([0.9 * norm.pdf(1.5), 0.1 * norm.pdf(0.5)])
    assert estimate.mode_probabilities == pytest.approx(odds / odds.sum())
    assert estimate.state == pytest.approx(np.average([1, 3], weights=odds))


def test_an_imm_enkf_step_by_hand():
    # The ensembles become (0, 2) and (2, 4). Each has the variance 2, so the gain is 2 / 3.
    estimator = holding(mt.IMMEnKF, [0, 2, 9, 9], [0, 0, 1, 1], [0.5, 0.5, 1e-30, 1e-30], mt.Noise(0, 1))
    estimate = estimator.step([4.0])
    odds = np.array([0.9, 0.1]) * norm.pdf([3, 1], scale=np.sqrt(3))
    assert estimate.mode_probabilities == pytest.approx(odds / odds.sum())
    assert estimate.state == pytest.approx(np.average([1 + 2, 3 + 2 / 3], weights=odds))


def test_a_large_imm_enkf_mixes_like_the_textbook_imm():
    estimator = build(mt.IMMEnKF, 20_000)
    means, variances, probabilities = np.full(3, MEAN), np.full(3, P), np.array([1.0, 0, 0])
    for y in READINGS:
        predicted = probabilities @ TRANSITIONS
        mixing = probabilities[:, None] * TRANSITIONS / predicted
        starts = means @ mixing
        mixed_variances = ((variances[:, None] + (means[:, None] - starts) ** 2) * mixing).sum(axis=0)
        means, variances, likelihoods = np.array(
            [kalman(starts[m], mixed_variances[m], m, y) for m in range(3)]
        ).T
        probabilities = predicted * likelihoods / (predicted @ likelihoods)
        estimate = estimator.step([y])
        assert estimate.mode_probabilities == pytest.approx(probabilities, abs=0.01)
        assert estimate.state == pytest.approx(probabilities @ means, abs=0.03)


@pytest.mark.parametrize("kind", FILTERS)
def test_only_mmpf_misses_a_rare_mode(kind):
    estimator = build(kind, 100, [(0, 0, 1), (0, 9, 1)], [[1 - 1e-7, 1e-7], [0.5, 0.5]])
    assert estimator.step([9.0]).mode == (kind is not mt.MMPF)


@pytest.mark.parametrize("kind", FILTERS)
def test_likelihoods_too_small_for_floats_still_rank_the_modes(kind):
    with pytest.warns((mt.InnovationWarning, mt.ConvergenceWarning)):
        estimate = build(kind, 200, [(0, 0, 1), (0, 50, 1)], np.full((2, 2), 0.5)).step([1e4])
    assert estimate.mode_probabilities == pytest.approx([0, 1])


@pytest.mark.parametrize("kind", FILTERS)
def test_a_mode_that_cannot_be_reached_stays_impossible(kind):
    estimator = build(kind, 50, transitions=[[0, 1, 0], [1, 0, 0], [1, 0, 0]])
    found = [estimator.step([y]).mode_probabilities for y in READINGS[:3]]
    assert np.allclose(found, [[0, 1, 0], [1, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize("kind", FILTERS)
def test_a_saved_filter_resumes_bit_for_bit(kind, tmp_path):
    first, second = build(kind, 40, seed=1), build(kind, 40, seed=2)
    assert first.step([1.0]).state != second.step([1.0]).state
    np.savez(tmp_path / "saved.npz", **first.snapshot())
    second.restore(dict(np.load(tmp_path / "saved.npz", allow_pickle=False)))
    for y in READINGS:
        ours, theirs = first.step([y]), second.step([y])
        assert (ours.step, ours.state, ours.std) == (theirs.step, theirs.state, theirs.std)
    with pytest.raises(mt.InputError, match="another model, or of other settings"):
        build(kind, 41).restore(first.snapshot())


@pytest.mark.parametrize("kind", FILTERS)
def test_a_failed_step_changes_nothing(kind):
    model = SwitchingModel([mt.Model(lambda x, u: x + ca.sqrt(u), states=1, inputs=1)], [[1]])
    tried, spared = (kind(model, mt.Noise(Q, R), mt.Prior([0], P), 20) for _ in range(2))
    with pytest.raises(mt.SolveError, match=r"step 1: .* not finite"):
        tried.step([1], [-1])
    assert tried.step([1], [1]).state == spared.step([1], [1]).state


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"members": 1}, "at least 2"),
        ({"members": 10**10}, "limit"),
        ({"transitions": np.eye(2)}, "2 modes for 3 models"),
        ({"transitions": TRANSITIONS.T}, "sum to 1"),
        ({"transitions": [1, 0, 0]}, "shape"),
        ({"mode_probabilities": [2, -1, 0]}, "negative"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(mt.InputError, match=message):
        build(mt.IMMPF, **{"members": 10, **settings})


@given(st.lists(st.sampled_from([0, 1e-20, 0.1, 1, 7]), min_size=1).filter(any), st.floats(0.01, 0.99))
def test_systematic_resampling_misses_no_count_by_a_whole_copy(weights, offset):
    shares = np.array(weights) / sum(weights)
    rows = inverse_cdf(shares, np.array([0, len(shares)]), np.zeros(50, int), (np.arange(50) + offset) / 50)[
        0
    ]
    assert np.abs(np.bincount(rows, minlength=len(shares)) - 50 * shares).max() < 1
    assert shares[rows].all()


def test_the_chain_draws_forwards_and_backwards_by_bayes_rule():
    chain, draws, before = MarkovChain(TRANSITIONS), (np.arange(1000) + 0.5) / 1000, np.array([0.2, 0.5, 0.3])
    assert np.exp(chain.predicted(np.log(before))) == pytest.approx(before @ TRANSITIONS)
    for mode in range(3):
        modes, joint = np.full(1000, mode), before * TRANSITIONS[:, mode]
        forwards = np.bincount(chain.following(modes, draws), minlength=3)
        backwards = np.bincount(chain.preceding(np.log(before), modes, draws)[0], minlength=3)
        assert forwards == pytest.approx(1000 * TRANSITIONS[mode], abs=1)
        assert backwards == pytest.approx(1000 * joint / joint.sum(), abs=1)


@pytest.mark.parametrize("kind", [mt.MMPF, mt.IMMPF, mt.IMMEnKF, mt.EMMPF])
def test_a_reading_moves_the_estimate_of_its_own_step(kind):
    modes = [mt.Model(lambda x, a=a: a * x, states=1) for a in (0.9, 0.8)]
    model = mt.SwitchingModel(modes, transitions=[[0.9, 0.1], [0.1, 0.9]])

    def third_estimate(y):
        estimator = kind(model, mt.Noise(1.0, 0.1), mt.Prior([0.0], 1.0), members=500, seed=0)
        return [estimator.step([value]) for value in (0.0, 0.0, y)][-1]

    low, high = third_estimate(-1.0), third_estimate(1.0)
    assert low.step == high.step == 3
    assert low.state[0] < -0.5 < 0.5 < high.state[0]
