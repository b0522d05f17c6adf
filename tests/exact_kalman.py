"""The Kalman filter and smoother in exact fractions, on linear problems with variances from 0 to 1e12."""

from dataclasses import dataclass
from fractions import Fraction
from math import log, pi

import numpy as np

import mhe_traffic as mt

# With powers of two for these and eighths for mixings, a singular matrix is singular in floats too.
STDS = np.array([0.0, 2.0**-30, 2.0**-13, 2.0**-3, 1.0, 2.0**7, 2.0**20])
exact = np.vectorize(Fraction, otypes=[object])


def eighths(rng, *shape):
    return rng.integers(-8, 9, shape) / 8


def random_root(rng, size, stds):
    """Of a covariance that is diagonal, full or of low rank."""
    mixing = [np.eye(size), eighths(rng, size, size) + 2 * np.eye(size), eighths(rng, size, 1)][
        rng.integers(3)
    ]
    return rng.choice(stds, (size, 1)) * mixing


@dataclass
class HardProblem:
    """x⁺ = A x + w and y = C x + v, with covariances Q and R, the prior (mean, P), and readings `ys`."""

    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    P: np.ndarray
    ys: np.ndarray

    @classmethod
    def random(cls, seed, steps=6, process=STDS, measurement=STDS, prior=STDS):
        """Its standard deviations are drawn from the three lists, and its readings from the model itself."""
        rng = np.random.default_rng(seed)
        states, outputs = rng.integers(1, 5), rng.integers(1, 4)
        A, C = eighths(rng, states, states) / 2 + np.eye(states) / 2, eighths(rng, outputs, states)
        G, V = random_root(rng, states, process), random_root(rng, outputs, measurement)
        L, mean = random_root(rng, states, prior), eighths(rng, states)
        x, ys = mean + L @ rng.standard_normal(L.shape[1]), []
        for _ in range(steps):
            x = A @ x + G @ rng.standard_normal(G.shape[1])
            ys.append(
                np.where(rng.random(outputs) < 0.2, np.nan, C @ x + V @ rng.standard_normal(V.shape[1]))
            )
        return cls(A, C, G @ G.T, V @ V.T, mean, L @ L.T, np.array(ys))

    def parts(self):
        """The model, noise and prior, as an estimator takes them."""
        model = mt.Model(lambda x: self.A @ x, lambda x: self.C @ x, states=len(self.A))
        return model, mt.Noise(self.Q, self.R), mt.Prior(self.mean, self.P)

    def filtered(self):
        """Each step's mean, covariance and log-likelihood."""
        return tuple(np.array(column) for column in zip(*self._posteriors(kept=1), strict=True))

    def smoothed(self):
        """Each step's mean and covariance, given all readings."""
        steps, size = len(self.ys), len(self.A)
        *_, (mean, covariance, _) = self._posteriors(kept=steps)
        blocks = [covariance[k : k + size, k : k + size] for k in range(0, steps * size, size)]
        return mean.reshape(steps, size)[::-1], np.array(blocks[::-1])

    def tolerance(self, covariances):
        """A thousandth of each standard deviation, plus what floats cannot hold of the problem's largest."""
        largest = max(np.sqrt(np.max(covariance)) for covariance in (self.P, self.Q, self.R))
        return 1e-3 * np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1)) + 1e-11 * max(largest, 1.0)

    def _posteriors(self, kept):
        """Of the latest `kept` states, newest first. Reading errors join the state, and are read exactly."""
        A, C, Q, R, x, P = map(exact, (self.A, self.C, self.Q, self.R, self.mean, self.P))
        size, outputs = len(A), len(C)
        for y in self.ys:
            move = exact(np.eye(min(len(x) + size, kept * size), len(x), -size))
            move[:size, :size] = A
            move = np.vstack([move, exact(np.zeros((outputs, len(x))))])
            x, P = move @ x, move @ P @ move.T
            P[:size, :size] += Q
            P[-outputs:, -outputs:] += R
            reads = exact(np.eye(outputs, len(x), len(x) - outputs))
            reads[:, :size] = C
            log_likelihood = 0.0
            for row, value in zip(reads[~np.isnan(y)], exact(y[~np.isnan(y)].tolist() or [0]), strict=False):
                cross = P @ row
                if variance := row @ cross:  # or else the reading was known already
                    innovation = value - row @ x
                    x, P = x + cross * (innovation / variance), P - np.outer(cross, cross) / variance
                    log_likelihood -= (float(innovation**2 / variance) + log(2 * pi * variance)) / 2
            x, P = x[:-outputs], P[:-outputs, :-outputs]
            yield x.astype(float), P.astype(float), log_likelihood
