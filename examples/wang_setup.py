"""What the studies of Wang, Fan and Work (2016) share: their scalar benchmark, and a blocked road."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import mhe_traffic as mt

FILTERS = {"emmpf": mt.EMMPF, "mmpf": mt.MMPF, "imm-enkf": mt.IMMEnKF}
STEPS, USUAL_STD, RAREST = 100, 0.1, 1e-4
MODELS = [
    mt.Model(
        lambda x, u, f=fault: x / 2 + 25 * x / (1 + x**2) + u + f, lambda x: x**2 / 20, states=1, inputs=1
    )
    for fault in (0, 5)
]

DATA = Path(__file__).parent / "data" / "sim-incident"
ROAD = mt.read_road(DATA / "road.toml")
START_S, PLACE_M, CELL_M = 1200, 2078, 585
SPELL = "900 < time_s <= 2100"


@cache
def scalar_record(std, seed):
    """The states of (17), and each step's reading and input. The fault lasts from step 31 to step 60."""
    rng, state, states, steps = np.random.default_rng(1000 + seed), np.ones(1), [], []
    for n in range(1, STEPS + 1):
        model, u = MODELS[30 < n <= 60], [8 * np.cos(1.2 * n)]
        state = model.step(state, u) + std * rng.standard_normal()
        states.append(state)
        steps.append((model.output(state) + std * rng.standard_normal(), u))
    return np.array(states), steps


@cache
def scalar_error(name, seeds, rarity=RAREST, members=100, std=USUAL_STD):
    """The mean absolute error (18), over three records for each seed."""
    model, errors = mt.SwitchingModel(MODELS, [[1 - rarity, rarity], [rarity, 1 - rarity]]), []
    for seed in (3 * seed + run for seed in seeds for run in range(3)):
        states, steps = scalar_record(std, seed)
        estimator = FILTERS[name](
            model, mt.Noise(std**2, std**2), mt.Prior([1.0], std**2), members, seed=seed, as_published=True
        )
        errors.append(np.abs([estimator.step(y, u).state for y, u in steps] - states).mean())
    return np.mean(errors)


@cache
def table(name):
    return pd.read_csv(DATA / f"{name}.csv.gz").query(SPELL)


def trial(method, inflow, seeds, road=ROAD, **settings):
    """Density error in veh/km, the alarm's delay (NaN if a seed missed it), and the count of other alarms."""
    errors, delays_s, others = [], [], 0
    for seed in seeds:
        data, truth = table(f"readings-{inflow}"), table(f"truth-{inflow}")
        scored = mt.compare(road, data, [method], truth=truth, seed=seed, incidents=True, **settings)
        alarms = scored.results[method].incidents
        right = alarms[((alarms["position_m"] - PLACE_M).abs() <= CELL_M) & (alarms["detected_s"] > START_S)]
        errors.append(scored.table["density_mae_veh_km"].iloc[0])
        delays_s.append(right["detected_s"].min() - START_S)
        others += len(alarms) - (not right.empty)
    return pd.Series({"error": np.mean(errors), "delay_s": np.mean(delays_s), "others": others})


usual_trial = cache(trial)


def listed(values, decimals=1):
    return ", ".join(f"{value:.{decimals}f}" for value in values)
