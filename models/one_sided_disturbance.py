"""The linear system of Rao, Rawlings and Lee (2001), whose disturbance is never negative.

A plain Kalman filter does not know that, and its estimate is biased. MHE takes it as a bound on the noise.

    python models/one_sided_disturbance.py
"""

import numpy as np

import mhe_traffic as mt

model = mt.Model(
    lambda x, u, w: [0.99 * x[0] + 0.2 * x[1], -0.1 * x[0] + 0.3 * x[1] + w],
    lambda x: x[0] - 3 * x[1],
    states=2,
    disturbances=1,
)
noise = mt.Noise(process=1.0, measurement=0.1**2, lower=0)
prior = mt.Prior(mean=[0, 0], covariance=1.0)
inputs = None


def experiment(steps: int = 100, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true states after each step, and the readings."""
    rng = np.random.default_rng(seed)
    states = [rng.standard_normal(2)]
    for w in abs(rng.standard_normal(steps)):
        states.append(model.step(states[-1], w=w))
    return np.array(states[1:]), rng.normal(model.output(states[1:]), 0.1)


if __name__ == "__main__":
    truth, readings = experiment()
    kalman = mt.EKF(model, mt.Noise(noise.process, noise.measurement), prior)
    for name, estimator in ("Kalman filter", kalman), ("MHE", mt.MHE(model, noise, prior)):
        errors = estimator.run(readings).states - truth
        print(f"{name}: the states are off by {errors.mean(axis=0).round(2)} on average")
