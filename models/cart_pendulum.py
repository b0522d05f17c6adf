"""A pendulum on a cart falls from near upright and swings. The cart's place and the rod's angle are read.

The noise is a force on the cart and a torque on the rod. The encoder jumps from π to −π where the rod hangs.

    python models/cart_pendulum.py
"""

import casadi as ca
import numpy as np

import mhe_traffic as mt

CART_KG, BOB_KG, ROD_M, GRAVITY_M_S2 = 1.0, 0.1, 0.8, 9.81
DISTURBANCE_STD = np.array([1.0, 0.05])  # N, N m
READING_STD = np.array([0.05, 0.1])  # m, rad


def rates(x, u, w):
    """x: the cart's place, the rod's angle from upright, and their speeds. u: the force on the cart."""
    sin, cos = ca.sin(x[1]), ca.cos(x[1])
    force = u + w[0] + BOB_KG * ROD_M * sin * x[3] ** 2
    tilt = GRAVITY_M_S2 * sin + w[1] / (BOB_KG * ROD_M)
    acceleration = (force - BOB_KG * cos * tilt) / (CART_KG + BOB_KG * sin**2)
    return [x[2], x[3], acceleration, (tilt - cos * acceleration) / ROD_M]


model = mt.Model.continuous(
    rates, lambda x: x[:2], states=4, inputs=1, disturbances=2, time_step=0.05, angles=[1]
)
noise = mt.Noise(process=DISTURBANCE_STD**2, measurement=READING_STD**2)
prior = mt.Prior(mean=[0, 0, 0, 0], covariance=0.5**2)
inputs = 2 * np.cos(np.arange(100)[:, None] / 5)


def experiment(steps: int = 100, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true states after each step, and the readings."""
    rng = np.random.default_rng(seed)
    states = [rng.normal(0, 0.5, 4)]
    for u in inputs[:steps]:
        states.append(model.step(states[-1], u, rng.normal(0, DISTURBANCE_STD)))
    readings = rng.normal(model.output(states[1:]), READING_STD)
    readings[:, 1] = np.angle(np.exp(1j * readings[:, 1]))
    return np.array(states[1:]), readings


if __name__ == "__main__":
    truth, readings = experiment()
    errors = mt.MHE(model, noise, prior).run(readings, inputs).states - truth
    print("RMS errors in m, rad, m/s and rad/s:", np.sqrt(np.mean(errors**2, axis=0)).round(3))
