"""The gas-phase batch reactor 2A → B of Haseltine and Rawlings (2005). Only the total pressure is read.

From a poor first guess the EKF gives negative pressures, and clipping them does not cure it. MHE recovers.

    python models/batch_reactor.py
"""

import numpy as np

import mhe_traffic as mt

RATE = 0.16  # per bar and second

model = mt.Model.continuous(
    lambda p: [-2 * RATE * p[0] ** 2, RATE * p[0] ** 2],  # the partial pressures of A and B, in bar
    lambda p: p[0] + p[1],
    states=2,
    time_step=0.1,
    lower=0,
)
noise = mt.Noise(process=0.001**2, measurement=0.1**2)
prior = mt.Prior(mean=[0.1, 4.5], covariance=6.0**2)
inputs = None


def experiment(steps: int = 100, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true pressures after each step, from 3 bar of A and 1 bar of B, and the gauge's readings."""
    rng, pressures = np.random.default_rng(seed), [np.array([3.0, 1.0])]
    for _ in range(steps):
        pressures.append(rng.normal(model.step(pressures[-1]), 0.001))
    return np.array(pressures[1:]), rng.normal(model.output(pressures[1:]), 0.1)


if __name__ == "__main__":
    truth, readings = experiment()
    print(f"truth        A {truth[-1, 0]:5.2f}  B {truth[-1, 1]:5.2f} bar")
    unbounded = mt.Model(model.step_function, model.output_function)
    estimators = {
        "EKF": mt.EKF(unbounded, noise, prior),
        "EKF, clipped": mt.EKF(model, noise, prior),
        "MHE": mt.MHE(model, noise, prior),
    }
    for name, estimator in estimators.items():
        pressures = estimator.run(readings).states
        (a, b), lowest = pressures[-1], pressures.min()
        print(f"{name:12} A {a:5.2f}  B {b:5.2f} bar, lowest {lowest:5.2f}")
