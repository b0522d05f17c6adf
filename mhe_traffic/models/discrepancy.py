"""How each place departs from what the cells show: the part of the traffic that no scheme resolves.

Detectors stand closer than long cells, and a place may run slower or denser than the diagram for hours.
Departures are added to a scheme's load, speed and flow. A *passing* one is smooth along the road and soon
forgotten, so between detectors it is nearly a straight line. A *lasting* one is a single place's own habit.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.models.blocks import Block
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.grid import Grid, line_weights
from mhe_traffic.traffic.ops import Values

_NODE_SPACING_M = 200.0
_LARGEST_SHARE = 3.0
_PASSING_REACH_M, _PASSING_READINGS, _LASTING_S = 4000.0, 2.0, 50_000.0
# The longer a reading, the less of it the scheme can explain. At this length it explains its least.
_BLURRED_S = 300.0
# Departures grow by these factors as traffic slows from the first share of the free speed to the second.
_IN_A_QUEUE = {"passing_load": 1.8, "passing_speed": 1.4, "lasting_speed": 5.7}
_SLOWING_SHARES = 0.85, 0.45
_FLOW_BLUR_POWER = 0.22  # counts differ from place to place however short the reading


class Discrepancy:
    """They live on nodes along the main line, as shares of the free speed or of capacity."""

    def __init__(self, grid: Grid, most_nodes: int | None = None) -> None:
        sites_m, cells_m = grid.cuts[0].site_centres_m, grid.cuts[0].cell_centres_m
        count = min(most_nodes or len(sites_m), len(sites_m), round(np.ptp(sites_m) / _NODE_SPACING_M) + 1)
        nodes_m = np.interp(np.linspace(0, len(sites_m) - 1, count), np.arange(len(sites_m)), sites_m)
        to_sites = line_weights(nodes_m, sites_m)
        to_sites.resize(grid.n_sites, count)  # ramps have none
        free_km_h, capacity_veh_h = (
            grid.at_sites("free_speed_km_h"),
            grid.site_lanes * grid.at_sites("capacity"),
        )
        sizes = {
            "load": capacity_veh_h / free_km_h,
            "speed": free_km_h,
            "flow": np.full(
                grid.n_sites, capacity_veh_h[: len(sites_m)].mean()
            ),  # it goes on past a lane's end
        }
        self._to_sites = {name: sp.csc_matrix(sp.diags(size) @ to_sites) for name, size in sizes.items()}
        self._speed_shares = line_weights(cells_m, nodes_m).toarray() / grid.free_speed_km_h[: grid.n_main]

        levels, interval_s = grid.road.noise, grid.road.reading_interval_s
        blur = min(interval_s / _BLURRED_S, 1.0)
        departure = partial(Block, nodes_m, -_LARGEST_SHARE, _LARGEST_SHARE)
        passing = partial(
            departure,
            memory_s=_PASSING_READINGS * interval_s,
            reach_m=_PASSING_REACH_M,
            spacing_m=np.diff(nodes_m, prepend=-np.inf),
        )
        self.blocks = {
            "passing_load": passing(blur * levels.passing_load_share),
            "passing_speed": passing(blur * levels.passing_speed_share),
            "passing_flow": passing(blur**_FLOW_BLUR_POWER * levels.passing_flow_share),
            "lasting_speed": departure(levels.lasting_speed_share, _LASTING_S),
        }

    def at_sites(self, state: dict[str, Values], quantity: str) -> Values:
        """Of "load", "speed" or "flow", in its own unit."""
        return ops.combine(self._to_sites[quantity], self._total(state, quantity))

    def factors(self, state: dict[str, Array]) -> dict[str, Array]:
        """On the blocks' errors. `state` has a column per step, and the cells' `speed` too."""
        share = self._speed_shares @ state["speed"][: self._speed_shares.shape[1]] + self._total(
            state, "speed"
        )
        queued = np.interp(share, _SLOWING_SHARES[::-1], (1, 0))
        return {name: 1 + (factor - 1) * queued for name, factor in _IN_A_QUEUE.items()}

    def _total(self, state: dict[str, Values], quantity: str) -> Values:
        return sum(state[name] for name in self.blocks if name.endswith(quantity))
