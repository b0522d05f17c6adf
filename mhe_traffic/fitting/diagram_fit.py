"""This module fits a fundamental diagram of any kind to readings.

Density and speed both err, so the fit minimises each reading's distance from the curve, not its residual in
speed alone, which would flatten the congested branch.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.spatial import KDTree

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.readings import COLUMNS, DENSITY, QUANTITIES, SPEED, Readings

# A reading's standard deviation is taken as share × (value + offset), for density and for speed.
_ERROR_SHARES = np.array([0.1, 0.07])
_ERROR_OFFSETS = np.array([5.0, 15.0])  # veh/km and km/h
_OUTLIER_DISTANCE = 2.0  # in standard deviations; readings further off count less and less
_START_STD_SHARE = 0.1  # so the start weighs about as much as one reading
_BINS_PER_STD = 3
_POINTS_PER_BRANCH = 60


def fit_to_points(start: Diagram, fixed: Collection[str], per_lane: Array) -> Diagram:
    """Fit a diagram's parameters by robust orthogonal distance regression, with a Cauchy loss.

    Args:
        start: the initial diagram. Parameters that the readings do not determine stay near its values.
        fixed: the names of the parameters that are not fitted.
        per_lane: (readings, 3) density, speed and flow of one lane, in veh/km, km/h and veh/h. A row needs
            two of the three.

    Returns:
        `start` with the fitted parameters.
    """
    parameters = {name: value for name, value in start.figures().items() if name not in fixed}
    readings = Readings.from_frame(pd.DataFrame(per_lane, columns=QUANTITIES).reindex(columns=COLUMNS))
    points, counts = _binned(readings.completed()[:, [DENSITY, SPEED]])
    if not parameters or not len(points):
        return start.changed(**parameters)
    initial = np.array(list(parameters.values()))

    def diagram_at(changes: Array) -> Diagram:
        values = initial + changes * np.maximum(initial, 1)
        return start.changed(**dict(zip(parameters, values.round(4).tolist(), strict=True)))

    def cost(changes: Array) -> float:
        try:
            distances = _distances(points, diagram_at(changes))
        except ValueError:  # these parameters make no diagram
            return np.inf
        misfit = counts @ np.log1p((distances / _OUTLIER_DISTANCE) ** 2) * _OUTLIER_DISTANCE**2
        return float(misfit + changes @ changes / _START_STD_SHARE**2)

    # The cost has kinks and can be infinite, which suits Nelder-Mead. A restart frees a collapsed simplex.
    changes = np.zeros(len(initial))
    for size in (0.1, -0.03):
        simplex = changes + size * np.eye(len(initial) + 1, len(initial), -1)
        options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 0.1}
        changes = minimize(cost, changes, method="Nelder-Mead", options=options).x
    return diagram_at(changes)


def _whiten(pairs: Array) -> Array:
    """Transform pairs of density and speed so that one unit is a reading's standard deviation."""
    return np.log(pairs + _ERROR_OFFSETS) / _ERROR_SHARES


def _binned(pairs: Array) -> tuple[Array, Array]:
    """Return the whitened means and the counts of close readings, so that a month costs what an hour does."""
    points = _whiten(pairs[(np.isfinite(pairs) & (pairs > 0)).all(axis=1)])
    density_bin, speed_bin = np.floor(points * _BINS_PER_STD).T
    keys = density_bin * (speed_bin.max(initial=0) + 1) + speed_bin
    _, bins, counts = np.unique(keys, return_inverse=True, return_counts=True)
    sums = np.column_stack([np.bincount(bins, column) for column in points.T])
    return sums / counts[:, None], counts.astype(float)


def _distances(points: Array, diagram: Diagram) -> Array:
    """Return the distance from each whitened point to the diagram's curve, taken as a polyline."""
    critical = diagram.critical_density()
    free = np.linspace(0, critical, _POINTS_PER_BRANCH)
    congested = np.geomspace(critical * (1 + 1e-6), diagram.jam_density_veh_km, _POINTS_PER_BRANCH)
    density = np.r_[free, congested]
    curve = _whiten(np.c_[density, diagram.speed(density)])
    _, nearest = KDTree(curve).query(points)
    pieces = np.clip([nearest - 1, nearest], 0, len(curve) - 2)
    along = curve[pieces + 1] - curve[pieces]
    offset = points - curve[pieces]
    share = np.clip((offset * along).sum(axis=-1) / (along**2).sum(axis=-1), 0, 1)
    return np.linalg.norm(offset - share[..., None] * along, axis=-1).min(axis=0)
