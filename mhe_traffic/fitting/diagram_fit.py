"""Fits a diagram of any kind to readings.

Density and speed both err, so the fit minimises each reading's distance from the curve, not its miss in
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

# A reading's error is taken as share × (value + offset), for density and for speed.
_ERROR_SHARES, _ERROR_OFFSETS = np.array([0.1, 0.07]), np.array([5.0, 15.0])
_OUTLIER_DISTANCE = 2.0  # in errors; readings further off count less and less
_START_STD_SHARE = 0.1  # so the start weighs about as much as one reading
_BINS_PER_ERROR = 3
_POINTS_PER_BRANCH = 60


def fit_to_points(start: Diagram, fixed: Collection[str], per_lane: Array) -> Diagram:
    """`start` with the figures not named in `fixed` fitted to rows of density, speed and flow, per lane.

    A row needs two of the three. Figures that the rows cannot tell stay near those of `start`.
    """
    figures = {name: value for name, value in start.figures().items() if name not in fixed}
    readings = Readings.from_frame(pd.DataFrame(per_lane, columns=QUANTITIES).reindex(columns=COLUMNS))
    points, counts = _binned(readings.completed()[:, [DENSITY, SPEED]])
    if not figures or not len(points):
        return start.changed(**figures)
    first = np.array(list(figures.values()))

    def moved(shares: Array) -> Diagram:
        values = first + shares * np.maximum(first, 1)
        return start.changed(**dict(zip(figures, values.round(4).tolist(), strict=True)))

    def cost(shares: Array) -> float:
        try:
            distances = _distances(points, moved(shares))
        except ValueError:  # these figures make no diagram
            return np.inf
        misfit = counts @ np.log1p((distances / _OUTLIER_DISTANCE) ** 2) * _OUTLIER_DISTANCE**2
        return float(misfit + shares @ shares / _START_STD_SHARE**2)

    # The cost has corners and walls, which suits a simplex; a restart frees one that has collapsed.
    shares = np.zeros(len(first))
    for size in (0.1, -0.03):
        simplex = shares + size * np.eye(len(first) + 1, len(first), -1)
        options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 0.1}
        shares = minimize(cost, shares, method="Nelder-Mead", options=options).x
    return moved(shares)


def _in_errors(pairs: Array) -> Array:
    """Pairs of density and speed, on axes along which one unit is a reading's usual error."""
    return np.log(pairs + _ERROR_OFFSETS) / _ERROR_SHARES


def _binned(pairs: Array) -> tuple[Array, Array]:
    """The means and counts of close readings, so that a month of them costs no more than an hour."""
    points = _in_errors(pairs[(np.isfinite(pairs) & (pairs > 0)).all(axis=1)])
    keys = np.floor(points * _BINS_PER_ERROR) @ [1, 1j]
    _, bins, counts = np.unique(keys, return_inverse=True, return_counts=True)
    sums = np.column_stack([np.bincount(bins, column) for column in points.T])
    return sums / counts[:, None], counts.astype(float)


def _distances(points: Array, diagram: Diagram) -> Array:
    """From each point to the diagram's curve, drawn as short straight pieces."""
    critical = diagram.critical_density()
    free = np.linspace(0, critical, _POINTS_PER_BRANCH)
    congested = np.geomspace(critical * (1 + 1e-6), diagram.jam_density_veh_km, _POINTS_PER_BRANCH)
    density = np.r_[free, congested]
    curve = _in_errors(np.c_[density, diagram.speed(density)])
    nearest = KDTree(curve).query(points)[1]
    pieces = np.clip([nearest - 1, nearest], 0, len(curve) - 2)
    along, offset = curve[pieces + 1] - curve[pieces], points - curve[pieces]
    share = np.clip((offset * along).sum(axis=-1) / (along**2).sum(axis=-1), 0, 1)
    return np.linalg.norm(offset - share[..., None] * along, axis=-1).min(axis=0)
