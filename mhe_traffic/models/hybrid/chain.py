"""A chain is a row of cells, with the flows that compete at its boundaries and its step in each mode.

With triangular diagrams that step is affine, and the modes are polyhedra. Any other diagram sends and
receives what its triangle does at some other density, so its modes are the same polyhedra in those densities.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.models.hybrid.modes import D, L, W
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams.base import EMPTY_VEH_KM, Diagram, by_diagram
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import MOST_LEAVING
from mhe_traffic.traffic.ops import Values


@dataclass(frozen=True, eq=False)
class Chain:
    """A chain has n cells between two ghosts. Densities have n + 2 entries, in veh/km for all lanes together.

    Attributes:
        free_speed_km_h: n + 2 values, like the capacities and jam densities. They describe the triangles.
        hours_per_km: the time step over each of the n cells' length.
        ramp_shares: at each of the n + 1 boundaries, what ramps add as a share of the flow across it.
        diagrams: of the n + 2 cells, per lane. By default the triangles are the diagrams.
    """

    free_speed_km_h: Array
    capacity_veh_h: Array
    jam_density_veh_km: Array
    hours_per_km: Array
    ramp_shares: Array
    diagrams: tuple[Diagram, ...] = ()

    @classmethod
    def of(cls, grid: Grid, time_step_s: float) -> Chain:
        """Return the chain of the main line. A diagram's triangle has the same peak and jam density."""
        cells = np.r_[grid.n_cells, : grid.n_main, grid.n_cells + 1]
        diagrams = [grid.diagrams[cell] for cell in cells]
        lanes = grid.lanes[cells]
        shares = np.zeros(grid.n_main + 1)
        for ramp, edge in zip(grid.road.ramps, grid.ramp_edges, strict=True):
            shares[edge] += ramp.sign * ramp.split
        return cls(
            np.array([diagram.speed(diagram.critical_density()) for diagram in diagrams]),
            lanes * [diagram.capacity for diagram in diagrams],
            lanes * [diagram.jam_density_veh_km for diagram in diagrams],
            time_step_s / 3.6 / grid.length_m[: grid.n_main],
            np.maximum(shares, -MOST_LEAVING),
            tuple(diagrams),
        )

    @property
    def n_cells(self) -> int:
        """Return n."""
        return len(self.hours_per_km)

    @property
    def critical_density_veh_km(self) -> Array:
        """Return each triangle's critical density."""
        return self.capacity_veh_h / self.free_speed_km_h

    @property
    def wave_km_h(self) -> Array:
        """Return how fast each triangle's congested waves run upstream."""
        return self.capacity_veh_h / (self.jam_density_veh_km - self.critical_density_veh_km)

    @cached_property
    def flux_table(self) -> Array:
        """Return (a, b, c) by boundary and region, for the flow a · upstream + b · downstream density + c."""
        wave_km_h = self.wave_km_h
        table = np.zeros((self.n_cells + 1, 3, 3))
        table[:, W, 1] = -wave_km_h[1:]
        table[:, W, 2] = (wave_km_h * self.jam_density_veh_km)[1:]
        table[:, L, 2] = np.minimum(self.capacity_veh_h[:-1], self.capacity_veh_h[1:])
        table[:, D, 0] = self.free_speed_km_h[:-1]
        return table

    def straightened(self, density: Values) -> Values:
        """Return the densities, in columns, at which the triangles carry the diagrams' flows."""
        if not self.diagrams:
            return density
        jam = self.jam_density_veh_km[:, None]
        critical = self.critical_density_veh_km[:, None]
        flow = self._lanes * self._by_diagram(lambda diagram, d: diagram.flow(d), density)
        free = flow / self.free_speed_km_h[:, None]
        queued = jam - flow / self.wave_km_h[:, None]
        # On an empty road and in a full jam the diagrams' derivatives are guarded, and the two densities
        # agree.
        inside = (density > EMPTY_VEH_KM * self._lanes) * (density < jam)
        return ops.where(inside, ops.where(density > critical, queued, free), density)

    def competing(self, density: Values) -> list[Values]:
        """Return the diagrams' flows W, L and D at each boundary, in veh/h, from densities in columns."""
        straight = self.straightened(density)
        table = self.flux_table[..., None]
        capacity = self.capacity_veh_h[:, None]
        sent = capacity + 0 * density
        if self.diagrams:
            sent = capacity * self._by_diagram(lambda diagram, d: diagram.discharge_share(d) + 0 * d, density)
        return [
            table[:, W, 1] * straight[1:, :] + table[:, W, 2],
            ops.minimum(sent[:-1, :], capacity[1:]),
            table[:, D, 0] * straight[:-1, :],
        ]

    def flows_in(self, mode: Values, density: Values) -> Values:
        """Return the flow across each boundary in `mode`. Both arguments are columns."""
        received, capacity, sent = self.competing(density)
        return ops.where(mode == W, received, ops.where(mode == L, capacity, sent))

    def mode_of(self, density: Array) -> Indices:
        """Return the mode that holds `density`, or each of its rows.

        On a border, D goes before L and L before W.
        """
        flows = np.array(self.competing(np.atleast_2d(self._off_critical(density)).T)).T
        return _least(flows).reshape(*density.shape[:-1], -1)

    def affine_step(self, mode: Indices) -> tuple[sp.csr_matrix, Array]:
        """Return A and b, so that A · density + b is the triangles' next density in `mode`, without ramps."""
        # The flow across boundary i is a[i] · density[i] + b[i] · density[i + 1] + c[i].
        a, b, c = self.flux_table[np.arange(self.n_cells + 1), mode].T
        ratio = self.hours_per_km
        diagonals = [ratio * a[:-1], 1 + ratio * (b[:-1] - a[1:]), -ratio * b[1:]]
        matrix = sp.diags(diagonals, [0, 1, 2], shape=(self.n_cells, self.n_cells + 2), format="csr")
        return matrix, ratio * (c[:-1] - c[1:])

    @cached_property
    def _lanes(self) -> Array:
        return (self.jam_density_veh_km / [diagram.jam_density_veh_km for diagram in self.diagrams])[:, None]

    def _by_diagram(self, formula: Callable[[Diagram, Values], Values], density: Values) -> Values:
        return by_diagram(self.diagrams, formula, density / self._lanes)

    def _off_critical(self, density: Array) -> Array:
        """Step off the critical density. Rounding could put a cell on both sides, in a mode that is empty."""
        critical = self.critical_density_veh_km
        return np.where(np.abs(density / critical - 1) < 1e-12, critical * (1 - 1e-9), density)


def _least(flows: Array) -> Indices:
    return (D - flows[..., ::-1].argmin(axis=-1)).astype(np.int8)
