"""A row of cells with triangular diagrams, and its affine step in each mode."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.hybrid.modes import D, L, W
from mhe_traffic.traffic.junctions import MOST_LEAVING


@dataclass(frozen=True, eq=False)
class Chain:
    """n cells between two ghost cells. Densities have n + 2 entries, and are for all lanes together.

    Attributes:
        free_speed_km_h: n + 2 values, like the capacities and jam densities.
        hours_per_km: the time step over each of the n cells' length.
        ramp_shares: at each of the n + 1 boundaries, what ramps add as a share of the flow across it.
    """

    free_speed_km_h: Array
    capacity_veh_h: Array
    jam_density_veh_km: Array
    hours_per_km: Array
    ramp_shares: Array

    @classmethod
    def of(cls, grid: Grid, time_step_s: float) -> Chain:
        """The main line. Any diagram becomes the triangle with the same peak and jam density."""
        cells = np.r_[grid.n_cells, : grid.n_main, grid.n_cells + 1]
        diagrams, lanes = [grid.diagrams[cell] for cell in cells], grid.lanes[cells]
        shares = np.zeros(grid.n_main + 1)
        for ramp, edge in zip(grid.road.ramps, grid.ramp_edges, strict=True):
            shares[edge] += ramp.sign * ramp.split
        return cls(
            np.array([diagram.speed(diagram.critical_density()) for diagram in diagrams]),
            lanes * [diagram.flow(diagram.critical_density()) for diagram in diagrams],
            lanes * [diagram.jam_density_veh_km for diagram in diagrams],
            time_step_s / 3.6 / grid.length_m[: grid.n_main],
            np.maximum(shares, -MOST_LEAVING),
        )

    @property
    def n_cells(self) -> int:
        return len(self.hours_per_km)

    @property
    def critical_density_veh_km(self) -> Array:
        return self.capacity_veh_h / self.free_speed_km_h

    @cached_property
    def flux_table(self) -> Array:
        """[boundary, region] is (a, b, c), for the flow a · upstream density + b · downstream density + c."""
        wave_km_h = self.capacity_veh_h / (self.jam_density_veh_km - self.critical_density_veh_km)
        table = np.zeros((self.n_cells + 1, 3, 3))
        table[:, W, 1], table[:, W, 2] = -wave_km_h[1:], (wave_km_h * self.jam_density_veh_km)[1:]
        table[:, L, 2] = np.minimum(self.capacity_veh_h[:-1], self.capacity_veh_h[1:])
        table[:, D, 0] = self.free_speed_km_h[:-1]
        return table

    def fluxes(self, density: Array) -> Array:
        """The three flows that compete at each boundary, veh/h. `density` may have one row per state."""
        upstream, downstream, constant = np.moveaxis(self.flux_table, -1, 0)
        return upstream * density[..., :-1, None] + downstream * density[..., 1:, None] + constant

    def mode_of(self, density: Array) -> Indices:
        """The mode that holds `density`. On a border, D goes before L and L before W."""
        density = np.where(self._is_critical(density), self.critical_density_veh_km * (1 - 1e-9), density)
        return (D - self.fluxes(density)[..., ::-1].argmin(axis=-1)).astype(np.int8)

    def stencil(self, mode: Indices) -> tuple[Array, Array]:
        """For each of the n cells: the weights on its upstream neighbour, itself and its downstream
        neighbour, and the offset, that give its next density in `mode`, or in each row of modes.
        """
        a, b, c = np.moveaxis(self.flux_table[np.arange(self.n_cells + 1), mode], -1, 0)
        entering, leaving = self.hours_per_km * (1 + self.ramp_shares[:-1]), self.hours_per_km
        weights = (
            entering * a[..., :-1],
            1 + entering * b[..., :-1] - leaving * a[..., 1:],
            -leaving * b[..., 1:],
        )
        return np.stack(weights, axis=-1), entering * c[..., :-1] - leaving * c[..., 1:]

    def affine(self, mode: Indices) -> tuple[sp.dia_matrix, Array]:
        """A and b, so that A · density + b is the next density of the n cells in `mode`."""
        weights, offset = self.stencil(mode)
        return sp.diags(weights.T, [0, 1, 2], shape=(self.n_cells, self.n_cells + 2)), offset

    def _is_critical(self, density: Array) -> Mask:
        """Rounding could put such a cell on both sides of its critical density, in a mode that is empty."""
        return np.abs(density / self.critical_density_veh_km - 1) < 1e-12
