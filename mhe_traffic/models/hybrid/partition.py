"""The modes cut the space of densities into polyhedra, each with its facets and its neighbours.

Between equal cells, a cell's critical density bounds both its sides at once. Call such a cell tight. Beside
a cell of lower capacity it is slack: over a range of densities both its sides flow at capacity, in mode 9.
Mode 8 needs a cell to be above and below its critical density at once, so it never holds any state.
"""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.models.hybrid.chain import Chain
from mhe_traffic.models.hybrid.modes import D, L, W


class Facets(NamedTuple):
    """At each of `boundaries`, the mode's flow is at most that of the region in `rivals`.

    That is `terms @ (upstream density, downstream density, 1) ≤ 0`, with one row of `terms` per facet.
    """

    boundaries: Indices
    rivals: Indices
    terms: Array


def _tight(chain: Chain) -> Mask:
    capacity = chain.capacity_veh_h
    return capacity[1:-1] <= np.minimum(capacity[:-2], capacity[2:]) * (1 + 1e-12)


def _allowed_pairs(chain: Chain) -> Mask:
    """Mark the pairs that can hold a state: [cell, region before it, region after it]."""
    allowed = np.ones((chain.n_cells, 3, 3), dtype=bool)
    allowed[:, W, D] = False
    allowed[:, L, L] = ~_tight(chain)
    return allowed


def is_feasible(chain: Chain, mode: Indices) -> bool:
    """Return whether any densities are in `mode`."""
    return bool(_allowed_pairs(chain)[np.arange(chain.n_cells), mode[:-1], mode[1:]].all())


def count_modes(chain: Chain) -> int:
    """Count the feasible modes. On equal cells the count grows 2.247-fold with each."""
    ending_in = np.ones(3, dtype=object)  # Python's integers do not overflow
    for allowed in _allowed_pairs(chain):
        ending_in = ending_in @ allowed.astype(object)
    return int(ending_in.sum())


def all_modes(chain: Chain) -> Indices:
    """Return the feasible modes, one per row."""
    modes = np.arange(3)[:, None]
    for allowed in _allowed_pairs(chain):
        rows, regions = allowed[modes[:, -1]].nonzero()
        modes = np.c_[modes[rows], regions]
    return modes.astype(np.int8)


def facets(chain: Chain, mode: Indices) -> Facets:
    """Return the fewest inequalities that, with densities between zero and jam, describe a feasible mode."""
    before, after = _regions_around(mode)
    tight_before, tight_after = _tight_around(chain)
    # A region must beat its two rivals, unless a neighbouring boundary's region already sees to it.
    implied = {
        (W, L): (before == L) & tight_before,
        (W, D): before == W,
        (L, W): after == D,
        (L, D): before == W,
        (D, W): after == D,
        (D, L): (after == L) & tight_after,
    }
    needed = np.zeros((len(mode), 3), dtype=bool)
    for (region, rival), is_implied in implied.items():
        needed[:, rival] |= (mode == region) & ~is_implied
    boundaries, rivals = needed.nonzero()
    terms = chain.flux_table[boundaries, mode[boundaries]] - chain.flux_table[boundaries, rivals]
    return Facets(boundaries, rivals, terms)


def polyhedron(chain: Chain, mode: Indices) -> tuple[Array, Array]:
    """Return G and h of the minimal form G · density ≤ h, within densities between zero and jam."""
    boundaries, _, terms = facets(chain, mode)
    normals = np.zeros((len(terms), chain.n_cells + 2))
    np.put_along_axis(normals, boundaries[:, None] + np.arange(2), terms[:, :2], axis=1)
    return normals, -terms[:, 2]


def adjacent_modes(chain: Chain, mode: Indices) -> Indices:
    """Return the mode beyond each of the `facets`, one per row."""
    boundaries, rivals, _ = facets(chain, mode)
    rows = np.arange(len(rivals))
    modes = np.tile(mode, (len(rivals), 1))
    modes[rows, boundaries] = rivals
    # A tight cell that crosses its critical density changes on both sides.
    (before, after) = _regions_around(mode)
    (tight_before, tight_after) = _tight_around(chain)
    filled = (rivals == L) & ((before == L) & tight_before)[boundaries]
    emptied = (rivals == L) & ((after == L) & tight_after)[boundaries]
    modes[rows[filled], boundaries[filled] - 1] = W
    modes[rows[emptied], boundaries[emptied] + 1] = D
    return modes


def _regions_around(mode: Indices) -> tuple[Indices, Indices]:
    """Return the region of the boundary before each boundary, and after it; −1 beyond the ends."""
    return np.r_[-1, mode[:-1]], np.r_[mode[1:], -1]


def _tight_around(chain: Chain) -> tuple[Mask, Mask]:
    """Return whether the cell before each boundary is tight, and the one after it."""
    tight = _tight(chain)
    return np.r_[False, tight], np.r_[tight, False]
