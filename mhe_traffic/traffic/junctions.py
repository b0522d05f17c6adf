"""Demand and supply decide how much traffic passes from cell to cell. All flows are in veh/h."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Indices
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.ops import Values

# (main line's demand, ramps' demand, supply, ramps' share of the lanes) to (main line's flow, ramps' flow)
Merge = Callable[[Values, Values, Values, float], tuple[Values, Values]]

MOST_LEAVING = 0.95
_TRICKLE_VEH_H = 1e-9  # keeps shares defined when nobody wants to pass


def proportional_merge(
    main: Values, ramps: Values, supply: Values, lane_share: float
) -> tuple[Values, Values]:
    """Share the supply in proportion to the demands (Vishnoi et al. 2022)."""
    served = ops.minimum(main + ramps, supply) / (main + ramps + _TRICKLE_VEH_H)
    return served * main, served * ramps


def priority_merge(main: Values, ramps: Values, supply: Values, lane_share: float) -> tuple[Values, Values]:
    """Let each side claim its lanes' share of the supply, and what the other leaves (Daganzo 1995)."""
    joining = ops.minimum(ramps, ops.maximum(supply - main, lane_share * supply))
    return ops.minimum(main, supply - joining), joining


def strict_merge(main: Values, ramps: Values, supply: Values, lane_share: float) -> tuple[Values, Values]:
    """Pass both sides in the ratio of their lanes, so that an empty ramp stops all (Wang et al. 2016)."""
    total = ops.minimum(ops.minimum(main / (1 - lane_share), ramps / lane_share), supply)
    return (1 - lane_share) * total, lane_share * total


MERGES: dict[str, Merge] = {"priority": priority_merge, "strict": strict_merge}


@dataclass(frozen=True)
class Junction:
    """A junction is a cell boundary with ramps.

    Each ramp's number maps to its cell that meets the main line.
    """

    upstream: int
    downstream: int
    on_ramps: dict[int, int]
    off_ramps: dict[int, int]
    lane_share: float

    def connections(self) -> list[tuple[int, int]]:
        """Return the pairs of a sending and a receiving cell: the main line, off-ramps, then on-ramps."""
        leaving = [(self.upstream, cell) for cell in self.off_ramps.values()]
        joining = [(cell, self.downstream) for cell in self.on_ramps.values()]
        return [(self.upstream, self.downstream), *leaving, *joining]

    def shares(self, splits: Values) -> tuple[Values, list[Values]]:
        """Return the shares of the arriving traffic that stay, and that take each off-ramp."""
        leaving = [ops.rows(splits, ramp) for ramp in self.off_ramps]
        if len(leaving) > 1:
            scale = MOST_LEAVING / ops.maximum(sum(leaving), MOST_LEAVING)
            leaving = [share * scale for share in leaving]
        return 1 - sum(leaving), leaving

    def flows(self, demand: Values, supply: Values, splits: Values, merge: Merge) -> list[Values]:
        """Return the flow of each connection. A full off-ramp holds back everybody: first in, first out."""
        staying, leaving = self.shares(splits)
        arriving = ops.rows(demand, self.upstream)
        for share, cell in zip(leaving, self.off_ramps.values(), strict=True):
            room = ops.rows(supply, cell) + _TRICKLE_VEH_H
            arriving = arriving * room / ops.maximum(share * arriving, room)
        waiting = [ops.rows(demand, cell) for cell in self.on_ramps.values()]
        room = ops.rows(supply, self.downstream)
        through = ops.minimum(staying * arriving, room)
        joining = 0.0
        if waiting:
            through, joining = merge(staying * arriving, sum(waiting), room, self.lane_share)
        served = joining / (sum(waiting) + _TRICKLE_VEH_H)
        return [through, *(share * through / staying for share in leaving), *(served * d for d in waiting)]


class Network:
    """A network holds the connections between cells. Fields are padded: the road's cells, then the ghosts."""

    def __init__(self, n_cells: int, n_padded: int, plain: Indices, junctions: list[Junction]) -> None:
        self.junctions = junctions
        self._plain = plain
        pairs = np.array([*plain, *(pair for junction in junctions for pair in junction.connections())])
        self.senders, self.receivers = pairs.T
        cells = sp.identity(n_padded, format="csc")[:n_cells]
        self._balance = sp.csc_matrix(cells[:, self.receivers] - cells[:, self.senders])
        self._feeder = np.arange(n_padded)
        self._feeder[self.receivers[::-1]] = self.senders[::-1]

    def flows(self, demand: Values, supply: Values, splits: Values, merge: Merge) -> Values:
        """Return the flow of each connection, from the padded fields. `splits` has one row per ramp."""
        senders = self.senders[: len(self._plain)]
        receivers = self.receivers[: len(self._plain)]
        flows = [ops.minimum(ops.rows(demand, senders), ops.rows(supply, receivers))]
        for junction in self.junctions:
            flows += junction.flows(demand, supply, splits, merge)
        return ops.stack(flows)

    def net_inflow(self, flows: Values) -> Values:
        """Return what enters each of the road's cells, less what leaves it."""
        return ops.combine(self._balance, flows)

    def arriving(self, carried: Values, demand: Values, splits: Values) -> Values:
        """Return the mean of a property of drivers, over those who want to enter each cell."""
        means = [carried]
        source = self._feeder.copy()
        for junction in self.junctions:
            if junction.on_ramps:
                cells = [junction.upstream, *junction.on_ramps.values()]
                weights = [ops.rows(demand, cell) + _TRICKLE_VEH_H for cell in cells]
                weights[0] = weights[0] * junction.shares(splits)[0]
                total = sum(w * ops.rows(carried, cell) for w, cell in zip(weights, cells, strict=True))
                source[junction.downstream] = len(source) + len(means) - 1
                means.append(total / sum(weights))
        return ops.rows(ops.stack(means), source)
