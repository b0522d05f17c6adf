import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.results.metrics import mean_absolute_error
from mhe_traffic.traffic.diagrams import Discontinuous, Greenshields, LinearHyperbolic
from mhe_traffic.traffic.schemes.ctm import demand, supply
from tests.diagrams import every_diagram
from tests.roads import plain_road

DENSITIES = np.linspace(0, 145, 14_501)


@every_diagram
def test_a_diagram_agrees_with_itself(diagram):
    speed, flow, critical = diagram.speed(DENSITIES), diagram.flow(DENSITIES), diagram.critical_density()
    assert_allclose(speed[[0, -1]], [96, 0], atol=1e-5)
    assert (np.diff(speed) <= 1e-9).all()
    assert DENSITIES[flow.argmax()] == pytest.approx(critical, abs=0.011)
    assert diagram.capacity == pytest.approx(diagram.figures().get("capacity_veh_h", flow.max()))
    assert (flow[-2] - flow[-1]) / 0.01 == pytest.approx(diagram.jam_wave_km_h, rel=1e-3)
    assert_allclose(diagram.density(speed[critical < DENSITIES]), DENSITIES[critical < DENSITIES])


@every_diagram
def test_symbols_give_the_same_numbers_and_finite_derivatives(diagram):
    x, points = ca.SX.sym("x"), DENSITIES[::100]
    for formula in (demand, supply):
        value = formula(diagram, x)
        values, derivatives = ca.Function("f", [x], [value, ca.jacobian(value, x)])(points[None])
        assert_allclose(values.full().ravel(), formula(diagram, points), atol=1e-9)
        assert np.isfinite(derivatives.full()).all()


def test_the_published_formulas():
    assert Greenshields(free_speed_km_h=100, jam_density_veh_km=120).flow(30) == pytest.approx(2250)
    # The draft's relation: critical density / jam density = wave speed / free speed.
    hyperbolic = LinearHyperbolic(free_speed_km_h=100, jam_density_veh_km=125, capacity_veh_h=2000)
    assert (hyperbolic.critical_density(), hyperbolic.jam_wave_km_h) == pytest.approx((25, 20))
    assert_allclose(hyperbolic.speed(np.array([10, 50])), [92, 30])
    dropping = Discontinuous(free_speed_km_h=100, capacity_veh_h=2000, capacity_drop_share=0.1)
    assert_allclose(demand(dropping, np.array([10, 20, 20.001, 90])), [1000, 2000, 1800, 1800])
    assert_allclose(supply(dropping, np.array([10, 20, 20.00001, 90])), [2000, 2000, 1800, 600], rtol=1e-6)


def test_an_impossible_capacity_is_refused_with_the_largest_one():
    with pytest.raises(mt.InputError, match="below 1875"):
        plain_road(diagram={"kind": "linear-hyperbolic", "free_speed_km_h": 60})


@every_diagram
def test_every_kind_is_saved_fitted_and_estimated_with_both_models(diagram, tmp_path):
    road = plain_road(4, cell_m=400, diagram=diagram.given())
    mt.write_road(road, tmp_path / "road.toml")
    assert mt.read_road(tmp_path / "road.toml").diagram == diagram
    made = mt.simulate(road, duration_s=600, detector_spacing_m=600)
    mean_deviation = (made.truth["density_veh_km"] - made.truth["density_veh_km"].mean()).abs().mean()
    unfitted = plain_road(4, cell_m=400, diagram={"kind": diagram.kind})
    for given, model in [(road, "ctm"), (unfitted, "arz")]:
        result = mt.estimate(given, made.readings, model=model)
        assert type(result.road.diagram) is type(diagram)
        assert mean_absolute_error(result.to_frame(), made.truth, "density_veh_km") < 0.35 * mean_deviation
