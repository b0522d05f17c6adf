import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mhe_traffic.forecasting.combination import Combination

SITES = np.arange(30)
PRIOR = np.array([0.5, 0.5])


def trained(stds, rows=400, lead=2, seed=0):
    """Two unbiased candidates of a truth of 0. `stds` is (candidates, regimes); even sites are queued."""
    rng = np.random.default_rng(seed)
    combination = Combination(lead, 30.0, PRIOR, 1.0)
    queued = (SITES % 2 == 0).astype(float)
    for row in range(rows):
        combination.learn(row, np.zeros((3, len(SITES))))
        errors = np.array(stds)[:, None, SITES % 2] * rng.normal(size=(2, 3, len(SITES)))
        combination.issue(row, errors, queued, SITES)
    return combination


def weight_of_the_first_and_variance(combination):
    """Each is (in a queue, in free traffic)."""
    candidates = np.array([1.0, 0.0])[:, None, None] * np.ones((3, 2))
    forecast, variance = combination.issue(10_000, candidates, np.array([1.0, 0.0]), SITES[:0])
    return forecast[1], variance[1]


def test_independent_errors_get_weights_inverse_to_their_variances():
    weights, variances = weight_of_the_first_and_variance(trained([[1, 3], [2, 1]], rows=1500))
    assert weights == pytest.approx([4 / 5, 1 / 10], abs=0.06)
    assert variances == pytest.approx([4 / 5, 9 / 10], rel=0.15)


def test_before_any_outcome_the_prior_holds():
    weights, _ = weight_of_the_first_and_variance(trained([[1, 1], [9, 9]], rows=2))
    assert weights == pytest.approx([0.5, 0.5])


@given(st.floats(-50, 50), st.integers(0, 99), st.integers(1, 30))
def test_candidates_that_agree_are_the_forecast(value, seed, lead):
    combination = trained([[1, 3], [2, 0.1]], rows=40, lead=lead, seed=seed)
    forecast, _ = combination.issue(41, np.full((2, 3, 3), value), np.array([0, 0.3, 1]), SITES[:0])
    assert forecast == pytest.approx(np.full((3, 3), value), abs=1e-9)
