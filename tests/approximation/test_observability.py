import casadi as ca
import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import mhe_traffic as mt
from tests.linear_gaussian import LinearSystem


def test_a_long_gramian_of_a_linear_model_solves_the_lyapunov_equation():
    system = LinearSystem.random(0)
    wanted = solve_discrete_lyapunov(system.A.T, system.C.T @ np.diag(1 / system.R) @ system.C)
    assert_allclose(mt.gramian(system.parts()[0], np.zeros((250, 4)), [0], 1 / system.R), wanted, rtol=1e-8)


def test_along_a_trajectory_it_is_the_square_of_the_readings_finite_differences():
    model = mt.Model(
        lambda x, u: [x[0] + u * x[1], x[1] - ca.sin(x[0])], lambda x: x[0] * x[1], states=2, inputs=1
    )
    inputs, start = np.linspace(0.1, 0.6, 8)[:, None], np.array([1.0, 0.5])

    def run(x):
        return np.array([x, *(x := model.step(x, u) for u in inputs[:-1])])

    jacobian = (
        np.hstack([model.output(run(start + d)) - model.output(run(start - d)) for d in 1e-6 * np.eye(2)])
        / 2e-6
    )
    assert_allclose(mt.gramian(model, run(start), inputs), jacobian.T @ jacobian, rtol=1e-6)
