"""Builds problem (18) of Vishnoi et al. (2022) for their road, solves it three ways, and runs the filters."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

import mhe_traffic as mt

HERE = Path(__file__).parent
STEPS = 24

arz = mt.ARZ(HERE.parent / "models" / "three-ramps.toml", time_step_s=1)
readings = pd.read_csv(HERE / "data" / "ramps-jam-detectors.csv.gz")  # of cells 1 and 9, and of the ramps
ys, us = arz.ys_and_us(readings)
prior = arz.prior(readings)

# Algorithm 1: three weights, and the model linearised at one operating point.
builder = mt.HorizonBuilder(
    arz, prior_weight=100, reading_weight=100, model_weight=1, output_scale=arz.output_scale
)
window = builder.build(prior, ys[:STEPS], us[:STEPS], around=prior.mean)
linear = arz.linearize(prior.mean, us[0])
print(f"Ã is {linear.A.shape}, B {linear.B.shape}, and H of (18) {window.problem.H.shape}")

by_osqp = window.solve("osqp")
problem, states = window.to_cvxpy()
problem.solve()
by_cvxpy = states.value

# A constraint of our own: a camera has counted at least 45 vehicles on the nine cells of 100 m.
counted = cp.Problem(problem.objective, [*problem.constraints, cp.sum(states[-1, :9]) * 0.1 >= 45])
counted.solve()
with_count = states.value
for name, x in (("OSQP", by_osqp), ("CVXPY", by_cvxpy), ("with the count", with_count)):
    density, speed = arz.density_and_speed(x[-1])
    print(f"{name:>15}: {density[:9].sum() * 0.1:.1f} vehicles, {speed[:9].mean():.1f} km/h")

# The same model, noise and prior serve every estimator.
truth = pd.read_csv(HERE / "data" / "ramps-jam-truth.csv.gz").query("link == 'main'")
true_density = truth.pivot(index="time_s", columns="cell")["density_veh_km"].loc[arz.times_s(readings)[:100]]
errors = {}
for kind in (mt.EKF, mt.UKF, mt.EnKF, mt.MHE):
    estimator = kind(arz, arz.noise, prior)
    estimates = [estimator.step(y, u).state for y, u in zip(ys[:100], us[:100], strict=True)]
    errors[kind.__name__] = np.abs(
        arz.density_and_speed(estimates)[0][:, :9] - true_density.to_numpy()
    ).mean()
    print(f"{kind.__name__:>15}: density errs by {errors[kind.__name__]:.1f} veh/km")
