"""What the studies of Vishnoi et al. (2022) share: their road, simulated traffic, estimators and errors.

Every method is tuned for every case, on seed 0, which no study scores. That takes minutes, so the best levels
are stored; `python examples/vishnoi_setup.py` finds them anew.
"""

import json
import warnings
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from studies import Array, names

import mhe_traffic as mt

DATA = Path(__file__).parent / "data"
MODEL = mt.ARZ(DATA.parent.parent / "models" / "three-ramps.toml")

# Cells count from 1 as in the paper: nine on the main line, then the ramps. These always have a sensor.
ALWAYS = LAST, OFF_1, ON, OFF_2 = 9, 10, 11, 12
ENDS = (1, *ALWAYS)
# By their number, where further sensors stand (the paper's figure 3).
SPREAD = {1: (1,), 2: (1, 5), 3: (1, 3, 7), 4: (1, 3, 5, 7), 6: (1, 2, 3, 4, 5, 7), 8: tuple(range(1, 9))}

PAPERS_METHODS = ("EKF", "UKF", "EnKF", "MHE")
MHE_AT_LAST, LINE = "MHE at the last estimate", "straight line"
METHODS = (*PAPERS_METHODS, MHE_AT_LAST, LINE)

# Standard deviations as shares of a range: of a step's error, and of a reading's or of each output's.
Levels = tuple[float, Any]
TRIES: tuple[Levels, ...] = ((0.001, 0.01), (0.003, 0.003), (0.01, 0.003), (0.01, 0.001), (0.03, 0.001))
STORED = DATA / "vishnoi-tuning.json"
BEST_TRY: dict[str, int] = json.loads(STORED.read_text(encoding="utf-8"))


class Case(NamedTuple):
    """One experiment.

    Attributes:
        traffic: "free" or "jam".
        fixed: the main-line cells that have a sensor, besides the last.
        vehicles: how many connected vehicles follow one another along the `route`, a cell in four seconds.
        noise: of a reading, in veh/km and in km/h.
        guess_off: by how many of its standard deviations each state's first guess is too high or too low.
    """

    traffic: str
    fixed: tuple[int, ...] = SPREAD[3]
    vehicles: int = 0
    route: tuple[int, ...] = SPREAD[8]
    noise: float = 1.0
    guess_off: float = 0.0

    def with_vehicles(self, step: int) -> list[int]:
        return [self.route[(step // 4 + ahead) % len(self.route)] for ahead in range(self.vehicles)]


@cache
def truth(traffic: str, seed: int) -> Array:
    """(steps + 1, density or speed, cells). Each seed has its own 200 s of free traffic; the jam is one."""
    table = pd.read_csv(DATA / f"ramps-{traffic}-truth.csv.gz").pivot(
        index="time_s", columns=["link", "cell"]
    )
    cells = list(zip(MODEL.cells["link"], MODEL.cells["cell"], strict=True))
    fields = np.stack([table[quantity][cells] for quantity in ("density_veh_km", "speed_km_h")], axis=1)
    return fields[90 * (seed % 4) :][:201] if traffic == "free" else fields[80:321]


def states_of(fields: Array) -> Array:
    return MODEL.state(*np.nan_to_num(fields).swapaxes(0, 1))


def record(case: Case, seed: int) -> tuple[Array, Array]:
    """Each step's outputs and inputs. The inputs are the cells at the road's ends, as read a step before."""
    true = truth(case.traffic, seed)
    read = np.maximum(true + case.noise * np.random.default_rng(seed).standard_normal(true.shape), 0)
    ys = np.full((len(read) - 1, 3, OFF_2), np.nan)
    for step, y in enumerate(ys, 1):
        at = np.array([*ALWAYS, *case.fixed, *case.with_vehicles(step)]) - 1
        y[:2, at] = read[step][:, at]
    us = np.nan_to_num(read[:-1, :, np.array(ENDS) - 1], nan=-1)
    return ys.reshape(len(ys), -1), us.reshape(len(us), -1)


def estimator(method: str, model: mt.ARZ | mt.CTM, guess: Array, levels: Levels, seed: int) -> mt.Estimator:
    """With the paper's settings. MHE is its Algorithm 1."""
    process, reading = levels
    if method.startswith("MHE"):
        return mt.ClassicMHE(
            model,
            guess,
            model_weight=None if method == "MHE with an exact model" else 100 * (reading / process) ** 2,
            output_scale=model.output_scale,
            operating_point="last" if method == MHE_AT_LAST else "mean",
        )
    noise = mt.Noise((process * model.upper) ** 2, np.multiply(reading, model.output_scale) ** 2)
    ensemble = {"members": 100, "seed": seed, "as_published": True}
    settings = {"UKF": {"alpha": 0.1, "kappa": -4}, "EnKF": ensemble}.get(method, {})
    return getattr(mt, method)(model, noise, mt.Prior(guess, 1e-3 * model.upper**2), **settings)


@cache
def estimates(case: Case, method: str, levels: Levels, seed: int, model: mt.ARZ | mt.CTM) -> Array:
    """Shaped like the `truth`, without its start."""
    ys, us = record(case, seed)
    if method == LINE:
        return _straight_lines(ys, us)
    true = model.state(*np.nan_to_num(truth(case.traffic, seed)).swapaxes(0, 1))
    signs = np.tile(np.random.default_rng(seed).choice([-1, 1], OFF_2), model.n_states // OFF_2)
    guess = model.clip(true[0] + case.guess_off * signs * true.std(axis=0))
    with warnings.catch_warnings(action="ignore", category=mt.InnovationWarning):  # the levels are not errors
        step = estimator(method, model, guess, levels, seed).step
        states = [step(y, u[: model.n_inputs]).state for y, u in zip(ys, us, strict=True)]
    return np.stack(model.density_and_speed(states), axis=1)


def score(case: Case, estimated: Array, seed: int, skipped_steps: int = 0) -> float:
    """As in the paper, the sum of the states' RMSE: normalised in free traffic, and scaled in the jam."""
    true = states_of(truth(case.traffic, seed))[1:]
    rmse = np.sqrt(np.mean((states_of(estimated) - true)[skipped_steps:] ** 2, axis=0))
    return float((rmse / (true.std(axis=0) if case.traffic == "free" else np.repeat([1, 100], OFF_2))).sum())


def tuned(case: Case, method: str, model: mt.ARZ | mt.CTM = MODEL) -> Levels:
    key = f"{method}, {type(model).__name__} {model.road.diagram.kind}, {tuple(case)}"
    if method != LINE and key not in BEST_TRY:
        errors = [score(case, estimates(case, method, levels, 0, model), 0) for levels in TRIES]
        BEST_TRY[key] = int(np.argmin(errors))
    return TRIES[BEST_TRY.get(key, 0)]


def error(case: Case, method: str, seeds: Sequence[int], levels: Levels | None = None) -> float:
    """The mean over the seeds, by default with the method's best levels for this case."""
    levels = levels or tuned(case, method)
    return float(np.mean([score(case, estimates(case, method, levels, seed, MODEL), seed) for seed in seeds]))


def errors(cases: Iterable[Case], seeds: Sequence[int], methods: Sequence[str] = METHODS) -> pd.DataFrame:
    """One line per case, and one column per method."""
    return pd.DataFrame([{method: error(case, method, seeds) for method in methods} for case in cases])


def plot(axes: Axes, table: pd.DataFrame, title: str, across: str) -> None:
    table.plot(ax=axes, marker="o", title=title, xlabel=across, style={LINE: "k:"}, ylim=0)
    axes.set_ylabel("SRMSE" if "jam" in title.lower() else "NRMSE")


def _straight_lines(ys: Array, us: Array) -> Array:
    """Between the step's readings on the main line, of which the inputs tell the first cell's."""
    fields = ys.reshape(len(ys), 3, -1)[:, :2].copy()
    fields[..., 0] = np.where(np.isnan(fields[..., 0]), us.reshape(len(us), 2, -1)[..., 0], fields[..., 0])
    main = pd.DataFrame(fields[..., :LAST].reshape(-1, LAST)).where(lambda table: table >= 0)
    fields[..., :LAST] = main.interpolate(axis=1, limit_direction="both").to_numpy().reshape(-1, 2, LAST)
    return fields


if __name__ == "__main__":
    best_try = import_module("vishnoi_setup").BEST_TRY
    best_try.clear()
    for study in (import_module(name) for name in names() if name.startswith("vishnoi")):
        list(study.findings([0]))
        study.draw(Figure(), [0])
    STORED.write_text(json.dumps(best_try, indent=0, sort_keys=True) + "\n", encoding="utf-8")
