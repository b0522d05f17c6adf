"""Estimate unknown keys of the paper's road over 20 seeds, and test their errors against their intervals.

    python benchmarks/parameters.py

The truth is the ARZ model with its own noise. The estimator starts from a free speed that is 12 % too high.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import chi2

import mhe_traffic as mt

ROAD = mt.read_road(Path(__file__).parent.parent / "models" / "three-ramps.toml")
SEEDS, STEPS = 20, 200
FEW = ["free_speed_km_h", "off1.split"]
ALL = [*FEW, "jam_density_veh_km", "exponent", "relaxation_time_s"]
READ_CELLS = [0, 4, 8, 9, 10, 11]  # three of the main line's, and the ramps


def experiment(true, seed):
    """The first densities, the readings of density and speed, and the inputs of free, varying traffic."""
    us = np.full((STEPS, true.n_inputs), -1.0)
    us[:, 0] = 70 + 20 * np.sin(np.arange(STEPS) / 20)
    us[:, true.input_names.index("speed before main")] = 90
    density = np.r_[np.full(9, 70), np.full(3, 12)]
    ys = true.simulate(true.noise, mt.Prior(true.state(density), 0), us=us, seed=seed)[1]
    is_read = np.zeros((3, len(true.cells)), bool)
    is_read[:2, READ_CELLS] = True
    return density, np.where(is_read.ravel(), ys, np.nan), us


def scores(kind, unknown):
    true = mt.ARZ(ROAD)
    values = mt.ARZ(ROAD, unknown=unknown).prior().mean[true.n_states :]
    model = mt.ARZ(ROAD.changed(diagram=ROAD.diagram.changed(free_speed_km_h=1.12 * 102)), unknown=unknown)
    errors, stds = [], []
    for seed in range(SEEDS):
        density, ys, us = experiment(true, seed)
        run = kind(model, model.noise, mt.Prior(model.state(density), model.prior().covariance)).run(ys, us)
        errors.append(run.states[-1, true.n_states :] - values)
        stds.append(run.std[-1, true.n_states :])
    columns = {"mean error": np.mean(errors, 0), "worst": np.abs(errors).max(0), "std": np.mean(stds, 0)}
    return pd.DataFrame(columns | {"chi2": np.square(np.divide(errors, stds)).sum(0)}, unknown)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    print(
        "An honest chi2 lies between {:.1f} and {:.1f}, 99 times in 100.".format(*chi2.interval(0.99, SEEDS))
    )
    for unknown in FEW, ALL:
        tables = {kind.__name__: scores(kind, unknown) for kind in (mt.MHE, mt.EKF, mt.UKF)}
        print(pd.concat(tables).round(3).to_string(), end="\n\n")
