"""What the kernels of a window work on: the terms that never change, and buffers that are kept."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.tape import Tape
from mhe_traffic.horizon.record import Record
from mhe_traffic.qp.bounds import Bounds
from mhe_traffic.qp.buffers import Buffers
from mhe_traffic.qp.factor import Factor
from mhe_traffic.qp.rows import Rows

# The notes: the size and band of the problem, its rows, and how many of the first are the newest readings.
# Then how many kinks are held, the step whose window is factored, and whether `covariances` is its inverse.
SIZE, WIDTH, COUNT, NEWEST, KINKS, FACTORED_STEP, INVERTED = range(7)
# The two tables of `evaluated`.
STEPPED, READ = range(2)
# The columns of a rule.
SLACK, TARGET, SOFTNESS = range(3)
# What a row comes from, if not from a rule.
OF_ARRIVAL, OF_MODEL, OF_READING = -3, -2, -1

# What a step leaves in its row of results. Then come its state and standard deviations, if there is room.
OUTCOME, ITERATIONS, COST, STEP_SIZE, SQUARES, SURPRISE, ALARM, STATE = range(8)
# How a step ends. From `NEEDS_ROOM` on, it has no estimate.
CONVERGED, OUT_OF_ITERATIONS, STALLED = range(3)
NEEDS_ROOM, BAD_INPUT, BAD_READING, STEP_NOT_FINITE, OUTPUT_NOT_FINITE, INACCURATE, SINGULAR_ARRIVAL = range(
    3, 10
)


@dataclass(eq=False)
class Terms(Buffers):
    """A model, its noise and its constraints, as kernels read them.

    Each row of a window has the same variables: the states, then any noise that has bounds or enters through
    the model, then a slack for each inequality, which stands for its value and takes its bounds. The
    functions are numbered likewise: next states, then outputs, then the constraints' rows, called rules.

    Attributes:
        moving: the states before this one have a variable in each row, and the rest one for all rows.
        noises: how many variables of noise a row has.
        is_local: whether the arrival cost is banded. If not, it is exact, and the window is factorised by
            rotations, stage by stage from the last.
        is_affine: whether every function is.
        predict: (x, u, w) to the next state. `step` adds the slopes.
        measure: (x, u) to the other functions. `read` adds the slopes.
        slope_starts: where each function's entries start in `slope_variables` and `slope_places`. Those
            tell the variable, and where the slope stands in a tape's result.
        mix_starts: likewise for each noise in `mix_noises`, which names it and then the noises that it is
            correlated with. A step's conditions hold each noise's standard deviation, and then a number per
            entry: the share of its variance that they leave, and their weights in its standardised error.
            Noise with variables ends them with the share of its variance that its bounds leave.
        limits: (lower or upper, first row or later, variables).
        order: the variables of a row, as they are eliminated. `line` holds the states among them.
        farthest: for each variable, the last in `order` that shares a cost with it.
        drift: the correlation of the process noise, laid out as a local arrival cost is.
    """

    states: int
    moving: int
    inputs: int
    noises: int
    outputs: int
    horizon: int
    is_local: bool
    is_affine: bool
    has_bounded_noise: bool
    predict: Tape
    step: Tape
    measure: Tape
    read: Tape
    slope_starts: Indices
    slope_variables: Indices
    slope_places: Indices
    mix_starts: Indices
    mix_noises: Indices
    is_angle: Mask
    rules: Array
    limits: Array
    scale: Array
    penalty: Array
    order: Indices
    line: Indices
    farthest: Indices
    drift: Array


@dataclass(eq=False)
class Losses(Buffers):
    """For each of the `Rows`.

    Attributes:
        variances: before the Huber loss or the floor has raised them. Zero if rounding hides them.
        hubers: the greatest force that the Huber loss allows.
        caps: the same for the merit of a step.
        origins: a rule's number, or what else the row comes from.
    """

    variances: Array
    hubers: Array
    caps: Array
    origins: Indices

    @classmethod
    def empty(cls, rows: int) -> "Losses":
        return cls(np.zeros(rows), np.zeros(rows), np.zeros(rows), np.zeros(rows, dtype=np.intp))


@dataclass(eq=False)
class Vectors(Buffers):
    """With one entry for each variable of the window.

    Attributes:
        point: where the rows are linearised.
        linear: half the slope of the cost that is not in the rows.
        draws: the standard normals that make the first state out of an exact arrival cost: their `VALUES`,
            their `POINTS` and a spare. They are the last variables.
    """

    point: Array
    linear: Array
    move: Array
    white: Array
    gradient: Array
    claimed: Array
    claimed_pushes: Array
    draws: Array

    @classmethod
    def empty(cls, size: int, states: int) -> "Vectors":
        point, linear, move, white, gradient, claimed, pushes = np.zeros((7, size))
        return cls(point, linear, move, white, gradient, claimed, pushes, np.zeros((3, states)))


@dataclass(eq=False)
class Work(Buffers):
    """One estimator's own.

    Attributes:
        spares: room for two copies of the record's table.
        places: (rows, variables): which of the window's variables each is.
        evaluated: (`STEPPED` or `READ`, rows, results of the tape). Its last rows are for probes.
        covariances: a band of the inverse for a local arrival cost, or else a root of one row's covariance.
        clique: room to regress a few states on one another.
        outside: a tape that has a `Solver` solve the rows. It sets `claimed` and `claimed_pushes`.
    """

    terms: Terms
    record: Record
    spares: Array
    notes: Indices
    places: Indices
    arguments: Array
    evaluated: Array
    registers: Array
    rows: Rows
    kinks: Rows
    slopes_beyond: Array
    losses: Losses
    vectors: Vectors
    factor: Factor
    bounds: Bounds
    covariances: Array
    clique: Array
    outside: Tape


class Settings(NamedTuple):
    """How one call solves its windows. The tolerances are in standard deviations.

    Attributes:
        first_tolerance: while the window holds the whole record.
        by_solver: whether every linearised window goes to the `Solver`.
        weighs_readings: whether the newest readings go into the factor last, which tells their likelihood.
    """

    iterations: int = 1
    tolerance: float = np.inf
    first_tolerance: float = np.inf
    by_solver: bool = False
    weighs_readings: bool = False
