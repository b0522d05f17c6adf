import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.results.metrics import mean_absolute_error
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.schemes.ctm import CtmScheme, demand, supply
from mhe_traffic.traffic.time_steps import largest_stable_step_s
from tests.diagrams import UNUSUAL, every_diagram
from tests.roads import TRIANGULAR, plain_road, tangled_road


def run(grid, density, seconds, time_step_s=3.0):
    ctm, density = CtmScheme(grid, time_step_s), np.c_[density]
    for _ in range(round(seconds / time_step_s)):
        density = ctm.advance(grid.padded(density), None, np.empty((0, 1)))[0]
    return density.ravel()


@pytest.mark.parametrize("kind", sorted(UNUSUAL.keys() - {"discontinuous"}))
@given(left=st.floats(0, 145), right=st.floats(0, 145))
def test_the_least_of_demand_and_supply_is_godunovs_flux(kind, left, right):
    diagram = UNUSUAL[kind]
    between = diagram.flow(np.linspace(left, right, 20_000))
    exact = between.min() if left <= right else between.max()
    assert min(demand(diagram, left), supply(diagram, right)) == pytest.approx(exact, abs=0.5)


@every_diagram
def test_a_shock_runs_at_the_rankine_hugoniot_speed(diagram):
    grid = Grid(plain_road(80, 100, 1, diagram.given()))
    density = run(grid, np.where(grid.position_m < 6000, 15.0, 135.0), 600)
    shock_km_h = (diagram.flow(135) - diagram.flow(15)) / 120
    assert 100 * (density < 75).sum() == pytest.approx(6000 + shock_km_h / 3.6 * 600, abs=100)


@pytest.mark.parametrize(("kind", "flow_veh_h"), [("triangular", 2250), ("discontinuous", 0.85 * 2250)])
def test_a_queue_discharges_at_its_capacity(kind, flow_veh_h):
    grid = Grid(plain_road(30, 100, 1, UNUSUAL[kind].given()))
    density = run(grid, np.where(grid.position_m < 2000, 100.0, 0.0), 150)
    assert 96 * density[-1] == pytest.approx(flow_veh_h, rel=1e-3)


def test_a_section_with_its_own_diagram_is_a_bottleneck():
    sections = [{"length_m": 1000, "lanes": 1, "cells": 10} for _ in range(2)]
    sections[1]["diagram"] = {**TRIANGULAR, "capacity_veh_h": 1000}
    density = run(
        Grid(mt.read_road({"section": sections, "diagram": TRIANGULAR})), [15.0] * 10 + [0] * 10, 300
    )
    assert_allclose(density[[9, -1]], [125 - 1000 / (2000 / 105), 10], rtol=1e-3)


@every_diagram
def test_vehicles_are_conserved_and_densities_stay_between_empty_and_jam(diagram):
    rng, grid = np.random.default_rng(0), Grid(tangled_road(diagram.given()))
    ctm, network, splits = (
        CtmScheme(grid, largest_stable_step_s(grid)),
        grid.network,
        rng.uniform(0, 0.9, (8, 200)),
    )
    density = rng.choice([0, 8, 20, 60, 140, 145], (len(grid.lanes), 200)) * grid.lanes[:, None]
    flows, following = ctm.flows(density, None, splits), ctm.advance(density, None, splits)[0]
    assert (following >= -1e-9).all()
    assert (following <= grid.jam_density_veh_km[:, None] + 1e-9).all()
    entered = flows[network.senders >= grid.n_cells].sum(0) - flows[network.receivers >= grid.n_cells].sum(0)
    gained = grid.length_m / 1000 @ (following - density[: grid.n_cells])
    assert_allclose(gained, entered * ctm.time_step_s / 3600, atol=1e-9)


@pytest.mark.parametrize("method", ["mhe", "ekf", "ukf", "enkf"])
def test_each_estimator_follows_a_jam_with_it(method):
    road = plain_road(4, cell_m=400, ramp=[{"name": "in", "kind": "on", "position_m": 800}])
    made = mt.simulate(road, duration_s=600, detector_spacing_m=800)
    result = mt.estimate(road, made.readings, method=method, model="ctm")
    mean_deviation = (made.truth["density_veh_km"] - made.truth["density_veh_km"].mean()).abs().mean()
    assert mean_absolute_error(result.to_frame(), made.truth, "density_veh_km") < 0.35 * mean_deviation
