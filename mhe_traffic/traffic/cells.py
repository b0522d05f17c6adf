"""Cuts a road's links into the model's cells, and into the finer sites at which results are given."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.traffic.road import Road

MAX_CELLS = 20_000
# Waves in a queue cross a chosen cell in half a minute, so a result per cell would blur them.
_SITES_PER_CHOSEN_CELL = 3


@dataclass(frozen=True, eq=False)
class Cut:
    """The boundaries of one link's cells and sites, in metres from its start."""

    cell_edges_m: Array
    site_edges_m: Array

    @property
    def cell_centres_m(self) -> Array:
        return (self.cell_edges_m[1:] + self.cell_edges_m[:-1]) / 2

    @property
    def site_centres_m(self) -> Array:
        return (self.site_edges_m[1:] + self.site_edges_m[:-1]) / 2

    def site_weights(self) -> sp.csc_matrix:
        """Interpolates from cells to sites along straight lines."""
        cells, sites = self.cell_centres_m, self.site_centres_m
        place = np.interp(sites, cells, np.arange(len(cells))).round(6)
        before = place.astype(int)
        weights = np.r_[1 - (place - before), place - before]
        used = weights > 0
        entries = np.tile(np.arange(len(sites)), 2)[used], np.r_[before, before + 1][used]
        return sp.csc_matrix((weights[used], entries), shape=(len(sites), len(cells)))


def chosen_cell_length_m(road: Road) -> float:
    """200 m; less on a short road, and more where readings are too rare to resolve that."""
    longest_m = np.clip(road.reading_interval_s * 200 / 90, 200, 600)
    return float(np.clip(road.length_m / 20, 60, longest_m))


def cut_main_line(road: Road) -> Cut:
    """Sections that state their cells keep them. Runs of the others are cut evenly, however short each is."""
    stretches = []
    for stated, run in groupby(road.sections, key=lambda section: section.cells is not None):
        if stated:
            stretches += [(section.length_m, section.cells or 1, 1) for section in run]
        else:
            length_m = sum(section.length_m for section in run)
            cells = max(1, int(length_m / chosen_cell_length_m(road)))
            stretches.append((length_m, cells, _SITES_PER_CHOSEN_CELL))
    return _cut(stretches)


def cut_ramp(length_m: float, cell_length_m: float) -> Cut:
    return _cut([(length_m, max(1, int(length_m / cell_length_m + 1e-9)), 1)])


def _cut(stretches: list[tuple[float, int, int]]) -> Cut:
    total = sum(cells for _, cells, _ in stretches)
    if total > MAX_CELLS:
        raise InputError(
            f"the road has {total:,} cells and the limit is {MAX_CELLS:,}; lengths are in metres"
        )
    cell_lengths = [np.full(cells, length_m / cells) for length_m, cells, _ in stretches]
    site_lengths = [np.full(cells * sites, length_m / cells / sites) for length_m, cells, sites in stretches]
    return Cut(*(np.r_[0, np.concatenate(lengths).cumsum()] for lengths in (cell_lengths, site_lengths)))
