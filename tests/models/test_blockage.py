import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from mhe_traffic.models.blockage.ctm import BlockedCtm
from mhe_traffic.traffic.blockage import capacity_left, lanes_that_cost
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import priority_merge, strict_merge
from tests.roads import plain_road, tangled_road

NO_INPUTS = np.empty(0)
flows = st.integers(0, 6000)


@given(flows, flows, flows, st.floats(0.1, 0.9))
def test_the_strict_merge_solves_the_papers_linear_programme(main, ramp, supply, ratio):
    bounds = [(0, main), (0, ramp)]
    best = linprog([-1, -1], [[1, 1]], [supply], [[ratio, ratio - 1]], [0], bounds).x
    assert strict_merge(main, ramp, supply, ratio) == pytest.approx(best, abs=1e-4)


def test_the_papers_road_has_its_241_models_and_its_chain():
    model = BlockedCtm(Grid(plain_road(cells=60, lanes=4)), 5, 50_000, 50_000, 1, priority_merge)
    expected = (1 - 1e-4) * np.eye(241)
    expected[0, 1:], expected[1:, 0] = 1e-4 / 240, 1e-4
    assert model.chain.matrix.toarray() == pytest.approx(expected, rel=1e-4)


def test_capacities_are_those_of_the_manual():
    lanes, blocked = [2, 2, 3, 3, 4, 4, 4, 6], [1, 2, 1, 2, 1, 2, 3, 2]
    assert capacity_left(lanes, blocked) == pytest.approx(
        [0.35, 0, 0.49, 0.17, 0.58, 0.25, 0.13, 0.5], abs=0.005
    )
    assert [lanes_that_cost(loss, 3) for loss in (0, 0.507, 0.83, 1)] == pytest.approx([0, 1, 2, 3], abs=0.01)


def test_a_queue_grows_behind_a_blocked_lane_at_the_shock_speed():
    model = BlockedCtm(Grid(plain_road(cells=40, lanes=3)), 5, 50_000, 1800, 10, priority_merge)
    modes = np.flatnonzero((model.modes.cell == 30) & (model.modes.blocked == 1))
    states = np.r_[np.full(40, 50.0), 0][None]
    for _ in range(240):
        states = model.step(states, modes, NO_INPUTS)
    passing_veh_h = 2 * 0.74 * 2000
    queue_veh_km = 3 * 125 - passing_veh_h / (2000 / 105)
    assert states[0, 27:30] == pytest.approx(queue_veh_km, rel=1e-3)
    assert states[0, 31:40] == pytest.approx(passing_veh_h / 100, rel=1e-3)
    queue_km = (5000 - passing_veh_h) / (queue_veh_km - 50) / 3
    assert 0.2 * (states[0, :30] > 130).sum() == pytest.approx(queue_km, abs=0.3)
    assert model.output(states, modes, np.array([80 + 30])) == pytest.approx(passing_veh_h, rel=1e-3)


def test_every_mode_on_a_tangled_road_stays_physical_and_acts_only_nearby():
    grid, rng = Grid(tangled_road()), np.random.default_rng(0)
    model = BlockedCtm(grid, 2, 50_000, 1800, 10, priority_merge)
    state, modes = rng.uniform(model.normal.lower, model.normal.upper), np.arange(len(model.modes))
    states = np.tile(state, (len(modes), 1))
    following = model.step(states, modes, NO_INPUTS)
    outputs = model.output(states, modes, np.arange(model.normal.n_outputs))
    assert following[0] == pytest.approx(model.normal.step(state))
    assert outputs[0] == pytest.approx(model.normal.output(state))
    assert following == pytest.approx(model.normal.clip(following))
    far = np.abs(np.arange(grid.n_main) - model.modes.cell[:, None]) > 1
    assert not (following - following[0])[:, : grid.n_main][far].any()
    some = rng.integers(model.normal.n_outputs, size=5)
    assert model.output(states, modes, some) == pytest.approx(outputs[:, some])
