"""MHE with an L1 loss beside the Huber loss and the EKF, when a tenth of the readings are outliers."""

from dataclasses import replace
from functools import partial

import cvxpy as cp

import mhe_traffic as mt


def l1(terms):
    # √8 |r| is twice the negative log-likelihood of a Laplace error, as r² is of a normal one.
    return (
        cp.sum_squares(terms.arrival) + cp.sum_squares(terms.process) + 8**0.5 * cp.norm1(terms.measurement)
    )


def with_outliers(y, rng):
    return y + rng.normal(0, 10) * (rng.random() < 0.1)


target = mt.Model.linear([[1, 0.2], [0, 0.95]], C=[1, 0], state_names=["position", "speed"])
noise, prior = mt.Noise([0.02**2, 0.1**2], 0.5**2), mt.Prior([0, 0], 0.5**2)
estimators = {
    "L1": partial(mt.MHE, horizon=10, objective=l1),
    "Huber": lambda model, noise, prior: mt.MHE(model, replace(noise, huber=1.5), prior, horizon=10),
    "EKF": mt.EKF,
}
trial = mt.monte_carlo(estimators, target, noise, prior, steps=40, runs=15, sensor=with_outliers)
print(trial)
trial.plot("l1_under_outliers.png")
