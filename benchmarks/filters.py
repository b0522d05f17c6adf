"""Our Kalman filters against FilterPy's, on the 24-state road of Vishnoi et al. (2022) and a longer one.

FilterPy calls the model once per point, so its time depends on how. It gets three ways to call the same
functions: as CasADi's manual does, through our `Model`, and through bare preallocated buffers.
"""

from collections.abc import Callable, Iterator
from functools import partial

import casadi as ca
import numpy as np
from filterpy import kalman
from timing import cpu_seconds, print_table

import mhe_traffic as mt
from mhe_traffic.core.arrays import Array
from mhe_traffic.state_space.boundaries import UNKNOWN

STEPS, MEMBERS, REPEATS = 30, 100, 5
POWER = {"kind": "power", "free_speed_km_h": 102, "jam_density_veh_km": 115}
Calls = Callable[[mt.Model], tuple[Callable[..., Array], Callable[..., Array]]]
RAMPS = [("off", 200), ("on", 400), ("off", 700)]


class Case:
    """Free traffic, with density and speed read in every second cell."""

    def __init__(self, cells: int) -> None:
        section = {"length_m": 100 * cells, "lanes": 3, "cells": cells}
        ramps = [{"name": f"r{at}", "kind": kind, "position_m": at, "length_m": 100} for kind, at in RAMPS]
        road = mt.ARZ({"section": [section], "ramp": ramps, "diagram": POWER}, 1.0)
        grid, rng = road.grid, np.random.default_rng(0)
        full, x = road, ca.SX.sym("x", road.n_states)
        read = np.r_[0 : grid.n_cells : 2, grid.n_cells : 2 * grid.n_cells : 2].tolist()
        u = np.full(full.n_inputs, UNKNOWN)
        step = ca.Function("step", [x], [full.step_function(x, u)])
        self.model = mt.Model(step, lambda x: full.output_function(x)[read], lower=0, upper=full.upper)
        self.start = road.state(0.15 * grid.jam_density_veh_km, 0.95 * grid.free_speed_km_h)
        self.process, self.reading = (0.002 * full.upper) ** 2, (0.01 * road.output_scale[read]) ** 2
        state, self.readings = self.start, []
        for _ in range(STEPS):
            state = self.model.step(state)
            self.readings.append(self.model.output(state) + rng.normal(0, np.sqrt(self.reading)))

    def ours(self, method: str, **settings: float) -> Array:
        parts = self.model, mt.Noise(self.process, self.reading), mt.Prior(self.start, self.process)
        running = getattr(mt, method)(*parts, **settings)
        return np.array([running.step(y).state for y in self.readings])

    def peer(self, method: str, calls: Calls) -> Array:
        size, outputs = self.model.n_states, self.model.n_outputs
        step, output = calls(self.model)
        if method == "UKF":
            points = kalman.MerweScaledSigmaPoints(size, alpha=0.1, beta=2.0, kappa=-4.0)
            running = kalman.UnscentedKalmanFilter(size, outputs, 1.0, output, step, points)
            running.x, running.P = self.start, np.diag(self.process)
        else:
            running = kalman.EnsembleKalmanFilter(
                self.start, np.diag(self.process), outputs, 1.0, MEMBERS, output, step
            )
        running.Q, running.R, states = np.diag(self.process), np.diag(self.reading), []
        for y in self.readings:
            running.predict()
            running.update(y)
            states.append(running.x.copy())
        return np.array(states)


def buffered(function: ca.Function) -> Callable[..., Array]:
    argument, result = np.empty(function.nnz_in(0)), np.empty(function.nnz_out(0))
    buffer, evaluate = function.buffer()
    buffer.set_arg(0, argument.data)
    buffer.set_res(0, result.data)

    def call(x: Array, _time_step: float = 0.0, _kept_alive: object = buffer) -> Array:
        argument[:] = x
        evaluate()
        return result.copy()

    return call


CALLS: dict[str, Calls] = {
    "CasADi calls": lambda model: (
        lambda x, _: model.step_function(x, []).full().ravel(),
        lambda x: model.output_function(x).full().ravel(),
    ),
    "`Model`": lambda model: (lambda x, _: model.step(x), model.output),
    "bare buffers": lambda model: (buffered(model.step_function), buffered(model.output_function)),
}


def lines() -> Iterator[tuple[object, ...]]:
    for case in (Case(9), Case(47)):
        for method, settings in (("UKF", {"alpha": 0.1, "kappa": -4}), ("EnKF", {"members": MEMBERS})):
            runs = [
                partial(case.ours, method, **settings),
                *(partial(case.peer, method, c) for c in CALLS.values()),
            ]
            ours, *peers = np.min([[cpu_seconds(run) for run in runs] for _ in range(REPEATS)], axis=0)
            gap = np.abs((runs[0]() - runs[-1]()) / case.model.upper).mean()
            yield method, case.model.n_states, 1000 * ours / STEPS, *(peers / ours), f"{gap:.2%}"


if __name__ == "__main__":
    ratios = [f"FilterPy / ours, {name}" for name in CALLS]
    print_table(["Filter", "States", "Ours, ms per step", *ratios, "Estimates differ by"], lines())
