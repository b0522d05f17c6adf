"""MHE where the truth rests on a bound."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import mhe_traffic as mt


@pytest.mark.parametrize("upper", [[20, 10], np.inf])
def test_a_leak_that_rests_at_zero_stays_near_zero(upper):
    tank = mt.Model(lambda x: [0.9 * x[0] + 1 - x[1], x[1]], lambda x: x[0], states=2, lower=0, upper=upper)
    for seed in range(10):
        levels = np.random.default_rng(seed).normal(10, 0.1, 300)
        run = mt.MHE(tank, mt.Noise(1e-4, 0.01), mt.Prior([10, 0], [1, 0.01])).run(levels)
        assert run.states[:, 1].max() < 0.2


def test_a_bound_moves_the_other_states_on_a_step_without_a_reading():
    cart = mt.Model(lambda x: [x[0] + x[1], x[1]], lambda x: x[0], states=2, upper=[10, np.inf])
    places = [2.0, 4.0, 6.0, 8.0, np.nan, np.nan]
    found = mt.MHE(cart, mt.Noise(1e-4, 1.0), mt.Prior([0, 2], 1.0)).run(places).states[-1]

    motion = np.eye(14)[2:] - np.kron(np.eye(6, 7), [[1, 1], [0, 1]])
    rows = np.vstack([np.eye(14)[:2], motion / 0.01, np.eye(14)[2:10:2]])
    targets = np.r_[0, 2, np.zeros(12), places[:4]]
    optimum = lsq_linear(rows, targets, (-np.inf, np.tile([10, np.inf], 7)), "bvls", 1e-14).x
    assert_allclose(found, optimum[-2:], atol=1e-8)
