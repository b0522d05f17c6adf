import casadi as ca
import numpy as np
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.estimators.kalman.partly_linear import nonlinear_part


def step(x, u, w):
    return [ca.sin(x[0] + x[1]) + x[3] / 4, 0.5 * x[1] + u * x[2] - x[4], 0.5 * x[2] + w**2, x[0] - x[3], w]


MODEL = mt.Model(step, lambda x: [x[0] * x[1] + x[4], x[3]], states=5, inputs=1, disturbances=1)


def test_the_curved_part_is_found_even_where_it_has_a_zero_jacobian():
    assert [part.tolist() for part in nonlinear_part(MODEL.steps, 5)] == [[0, 1, 2], [0, 1, 2]]
    friction = mt.Model(lambda x: [x[0] + x[1], x[1] - ca.sign(x[1]) + 1 / x[2], x[2]], states=3)
    assert [part.tolist() for part in nonlinear_part(friction.steps, 3)] == [[1], [1, 2]]


def test_leaving_the_linear_states_out_changes_nothing():
    rng, parts = np.random.default_rng(0), (MODEL, mt.Noise(0.1, 1.0), mt.Prior(0.1, 0.2))
    record = list(zip(rng.normal(0, 0.5, (8, 2)), rng.normal(0, 0.5, (8, 1)), strict=True))
    whole, part = (list(mt.UKF(*parts, square_root=form).smooth(record)) for form in (True, False))
    assert_allclose([(e.state, e.std) for e in part], [(e.state, e.std) for e in whole], atol=1e-8)
