"""What the studies of Vishnoi et al. (2022) share: their model, the simulated traffic and the estimators.

`docs/studies.md` sets the results beside the paper's.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import mhe_traffic as mt
from mhe_traffic.core.arrays import Array
from mhe_traffic.estimators.estimator import Step
from mhe_traffic.results.metrics import nrmse, srmse
from mhe_traffic.state_space.boundaries import UNKNOWN
from mhe_traffic.traffic.diagrams.power import PowerLaw

DATA = Path(__file__).parent / "data"
DIAGRAM = PowerLaw(free_speed_km_h=102, jam_density_veh_km=115, exponent=1.75)
ROAD = mt.ARZ(mt.read_road(DATA / "ramps.toml").changed(diagram=DIAGRAM, relaxation_time_s=20), 1.0)
MODEL = ROAD

# Cells count from 1 as in the paper: nine on the main line, then the ramps.
OFF_1, ON, OFF_2 = 10, 11, 12
OUTLETS = (9, OFF_1, OFF_2)
ALWAYS = (*OUTLETS, ON)
# By the number of sensors: the main-line cells that have one, besides the last (the paper's figure 3).
SPREAD = {4: (), 5: (1,), 6: (1, 5), 7: (1, 3, 7), 8: (1, 3, 5, 7), 10: (1, 2, 3, 4, 5, 7), 12: range(1, 9)}

# Standard deviations, as shares of a state's or an output's range: of a step's error and of a reading's.
# Each is within 7 % of the best in `vishnoi_tuning.py`, for both cases. Classic MHE's are the paper's.
LEVELS = {
    "EKF": (0.03, 0.003),
    "UKF": (0.01, 0.001),
    "EnKF": (0.01, 0.003),
    "classic MHE": (0.03, 0.003),
    "MHE": (0.03, 0.003),
}
STEPS = {"free": 200, "jam": 500}

Cells = Iterable[int] | Callable[[int], Iterable[int]]


class Traffic:
    """One simulated case. Row 0 of `states` is the start, and each later row a step."""

    def __init__(self, name: str) -> None:
        table = pd.read_csv(DATA / f"ramps-{name}-truth.csv.gz")
        wide = table.pivot(index="time_s", columns=["link", "cell"]).iloc[: STEPS[name] + 1]
        cells = list(zip(ROAD.grid.site_link, ROAD.grid.site_number, strict=True))
        self.name, self.fields = name, np.stack([wide[q][cells] for q in ("density_veh_km", "speed_km_h")], 1)
        self.states = np.array([ROAD.state(*np.nan_to_num(fields)) for fields in self.fields])

    def record(self, fixed: Cells, noise: float = 1.0, speed_only: Cells = ()) -> list[Step]:
        """Readings of these cells, which may depend on the step. The inputs are the cells at the road's ends,
        as read one step before."""
        read = np.maximum(
            self.fields + noise * np.random.default_rng(0).standard_normal(self.fields.shape), 0
        )
        steps: list[Step] = []
        for step in range(1, len(read)):
            y = np.full((3, ROAD.grid.n_cells), np.nan)
            for cells, quantities in ((fixed, [0, 1]), (speed_only, [1])):
                at = np.ix_(quantities, [cell - 1 for cell in (cells(step) if callable(cells) else cells)])
                y[at] = read[step][at]
            ends = read[step - 1][:, ROAD.grid.ghost_neighbours]
            steps.append((y.ravel(), np.nan_to_num(ends, nan=UNKNOWN).ravel()))
        return steps

    def estimator(
        self,
        method: str,
        guess: Array | None = None,
        levels: tuple[float, float] | None = None,
        **settings: object,
    ) -> mt.Estimator:
        """By default it starts from the true state, with its tuned levels."""
        guess = MODEL.clip(self.states[0] if guess is None else guess)
        process, reading = levels or LEVELS[method]
        if method == "classic MHE":
            weights = {"model_weight": 100 * (reading / process) ** 2, **settings}
            return mt.ClassicMHE(MODEL, guess, output_scale=ROAD.output_scale, **weights)
        noise = mt.Noise((process * MODEL.upper) ** 2, (reading * ROAD.output_scale) ** 2)
        prior = mt.Prior(guess, 1e-3 * MODEL.upper**2)
        usual = {"UKF": {"alpha": 0.1, "kappa": -4}}.get(method, {})
        return getattr(mt, method)(MODEL, noise, prior, **usual, **settings)

    def error(self, estimated: Array, skipped_steps: int = 0) -> float:
        """NRMSE in free traffic and SRMSE in the jam, as in the paper."""
        metric = nrmse if self.name == "free" else srmse
        return metric(estimated[skipped_steps:], self.states[1 + skipped_steps :])

    def errors(self, record: Sequence[Step]) -> dict[str, float]:
        return {method: self.error(run(self.estimator(method), record)) for method in LEVELS}


traffic = cache(Traffic)


def run(estimator: mt.Estimator, record: Sequence[Step]) -> Array:
    return np.array([estimator.step(y, u).state for y, u in record])


def show(title: str, lines: Mapping[object, Mapping[str, object]], style: str = "{:.1f}") -> None:
    table = pd.DataFrame.from_dict(dict(lines), orient="index")
    print(title, table.to_string(float_format=style.format), sep="\n", end="\n\n", flush=True)
