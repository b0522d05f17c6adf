"""The ARZ scheme in characteristic form keeps stop-and-go waves sharp and on time.

Vehicles move by demand and supply, as in `ArzScheme`. Speed follows the model's other equation,

    ∂v/∂t + λ ∂v/∂x = (Ve(ρ) − v) / τ,

with λ read from the diagram at the speed v. The published scheme takes λ from the density, so that a detector
that miscounts makes waves run at the wrong speed.
"""

import numpy as np

from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams.base import queued_share
from mhe_traffic.traffic.junctions import priority_merge
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.arz import ArzScheme
from mhe_traffic.traffic.tuning import PLATOON_RELAXATION_S


class CharacteristicArzScheme(ArzScheme):
    """This is the default scheme for real roads."""

    merge = priority_merge

    def advance(
        self, density: Values, speed: Values, splits: Values, source: Values = 0.0
    ) -> tuple[Values, Values]:
        next_density = self.conserved(density, self.flows(density, speed, splits)) + source
        advected = self._advected_speed(speed)
        equilibrium = self.equilibrium_speed(next_density)
        unrelaxed = self._unrelaxed_at(ops.minimum(equilibrium, advected))
        return next_density, unrelaxed * advected + (1 - unrelaxed) * equilibrium

    def _advected_speed(self, speed: Values) -> Values:
        """Solve ∂v/∂t + λ ∂v/∂x = 0 over one step, by upwind differences for each direction of λ."""
        backward_km_h = self.grid.by_diagram(lambda diagram, v: diagram.wave_speeds(v)[0], speed)
        forward_km_h = self.grid.by_diagram(lambda diagram, v: diagram.wave_speeds(v)[1], speed)
        edge = self._edge_speed(speed)
        from_downstream = backward_km_h * (self.downstream(edge) - edge)
        from_upstream = forward_km_h * (self.upstream(speed) - speed)
        cells = slice(self.grid.n_cells)
        return speed[cells, :] + self.hours_per_km * (from_downstream + from_upstream)[cells, :]

    def _unrelaxed_at(self, speed: Values) -> Values:
        """Return exp(−T / τ), with the road's τ in a queue and a platoon's in free traffic."""
        queued = queued_share(speed / self.grid.free_speed_km_h[:, None])
        in_queue = np.exp(-self.time_step_s / self.grid.road.relaxation_time_s)
        in_platoon = np.exp(-self.time_step_s / PLATOON_RELAXATION_S)
        return in_platoon + queued * (in_queue - in_platoon)

    def _meeting_speed(self, arriving: Values, speed: Values, excess: Values) -> Values:
        """Give arriving drivers the speed of the cell they enter, as the exact Riemann solution does."""
        return self._edge_speed(speed)

    def _edge_speed(self, speed: Values) -> Values:
        """Reconstruct the speed at each cell's upstream edge (Fromm 1968), or slow waves would smear."""
        upstream = self.upstream(speed)
        downstream = self.downstream(speed)
        # As a ratio the correction limits itself, and cannot make the speed negative.
        relative_difference = (upstream - downstream) / (upstream + 2 * speed + downstream + 1.0)
        waves_km_h = np.array([[diagram.jam_wave_km_h] for diagram in self.grid.diagrams])
        courant_number = waves_km_h * self.grid.padded(self.hours_per_km)
        return speed * (1 + (1 - courant_number) * relative_difference)
