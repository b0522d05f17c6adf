"""Three discs on springs between two motors. The angles are read, and the first disc's inertia is unknown.

The model is nearly exact and the first guess of the inertia is less than half the truth, so a window that has
not converged is wrong and sure of itself.

    python models/rotating_masses.py
"""

import numpy as np

import mhe_traffic as mt

SPRINGS = [2.697e-3, 2.66e-3, 3.05e-3, 2.86e-3]  # N m/rad, from one motor to the other
FRICTION = [6.78e-5, 8.01e-5, 8.82e-5]  # N m s/rad
INERTIA = 2.25e-4  # kg m², of each disc
MOTOR_LAG_S = 0.01


def rates(x, u):
    """x: the discs' angles and speeds, the motors' angles, and the inertia. u: the motors' aims."""
    angles, inertias = [x[6], x[0], x[1], x[2], x[7]], [x[8], INERTIA, INERTIA]
    twists = [spring * (angles[i + 1] - angles[i]) for i, spring in enumerate(SPRINGS)]
    spins = [(twists[i + 1] - twists[i] - FRICTION[i] * x[3 + i]) / inertias[i] for i in range(3)]
    return [x[3:6], *spins, (u - x[6:8]) / MOTOR_LAG_S, 0]


model = mt.Model.continuous(
    rates,
    lambda x: x[:3],
    states=9,
    inputs=2,
    time_step=0.1,
    integrator="rk4",  # the motors are too quick for it to follow closely, but settle within each step
    substeps=8,
    parameters=1,
    lower=[-np.inf] * 8 + [1e-5],
    upper=[np.inf] * 8 + [1e-3],
)
noise = mt.Noise(process=[1e-4**2] * 8 + [0], measurement=0.01**2)
prior = mt.Prior(mean=[0] * 8 + [1e-4], covariance=[1] * 8 + [2e-4**2])
inputs = np.random.default_rng(1).uniform(-0.3, 0.3, (10, 2)).repeat(10, axis=0)  # a new aim every second


def experiment(steps: int = 100, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true states after each step, and the readings in rad."""
    rng, states = np.random.default_rng(seed), [np.array([0.3, 0.3, -0.4, 0, 0, 0, 0, 0, INERTIA])]
    for u in inputs[:steps]:
        states.append(rng.normal(model.step(states[-1], u), np.sqrt(noise.process)))
    return np.array(states[1:]), rng.normal(model.output(states[1:]), 0.01)


if __name__ == "__main__":
    run = mt.MHE(model, noise, prior).run(experiment()[1], inputs)
    for step in 5, 20, 100:
        print(f"step {step:3}: {run.states[step - 1, 8]:.4e} ± {run.std[step - 1, 8]:.0e} kg m²")
    print(f"   truth: {INERTIA:.4e}")
