"""What the studies of Thai and Bayen (2015) share: a road, its simulated days, and the filters as published.

Their I-880 readings are not public. As there, cells are 198 m long, and about every fifth has a detector that
reads the mean density every 30 s. The filters know the diagram, but not the bottlenecks.
"""

import warnings
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from studies import Array

import mhe_traffic as mt

CELLS, LANES, DURATION_S, STEPS_PER_READING = 21, 4, 1200, 5
FIGURES = {"free_speed_km_h": 100, "capacity_veh_h": 2000, "jam_density_veh_km": 125}
READING_SHARE = 0.05
EARLIER_DAY = 100  # added to a seed


@cache
def model(cells: int = CELLS, kind: str = "triangular") -> mt.CTM:
    section = {"length_m": 198 * cells, "lanes": LANES, "cells": cells}
    return mt.CTM({"section": [section], "diagram": {"kind": kind, **FIGURES}}, 30 / STEPS_PER_READING)


class Day(NamedTuple):
    """`truth` and `read` have a row per reading and a column per cell."""

    truth: Array
    read: Array
    inputs: Array
    prior: mt.Prior


@cache
def day(seed: int) -> Day:
    made = mt.simulate(model().road, duration_s=DURATION_S, noise_share=READING_SHARE, seed=seed)
    ys, us = model().ys_and_us(made.readings)
    read = ys[STEPS_PER_READING - 1 :: STEPS_PER_READING, :CELLS]
    return Day(
        made.truth["density_veh_km"].to_numpy().reshape(-1, CELLS), read, us, model().prior(made.readings)
    )


class Run(NamedTuple):
    """`states` and `modes`, how many ran, have a row per step."""

    states: Array
    modes: Array
    log_likelihood: float

    @property
    def density(self) -> Array:
        """Shaped like the truth."""
        return self.states.reshape(-1, STEPS_PER_READING, CELLS).mean(axis=1)


@cache
def run(method: str, seed: int, tolerance: float = 1.0, clusters: int = 5, kind: str = "triangular") -> Run:
    """`method` is "EKF", "EnKF" with 100 members, or the modes of an IMM. All get the same noise."""
    ctm, (_, read, inputs, prior) = model(CELLS, kind), day(seed)
    if method in ("EKF", "EnKF"):
        kind_of_filter = mt.EKF if method == "EKF" else partial(mt.EnKF, as_published=True)
        estimator = kind_of_filter(ctm, ctm.noise, prior, window=STEPS_PER_READING)
    else:
        history = run("own", seed + EARLIER_DAY).states if method == "clustered" else None
        modes = ctm.modes(method, tolerance=tolerance, history=history, clusters=clusters)
        estimator = mt.IMM(modes, ctm.noise, prior, window=STEPS_PER_READING)
    states, counts, log_likelihood = [], [], 0.0
    with warnings.catch_warnings(
        action="ignore", category=mt.InnovationWarning
    ):  # at the unknown bottlenecks
        for row, us in zip(read, inputs.reshape(len(read), STEPS_PER_READING, -1), strict=True):
            at = np.flatnonzero(np.isfinite(row))
            mean = mt.Observation(at, row[at], (1 + READING_SHARE * row[at]) ** 2, spans=STEPS_PER_READING)
            steps = [estimator.step(None, u) for u in us[:-1]] + [estimator.step(mean, us[-1])]
            states += list(steps[-1].trajectory)
            counts += [len(getattr(step, "modes", [0])) for step in steps]
            log_likelihood += steps[-1].log_likelihood
    return Run(np.array(states), np.array(counts), log_likelihood)


def straight_line(seed: int) -> Array:
    cells = np.arange(CELLS)
    return np.array(
        [np.interp(cells, cells[np.isfinite(row)], row[np.isfinite(row)]) for row in day(seed).read]
    )


def error(method: str, seeds: Sequence[int], **settings: float | str) -> float:
    """The mean absolute error of density, veh/km."""
    found = [straight_line(s) if method == "line" else run(method, s, **settings).density for s in seeds]
    return float(np.abs(np.array(found) - [day(seed).truth for seed in seeds]).mean())
