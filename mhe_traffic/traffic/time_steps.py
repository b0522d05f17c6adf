"""A model of a road takes stable time steps, and each reading covers some of them."""

import math
from fractions import Fraction

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.tuning import READING_INTERVALS_S, STEPS_PER_READING, TOP_SPEED_SHARE

# A window costs the cube of its length, so a longer reading counts as the mean of its last steps.
# That happens only where the user asks for a shorter step, or for rows far more often than readings.
LONGEST_SPAN = 24


def resolved_cell_m(road: Road) -> float:
    """Return the shortest cell with which a few steps span a reading. Nothing measures finer ones."""
    if road.time_step_s:
        return 0.0
    diagrams = [section.diagram or road.diagram for section in road.sections]
    fastest_km_h = TOP_SPEED_SHARE * max(diagram.free_speed_km_h for diagram in diagrams)
    steps = int(np.interp(road.reading_interval_s, READING_INTERVALS_S, STEPS_PER_READING))
    return fastest_km_h / 3.6 * road.reading_interval_s / steps


def largest_stable_step_s(grid: Grid) -> float:
    """Return the step of the CFL condition: no vehicle and no wave may cross a whole cell in it."""
    waves_km_h = [diagram.jam_wave_km_h for diagram in grid.diagrams[: grid.n_cells]]
    fastest_km_h = np.maximum(TOP_SPEED_SHARE * grid.free_speed_km_h, waves_km_h)
    return float((3.6 * grid.length_m / fastest_km_h).min())


def check_stable(grid: Grid, time_step_s: float) -> None:
    """Refuse a time step that breaks the CFL condition."""
    largest_s = largest_stable_step_s(grid)
    if not 0 < time_step_s <= largest_s * (1 + 1e-9):
        digits = 2 - math.floor(math.log10(largest_s))
        shown_s = math.floor(largest_s * 10**digits) / 10**digits
        raise InputError(
            f"a time step of {time_step_s:g} s is unstable on this road; "
            f"the largest stable one is {shown_s:g} s"
        )


def choose_time_step_s(grid: Grid, every_s: float, longest_s: float = np.inf) -> float:
    """Return the road's own step, or the largest stable divisor of `every_s` and, if cheap, of a reading."""
    stated_s = grid.road.time_step_s
    if stated_s is not None:
        check_stable(grid, stated_s)
        if not math.isclose(every_s, round(every_s / stated_s) * stated_s, rel_tol=1e-9):
            raise InputError(f"rows every {every_s:g} s do not fit the road's time_step_s of {stated_s:g}")
        return stated_s
    largest_s = min(largest_stable_step_s(grid), longest_s)
    ratio = Fraction(every_s / grid.road.reading_interval_s).limit_denominator(10_000)
    common_s = every_s / max(ratio.numerator, 1)
    period_s = common_s if common_s > largest_s / 3 else every_s
    return period_s / math.ceil(period_s / largest_s - 1e-9)


def step_of(time_s: Array, time_step_s: float) -> Indices:
    """Return the step of each time. Step k covers the times from (k − 1) steps, exclusive, to k steps."""
    return np.ceil(np.asarray(time_s) / time_step_s - 1e-6).astype(np.int64)


def span_of(interval_s: Array | float, time_step_s: float) -> Indices:
    """Return how many steps a reading of this length is the mean of."""
    return np.clip(np.round(np.asarray(interval_s) / time_step_s), 1, LONGEST_SPAN).astype(np.intp)
