"""The time of the filters of Thai and Bayen (2015) by the number of cells, as in their figure 8.

They run on `mt.CTM`, through five minutes of a simulated rush hour with a detector at every fifth cell.
"""

from collections.abc import Callable, Iterator

from timing import cpu_seconds, print_table

import mhe_traffic as mt

CELLS = (20, 60, 148, 400)
MOST_CELLS_WITH_ALL_ADJACENT = 148
STEP_S, STEPS = 5, 60


def step_ms(cells: int) -> Iterator[float | str]:
    ctm = mt.CTM({"section": [{"length_m": 198 * cells, "lanes": 4, "cells": cells}]}, STEP_S)
    day, earlier = (mt.simulate(ctm.road, seed=seed) for seed in (1, 2))
    readings = day.readings.query("time_s > 600")
    (ys, us), given = ctm.ys_and_us(readings), (ctm.noise, ctm.prior(readings))
    history = earlier.truth["density_veh_km"].to_numpy().reshape(-1, cells)

    def timed(build: Callable[[], mt.Estimator]) -> float:
        def run() -> None:
            estimator = build()
            for y, u in zip(ys[:STEPS], us, strict=False):
                estimator.step(y, u)

        return 1e3 * cpu_seconds(run, 2) / STEPS

    yield timed(lambda: mt.EnKF(ctm, *given, members=100, as_published=True))
    for which in ("own", "near", "clustered", "adjacent"):
        modes = ctm.modes(which, history=history)
        too_many = which in ("near", "adjacent") and cells > MOST_CELLS_WITH_ALL_ADJACENT
        yield "" if too_many else timed(lambda modes=modes: mt.IMM(modes, *given))


if __name__ == "__main__":
    header = ["Cells", "EnKF of 100, ms a step", "Hybrid EKF", "RIMM2", "RIMM3", "RIMM1"]
    print_table(header, ([cells, *step_ms(cells)] for cells in CELLS))
