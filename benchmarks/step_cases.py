"""The records on which a step of MHE is timed: the paper's 24-state road, and a pendulum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from long_roads import PAPER_CELLS, long_road

import mhe_traffic as mt
from mhe_traffic.core.arrays import Array
from mhe_traffic.models.boundaries import UNKNOWN

Stepper = Callable[[Array, Array], Array]  # from a step's readings and input to its state
TIME_STEP_S, GRAVITY, DAMPING = 0.05, 9.81, 0.8  # of the pendulum


@dataclass
class Case:
    """`read` are the outputs that are read at every step. Errors are measured in `scale`."""

    model: mt.Model
    horizon: int
    scale: Array
    process_std: Array
    reading_std: Array
    read: Array
    start: Array
    guess: Array
    inputs: Array

    def __post_init__(self) -> None:
        rng, states = np.random.default_rng(0), [self.start]
        for u in self.inputs:
            states.append(self.model.clip(rng.normal(self.model.step(states[-1], u), self.process_std)))
        self.truth = np.array(states[1:])
        outputs = rng.normal(self.model.output(self.truth), self.reading_std)
        self.readings = np.where(np.isin(np.arange(self.model.n_outputs), self.read), outputs, np.nan)
        self.settling = self.horizon + 6  # steps that are neither timed nor scored

    def mhe(self, **settings: Any) -> mt.MHE:
        noise = mt.Noise(self.process_std**2, self.reading_std**2)
        return mt.MHE(self.model, noise, mt.Prior(self.guess, self.scale**2 / 100), self.horizon, **settings)


def road(cells: int = PAPER_CELLS) -> Case:
    """A queue backs up from the road's end and dissolves. Every fourth cell is read, and the ramps."""
    model = mt.ARZ(long_road(cells, "mhe-classic"), 1.0)
    grid, ghosts = model.grid, model.n_inputs // 2
    sites = np.r_[0:cells:4, cells : grid.n_cells]
    inputs = np.full((100, 2 * ghosts), UNKNOWN)
    inputs[:, [0, ghosts]] = 75, 90
    inputs[35:75, [1, ghosts + 1]] = 320, 5
    light = model.state(0.2 * grid.jam_density_veh_km, 0.9 * grid.free_speed_km_h)
    stds = 0.003 * model.upper, 0.01 * model.output_scale
    return Case(model, 24, model.upper, *stds, np.r_[sites, sites + grid.n_sites], light, 1.3 * light, inputs)


def pendulum() -> Case:
    """It is driven by a torque, and its angle is read."""
    model = mt.Model(
        lambda x, u: [
            x[0] + TIME_STEP_S * x[1],
            x[1] + TIME_STEP_S * (u - GRAVITY * ca.sin(x[0]) - DAMPING * x[1]),
        ],
        lambda x: x[0],
        states=2,
        inputs=1,
    )
    stds, inputs = (np.array([0.003, 0.03]), np.array([0.05])), 2 * np.sin(np.arange(600) / 9)[:, None]
    return Case(
        model, 20, np.array([1.0, 3]), *stds, np.array([0]), np.array([1.0, 0]), np.array([0.9, 0]), inputs
    )
