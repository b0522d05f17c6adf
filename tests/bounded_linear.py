"""Random linear problems with bounds and constraints, and their optimum by dense least squares."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import lsq_linear, nnls

import mhe_traffic as mt


@dataclass
class BoundedProblem:
    """x⁺ = A x + u + w and y = C x + v. A constraint is (row, lower, upper, std)."""

    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    P: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constraints: list
    ys: np.ndarray
    us: np.ndarray

    @classmethod
    def random(cls, seed, steps=60, follows_model=True):
        """The truth rests on a bound or near it. A third of the problems have stiff noise.

        Where the bounds clip the truth by more than its noise explains, the input makes up for that. Unless
        it `follows_model`, it does not, and the readings may contradict the model by any amount.
        """
        rng = np.random.default_rng(seed)
        n = rng.integers(2, 5)
        A = _dynamics(rng, n)
        C = rng.standard_normal((rng.integers(1, n + 1), n))
        Q = 10 ** rng.uniform(-4, -1, n)
        if seed % 3 == 0:
            Q = np.where(rng.random(n) < 0.7, 10 ** rng.uniform(-12, -7, n), Q)
        R = 10 ** rng.uniform(-3, 0, len(C))
        P = 10 ** rng.uniform(-2, 1, n)

        rest = rng.standard_normal(n)
        room = rng.choice([0, 0.1, 3, np.inf], (2, n), p=[0.35, 0.1, 0.2, 0.35])
        room[:, 0] = rng.permutation([0, rng.choice([0.5, 10, np.inf])])
        is_fixed = ~room.any(axis=0)
        A[is_fixed] = np.eye(n)[is_fixed]
        lower, upper = rest - room[0], rest + room[1]
        constraints = []
        if rng.random() < 0.3:
            row = rng.standard_normal(n)
            constraints.append((row, -np.inf, row @ rest + rng.choice([0, 0.1]), rng.choice([0, 1e-3, 0.1])))

        # Inputs keep the truth near its bounds, or drive it against them.
        us = rest - A @ rest + rng.choice([0, 0, 1, 3]) * np.sqrt(Q) * rng.standard_normal((1, n))
        us = np.repeat(us, steps, axis=0)

        def allowed(x):
            x = np.clip(x, np.maximum(lower, rest - 30), np.minimum(upper, rest + 30))
            for row, _, high, _ in constraints:
                if row @ x > high:
                    x = rest + (x - rest) * (high - row @ rest) / (row @ (x - rest))
            return np.clip(x, lower, upper)

        x = allowed(rest + rng.choice([0, 0.3]) * rng.standard_normal(n))
        mean = x + np.sqrt(P) * rng.standard_normal(n)
        has_noise = rng.random() < 0.7
        ys = []
        for u in us:
            predicted = A @ x + u
            x = allowed(predicted + has_noise * np.sqrt(Q) * rng.standard_normal(n))
            u += follows_model * (x - np.clip(x, predicted - 3 * np.sqrt(Q), predicted + 3 * np.sqrt(Q)))
            ys.append(C @ x + np.sqrt(R) * rng.standard_normal(len(C)))
        ys = np.where(rng.random((steps, len(C))) < rng.choice([0, 0.2, 0.6]), np.nan, ys)
        gap = rng.integers(steps)
        ys[gap : gap + rng.choice([0, 3, 25])] = np.nan
        return cls(A, C, Q, R, mean, P, lower, upper, constraints, ys, us)

    @property
    def is_stiff(self):
        return self.Q.min() < 1e-6

    def mhe(self, **settings):
        n = len(self.A)
        A, C = ca.DM(self.A), ca.DM(self.C)
        model = mt.Model(
            lambda x, u: A @ x + u, lambda x: C @ x, states=n, inputs=n, lower=self.lower, upper=self.upper
        )
        constraints = [mt.Constraint(row, low, high, std=std) for row, low, high, std in self.constraints]
        noise, prior = mt.Noise(self.Q, self.R), mt.Prior(self.mean, self.P)
        return mt.MHE(model, noise, prior, constraints=constraints, **settings)

    def optimum(self, steps):
        """The states 0 to `steps` that are optimal for the record so far, and their standard deviations.

        The unknowns are the whitened prior error, noises and violations, so stiff noise does no harm. Like
        those of MHE, the standard deviations count equal bounds, and no inequality.
        """
        n = len(self.A)
        size = (steps + 1) * (n + len(self.constraints))
        unknowns = np.eye(size).reshape(steps + 1, -1, size)
        maps, offsets = [np.sqrt(self.P)[:, None] * unknowns[0, :n]], [self.mean]
        for k in range(steps):
            maps.append(self.A @ maps[-1] + np.sqrt(self.Q)[:, None] * unknowns[k + 1, :n])
            offsets.append(self.A @ offsets[-1] + self.us[k])
        maps, offsets = np.array(maps), np.array(offsets)
        is_read = ~np.isnan(self.ys[:steps])
        rows = np.r_[np.eye(size), (self.C @ maps[1:] / np.sqrt(self.R)[:, None])[is_read]]
        errors = (self.ys[:steps] - offsets[1:] @ self.C.T) / np.sqrt(self.R)
        targets = np.r_[np.zeros(size), errors[is_read]]

        limited = [
            (maps[:, j], self.lower[j] - offsets[:, j], self.upper[j] - offsets[:, j]) for j in range(n)
        ]
        for i, (row, low, high, std) in enumerate(self.constraints):
            stages = slice(1 if std else 0, None)
            values = row @ maps - std * unknowns[:, n + i]
            limited.append((values[stages], (low - offsets @ row)[stages], (high - offsets @ row)[stages]))
        solution, root = _constrained_least_squares(
            rows, targets, *map(np.concatenate, zip(*limited, strict=True))
        )
        return offsets + maps @ solution, np.linalg.norm(maps @ root, axis=-1)

    def optimum_by_bvls(self, steps):
        """The same states by SciPy's bounded least squares, for a problem with ordinary bounds alone."""
        n = len(self.A)
        picks = np.eye((steps + 1) * n).reshape(steps + 1, n, -1)
        is_read = ~np.isnan(self.ys[:steps])
        process = (picks[1:] - self.A @ picks[:-1]) / np.sqrt(self.Q)[:, None]
        readings = (self.C @ picks[1:] / np.sqrt(self.R)[:, None])[is_read]
        rows = np.vstack([picks[0] / np.sqrt(self.P)[:, None], *process, readings])
        targets = np.r_[
            self.mean / np.sqrt(self.P),
            (self.us[:steps] / np.sqrt(self.Q)).ravel(),
            (self.ys[:steps] / np.sqrt(self.R))[is_read],
        ]
        bounds = np.tile(self.lower, steps + 1), np.tile(self.upper, steps + 1)
        return lsq_linear(rows, targets, bounds, "bvls", 1e-14, max_iter=10_000).x.reshape(-1, n)

    def error_std(self, estimate):
        """The largest error of an estimate's state; or of its trajectory, if that holds the whole record."""
        states, std = self.optimum(estimate.step)
        rows = slice(None) if len(estimate.trajectory) == len(states) else slice(-1, None)
        return (np.abs(estimate.trajectory[rows] - states[rows]) / (std[rows] + 1e-8)).max()


def _dynamics(rng, n):
    kind = rng.integers(4)
    if kind == 0:  # constants, of which one may be a rate
        return np.eye(n) + rng.choice([0, 0.1]) * np.eye(n, k=1)
    if kind == 1:  # a slow oscillation
        turn = 0.1 * rng.standard_normal((n, n))
        return rng.choice([0.98, 1.0]) * np.linalg.solve(np.eye(n) - turn + turn.T, np.eye(n) + turn - turn.T)
    if kind == 2:  # a tank with leaks
        return np.r_[[[0.9, *rng.standard_normal(n - 1)]], np.eye(n)[1:]]
    A = rng.standard_normal((n, n))
    return rng.uniform(0.5, 1) * A / np.abs(np.linalg.eigvals(A)).max()


def _constrained_least_squares(rows, targets, limits, lower, upper):
    """Lawson and Hanson (1974), chapters 20 and 23. Also returns a root of the covariance."""
    lengths = np.linalg.norm(limits, axis=1)
    limits, lower, upper = limits / lengths[:, None], lower / lengths, upper / lengths
    equal = lower == upper
    free = null_space(limits[equal]) if equal.any() else np.eye(rows.shape[1])
    base = np.linalg.lstsq(limits[equal], lower[equal])[0]
    orthogonal, triangle = np.linalg.qr(rows @ free)
    root = solve_triangular(triangle, free.T, trans="T").T
    base += root @ (orthogonal.T @ (targets - rows @ base))

    sides = np.r_[limits[~equal], -limits[~equal]]
    ends = np.r_[lower[~equal], -upper[~equal]] - sides @ base
    sides, ends = sides[np.isfinite(ends)] @ root, ends[np.isfinite(ends)]
    lengths = np.linalg.norm(sides, axis=1)
    sides, ends = sides / lengths[:, None], ends / lengths
    if (ends <= 0).all():
        return base, root
    distance = ends.max()
    for _ in range(2):  # the problem is best scaled by the length of its solution
        system = np.c_[sides, ends / distance].T
        is_active = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(ends))[0] > 0
        step = np.linalg.lstsq(sides[is_active], ends[is_active])[0]
        distance = np.linalg.norm(step)
    assert (sides @ step - ends).min() > -1e-6 * max(distance, 1), "the reference has failed"
    return base + root @ step, root
