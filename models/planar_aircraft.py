"""A planar aircraft with vectored thrust hovers and rocks in gusts. Its place and its roll are read.

The gusts are two forces on six states, so the roll has no noise at all. The readings' errors are correlated.

    python models/planar_aircraft.py
"""

import casadi as ca
import numpy as np

import mhe_traffic as mt

MASS_KG, INERTIA_KG_M2, ARM_M, DRAG_N_S_M, GRAVITY_M_S2 = 4.0, 0.0475, 0.25, 0.05, 9.8
GUST_STD_N = 0.1
READING_COVARIANCE = 1e-4 * np.array([[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 1]])


def rates(x, u, w):
    """x: the place sideways and up, the roll, and their speeds. u: thrust across and along the body."""
    sin, cos = ca.sin(x[2]), ca.cos(x[2])
    thrust = ca.vertcat(cos * u[0] - sin * u[1], sin * u[0] + cos * u[1] - MASS_KG * GRAVITY_M_S2)
    return [x[3:], (thrust - DRAG_N_S_M * x[3:5] + w) / MASS_KG, ARM_M * u[0] / INERTIA_KG_M2]


model = mt.Model.continuous(rates, lambda x: x[:3], states=6, inputs=2, disturbances=2, time_step=0.1)
noise = mt.Noise(process=GUST_STD_N**2, measurement=READING_COVARIANCE)
prior = mt.Prior(mean=np.zeros(6), covariance=1.0)
inputs = np.c_[-0.4 * np.cos(0.2 * np.arange(0.5, 100)), np.full(100, 1.07 * MASS_KG * GRAVITY_M_S2)]


def experiment(steps: int = 100, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true states after each step, and the readings in m and rad."""
    rng, states = np.random.default_rng(seed), [np.array([2, 1, 0.5, 0, 0, 0])]
    for u in inputs[:steps]:
        states.append(model.step(states[-1], u, rng.normal(0, GUST_STD_N, 2)))
    errors = rng.multivariate_normal(np.zeros(3), READING_COVARIANCE, steps)
    return np.array(states[1:]), model.output(states[1:]) + errors


if __name__ == "__main__":
    truth, readings = experiment()
    run = mt.MHE(model, noise, prior).run(readings, inputs)
    print(f"{np.mean(abs(run.states - truth) < 1.96 * run.std):.0%} of the states lie in their 95 % interval")
