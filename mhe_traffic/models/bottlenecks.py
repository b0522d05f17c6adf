"""A queue stands for as long as a bottleneck holds it.

A bottleneck passes only the share 1 − c of what the road beyond it could take. On the diagram's congested
branch, flow is proportional to v / (v + w), with the wave speed w. So the waves that come from downstream
arrive slower, with the speed v′ for which

    v′ / (v′ + w) = (1 − c) v / (v + w).

Beyond a queue's head traffic is free, so v′ is the speed at the bottleneck's capacity.
"""

import numpy as np

from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams.base import queued_share
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.scheme import Scheme


class Bottlenecks:
    """Each boundary between two cells of the main line may be a bottleneck."""

    def __init__(self, scheme: Scheme) -> None:
        self._grid = grid = scheme.grid
        self.position_m = grid.meshes[0].cell_edges_m[1:-1]
        self._before = slice(0, grid.n_main - 1)
        self._after = slice(1, grid.n_main)
        self._hours_per_km = scheme.hours_per_km[self._before]
        self._free_km_h = grid.free_speed_km_h[self._before, None]
        self._wave_km_h = np.array([diagram.jam_wave_km_h for diagram in grid.diagrams])[self._before, None]

    def slowed(self, speed: Values, loss: Values) -> Values:
        """Return the cells' speeds, less what the bottlenecks take from them in one step.

        Args:
            loss: c for each boundary. It acts once the traffic before the boundary has broken down.
        """
        before = speed[self._before, :]
        beyond = speed[self._after, :]
        lost = queued_share(before / self._free_km_h) * loss
        # A gain in capacity could otherwise give an infinite speed, on a diagram with very slow waves.
        relative_km_h = ops.maximum(self._wave_km_h + lost * beyond, self._wave_km_h / 2)
        arriving = (1 - lost) * beyond * self._wave_km_h / relative_km_h
        backward_km_h = self._grid.by_diagram(lambda diagram, v: diagram.wave_speeds(v)[0], speed)
        courant_number = self._hours_per_km * backward_km_h[self._before, :]
        slowed = ops.maximum(before + courant_number * (arriving - beyond), 0)
        return ops.stack([slowed, speed[self._before.stop :, :]])
