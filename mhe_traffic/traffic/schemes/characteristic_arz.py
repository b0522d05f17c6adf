"""The ARZ scheme in characteristic form keeps stop-and-go waves sharp and on time.

Vehicles move by demand and supply, as in `ArzScheme`. Speed follows the model's other equation,

    ∂v/∂t + λ ∂v/∂x = (Ve(ρ) − v) / τ,

with λ read from the diagram at the speed v. The published scheme takes λ from the density, so that a detector
that miscounts makes waves run at the wrong speed.
"""

import numpy as np

from mhe_traffic.traffic import ops
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import priority_merge
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.arz import ArzScheme

_PLATOON_S = 500.0
_FREE_SHARE, _BLEND_SHARE = 0.8, 0.1  # of the free speed


class CharacteristicArzScheme(ArzScheme):
    merge = priority_merge

    def __init__(self, grid: Grid, time_step_s: float) -> None:
        super().__init__(grid, time_step_s)
        main = np.arange(grid.n_main)
        self._behind, self._ahead = np.arange(len(grid.lanes)), np.arange(len(grid.lanes))
        self._behind[main[1:]], self._ahead[main] = main[:-1], np.r_[main[1:], grid.n_cells + 1]

    def advance(
        self, density: Values, speed: Values, splits: Values, gained: Values = 0.0
    ) -> tuple[Values, Values]:
        following = self.moved(density, self.flows(density, speed, splits)) + gained
        edge, cells = self._edge_speed(speed), slice(self.grid.n_cells)
        upstream = self.grid.by_diagram(lambda diagram, v: diagram.wave_speeds(v)[0], speed)
        downstream = self.grid.by_diagram(lambda diagram, v: diagram.wave_speeds(v)[1], speed)
        change = upstream * (ops.rows(edge, self._ahead) - edge) + downstream * (
            ops.rows(speed, self._behind) - speed
        )
        carried = speed[cells, :] + self.hours_per_km * change[cells, :]
        equilibrium = self.equilibrium_speed(following)
        kept = self._kept(ops.minimum(equilibrium, carried))
        return following, kept * carried + (1 - kept) * equilibrium

    def _kept(self, speed: Values) -> Values:
        """`unrelaxed`, except that a platoon in free traffic keeps its own pace for many minutes."""
        free = (1 + ops.tanh((speed / self.grid.free_speed_km_h[:, None] - _FREE_SHARE) / _BLEND_SHARE)) / 2
        queued_kept, free_kept = np.exp(
            -self.time_step_s / np.r_[self.grid.road.relaxation_time_s, _PLATOON_S]
        )
        return queued_kept + free * (free_kept - queued_kept)

    def _meeting_speed(self, arriving: Values, speed: Values, excess: Values) -> Values:
        """Arriving drivers take on the speed of the cell they enter, as in the exact Riemann solution."""
        return self._edge_speed(speed)

    def _edge_speed(self, speed: Values) -> Values:
        """At each cell's upstream edge (Fromm 1968). Slow waves would smear over kilometres without this."""
        behind, ahead = ops.rows(speed, self._behind), ops.rows(speed, self._ahead)
        # As a ratio the correction limits itself, and cannot make the speed negative.
        tilt = (behind - ahead) / (behind + 2 * speed + ahead + 1.0)
        waves_km_h = np.array([[diagram.jam_wave_km_h] for diagram in self.grid.diagrams])
        crossed = waves_km_h * self.grid.padded(self.hours_per_km)
        return speed * (1 + (1 - crossed) * tilt)
