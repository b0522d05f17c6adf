import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import mhe_traffic as mt

MODEL = mt.Model(
    lambda x, u: [0.9 * x[0] + 0.2 * x[0] * x[1] + u[0], 0.8 * x[1] + 0.1 * x[0] ** 2],
    lambda x: x[0] * (1 + x[1]),
    states=2,
    inputs=1,
    lower=0,
    upper=1,
)


def algorithm_1(guess, readings, inputs, horizon, model_weight):
    """The paper's algorithm, with dense matrices."""
    given, window, linear = [guess], np.array([guess]), {}
    for k in range(1, len(readings)):
        linear[k] = MODEL.linearize(window.mean(axis=0), inputs[k])
        first = max(k - horizon, 0)
        picks = np.eye(2 * (k - first + 1)).reshape(k - first + 1, 2, -1)
        rows, targets = (
            [10 * picks[0]],
            [10 * (MODEL.step(given[first - 1], inputs[first]) if first else guess)],
        )
        for i in range(max(first, 1), k + 1):
            rows.append(10 * linear[i].C @ picks[i - first])
            targets.append(10 * (readings[i] - linear[i].d))
            if i > first:
                rows.append(model_weight**0.5 * (picks[i - first] - linear[i].A @ picks[i - first - 1]))
                targets.append(model_weight**0.5 * (linear[i].B @ inputs[i] + linear[i].c))
        window = lsq_linear(np.vstack(rows), np.concatenate(targets), (0, 1), "bvls", 1e-14).x.reshape(-1, 2)
        given.append(window[-1])
    return given[1:]


@pytest.mark.parametrize(("weight", "reference_weight", "lowest"), [(1.0, 1.0, -0.2), (None, 1e10, 0.3)])
def test_is_the_published_algorithm(weight, reference_weight, lowest):
    rng = np.random.default_rng(0)
    readings, inputs = rng.uniform(lowest, 0.6, (20, 1)), rng.uniform(0, 0.03, (20, 1))
    guess = np.array([0.4, 0.2])
    classic = mt.ClassicMHE(MODEL, guess, horizon=4, model_weight=weight)
    states = [classic.step(y, u).state for y, u in zip(readings[1:], inputs[1:], strict=True)]
    assert_allclose(states, algorithm_1(guess, readings, inputs, 4, reference_weight), atol=1e-6)
