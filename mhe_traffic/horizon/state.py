"""A moving-horizon estimator remembers its arrival cost, its stages and their readings."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, record_type
from mhe_traffic.core.jit.buffers import Buffers, Scalar, allocation_free
from mhe_traffic.core.jit.vectors import copy, copy_rows

Records = Any  # a structured array, or one of its entries

READING = record_type(
    [
        ("stage", np.intp),  # at which it arrived
        ("output", np.intp),
        ("span", np.intp),  # it is the output's mean over so many stages, which end `delay` before its own
        ("value", float),
        ("variance", float),
        ("share", float),  # of the value, as a further standard deviation
        ("huber", float),
        ("total_variance", float),  # with the share
        ("innovation", float),
        ("delay", np.intp),
    ]
)
READING_BYTES = np.dtype((np.void, READING.itemsize))  # NumPy copies these ten times as fast as their fields


class Measurements(NamedTuple):
    """These are readings in the order of their stages.

    Attributes:
        readings: (count,) of `READING`.
        weights: (count, most) of the readings before each, nearest first, that make its error independent.
    """

    readings: Records
    weights: Array

    @classmethod
    def empty(cls, count: int = 0, most: int = 0) -> "Measurements":
        """Return room for `count` readings."""
        return cls(np.zeros(count, READING), np.zeros((count, most)))

    def select(self, which: Any) -> "Measurements":
        """Return a copy with some of the readings."""
        return Measurements(self.readings.view(READING_BYTES)[which].view(READING), self.weights[which])

    @staticmethod
    def joined(*parts: "Measurements") -> "Measurements":
        """Return the readings of all `parts`, in the order given."""
        most = max(part.weights.shape[1] for part in parts)
        weights = [np.pad(part.weights, ((0, 0), (0, most - part.weights.shape[1]))) for part in parts]
        return Measurements(np.concatenate([part.readings for part in parts]), np.concatenate(weights))


@dataclass(eq=False)
class PastBounds(Buffers):
    """The bounds on stages that have left are offsets + root @ (ξ, η) ≥ 0. `past_bounds` explains them.

    Attributes:
        root: (count, states + count), lower triangular in η. Its rows have unit length.
        multipliers: at the latest estimate. `slacks` has the left sides there.
    """

    root: Array
    offsets: Array
    multipliers: Array
    slacks: Array
    count = Scalar(0)

    @classmethod
    def empty(cls, room: int, states: int) -> "PastBounds":
        """Return room for so many bounds."""
        return cls(np.zeros((room, states + room)), np.zeros(room), np.zeros(room), np.zeros(room))

    def in_use(self) -> "PastBounds":
        """Return a copy without the spare room."""
        count = self.count
        states = self.root.shape[1] - len(self.root)
        root = self.root[:count, : states + count].copy()
        vectors = self.offsets, self.multipliers, self.slacks
        return PastBounds(root, *(vector[:count].copy() for vector in vectors))

    def load(self, other: "PastBounds") -> None:
        """Load a copy that has no spare room."""
        self.count = count = len(other.root)
        self.root[:count, : other.root.shape[1]] = other.root
        self.offsets[:count] = other.offsets
        self.multipliers[:count] = other.multipliers
        self.slacks[:count] = other.slacks


@dataclass(eq=False)
class WindowState(Buffers):
    """This is one window. A workspace's own has spare room, and the copies that it hands out have none.

    Attributes:
        arrival_mean: (states,) x̄, in the order of `ProblemData.state_order`. So is the next.
        arrival_matrix: for a dense arrival cost, a lower triangular root of P. For a banded one, a row holds
            its state's variance given the states before it, and then their weights, nearest first.
        values: (stages, variables) the estimate.
        points: (stages, variables) where the model was last linearised.
        multipliers: (stages, variables) of the bounds: positive at a lower one, negative at an upper one.
        inputs: (stages, inputs) of the step into each stage. So are the next three: see `NoiseParameters`.
        unfinished: (stages, states) the estimate that was given for each stage at its own step, if that came
            from an unfinished answer; or else NaN. Only an inexact estimator has columns here.
        readings: with `reading_weights`, the `Measurements`.
        curvature: (functions,) the variance that linearising each leaves out.
        cusum: the test of the innovations.
        first_step: the step that stage 0 describes.
        length: the number of the last stage.
        is_converged: whether the latest solve reached the optimum.
    """

    arrival_mean: Array
    arrival_matrix: Array
    past: PastBounds
    values: Array
    points: Array
    multipliers: Array
    inputs: Array
    noise_std: Array
    noise_weights: Array
    noise_narrowing: Array
    unfinished: Array
    readings: Records
    reading_weights: Array
    curvature: Array
    cusum: Array
    first_step = Scalar(0)
    length = Scalar(0)
    n_readings = Scalar(0)
    is_converged = Scalar(True)

    @property
    def last_step(self) -> int:
        """Return the step of the last stage."""
        return self.first_step + self.length

    @property
    def measurements(self) -> Measurements:
        """Return the readings with their weights."""
        return Measurements(self.readings, self.reading_weights)

    def starting_at(self, first_step: int, is_converged: bool = True) -> "WindowState":
        """Set the counts of one that has no spare room."""
        self.first_step = first_step
        self.is_converged = is_converged
        self.length = len(self.values) - 1
        self.n_readings = len(self.readings)
        return self

    def part(self, stages: Any, measurements: Measurements, first_step: int) -> "WindowState":
        """Return a copy with these of its stages, and other readings."""
        arrays = {name: getattr(self, name)[stages].copy() for name in STAGE_FIELDS}
        readings, weights = measurements
        return replace(self, readings=readings, reading_weights=weights, **arrays).starting_at(first_step)


STAGE_FIELDS = (
    "values",
    "points",
    "multipliers",
    "inputs",
    "noise_std",
    "noise_weights",
    "noise_narrowing",
    "unfinished",
)


def leaves_with(reading: Records, stage: int) -> Any:
    """Return whether a reading, or each of an array, goes with the stages up to this one when they leave.

    A late reading that ends at this stage stays, since it may have only just arrived.
    """
    return (reading["stage"] <= stage) | (reading["stage"] - reading["delay"] < stage)


def first_stage_of(reading: Records) -> Any:
    """Return the first stage that a reading covers, or that each of an array does."""
    return reading["stage"] - reading["delay"] - reading["span"] + 1


belongs_up_to = allocation_free(leaves_with, forceinline=True)
first_covered = allocation_free(first_stage_of, forceinline=True)


@allocation_free
def divides_a_reading(state: WindowState, stage: int) -> bool:
    """Return whether a reading that would stay in a window from this stage on covers an earlier one."""
    for i in range(state.n_readings):
        if first_covered(state.readings[i]) < stage and not belongs_up_to(state.readings[i], stage):
            return True
    return False


@allocation_free
def is_straddled(state: WindowState, stage: int) -> bool:
    """Return whether a reading that arrived after this stage covers it, or an earlier one."""
    for i in range(state.n_readings):
        if first_covered(state.readings[i]) <= stage < state.readings[i].stage:
            return True
    return False


@allocation_free
def first_stage_to_keep(state: WindowState, horizon: int) -> int:
    """Return where to start for at most `horizon` steps, if possible between the readings' spans."""
    earliest = state.length - horizon
    if earliest <= 0:
        return 0
    for stage in range(earliest, earliest + horizon):
        is_between = True
        for i in range(state.n_readings):
            reading = state.readings[i]
            if not belongs_up_to(reading, stage):
                # A late reading may begin at the first stage. Waiting for it would only shorten the window.
                is_between &= first_covered(reading) + (reading.delay > 0) > stage
            elif reading.stage == state.length:  # it has only just arrived, and must be solved for first
                return earliest
        if is_between:
            return stage
    return earliest


@allocation_free
def drop_stages(state: WindowState, cut: int) -> None:
    """Make stage `cut` the first, and drop the readings that belong up to it."""
    state.first_step += cut
    state.length -= cut
    _shift(state.values, cut, state.length + 1)
    _shift(state.points, cut, state.length + 1)
    _shift(state.multipliers, cut, state.length + 1)
    _shift(state.inputs, cut, state.length + 1)
    _shift(state.noise_std, cut, state.length + 1)
    _shift(state.noise_weights, cut, state.length + 1)
    _shift(state.noise_narrowing, cut, state.length + 1)
    _shift(state.unfinished, cut, state.length + 1)
    kept = 0
    for i in range(state.n_readings):
        if not belongs_up_to(state.readings[i], cut):
            state.readings[kept] = state.readings[i]
            copy(state.reading_weights[i], state.reading_weights[kept])
            state.readings[kept].stage -= cut
            kept += 1
    state.n_readings = kept


@allocation_free(forceinline=True)
def _shift(table: Array, cut: int, count: int) -> None:
    copy_rows(table[cut:], table, count)
