"""This module lays a road's segments end to end, since lists of them give lengths but no positions."""

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.io.conventions.formats import ENDS

_DEGREE_M = 111_195.0
_ROUNDING_M = 20.0
_NEIGHBOURS = 8


def segment_centres_m(segments: pd.DataFrame) -> pd.Series:
    """Return each segment's centre, from the start of the first on its freeway and direction.

    A list need not have every segment: where it has the ends' coordinates, each gap keeps its length.

    Args:
        segments: a row for each, with `freeway`, `direction`, `length_m`, `order` and the `ENDS`.

    Returns:
        The centres. They are NaN where nothing gives the order, and for ramps and connectors, which are the
        segments without a freeway in a list that names some.
    """
    centre_m = pd.Series(np.nan, segments.index)
    segments = segments.assign(
        **{end: segments[end].where(segments[end] != 0) for end in ENDS}
    )  # 0 is "unknown"
    has_order = segments["order"].notna() | segments[list(ENDS)].notna().all(axis=1)
    on_a_freeway = (segments["freeway"] != "") | (segments["freeway"] == "").all()
    placeable = segments[has_order & on_a_freeway & segments["length_m"].notna()]
    for _, corridor in placeable.groupby(["freeway", "direction"]):
        corridor = corridor.sort_values("order", kind="stable")
        starts_m, ends_m = _ends_m(corridor)
        order: Indices = np.flatnonzero(corridor["order"].notna())
        if np.isfinite([starts_m, ends_m]).all():
            # The numbers have ties and start again, so they count only where the coordinates bear them out.
            order = _chain(starts_m, ends_m)
            if _gaps_m(starts_m, ends_m).sum() <= _gaps_m(starts_m[order], ends_m[order]).sum():
                order = np.arange(len(corridor))
        length_m = corridor["length_m"].to_numpy()[order]
        end_m = np.cumsum(length_m + _gaps_m(starts_m[order], ends_m[order]))
        centre_m[corridor.index[order]] = end_m - length_m / 2
    return centre_m


def with_blanks_filled(segments: pd.DataFrame) -> pd.DataFrame:
    """Take a missing length from the ends, and a missing direction from the segments that one joins."""
    starts_m, ends_m = _ends_m(segments)
    straight_m = pd.Series(np.linalg.norm(ends_m - starts_m, axis=1), segments.index)
    direction = segments["direction"].to_numpy(object, copy=True)
    freeway = segments["freeway"].to_numpy(object)
    for row in np.flatnonzero((direction == "") & (freeway != "")) if direction.any() else ():
        alike = (freeway == freeway[row]) & (direction != "")
        joins = (np.linalg.norm(ends_m - starts_m[row], axis=1) < _ROUNDING_M) & (
            np.linalg.norm(starts_m - ends_m[row], axis=1)
            > _ROUNDING_M  # or it is the same stretch, going back
        )
        choices = set(direction[alike & joins]) or set(direction[alike])
        direction[row] = choices.pop() if len(choices) == 1 else ""
    return segments.assign(
        length_m=segments["length_m"].fillna(straight_m.where(straight_m > 0)), direction=direction
    )


def _ends_m(segments: pd.DataFrame) -> tuple[Array, Array]:
    """Return the (n, 3) starts and ends as points on the globe."""
    latitudes, longitudes = np.radians(segments[list(ENDS)].to_numpy(float)).reshape(-1, 2, 2).T
    points = [
        np.cos(latitudes) * np.cos(longitudes),
        np.cos(latitudes) * np.sin(longitudes),
        np.sin(latitudes),
    ]
    starts_m, ends_m = np.degrees(_DEGREE_M) * np.stack(points, axis=-1)
    return starts_m, ends_m


def _gaps_m(starts_m: Array, ends_m: Array) -> Array:
    """Return the gap before each of the segments, which are in order."""
    gaps_m = np.r_[0, np.linalg.norm(starts_m[1:] - ends_m[:-1], axis=1)][: len(starts_m)]
    return np.where(gaps_m > _ROUNDING_M, gaps_m, 0.0)


def _chain(starts_m: Array, ends_m: Array) -> Indices:
    """Return the segments in one chain, by greedy matching of the nearest ends and starts."""
    count = len(starts_m)
    chains = DisjointSet(range(count))
    following = np.full(count, -1)
    while chains.n_subsets > 1:
        tails = np.flatnonzero(following < 0)
        heads = np.setdiff1d(np.arange(count), following)
        distances_m, nearest = KDTree(starts_m[heads]).query(ends_m[tails], min(_NEIGHBOURS, len(heads)))
        free = set(heads)
        for link in distances_m.argsort(axis=None, kind="stable"):
            tail = tails[link // nearest.shape[1]]
            head = heads[nearest.flat[link]]
            if following[tail] < 0 and head in free and chains.merge(tail, head):
                following[tail] = head
                free.remove(head)
    order = list(np.setdiff1d(np.arange(count), following))
    while following[order[-1]] >= 0:
        order.append(following[order[-1]])
    return np.array(order)
