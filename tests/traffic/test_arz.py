import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.models.boundaries import UNKNOWN
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import Junction, priority_merge, proportional_merge
from mhe_traffic.traffic.schemes.arz import ArzScheme
from tests.roads import POWER, TRIANGULAR, plain_road, tangled_road

SMULDERS = {**TRIANGULAR, "kind": "smulders"}
every_diagram = pytest.mark.parametrize("diagram", [TRIANGULAR, SMULDERS, POWER], ids=lambda d: d["kind"])
every_model = pytest.mark.parametrize("build", [mt.ARZ, mt.CTM])


@every_diagram
@pytest.mark.parametrize("merge", [priority_merge, proportional_merge])
@given(seed=st.integers(0, 10_000))
def test_vehicles_are_conserved_and_flows_keep_within_demand_and_supply(diagram, merge, seed):
    rng, grid = np.random.default_rng(seed), Grid(tangled_road(diagram))
    arz, network, splits = ArzScheme(grid, 1.0), grid.network, rng.uniform(0, 0.9, (8, 1))
    density = (rng.choice([0, 8, 20, 60, 115], len(grid.lanes)) * grid.lanes)[:, None]
    speed = rng.uniform(0, 100, density.shape)
    demand, supply = arz.demand_and_supply(density, speed, splits)
    flows = network.flows(demand, supply, splits, merge).ravel()
    sent, received = (
        np.bincount(cells, flows, len(density)) for cells in (network.senders, network.receivers)
    )
    assert (flows >= 0).all()
    assert (sent <= demand.ravel() + 1e-6).all()
    assert (received <= supply.ravel() + 1e-6).all()
    if merge is ArzScheme.merge:
        gained = (
            (arz.transport(density, speed, splits)[0] - density[: grid.n_cells]).ravel()
            @ grid.length_m
            / 1000
        )
        assert gained == pytest.approx((sent - received)[grid.n_cells :].sum() / 3600, abs=1e-9)


def test_junction_flows_worked_by_hand():
    def flows(junction, demand, supply, merge):
        return np.ravel(junction.flows(np.c_[demand], np.c_[supply], np.array([[0.2]]), merge))

    merging, diverging = Junction(0, 1, {0: 2}, {}, 0.25), Junction(0, 1, {}, {0: 2}, 0)
    assert_allclose(flows(merging, [3000, 0, 1000], [0, 2000, 0], proportional_merge), [1500, 500])
    assert_allclose(flows(merging, [3000, 0, 400], [0, 2000, 0], priority_merge), [1600, 400])
    assert_allclose(flows(merging, [3000, 0, 0], [0, 2000, 0], priority_merge), [2000, 0])
    assert_allclose(flows(diverging, [3000, 0, 0], [0, 4000, 300], priority_merge), [1200, 300])
    assert_allclose(flows(diverging, [3000, 0, 0], [0, 1600, 900], priority_merge), [1600, 400])


@every_diagram
def test_a_shock_moves_at_its_analytic_speed(diagram):
    road = plain_road(cells=400, cell_m=25, lanes=1, diagram=diagram)
    grid, left, right = Grid(road), 15.0, 112.0
    arz, density = ArzScheme(grid, 0.4), np.where(grid.position_m < 5000, left, right)[:, None]
    speed = arz.equilibrium_speed(density)
    for _ in range(750):
        density, speed = arz.advance(grid.padded(density), grid.padded(speed), np.empty((0, 1)))
    shock_km_h = (road.diagram.flow(right) - road.diagram.flow(left)) / (right - left)
    front_m = grid.position_m[np.argmax(density > (left + right) / 2)]
    assert front_m == pytest.approx(5000 + shock_km_h / 3.6 * 300, abs=25)


def test_one_step_is_the_papers_formulas():
    vf, jam, gamma, tau = 102, 115, 1.75, 20
    model = mt.ARZ(plain_road(3, 100, 1, POWER, relaxation_time_s=tau), 1.0)
    rho, w = np.array([20.0, 30, 95, 80, 100]), np.array([100.0, 105, 98, 101, 102])

    def pressure(rho):
        return vf * (rho / jam) ** gamma

    sigma = jam * (w[:-1] / (vf * (1 + gamma))) ** (1 / gamma)
    sending, receiving = np.minimum(rho[:-1], sigma), np.maximum(rho[1:], sigma)
    q = np.minimum(*(r * (w[:-1] - pressure(r)) for r in (sending, receiving)))
    density, psi = rho[1:-1] - np.diff(q) / 360, (rho * w)[1:-1] - np.diff(q * w[:-1]) / 360
    u = np.r_[rho[[0, -1]], (w - pressure(rho))[[0, -1]]]
    assert_allclose(
        model.step(np.r_[rho[1:-1], (rho * w)[1:-1]], u), np.r_[density, psi + (vf * density - psi) / tau]
    )


@every_diagram
@every_model
def test_jacobians_match_finite_differences(diagram, build):
    model, rng = build(tangled_road(diagram), 1.0), np.random.default_rng(1)
    x = model.lower + rng.uniform(0.1, 0.8, model.n_states) * (model.upper - model.lower)
    u = rng.uniform(10, 60, model.n_inputs)
    linear, steps = model.linearize(x, u), np.diag(1e-7 * model.scale)
    for jacobian, function in ((linear.A, lambda x: model.step(x, u)), (linear.C, model.output)):
        differences = (function(x + steps) - function(x - steps)).T / 2e-7
        assert_allclose(jacobian.toarray() * model.scale, differences, rtol=1e-5, atol=1e-3)
    for index, nudge in enumerate(1e-5 * np.eye(model.n_inputs)):
        differences = (model.step(x, u + nudge) - model.step(x, u - nudge)) / 2e-5
        assert_allclose(linear.B[:, index].toarray().ravel(), differences, rtol=1e-5, atol=1e-5)


@every_diagram
@every_model
def test_an_empty_road_and_a_full_jam_have_finite_values_and_jacobians(diagram, build):
    model, rng = build(tangled_road(diagram), 1.0), np.random.default_rng(2)
    corners = [
        model.lower,
        model.upper,
        *np.where(rng.random((20, model.n_states)) < 0.5, model.lower, model.upper),
    ]
    for u in (0.0, UNKNOWN):
        linear = model.linearize(np.array(corners), np.full(model.n_inputs, u))
        assert all(
            np.isfinite(part).all() for part in (linear.A.data, linear.B.data, linear.c, linear.C.data)
        )


@pytest.mark.parametrize(("diagram", "largest"), [(TRIANGULAR, "3.13"), (POWER, "2.01")])
def test_an_unstable_step_is_refused_with_the_largest_stable_one(diagram, largest):
    grid = Grid(plain_road(cell_m=100, diagram=diagram))
    with pytest.raises(mt.InputError, match=f"largest stable one is {largest} s"):
        ArzScheme(grid, 4.0)
    assert ArzScheme(grid, float(largest)).time_step_s == float(largest)
