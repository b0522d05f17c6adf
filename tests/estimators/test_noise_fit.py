import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import mhe_traffic as mt

WALK, PRIOR = mt.Model(lambda x: x, states=1), mt.Prior(0.0, 1.0)


@pytest.mark.parametrize("guess", [(1, 1), (1e-9, 1e3), (1e4, 1e-8)])
def test_it_finds_the_maximum_of_the_dense_likelihood_from_far_away(guess):
    rng, steps = np.random.default_rng(0), np.arange(1, 61)
    ys = rng.normal(rng.normal(0, 0.3, 60).cumsum(), 0.5)

    def cost(logs):
        q, r = np.exp(logs)
        return -multivariate_normal(cov=1 + q * np.minimum.outer(steps, steps) + r * np.eye(60)).logpdf(ys)

    best, fit = minimize(cost, [-2, -1]), mt.fit_noise(WALK, mt.Noise(*guess), PRIOR, ys)
    assert fit.converged
    assert_allclose([fit.noise.process, fit.noise.measurement], np.exp(best.x), rtol=1e-3)
    assert_allclose(fit.log_likelihood, -best.fun, atol=1e-6)


def test_known_states_give_the_sample_variances_and_their_errors():
    ys, model = np.random.default_rng(1).normal(0, [2, 0.01], (2000, 2)), mt.Model(lambda x: x, states=2)
    fit = mt.fit_noise(model, mt.Noise([0, 0], [1, 1], huber=np.inf), mt.Prior(0, 0), ys)
    assert_allclose(fit.noise.measurement, (ys**2).mean(axis=0), rtol=1e-4)
    assert_allclose(fit.measurement_error, np.sqrt(2 / 2000), rtol=0.1)
    assert not fit.noise.process.any() and not fit.process_error.any()


def test_a_matrix_keeps_its_correlation_and_an_unseen_level_is_marked():
    model = mt.Model(lambda x: [0, 0, x[2]], lambda x: x[:2], states=3)
    true = np.array([[4, 1, 0], [1, 1, 0], [0, 0, 1.0]])
    ys = np.random.default_rng(2).multivariate_normal([0, 0], true[:2, :2], 1000)
    fit = mt.fit_noise(model, mt.Noise(true / 50, 1e-6), PRIOR, ys, fit="process")
    assert_allclose(fit.noise.process[:2, :2], true[:2, :2], rtol=0.15)
    assert fit.noise.measurement == 1e-6 and fit.process_error[2] > 10


@pytest.mark.parametrize(
    ("noise", "ys", "settings", "words"),
    [
        (mt.Noise(1), [1, 2, 3], {"fit": "prior"}, "must name"),
        (mt.Noise(0), [1, 2, 3], {"fit": "process"}, "nothing to fit"),
        (mt.Noise(1), [1, np.nan, np.nan], {}, "more steps"),
    ],
)
def test_mistakes_are_named(noise, ys, settings, words):
    with pytest.raises(mt.InputError, match=words):
        mt.fit_noise(WALK, noise, PRIOR, ys, **settings)


def test_an_outlier_does_not_make_a_variance_look_certain():
    """Of a known state, the variance is the mean square. Its error follows from the fourth moment."""
    ys = np.random.default_rng(0).normal(0, 1, 300)
    ys[100] = 40
    fit = mt.fit_noise(mt.Model.linear(1), mt.Noise(0, 1), mt.Prior(0, 0), ys)
    assert fit.measurement_error == pytest.approx(np.std(ys**2) / np.mean(ys**2) / np.sqrt(300), rel=0.01)


def test_a_prior_that_the_first_reading_contradicts_is_refused():
    ys = np.random.default_rng(0).normal(500, 1, 100)
    with pytest.raises(mt.InputError, match="prior"):
        mt.fit_noise(mt.Model.linear(1), mt.Noise(1, 1), mt.Prior(0, 1), ys)
