import numpy as np
import pytest

from mhe_traffic.fitting.diagram_fit import fit_to_points
from mhe_traffic.traffic.diagrams import DIAGRAMS, Smulders, Triangular
from tests.diagrams import UNUSUAL, every_diagram


def noisy_rows(diagram, densities, seed=0, outlier_share=0.05):
    """Return rows that err by 8 % in density and 4 % in speed, with outliers, and each lack a quantity."""
    rng = np.random.default_rng(seed)
    count = len(densities)
    density = densities * (1 + 0.08 * rng.standard_normal(count))
    speed = diagram.speed(densities) * (1 + 0.04 * rng.standard_normal(count))
    outliers = rng.random(count) < outlier_share
    speed[outliers] = rng.uniform(0, 140, outliers.sum())
    rows = np.c_[density, speed, density * speed]
    rows[np.arange(count), rng.integers(0, 3, count)] = np.nan
    return rows


@every_diagram
def test_parameters_are_recovered_from_noisy_rows(diagram):
    rng = np.random.default_rng(1)
    densities = np.r_[rng.uniform(2, 30, 2500), rng.uniform(30, 0.85 * diagram.jam_density_veh_km, 1500)]
    fitted = fit_to_points(DIAGRAMS[diagram.kind](), (), noisy_rows(diagram, densities))
    assert fitted.figures() == pytest.approx(diagram.figures(), rel=0.03, abs=0.03)


def test_fixed_parameters_stay():
    rows = noisy_rows(UNUSUAL["smulders"], np.linspace(2, 110, 500))
    fitted = fit_to_points(Smulders(free_speed_km_h=104), {"free_speed_km_h"}, rows)
    assert fitted.free_speed_km_h == 104
    assert fitted.jam_density_veh_km == pytest.approx(145, rel=0.05)


def test_light_traffic_gives_the_free_speed_and_leaves_the_queue_alone():
    rows = noisy_rows(UNUSUAL["triangular"], np.linspace(2, 10, 3000), outlier_share=0)
    expected = {**Triangular().figures(), "free_speed_km_h": 96}
    assert fit_to_points(Triangular(), (), rows).figures() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("rows", [np.empty((0, 3)), np.full((5, 3), np.nan), [[np.nan, 90, np.nan]]])
def test_rows_without_information_give_the_start_with_every_parameter_stated(rows):
    fitted = fit_to_points(Smulders(), (), np.array(rows))
    assert fitted.given() == Smulders().figures()
