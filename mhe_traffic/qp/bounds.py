"""Bounds on a factored least-squares problem, by the dual active set of Goldfarb and Idnani (1983).

In white coordinates the problem is to find the nearest point within some half-spaces. That takes no new
factorisation, and no care for variances of zero.
"""

from dataclasses import dataclass

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.qp.buffers import Buffers, buffered, inner
from mhe_traffic.qp.factor import Factor, colour, whiten
from mhe_traffic.qp.rows import RESOLUTION
from mhe_traffic.qp.vectors import add, dot, fill

_DEPENDENT = 1e-10  # a normal with less of its length left over lies in the span of the others
_HARMLESS = 1e3 * RESOLUTION


@dataclass(eq=False)
class Bounds(Buffers):
    """lower ≤ move ≤ upper, and buffers for the bounds that hold.

    Attributes:
        sizes: of the variables, beside which a miss is judged. They grow to the moves that are tried.
        pushes: the force of its bound on each variable, as minus half a gradient.
        held: the variables at a bound. Their normals are `triangle @ basis`, whose rows are orthonormal.
    """

    lower: Array
    upper: Array
    sizes: Array
    pushes: Array
    normal: Array
    held: Indices
    forces: Array
    yields: Array
    triangle: Array
    basis: Array

    @classmethod
    def empty(cls, size: int, most_held: int) -> "Bounds":
        room = most_held + 1
        lower, upper, sizes, pushes, normal = np.zeros((5, size))
        held, (forces, yields) = np.zeros(room, dtype=np.intp), np.zeros((2, room))
        matrices = np.zeros((room, room)), np.zeros((room, size))
        return cls(lower, upper, sizes, pushes, normal, held, forces, yields, *matrices)


@buffered
def hold_within(factor: Factor, size: int, bounds: Bounds, white: Array, move: Array) -> bool:
    """Move `white` as little as puts its `move` within the bounds. False if they conflict or are many."""
    lower, upper, sizes, pushes = bounds.lower, bounds.upper, bounds.sizes, bounds.pushes
    normal, held, forces = bounds.normal, bounds.held, bounds.forces
    fill(pushes, size, 0.0)
    count = 0
    for _ in range(10 * len(held)):
        colour(factor, size, white, 1.0, move)
        worst, variable, passed = RESOLUTION, -1, 0
        for i in range(size):
            sizes[i] = max(sizes[i], abs(move[i]))
            beyond = max(lower[i] - move[i], move[i] - upper[i])
            if beyond > 0 and pushes[i] == 0:
                passed += 1
                if beyond > worst * sizes[i]:
                    worst, variable = beyond / sizes[i], i
        if variable < 0:
            for k in range(count):
                pushes[held[k]] *= forces[k]
            return True
        if count + 1 >= len(held) or passed > len(held):
            return False
        side = 1.0 if move[variable] < lower[variable] else -1.0
        fill(normal, size, 0.0)
        normal[variable] = side
        whiten(factor, size, normal)
        joined = _take_up(bounds, size, count, worst * sizes[variable], white)
        if joined > 0:
            count, held[joined - 1], pushes[variable] = joined, variable, side
        elif worst < _HARMLESS and joined == -count:
            lower[variable], upper[variable] = (
                -np.inf,
                np.inf,
            )  # only rounding keeps the others from holding it
        else:
            return False
    return False


@inner
def _take_up(bounds: Bounds, size: int, count: int, gap: float, white: Array) -> int:
    """Close the gap along `normal`, letting go of bounds that would have to pull.

    Returns how many hold, with the new one last; or minus that of the others, if it cannot be closed.
    """
    normal, forces, yields = bounds.normal, bounds.forces, bounds.yields
    triangle, basis = bounds.triangle, bounds.basis
    force, whole = 0.0, dot(normal, normal, size)
    while True:
        free, shares = basis[count], triangle[count]
        fill(free, size, 0.0)
        fill(shares, count, 0.0)
        add(free, 1.0, normal, size)
        left = whole
        for _ in range(2):
            for k in range(count):
                share = dot(basis[k], free, size)
                shares[k] += share
                add(free, -share, basis[k], size)
            left = dot(free, free, size)
            if left > 0.01 * whole:  # or else rounding has left some of the others in it
                break
        independent = left > _DEPENDENT**2 * whole
        step, leaving = gap / left if independent else np.inf, -1
        for k in range(count - 1, -1, -1):
            rest = shares[k]
            for later in range(k + 1, count):
                rest -= triangle[later, k] * yields[later]
            yields[k] = rest / triangle[k, k]
            if yields[k] * abs(triangle[k, k]) > _DEPENDENT * np.sqrt(whole) and forces[k] < step * yields[k]:
                step, leaving = forces[k] / yields[k], k
        if step == np.inf:
            return -count
        add(forces, -step, yields, count)
        force += step
        if independent:
            add(white, step, free, size)
            gap -= step * left
        if leaving < 0:
            shares[count], forces[count] = np.sqrt(left), force
            for i in range(size):
                free[i] /= shares[count]
            return count + 1
        _let_go(bounds, size, count, leaving)
        count -= 1


@inner
def _let_go(bounds: Bounds, size: int, count: int, leaving: int) -> None:
    """Later normals move up, and rotations make their matrix triangular again."""
    held, forces, triangle, basis = bounds.held, bounds.forces, bounds.triangle, bounds.basis
    bounds.pushes[held[leaving]] = 0.0
    for k in range(leaving, count - 1):
        held[k], forces[k] = held[k + 1], forces[k + 1]
        length = np.hypot(triangle[k + 1, k], triangle[k + 1, k + 1])
        cos, sin = triangle[k + 1, k] / length, triangle[k + 1, k + 1] / length
        for later in range(k + 1, count):
            a, b = triangle[later, k], triangle[later, k + 1]
            triangle[later, k], triangle[later, k + 1] = cos * a + sin * b, cos * b - sin * a
        for j in range(k + 1):
            triangle[k, j] = triangle[k + 1, j]
        first, second = basis[k], basis[k + 1]
        for i in range(size):
            first[i], second[i] = cos * first[i] + sin * second[i], cos * second[i] - sin * first[i]
