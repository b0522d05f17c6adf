"""Our Kalman filters against FilterPy's: on a pendulum, and on ARZ roads as in Vishnoi et al. (2022).

FilterPy calls the model once per point, so it gets the quickest calls that Python has: the pendulum written
with `math`, Jacobians included, and the roads through bare CasADi buffers. Both sides take one step before
the clock starts. They take turns, and keep their best of the same number of tries.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from filterpy import kalman
from timing import cpu_seconds, print_table

import mhe_traffic as mt
from mhe_traffic.core.arrays import Array
from mhe_traffic.models.boundaries import UNKNOWN

MEMBERS, TRIES = 100, 9
POWER = {"kind": "power", "free_speed_km_h": 102, "jam_density_veh_km": 115}
RAMPS = [("off", 200), ("on", 400), ("off", 700)]
Call = Callable[..., Any]


@dataclass
class Case:
    """The four calls are FilterPy's. The EKF's `linear_step` gives the next state with its Jacobian."""

    model: mt.Model
    start: Array
    process: Array
    reading: Array
    steps: int
    step: Call
    output: Call
    linear_step: Call
    output_jacobian: Call

    def __post_init__(self) -> None:
        rng, states = np.random.default_rng(0), [self.start]
        for _ in range(self.steps):
            states.append(self.model.step(states[-1]))
        self.ys = rng.normal(self.model.output(states[1:]), np.sqrt(self.reading))

    def ours(self, method: str, whole: bool = False) -> Callable[[], Array]:
        parts = self.model, mt.Noise(self.process, self.reading), mt.Prior(self.start, self.process)
        running = getattr(mt, method)(*parts, **({"members": MEMBERS} if method == "EnKF" else {}))
        running.step(self.ys[0])
        return lambda: running.run(self.ys).states if whole else [running.step(y).state for y in self.ys]

    def peer(self, method: str) -> Callable[[], list[Array]]:
        size, outputs, covariance = self.model.n_states, self.model.n_outputs, np.diag(self.process)
        if method == "EKF":
            running = Extended(size, outputs)
            running.linear_step, arguments = self.linear_step, (self.output_jacobian, self.output)
        elif method == "UKF":
            points = kalman.MerweScaledSigmaPoints(size, alpha=min(1, np.sqrt(3 / size)), beta=2.0, kappa=0.0)
            running, arguments = (
                kalman.UnscentedKalmanFilter(size, outputs, 1.0, self.output, self.step, points),
                (),
            )
        else:
            running = kalman.EnsembleKalmanFilter(
                self.start, covariance, outputs, 1.0, MEMBERS, self.output, self.step
            )
            arguments = ()
        running.x, running.P, running.Q, running.R = self.start, covariance, covariance, np.diag(self.reading)

        def state_after(y: Array) -> Array:
            running.predict()
            running.update(y, *arguments)
            return running.x

        state_after(self.ys[0])
        return lambda: [state_after(y) for y in self.ys]


class Extended(kalman.ExtendedKalmanFilter):
    def predict_x(self, u: float = 0) -> None:
        self.x, self.F = self.linear_step(self.x)


def pendulum() -> Case:
    def step(x: Any, _time_step: float = 0.0) -> Array:
        return np.array([x[0] + 0.05 * x[1], 0.99 * x[1] - 0.4 * math.sin(x[0])])

    def linear_step(x: Array) -> tuple[Array, Array]:
        return step(x), np.array([[1, 0.05], [-0.4 * math.cos(x[0]), 0.99]])

    model = mt.Model(
        lambda x: [x[0] + 0.05 * x[1], 0.99 * x[1] - 0.4 * ca.sin(x[0])], lambda x: ca.sin(x[0]), states=2
    )
    output, jacobian = lambda x: np.array([math.sin(x[0])]), lambda x: np.array([[math.cos(x[0]), 0]])
    return Case(
        model,
        np.array([0.5, 0]),
        np.full(2, 1e-4),
        np.array([0.01]),
        200,
        step,
        output,
        linear_step,
        jacobian,
    )


def road(cells: int, steps: int) -> Case:
    """Free traffic, with density and speed read in every second cell."""
    section = {"length_m": 100 * cells, "lanes": 3, "cells": cells}
    ramps = [{"name": f"r{at}", "kind": kind, "position_m": at, "length_m": 100} for kind, at in RAMPS]
    arz = mt.ARZ({"section": [section], "ramp": ramps, "diagram": POWER}, 1.0)
    grid, x = arz.grid, ca.SX.sym("x", arz.n_states)
    read = np.r_[0 : grid.n_cells : 2, grid.n_cells : 2 * grid.n_cells : 2].tolist()
    step = ca.Function("step", [x], [arz.step_function(x, np.full(arz.n_inputs, UNKNOWN))])
    model = mt.Model(step, lambda x: arz.output_function(x)[read], lower=0, upper=arz.upper)
    start = arz.state(0.15 * grid.jam_density_veh_km, 0.95 * grid.free_speed_km_h)
    variances = (0.002 * arz.upper) ** 2, (0.01 * arz.output_scale[read]) ** 2
    following, measured = model.step_function(x, []), model.output_function(x)
    calls = [following], [measured], [following, ca.jacobian(following, x)], [ca.jacobian(measured, x)]
    return Case(model, start, *variances, steps, *map(partial(buffered, x), calls))


def buffered(x: ca.SX, values: list[ca.SX]) -> Call:
    function = ca.Function("call", [x], [ca.densify(value).T for value in values], {"cse": True})
    argument, results = np.empty(x.numel()), [np.empty(value.shape).squeeze() for value in values]
    buffer, evaluate = function.buffer()
    buffer.set_arg(0, argument.data)
    for index, result in enumerate(results):
        buffer.set_res(index, result.data)

    def call(state: Array, _time_step: float = 0.0, _kept_alive: object = buffer) -> Any:
        argument[:] = state
        evaluate()
        return results[0].copy() if len(results) == 1 else (results[0].copy(), results[1])

    return call


def lines() -> Iterator[tuple[object, ...]]:
    for case in pendulum(), road(9, 50), road(47, 10):
        for method in "EKF", "UKF", "EnKF":
            makers = partial(case.ours, method), partial(case.ours, method, True), partial(case.peer, method)
            gap = np.abs(np.subtract(makers[1]()(), makers[2]()()) / np.sqrt(case.process)).mean()
            ours, whole, peer = np.min(
                [[cpu_seconds(make()) for make in makers] for _ in range(TRIES)], axis=0
            )
            yield (
                method,
                case.model.n_states,
                1e6 * ours / case.steps,
                peer / ours,
                peer / whole,
                f"{gap:.1g}",
            )


if __name__ == "__main__":
    header = ["Filter", "States", "Our step, µs", "FilterPy / `step`", "FilterPy / `run`"]
    print_table([*header, "Estimates differ by, prior std"], lines())
