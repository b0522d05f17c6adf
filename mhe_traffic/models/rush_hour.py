"""A made-up rush hour runs a road's recurrent bottlenecks, and one day's demand, through the ARZ scheme."""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.models.hybrid.chain import Chain
from mhe_traffic.models.road_model import ghost_fields
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.arz import ArzScheme

# The demand, as shares of the capacity at the road's start.
_QUIET_SHARE = 0.55
_PEAK_SHARE = 0.75
_BOTTLENECK_SPACING_M = 4000.0
_BOTTLENECK_SHARE = 0.55  # of the quiet flow, so that a queue forms even where the peak has not yet arrived
# As shares of the day. Neighbours are active at different times, or one would starve the next.
_STARTS = (0.3, 0.5, 0.1)
_DURATION = 0.2
# From day to day, amounts vary by up to this share of themselves, and times by half of it of the day.
_DAILY_SHARE = 0.1


class _Throttled(ArzScheme):
    """No padded cell sends more than its `most_veh_h`."""

    most_veh_h: Array

    def demand_and_supply(self, density: Values, speed: Values, splits: Values) -> tuple[Values, Values]:
        demand, supply = super().demand_and_supply(density, speed, splits)
        return np.minimum(demand, self.most_veh_h[:, None]), supply


def rush_hour(
    grid: Grid, time_step_s: float, steps: int, day: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield each step's density (veh/km) and speed (km/h) of the cells.

    Only the road places its bottlenecks.
    """
    scheme = _Throttled(grid, time_step_s)
    chain = Chain.of(grid, time_step_s)
    splits = grid.splits[:, None]
    entry = grid.n_cells
    beyond = grid.n_cells + 1
    cells = _bottlenecks(grid)
    entering_veh_h = chain.capacity_veh_h[0] * (1 + day.uniform(-_DAILY_SHARE, _DAILY_SHARE))
    quiet_veh_h = _flows_along(chain, _QUIET_SHARE * entering_veh_h)
    strengths, delays = day.uniform(-_DAILY_SHARE, _DAILY_SHARE, (2, len(cells)))
    bottleneck_veh_h = _BOTTLENECK_SHARE * (1 + strengths) * quiet_veh_h[cells]
    starts = np.resize(_STARTS, len(cells)) + delays / 2

    ramps_veh_h = grid.splits * quiet_veh_h[np.maximum(np.array(grid.ramp_edges, dtype=int) - 1, 0)]
    flow = np.r_[quiet_veh_h, ramps_veh_h.repeat([len(ramp) for ramp in grid.link_cells[1:]])]
    density = (flow / grid.free_speed_km_h)[:, None]
    speed = scheme.equilibrium_speed(density)
    for done in np.arange(steps) / steps:
        scheme.most_veh_h = most = np.full(len(grid.lanes), np.inf)
        most[entry] = entering_veh_h * (_QUIET_SHARE + (_PEAK_SHARE - _QUIET_SHARE) * np.sin(np.pi * done))
        most[cells] = np.where((starts <= done) & (done < starts + _DURATION), bottleneck_veh_h, np.inf)
        density, speed = ghost_fields(grid, density, speed, splits)
        density[entry] = chain.critical_density_veh_km[0]
        density[beyond] = 0
        speed[[entry, beyond]] = scheme.equilibrium_speed(density)[[entry, beyond]]
        density, speed = scheme.advance(density, speed, splits)
        speed = np.maximum(speed, 0)
        yield density[:, 0], speed[:, 0]


def _bottlenecks(grid: Grid) -> Indices:
    """Return the last cell, and evenly spaced ones upstream of it."""
    count = int(grid.road.length_m // _BOTTLENECK_SPACING_M) + 1
    positions_m = grid.road.length_m * np.arange(count, 0, -1) / count
    return grid.meshes[0].cell_edges_m[1:-1].searchsorted(positions_m)


def _flows_along(chain: Chain, entering_veh_h: float) -> Array:
    """Return the flow through each cell in steady traffic, as ramps and narrow places leave it."""
    cells = zip(chain.ramp_shares, chain.capacity_veh_h[1:-1], strict=False)
    flows = accumulate(cells, lambda flow, cell: min(flow * (1 + cell[0]), cell[1]), initial=entering_veh_h)
    return np.array(list(flows)[1:])
