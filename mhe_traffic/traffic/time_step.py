"""Chooses the model's time step, and refuses one that is unstable."""

import math
from fractions import Fraction

import numpy as np

from mhe_traffic.core.errors import InputError
from mhe_traffic.traffic.grid import Grid

# Speeds are bounded by this multiple of the free speed, so a stable step holds for every allowed state.
TOP_SPEED_SHARE = 1.15


def largest_stable_step_s(grid: Grid) -> float:
    """No vehicle and no wave may cross a whole cell in one step."""
    waves_km_h = [diagram.jam_wave_km_h for diagram in grid.diagrams[: grid.n_cells]]
    fastest_km_h = np.maximum(TOP_SPEED_SHARE * grid.free_speed_km_h, waves_km_h)
    return float((3.6 * grid.length_m / fastest_km_h).min())


def check_stable(grid: Grid, time_step_s: float) -> None:
    largest_s = largest_stable_step_s(grid)
    if not 0 < time_step_s <= largest_s * (1 + 1e-9):
        digits = 2 - math.floor(math.log10(largest_s))
        shown_s = math.floor(largest_s * 10**digits) / 10**digits
        raise InputError(
            f"a time step of {time_step_s:g} s is unstable on this road; "
            f"the largest stable one is {shown_s:g} s"
        )


def choose_time_step_s(grid: Grid, every_s: float) -> float:
    """The road's own step, or the largest stable one that divides `every_s` and, if cheap, the readings'."""
    stated_s = grid.road.time_step_s
    if stated_s is not None:
        check_stable(grid, stated_s)
        if not math.isclose(every_s, round(every_s / stated_s) * stated_s, rel_tol=1e-9):
            raise InputError(f"rows every {every_s:g} s do not fit the road's time_step_s of {stated_s:g}")
        return stated_s
    largest_s = largest_stable_step_s(grid)
    ratio = Fraction(every_s / grid.road.reading_interval_s).limit_denominator(10_000)
    common_s = every_s / max(ratio.numerator, 1)
    period_s = common_s if common_s > largest_s / 3 else every_s
    return period_s / math.ceil(period_s / largest_s - 1e-9)
