"""This is the cell transmission model (Daganzo 1994) in state space, with its modes (Thai and Bayen 2015)."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, as_finite_vector, as_numbers
from mhe_traffic.core.errors import InputError
from mhe_traffic.estimators.multimodel.bank import Bank
from mhe_traffic.models.cell_model import CellModel
from mhe_traffic.models.hybrid import partition
from mhe_traffic.models.hybrid.banks import AdjacentModes, AllModes, NearModes, OwnMode
from mhe_traffic.models.hybrid.chain import Chain
from mhe_traffic.models.hybrid.clusters import ClusteredModes, cluster
from mhe_traffic.models.hybrid.modes import D, L, W
from mhe_traffic.models.hybrid.system import HybridSystem
from mhe_traffic.models.road_model import ghost_fields
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.ctm import CtmScheme
from mhe_traffic.traffic.schemes.scheme import Scheme


class CTM(CellModel):
    """This is the first-order cell transmission model of a road with ramps, in which density sets the speed.

    With n cells, s sites and r ramps:

    - n states: each cell's density in veh/km, between 0 and the jam density.
    - 2 + r inputs: the density before the main line, after it and beyond each ramp. Negative is unknown.
    - 3 s outputs: density, then speed in km/h, then flow in veh/h. A site is a cell where the road states
      its cells.

    Args:
        road: a road file, its keys in a dictionary, or a `Road`.
        time_step_s: by default the road's, or the longest stable one that divides its readings' interval.
        unknown: keys of the road file to estimate, as in `ARZ`. It has no relaxation time.
    """

    _SCHEME = CtmScheme
    _STATES = ("density",)
    _INPUTS = ("density",)

    def modes(
        self,
        which: str = "near",
        *,
        tolerance: float = 1.0,
        history: ArrayLike | None = None,
        clusters: int = 5,
    ) -> Bank:
        """Return the modes for `IMM` to run, as in `IMM(ctm.modes(), ctm.noise, ctm.prior())`.

        A mode says for each boundary of the main line which flow passes it: 0 what the cell after it can
        receive, 1 the capacity, 2 what the cell before it can send. At a ramp and at the road's ends, the
        state and the inputs decide that in every mode.

        Args:
            which: `own`, the mode that holds the estimate, which gives the hybrid EKF; `adjacent`, that and
                all that share a facet with it (RIMM1); `near`, only the near ones (RIMM2); `clustered`,
                those of a history (RIMM3); or `all`, on up to 7 cells.
            tolerance: the β of `near`: a facet is near within β √2 standard deviations.
            history: for `clustered`, the states of successive steps of an earlier day, one per row.
            clusters: into how many k-means divides them.
        """
        if which == "clustered":
            states = as_numbers([] if history is None else history, "history")
            if states.shape[1:] != (self.n_states,) or not len(states) or not np.isfinite(states).all():
                raise InputError(f"clustered modes need a history with rows of {self.n_states} densities")
            if clusters < 1:
                raise InputError("there must be at least one cluster")
            return ClusteredModes(self._system, cluster(self._system, states, clusters))
        if which == "near":
            return NearModes(self._system, tolerance)
        banks = {"own": OwnMode, "adjacent": AdjacentModes, "all": AllModes}
        if which not in banks:
            raise InputError(f"there are no modes {which!r}; choose from own, adjacent, near, clustered, all")
        return banks[which](self._system)

    def mode_of(self, density_veh_km: ArrayLike) -> Indices:
        """Return the mode that holds some densities, with one of 0, 1 and 2 for each boundary, as in `modes`.

        Args:
            density_veh_km: (n + 2,) before the main line, in each of its n cells, and after it.
        """
        chain = self._system.chain
        return chain.mode_of(as_finite_vector(density_veh_km, chain.n_cells + 2, "density_veh_km"))

    def affine_step(self, mode: ArrayLike) -> tuple[sp.csr_matrix, Array]:
        """Return A (n, n + 2) and b (n,), so A ρ + b is the next density in `mode` (Thai and Bayen 2015).

        ρ is as in `mode_of`. The road must have triangular diagrams and no ramps.
        """
        return self._system.chain.affine_step(self._affine_mode(mode))

    def polyhedron(self, mode: ArrayLike) -> tuple[Array, Array]:
        """Return G (facets, n + 2) and h, so that `mode` holds the densities ρ with G ρ ≤ h.

        No row can be spared between zero and the jam density. The road and ρ are as in `affine_step`.
        """
        chain = self._system.chain
        regions = self._affine_mode(mode)
        if not partition.is_feasible(chain, regions):
            raise InputError("no densities lie in this mode")
        return partition.polyhedron(chain, regions)

    def _affine_mode(self, mode: ArrayLike) -> Indices:
        if self.road.ramps or any(diagram.kind != "triangular" for diagram in self.grid.diagrams):
            raise InputError(
                'modes are affine only on a road without ramps, with diagrams of kind "triangular"'
            )
        regions = as_finite_vector(mode, self.grid.n_main + 1, "the mode")
        if not np.isin(regions, (W, L, D)).all():
            raise InputError("a mode has one of 0, 1 and 2 for each boundary")
        return regions.astype(np.intp)

    @cached_property
    def _system(self) -> HybridSystem:
        if self.n_parameters:
            raise InputError("the modes depend on the diagram, so they need a CTM without unknown keys")
        grid = self.grid
        chain = Chain.of(self.grid, self.time_step_s)
        densities = np.r_[0, : grid.n_main, grid.n_main - 1]
        network = grid.network
        plain = [edge for edge in range(1, grid.n_main) if edge not in grid.ramp_edges]
        connections = [int(np.flatnonzero(network.receivers == edge)[0]) for edge in plain]

        def step_in_mode(x: Values, u: Values, mode: Values) -> Values:
            density, flows = _padded_density_and_flows(self._scheme, x, u, grid.splits[:, None])
            if plain:
                flows[connections, :] = ops.rows(chain.flows_in(mode, ops.rows(x, densities)), plain)
            return self._scheme.conserved(density, flows)

        return HybridSystem(self, chain, densities, step_in_mode)

    def _upper_bounds(self, grid: Grid) -> Array:
        return grid.jam_density_veh_km

    def _next_state(self, scheme: Scheme, x: Values, u: Values, splits: Values) -> Values:
        return scheme.conserved(*_padded_density_and_flows(scheme, x, u, splits))

    def _fields(self, scheme: Scheme, x: Values) -> tuple[Values, Values]:
        return x, scheme.equilibrium_speed(x)

    def _state(self, density: Array, speed: Array) -> Array:
        return density.copy()

    def _variances(self, std: Array) -> Array:
        return std**2


def _padded_density_and_flows(scheme: Scheme, x: Values, u: Values, splits: Values) -> tuple[Values, Values]:
    cells = scheme.grid.n_cells
    density, speed = ghost_fields(scheme.grid, x, scheme.equilibrium_speed(x), splits)
    density[cells:, :] = ops.where(u >= 0, u, density[cells:, :])
    return density, scheme.flows(density, speed, splits)
