"""Make random linear problems with bounds and constraints, and solve them exactly.

They are for tests, and share no code with any estimator.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import nnls

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.threads import one_blas_thread

_KNOWN = 1e-8  # stands in for the standard deviation of a state that its bounds fix


class Limit(NamedTuple):
    """A limit is row · x ≤ upper. It is soft if it has a `std`."""

    row: Array
    upper: float
    std: float = 0.0


@dataclass(frozen=True)
class BoundedProblem:
    """This is x⁺ = A x + u + w and y = C x + v, with a record. Q, R and the prior are diagonal."""

    A: Array
    C: Array
    Q: Array
    R: Array
    mean: Array
    P: Array
    lower: Array
    upper: Array
    limits: list[Limit]
    ys: Array
    us: Array

    @classmethod
    def random(cls, seed: int, steps: int, follows_model: bool = True) -> "BoundedProblem":
        """Make a problem whose truth rests on a bound or near it.

        Bounds may be one-sided or equal, and readings have gaps.

        Every third seed has stiff noise. Where the bounds clip the truth by more than its noise explains, the
        input makes up for that; but unless it `follows_model`, the readings may contradict the model.
        """
        rng = np.random.default_rng(seed)
        n = int(rng.integers(2, 5))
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
        lower = rest - room[0]
        upper = rest + room[1]
        limits = []
        if rng.random() < 0.3:
            row = rng.standard_normal(n)
            limits.append(Limit(row, row @ rest + rng.choice([0, 0.1]), rng.choice([0, 1e-3, 0.1])))

        def allowed(x: Array) -> Array:
            x = np.clip(x, np.maximum(lower, rest - 30), np.minimum(upper, rest + 30))
            for row, most, _ in limits:
                if row @ x > most:
                    x = rest + (x - rest) * (most - row @ rest) / (row @ (x - rest))
            return np.clip(x, lower, upper)

        # Inputs keep the truth near its bounds, or drive it against them.
        std = np.sqrt(Q)
        us = np.tile(rest - A @ rest + rng.choice([0, 0, 1, 3]) * std * rng.standard_normal(n), (steps, 1))
        x = allowed(rest + rng.choice([0, 0.3]) * rng.standard_normal(n))
        mean = x + np.sqrt(P) * rng.standard_normal(n)
        has_noise = rng.random() < 0.7
        ys = np.zeros((steps, len(C)))
        for y, u in zip(ys, us, strict=True):
            predicted = A @ x + u
            x = allowed(predicted + has_noise * std * rng.standard_normal(n))
            u += follows_model * (x - np.clip(x, predicted - 3 * std, predicted + 3 * std))
            y += C @ x + np.sqrt(R) * rng.standard_normal(len(C))
        ys[rng.random(ys.shape) < rng.choice([0, 0.2, 0.6])] = np.nan
        gap = rng.integers(steps)
        ys[gap : gap + rng.choice([0, 3, 25])] = np.nan
        return cls(A, C, Q, R, mean, P, lower, upper, limits, ys, us)

    @property
    def is_stiff(self) -> bool:
        return bool(self.Q.min() < 1e-6)

    def estimator(self, kind: Any, **settings: Any) -> Any:
        """Return `kind(model, noise, prior, **settings)`, with `constraints` if the problem has any."""
        n = len(self.A)
        A = ca.DM(self.A)
        C = ca.DM(self.C)
        model = Model(
            lambda x, u: A @ x + u, lambda x: C @ x, states=n, inputs=n, lower=self.lower, upper=self.upper
        )
        if self.limits:
            settings["constraints"] = [Constraint(row, upper=most, std=std) for row, most, std in self.limits]
        return kind(model, Noise(self.Q, self.R), Prior(self.mean, self.P), **settings)

    @one_blas_thread()
    def optimum(self, steps: int) -> tuple[Array, Array]:
        """Return the full-information estimate from the first readings, and its standard deviations.

        The unknowns are the whitened prior error, noises and violations, so stiff noise does no harm. The
        standard deviations count equal bounds, and no inequality.

        Returns:
            Two arrays (steps + 1, states).
        """
        n = len(self.A)
        size = (steps + 1) * (n + len(self.limits))
        unknowns = np.eye(size).reshape(steps + 1, -1, size)
        maps = np.zeros((steps + 1, n, size))
        offsets = np.zeros((steps + 1, n))
        maps[0] = np.sqrt(self.P)[:, None] * unknowns[0, :n]
        offsets[0] = self.mean
        for k in range(steps):
            maps[k + 1] = self.A @ maps[k] + np.sqrt(self.Q)[:, None] * unknowns[k + 1, :n]
            offsets[k + 1] = self.A @ offsets[k] + self.us[k]
        is_read = ~np.isnan(self.ys[:steps])
        rows = np.r_[np.eye(size), (self.C @ maps[1:] / np.sqrt(self.R)[:, None])[is_read]]
        errors = (self.ys[:steps] - offsets[1:] @ self.C.T) / np.sqrt(self.R)
        targets = np.r_[np.zeros(size), errors[is_read]]

        limited = [
            (maps[:, j], self.lower[j] - offsets[:, j], self.upper[j] - offsets[:, j]) for j in range(n)
        ]
        for i, (row, most, std) in enumerate(self.limits):
            first = 1 if std else 0  # a soft constraint does not count at step 0
            room = most - offsets[first:] @ row
            limited.append(((row @ maps - std * unknowns[:, n + i])[first:], room - np.inf, room))
        solution, root = _constrained_least_squares(
            rows, targets, *map(np.concatenate, zip(*limited, strict=True))
        )
        return offsets + maps @ solution, np.linalg.norm(maps @ root, axis=-1)

    def error_std(self, estimate: Estimate) -> float:
        """Return the largest error of an estimate's state; or of its trajectory, if that is the record."""
        states, std = self.optimum(estimate.step)
        rows = slice(None) if len(estimate.trajectory) == len(states) else slice(-1, None)
        return float((np.abs(estimate.trajectory[rows] - states[rows]) / (std[rows] + _KNOWN)).max())


def _dynamics(rng: np.random.Generator, n: int) -> Array:
    kind = rng.integers(4)
    if kind == 0:  # constants, or a chain of integrators
        return np.eye(n) + rng.choice([0, 0.1]) * np.eye(n, k=1)
    if kind == 1:  # a slow oscillation
        turn = 0.1 * rng.standard_normal((n, n))
        return rng.choice([0.98, 1.0]) * np.linalg.solve(np.eye(n) - turn + turn.T, np.eye(n) + turn - turn.T)
    if kind == 2:  # a tank with leaks
        return np.r_[[[0.9, *rng.standard_normal(n - 1)]], np.eye(n)[1:]]
    A = rng.standard_normal((n, n))
    return rng.uniform(0.5, 1) * A / np.abs(np.linalg.eigvals(A)).max()


def _constrained_least_squares(
    rows: Array, targets: Array, limited: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Return the least ‖rows @ v − targets‖ with lower ≤ limited @ v ≤ upper, and a root of its covariance.

    Equalities go by their null space, and the rest is a least-distance problem (Lawson and Hanson 1974).
    """
    lengths = np.linalg.norm(limited, axis=1)
    limited = limited / lengths[:, None]
    lower = lower / lengths
    upper = upper / lengths
    equal = lower == upper
    free = null_space(limited[equal]) if equal.any() else np.eye(rows.shape[1])
    base = np.linalg.lstsq(limited[equal], lower[equal])[0]
    orthogonal, triangle = np.linalg.qr(rows @ free)
    root = solve_triangular(triangle, free.T, trans="T").T
    base += root @ (orthogonal.T @ (targets - rows @ base))
    sides = np.r_[limited[~equal], -limited[~equal]]
    ends = np.r_[lower[~equal], -upper[~equal]] - sides @ base
    is_finite = np.isfinite(ends)
    return base + root @ _least_distance(sides[is_finite] @ root, ends[is_finite]), root


def _least_distance(sides: Array, ends: Array) -> Array:
    """Return the shortest v with sides @ v ≥ ends."""
    if (ends <= 0).all():
        return np.zeros(sides.shape[1])
    lengths = np.linalg.norm(sides, axis=1)
    sides = sides / lengths[:, None]
    ends = ends / lengths
    distance = ends.max()
    for _ in range(2):  # the problem is best scaled by the length of its solution
        system = np.c_[sides, ends / distance].T
        is_active = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(ends))[0] > 0
        shortest = np.linalg.lstsq(sides[is_active], ends[is_active])[0]
        distance = np.linalg.norm(shortest)
    assert (sides @ shortest - ends).min() > -1e-6 * max(distance, 1), "the dense solve has failed"
    return shortest
