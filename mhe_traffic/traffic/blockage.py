"""Blocked lanes leave a share of a road's capacity (Highway Capacity Manual 2010)."""

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.grid import Grid

# The share of its usual capacity that each open lane keeps (Highway Capacity Manual 2010, exhibit 10-17).
# Rows are roads of 2 to 8 lanes, and columns 1 to 4 lanes blocked.
_OPEN_LANE_SHARES = np.array(
    [
        [0.70, 0.50, 0.50, 0.50],
        [0.74, 0.51, 0.50, 0.50],
        [0.77, 0.50, 0.52, 0.50],
        [0.81, 0.67, 0.50, 0.50],
        [0.85, 0.75, 0.52, 0.52],
        [0.88, 0.80, 0.63, 0.63],
        [0.89, 0.84, 0.66, 0.66],
    ]
)
MOST_BLOCKED = _OPEN_LANE_SHARES.shape[1]


def capacity_veh_h(grid: Grid) -> Array:
    """Return the capacity of each main-line cell without an incident, for all lanes together."""
    per_lane = [diagram.capacity for diagram in grid.diagrams[: grid.n_main]]
    return grid.lanes[: grid.n_main] * per_lane


def capacity_left(lanes: ArrayLike, blocked: ArrayLike, offset: ArrayLike = 0.0) -> Array:
    """Return the share of the usual capacity that is left. The arguments broadcast.

    Args:
        lanes: how many the road has.
        blocked: how many of them are shut, from 1 to `MOST_BLOCKED`.
        offset: is added to the share of its capacity that each open lane keeps.
    """
    lanes = np.asarray(lanes)
    blocked = np.asarray(blocked)
    open_lane_share = _OPEN_LANE_SHARES[np.clip(lanes.round(), 2, 8).astype(int) - 2, blocked - 1] + offset
    return np.maximum(1 - blocked / lanes, 0) * np.minimum(open_lane_share, 1)


def lanes_that_cost(loss: float, lanes: float) -> float:
    """Return how many blocked lanes, in fractions too, would take the share `loss` of the capacity."""
    blocked = np.arange(1, min(np.ceil(lanes) - 1, MOST_BLOCKED) + 1, dtype=int)
    losses = np.r_[0, 1 - capacity_left(lanes, blocked), 1]
    return float(np.interp(loss, losses, np.r_[0, blocked, np.ceil(lanes)]))
