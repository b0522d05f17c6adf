"""A researcher's own estimator or scheme runs with the readers, the scores and the report."""

import runpy
from functools import partial

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from tests.roads import ROOT, plain_road

Metanet = runpy.run_path(str(ROOT / "models" / "metanet.py"))["Metanet"]
ROAD = ROOT / "models" / "lane-drop.toml"


@pytest.fixture(scope="module")
def rush_hour():
    return mt.simulate(ROAD, duration_s=900)


class Textbook(mt.Estimator):
    """It knows only plain rows and constant matrices."""

    def __init__(self, model, noise, prior):
        self.model, self.Q, self.R, self.count = model, noise.process, noise.measurement, 0
        self.x, self.P = prior.mean, prior.covariance

    def step(self, y=None, u=None):
        read, A = ~np.isnan(y), self.model.linearize(self.x, u).A
        x, P = self.model.clip(self.model.step(self.x, u)), A @ (A @ self.P).T + self.Q
        C = self.model.linearize(x, u).C.toarray()[read]
        gain = np.linalg.solve(C @ P @ C.T + np.diag(self.R[read]), C @ P).T
        self.x, self.P = self.model.clip(x + gain @ (y - self.model.output(x))[read]), P - gain @ C @ P
        self.count += 1
        return mt.Estimate(self.count, self.x[None])


def test_the_packages_filter_handed_in_is_the_method_of_that_name(rush_hour):
    own, named = (mt.estimate(ROAD, rush_hour.readings, method=method) for method in (mt.EKF, "ekf"))
    assert_allclose([own.speed_km_h, own.speed_std_km_h], [named.speed_km_h, named.speed_std_km_h], rtol=1e-6)


def test_own_estimators_and_schemes_are_scored_and_reported(rush_hour, tmp_path):
    methods = {"mine": Textbook, "METANET": {"model": Metanet}, "mhe": "mhe"}
    comparison = mt.compare(ROAD, rush_hour.readings, methods, truth=rush_hour.truth)
    errors = comparison.table["speed_mae_km_h"]
    assert errors.nunique() == 3 and errors.max() < 2 * errors["mhe"]
    for name, title in ("mine", "Textbook"), ("METANET", "mhe on Metanet"):
        comparison.results[name].report(tmp_path / "report.html")
        assert f"estimated by {title}" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_metanet_keeps_an_equilibrium_and_its_vehicles():
    ctm = mt.CTM(plain_road(4))
    scheme, density = Metanet(ctm.grid, 2.0), np.full((6, 1), 30.0)
    assert_allclose(np.hstack(scheme.advance(density, 100 + 0 * density, np.empty((0, 1)))), [[30, 100]] * 4)
    density[1] = 39
    assert float(ca.sum1(scheme.advance(density, 100 + 0 * density, np.empty((0, 1)))[0])) == pytest.approx(
        129, abs=0.5
    )
    slowed = scheme.next_speed(density, 100 + 0 * density)[0]
    assert float(slowed) == pytest.approx(100 - (1 - np.exp(-1 / 18)) * 60 / 0.2 * 4.5 / 55)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        *(
            ({"method": name, "constraints": mt.Constraint([1], upper=1)}, "cannot honour")
            for name in ("ekf", "asm", mt.EKF)
        ),
        ({"method": lambda model: None}, "model, noise, prior"),
        ({"method": lambda *parts: None}, "must return"),
        ({"model": mt.Scheme}, "subclass of mt.Scheme"),
        ({"method": "rimm2", "model": Metanet}, "needs the model"),
        ({"method": Textbook, "smooth": True}, "cannot smooth"),
    ],
)
def test_what_cannot_be_done_is_refused(rush_hour, settings, words):
    with pytest.raises(mt.InputError, match=words):
        mt.estimate(ROAD, rush_hour.readings, **settings)


def test_a_reading_that_a_short_window_cannot_hold_is_reported(rush_hour):
    for horizon, is_short in (2, True), (12, False):
        method = partial(mt.MHE, horizon=horizon, iterations=1, arrival_width="auto")
        notes = mt.estimate(ROAD, rush_hour.readings, method=method).notes
        assert any("longer than the method's window" in note for note in notes) == is_short
