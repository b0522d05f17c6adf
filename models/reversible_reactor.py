"""The batch reactor A ⇌ B + C, 2B ⇌ C of Haseltine and Rawlings (2005). Only the total pressure is read.

The first guess is 8 of its standard deviations off, and negative concentrations explain the readings too.

    python models/reversible_reactor.py
"""

import numpy as np

import mhe_traffic as mt

RT = 32.84  # atm L/mol


def rates(c):
    """Of the concentrations of A, B and C, in mol/L per minute."""
    splitting = 0.5 * c[0] - 0.05 * c[1] * c[2]
    pairing = 0.2 * c[1] ** 2 - 0.01 * c[2]
    return [-splitting, splitting - 2 * pairing, splitting + pairing]


model = mt.Model.continuous(rates, lambda c: RT * (c[0] + c[1] + c[2]), states=3, time_step=0.25, lower=0)
noise = mt.Noise(process=0.001**2, measurement=0.25**2)
prior = mt.Prior(mean=[0, 0, 4], covariance=0.5**2)
inputs = None


def experiment(steps: int = 100, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true concentrations after each step, and the gauge's readings in atm."""
    rng, states = np.random.default_rng(seed), [np.array([0.5, 0.05, 0])]
    for _ in range(steps):
        states.append(model.clip(rng.normal(model.step(states[-1]), 0.001)))
    return np.array(states[1:]), rng.normal(model.output(states[1:]), 0.25)


if __name__ == "__main__":
    truth, readings = experiment()
    unbounded = mt.Model(model.step_function, model.output_function)
    print("A, B and C at the end, in mol/L\ntruth", truth[-1].round(3))
    print("EKF  ", mt.EKF(unbounded, noise, prior).run(readings).states[-1].round(3))
    print("MHE  ", mt.MHE(model, noise, prior).run(readings).states[-1].round(3))
