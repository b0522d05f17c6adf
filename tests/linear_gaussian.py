"""Random linear Gaussian systems, and the textbook filter and smoother as independent answers."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

import mhe_traffic as mt


def random_covariance(rng, size, level):
    root = rng.standard_normal((size, size))
    return level * (root @ root.T / size + 0.3 * np.eye(size))


@dataclass
class LinearSystem:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray  # variances
    mean: np.ndarray
    P: np.ndarray

    @classmethod
    def random(cls, seed, states=4, outputs=2):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((states, states))
        return cls(
            0.95 * A / np.abs(np.linalg.eigvals(A)).max(),
            rng.standard_normal((states, 1)),
            rng.standard_normal((outputs, states)),
            random_covariance(rng, states, 0.2),
            rng.uniform(0.05, 0.5, outputs),
            rng.standard_normal(states),
            random_covariance(rng, states, 2.0),
        )

    def parts(self, **model_settings):
        """The model, noise and prior, as an estimator takes them."""
        A, B, C = (ca.sparsify(ca.DM(matrix)) for matrix in (self.A, self.B, self.C))
        model = mt.Model(
            lambda x, u: A @ x + B @ u, lambda x: C @ x, states=len(self.A), inputs=1, **model_settings
        )
        return model, mt.Noise(self.Q, self.R), mt.Prior(self.mean, self.P)

    def record(self, steps, seed=0, missing=0.3):
        """Pairs of readings and inputs. A share of the readings is NaN."""
        rng = np.random.default_rng(seed)
        x, pairs = rng.multivariate_normal(self.mean, self.P), []
        for _ in range(steps):
            u = rng.standard_normal(1)
            x = self.A @ x + self.B @ u + rng.multivariate_normal(0 * x, self.Q)
            y = self.C @ x + rng.standard_normal(len(self.R)) * np.sqrt(self.R)
            pairs.append((np.where(rng.random(len(y)) < missing, np.nan, y), u))
        return pairs

    def kalman_filter(self, record):
        x, P, means, covariances = self.mean, self.P, [], []
        for y, u in record:
            x, P = self.A @ x + self.B @ u, self.A @ P @ self.A.T + self.Q
            read = np.isfinite(y)
            C = self.C[read]
            gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + np.diag(self.R[read]))
            x, P = x + gain @ (y[read] - C @ x), P - gain @ C @ P
            means.append(x)
            covariances.append(P)
        return np.array(means), np.array(covariances)

    def rts_smoother(self, record):
        means, covariances = self.kalman_filter(record)
        for k in reversed(range(len(record) - 1)):
            x, P = means[k], covariances[k]
            predicted = self.A @ P @ self.A.T + self.Q
            gain = P @ self.A.T @ np.linalg.inv(predicted)
            means[k] = x + gain @ (means[k + 1] - self.A @ x - self.B @ record[k + 1][1])
            covariances[k] = P + gain @ (covariances[k + 1] - predicted) @ gain.T
        return means, covariances


def chain(size=70):
    """A long model in which each state feeds the next, and every fifth is read."""
    A, identity = 0.5 * np.eye(size) + 0.45 * np.eye(size, k=-1), np.eye(size)
    return LinearSystem(A, np.ones((size, 1)), identity[::5], identity, np.ones(size // 5), A[0], identity)


def stds(covariances):
    return np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
