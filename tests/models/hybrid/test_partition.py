from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import mhe_traffic as mt
from mhe_traffic.models.hybrid import modes, partition
from mhe_traffic.models.hybrid.chain import Chain
from mhe_traffic.traffic.grid import Grid
from tests.roads import TRIANGULAR, plain_road


def chain_with(capacities, speeds=100.0):
    """Ghosts included."""
    capacity, cells = 2000.0 * np.array(capacities), len(capacities) - 2
    return Chain(speeds + 0 * capacity, capacity, capacity / 16, np.full(cells, 0.005), np.zeros(cells + 1))


def mode_from(letters):
    return np.array(["WLD".index(letter) for letter in letters])


def uneven_road(rng):
    def section():
        diagram = {name: TRIANGULAR[name] * rng.uniform(0.8, 1.2) for name in list(TRIANGULAR)[1:]}
        return {
            "length_m": rng.uniform(150, 400),
            "lanes": int(rng.integers(1, 5)),
            "cells": 1,
            "diagram": diagram,
        }

    return mt.read_road({"section": [section() for _ in range(8)]})


@pytest.mark.parametrize("road", [lambda rng: plain_road(8), uneven_road], ids=["equal", "unequal"])
@given(seed=st.integers(0, 10_000))
def test_the_affine_step_of_a_states_mode_is_the_godunov_step(road, seed):
    rng = np.random.default_rng(seed)
    ctm = mt.CTM(road(rng), 3.0)
    chain = Chain.of(ctm.grid, 3.0)
    densities = chain.jam_density_veh_km * rng.random((30, 10)) ** 2
    densities = np.where(rng.random((30, 10)) < 0.2, chain.critical_density_veh_km, densities)
    expected = ctm.step(densities[:, 1:-1], densities[:, [0, -1]])
    for density, following in zip(densities, expected, strict=True):
        mode = ctm.mode_of(density)
        A, b = ctm.affine_step(mode)
        assert_allclose(A @ density + b, following, rtol=0, atol=1e-11)
        G, h = ctm.polyhedron(mode)
        assert (G @ density <= h + 1e-6).all()


def test_only_a_feasible_mode_of_a_triangular_road_without_ramps_is_a_polyhedron():
    ramp = [{"name": "in", "kind": "on", "position_m": 200}]
    for road, mode, message in [
        (plain_road(2), [0, 2, 2], "no densities"),
        (plain_road(2), [0, 3, 2], "0, 1 and 2"),
        (plain_road(2), [2, 2], "expected 3"),
        (plain_road(2, ramp=ramp), [2, 2, 2], "without ramps"),
        ({"section": [{"length_m": 400, "lanes": 1, "cells": 2}]}, [2, 2, 2], "triangular"),
    ]:
        with pytest.raises(mt.InputError, match=message):
            mt.CTM(road).polyhedron(mode)


def test_the_nine_cell_modes_worked_by_hand():
    a, v, w, jam, critical = 0.005, 100, 2000 / 105, 125, 20
    table = [
        [0, 1 - a * w, a * w, 0],
        [0, 1 - a * w, 0, a * w * critical],
        [0, 1, a * w, -a * w * critical],
        [0, 1 - a * v, 0, a * v * critical],
        [a * v, 1, a * w, -a * w * jam],
        [a * v, 1, 0, -a * v * critical],
        [a * v, 1 - a * v, 0, 0],
        [0, 1 - a * v - a * w, 0, a * w * jam],
        [0, 1, 0, 0],
    ]
    for row, letters in zip(table, ["WW", "WL", "LW", "LD", "DW", "DL", "DD", "WD", "LL"], strict=True):
        A, b = chain_with([1, 1, 1]).affine_step(mode_from(letters))
        assert_allclose(np.append(A.toarray(), b), row, atol=1e-12)


def test_ramps_add_their_share_of_the_flow_and_leave_the_mode_alone():
    ramps = [{"name": "in", "kind": "on", "position_m": 200, "split": 0.25}]
    ramps += [{"name": "out", "kind": "off", "position_m": 400, "split": 0.1}]
    plain, joined = (Chain.of(Grid(plain_road(3, ramp=given)), 3.6) for given in ([], ramps))
    density = np.full(5, 20.0)
    assert joined.mode_of(density).tolist() == plain.mode_of(density).tolist() == [2, 2, 2, 2]
    assert_allclose(joined.ramp_shares, [0, 0.25, -0.1, 0])


def test_counts_of_feasible_modes():
    chains = [chain_with([1] * (cells + 2)) for cells in range(6)]
    assert [partition.count_modes(chain) for chain in chains] == [3, 7, 16, 36, 81, 182]
    assert [len(partition.all_modes(chain)) for chain in chains] == [3, 7, 16, 36, 81, 182]
    assert partition.count_modes(chain_with([1] * 150)) == pytest.approx(3.1778 * 2.24698**148, rel=1e-3)


def test_the_papers_mode_vector():
    assert modes.to_cell_modes(mode_from("DDWWLLD")).tolist() == [7, 5, 1, 2, 9, 4]


def all_conditions(chain, mode):
    """Rows (g, c) of g · density + c ≤ 0, straight from the Godunov flux; densities are shares of jam."""
    size, jam, capacity = chain.n_cells + 2, chain.jam_density_veh_km, chain.capacity_veh_h
    unit, rows = np.eye(size + 1), []
    for i, region in enumerate(mode):
        wave = capacity[i + 1] / (jam[i + 1] - capacity[i + 1] / chain.free_speed_km_h[i + 1])
        supply, demand = (
            wave * jam[i + 1] * (unit[-1] - unit[i + 1]),
            chain.free_speed_km_h[i] * jam[i] * unit[i],
        )
        flows = [supply, min(capacity[i : i + 2]) * unit[-1], demand]
        rows += [flows[region] - flows[rival] for rival in range(3) if rival != region]
    return distinct(np.array(rows))


def distinct(rows):
    return np.unique((rows / np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)).round(10) + 0.0, axis=0)


def with_room(cases):
    """The keys of those (conditions, plane) for which a point on the plane meets all conditions strictly.

    Each case is a linear program that widens its least margin. Side by side, they take one solve.
    """
    conditions, planes = zip(*cases.values(), strict=True)
    size = len(planes[0])
    best = linprog(
        np.tile(-np.eye(size)[-1], len(cases)),
        sp.block_diag([np.c_[rows[:, :-1], np.ones(len(rows))] for rows in conditions]),
        -np.concatenate(conditions)[:, -1],
        sp.block_diag([np.r_[plane[:-1], 0][None] for plane in planes]),
        -np.array(planes)[:, -1],
        bounds=([(0, 1)] * (size - 1) + [(None, 1)]) * len(cases),
    )
    return [key for key, margin in zip(cases, best.x[size - 1 :: size], strict=True) if margin > 1e-6]


def off_plane(rows, plane):
    return rows[np.minimum(np.abs(rows - plane).max(axis=1), np.abs(rows + plane).max(axis=1)) > 1e-9]


@pytest.mark.parametrize(
    "chain",
    [
        chain_with([1, 1, 1, 1, 1]),
        chain_with([3, 2, 4, 4, 4], np.array([90, 100, 120, 80, 100.0])),
        chain_with([2, 3, 4, 1]),
    ],
    ids=["equal", "mixed", "slack"],
)
def test_feasibility_facets_and_adjacency_agree_with_linear_programs(chain):
    conditions = {mode: all_conditions(chain, mode) for mode in product(range(3), repeat=chain.n_cells + 1)}
    feasible = with_room({mode: (rows, 0 * rows[0]) for mode, rows in conditions.items()})
    assert sorted(feasible) == sorted(map(tuple, partition.all_modes(chain).tolist()))
    assert len(feasible) == partition.count_modes(chain)

    planes = {(mode, i): plane for mode in feasible for i, plane in enumerate(conditions[mode])}
    facets = with_room({key: (off_plane(conditions[key[0]], plane), plane) for key, plane in planes.items()})
    touching = with_room(
        {
            (mode, i, other): (
                off_plane(np.r_[conditions[mode], conditions[other]], planes[mode, i]),
                planes[mode, i],
            )
            for (mode, i), other in product(facets, feasible)
            if (np.abs(conditions[other] + planes[mode, i]).max(axis=1) < 1e-9).any()
        }
    )
    for mode in feasible:
        G, h = partition.polyhedron(chain, np.array(mode))
        needed = [planes[key] for key in facets if key[0] == mode]
        assert len(G) == len(needed)
        assert_allclose(distinct(np.c_[G * chain.jam_density_veh_km, -h]), needed, atol=1e-9)
        adjacent = partition.adjacent_modes(chain, np.array(mode)).tolist()
        assert sorted(map(tuple, adjacent)) == sorted(other for own, _, other in touching if own == mode)
