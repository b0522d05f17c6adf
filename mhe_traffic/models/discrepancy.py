"""The model discrepancy is the part of the traffic that no scheme resolves (Kennedy and O'Hagan 2001).

Detectors stand closer than long cells, and a place may run slower or denser than the diagram for hours. So
Gauss-Markov processes are added to the scheme's equivalent density, speed and flow. Those with short memory
are smooth along the road, so that between detectors they are nearly a straight line. The one with long memory
is a single place's own bias in speed.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.models.blocks import Block
from mhe_traffic.traffic import ops, tuning
from mhe_traffic.traffic.diagrams.base import queued_share
from mhe_traffic.traffic.grid import Grid, interpolation_weights
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.road.road import Road

# Each block of states, and the quantity that it is added to.
_QUANTITIES = {
    "short_density": "density",
    "short_speed": "speed",
    "short_flow": "flow",
    "long_speed": "speed",
}
_QUEUED_FACTORS = {
    "short_speed": tuning.QUEUED_SPEED_DISCREPANCY_FACTOR,
    "long_speed": tuning.QUEUED_SPEED_BIAS_FACTOR,
}


class Discrepancy:
    """Its states lie on nodes along the main line, as shares of the free speed or of the capacity."""

    def __init__(self, grid: Grid, most_nodes: int | None = None) -> None:
        sites_m = grid.meshes[0].site_centres_m
        count = min(
            most_nodes or len(sites_m), len(sites_m), round(np.ptp(sites_m) / tuning.NODE_SPACING_M) + 1
        )
        nodes_m = np.interp(np.linspace(0, len(sites_m) - 1, count), np.arange(len(sites_m)), sites_m)
        self.blocks = _blocks(grid.road, nodes_m)

        to_sites = interpolation_weights(nodes_m, sites_m)
        to_sites.resize(grid.n_sites, count)  # ramps have none
        free_km_h = grid.at_sites("free_speed_km_h")
        capacity_veh_h = grid.site_lanes * grid.at_sites("capacity")
        # Flow goes on past a lane's end, so its unit is the same everywhere.
        mean_capacity_veh_h = np.full(grid.n_sites, capacity_veh_h[: len(sites_m)].mean())
        units = {"density": capacity_veh_h / free_km_h, "speed": free_km_h, "flow": mean_capacity_veh_h}
        self._to_sites = {name: sp.csc_matrix(sp.diags(unit) @ to_sites) for name, unit in units.items()}
        to_nodes = interpolation_weights(grid.meshes[0].cell_centres_m, nodes_m)
        self._to_speed_shares = to_nodes @ sp.diags(1 / grid.free_speed_km_h[: grid.n_main])

    def at_sites(self, state: dict[str, Values], quantity: str) -> Values:
        """Return the discrepancy in "density" (veh/km), "speed" (km/h) or "flow" (veh/h) at each site."""
        return ops.combine(self._to_sites[quantity], _total(state, quantity))

    def noise_factors(self, state: dict[str, Array]) -> dict[str, Array]:
        """Return the factors on the blocks' process noise, which grows in a queue.

        Args:
            state: each block, and the cells' `speed` in km/h, with one column per step.
        """
        main_speed = state["speed"][: self._to_speed_shares.shape[1]]
        speed_share = self._to_speed_shares @ main_speed + _total(state, "speed")
        queued = queued_share(speed_share)
        return {name: 1 + (factor - 1) * queued for name, factor in _QUEUED_FACTORS.items()}


def _blocks(road: Road, nodes_m: Array) -> dict[str, Block]:
    levels = road.noise
    unresolved = min(road.reading_interval_s / tuning.UNRESOLVED_INTERVAL_S, 1.0)
    block = partial(Block, nodes_m, -tuning.LARGEST_DISCREPANCY_SHARE, tuning.LARGEST_DISCREPANCY_SHARE)
    short_memory = partial(
        block,
        memory_s=tuning.SHORT_MEMORY_READINGS * road.reading_interval_s,
        correlation_m=tuning.SHORT_MEMORY_CORRELATION_M,
        spacing_m=np.diff(nodes_m, prepend=-np.inf),
    )
    return {
        "short_density": short_memory(unresolved * levels.passing_load_share),
        "short_speed": short_memory(unresolved * levels.passing_speed_share),
        "short_flow": short_memory(levels.passing_flow_share),  # counts disagree however short the reading
        "long_speed": block(unresolved * levels.lasting_speed_share, tuning.LONG_MEMORY_S),
    }


def _total(state: dict[str, Values], quantity: str) -> Values:
    return sum(state[name] for name, own in _QUANTITIES.items() if own == quantity)
