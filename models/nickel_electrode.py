"""A film of nickel hydroxide is charged, then drained: a DAE of index 1. Only its algebraic variable is read.

The state is the share of the film that is charged. The potential follows from it and from the current.

    python models/nickel_electrode.py
"""

import casadi as ca
import numpy as np

import mhe_traffic as mt

THERMAL_V = 0.02569  # RT/F at 25 °C
CAPACITY_MC_CM2 = 35.4


def charging(share, potential_v):
    """The current that charges the film, in mA/cm²."""
    drive = ca.exp((potential_v - 0.420) / (2 * THERMAL_V))
    return 0.2 * ((1 - share) * drive - share / drive)


def gassing(potential_v):
    """The current that is lost to making oxygen, in mA/cm²."""
    return 2e-7 * ca.sinh((potential_v - 0.303) / THERMAL_V)


model = mt.Model.continuous(
    lambda x, z: charging(x, z) / CAPACITY_MC_CM2,
    lambda x, z: z,
    algebraic=lambda x, z, u: charging(x, z) + gassing(z) - u,
    algebraic_guess=[0.42],
    states=1,
    inputs=1,
    time_step=45,
    integrator="collocation",
    lower=0.001,
    upper=0.999,
)
noise = mt.Noise(process=0.003**2, measurement=0.01**2)
prior = mt.Prior(mean=[0.53], covariance=0.1**2)
inputs = np.repeat([[0.01], [-0.01]], 30, axis=0)  # mA/cm²


def experiment(steps: int = 60, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true share after each step, and the potential's readings in V."""
    rng, states = np.random.default_rng(seed), [np.array([0.35])]
    for u in inputs[:steps]:
        states.append(rng.normal(model.step(states[-1], u), 0.003))
    return np.array(states[1:]), rng.normal(model.output(states[1:], inputs[:steps]), 0.01)


if __name__ == "__main__":
    truth, readings = experiment()
    run = mt.MHE(model, noise, prior).run(readings, inputs)
    for name, k in ("charged", 29), ("drained", 59):
        print(f"{name}: {run.states[k, 0]:.3f} ± {run.std[k, 0]:.3f}, in truth {truth[k, 0]:.3f}")
