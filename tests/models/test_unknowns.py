"""Keys of a road file are estimated with the state."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import mhe_traffic as mt
from tests.roads import POWER, ROOT, TRIANGULAR, plain_road, tangled_road

PAPER = mt.read_road(ROOT / "models" / "three-ramps.toml")
DIAGRAMS = [
    POWER,
    TRIANGULAR,
    {**TRIANGULAR, "kind": "smulders", "critical_speed_km_h": 80},
    {**TRIANGULAR, "kind": "linear-hyperbolic"},
    {**TRIANGULAR, "kind": "discontinuous", "capacity_drop_share": 0.1},
]


@pytest.mark.parametrize(("kind", "diagram"), [*((mt.ARZ, each) for each in DIAGRAMS), (mt.CTM, TRIANGULAR)])
def test_the_model_at_some_values_is_that_of_the_road_which_states_them(kind, diagram):
    figures = {key: 1.07 * value for key, value in diagram.items() if key != "kind"}
    others = {"relaxation_time_s": 11.0} if kind is mt.ARZ else {}
    road = tangled_road(diagram)
    model = kind(road, unknown=[*figures, *others, "r1.split", "r2.split"])
    ramps = [ramp.changed(split={"r1": 0.3, "r2": 0.05}.get(ramp.name, ramp.split)) for ramp in road.ramps]
    stated = kind(road.changed(diagram={**diagram, **figures}, ramps=ramps, **others), model.time_step_s)
    rng, cells = np.random.default_rng(0), len(model.cells)
    x = stated.state(rng.uniform(1, 110, (4, cells)), rng.uniform(10, 90, (4, cells)))
    values = np.tile([*figures.values(), *others.values(), 0.3, 0.05], (4, 1))
    assert_allclose(model.step(np.c_[x, values]), np.c_[stated.step(x), values], rtol=1e-9, atol=1e-7)
    assert_allclose(model.output(np.c_[x, values]), stated.output(x), rtol=1e-9)
    assert_allclose(model.density_and_speed(np.c_[x, values]), stated.density_and_speed(x), rtol=1e-9)
    assert model.state_names[-2:] == ("r1.split", "r2.split")


@pytest.mark.parametrize(("kind", "seeds"), [(mt.EKF, 20), (mt.UKF, 20), (mt.MHE, 20)])
def test_a_free_speed_that_is_12_percent_off_is_found_within_its_interval(kind, seeds):
    true = mt.ARZ(PAPER)
    wrong = PAPER.changed(diagram=PAPER.diagram.changed(free_speed_km_h=1.12 * 102))
    model = mt.ARZ(wrong, unknown=["free_speed_km_h", "off1.split"])
    us = np.full((40, true.n_inputs), -1.0)
    us[:, 0] = 70 + 20 * np.sin(np.arange(40) / 10)
    density = np.r_[np.full(9, 70), np.full(3, 12)]
    errors, stds = [], []
    for seed in range(seeds):
        ys = true.simulate(true.noise, mt.Prior(true.state(density), 0), us=us, seed=seed)[1]
        ys[:, 24:] = ys[:, 1:8:2] = np.nan
        run = kind(model, model.noise, mt.Prior(model.state(density), model.prior().covariance)).run(ys, us)
        errors.append(run.states[-1, -2:] - [102, 0.12])
        stds.append(run.std[-1, -2:])
    assert np.abs(errors)[:, 0].max() < 2
    least, most = chi2.interval(0.99, seeds)
    assert all(least < total < most for total in np.square(np.divide(errors, stds)).sum(axis=0))


def test_the_bounds_keep_every_step_stable():
    model = mt.ARZ(PAPER, unknown=["free_speed_km_h", "exponent"])
    assert model.upper[-2] * model.upper[-1] <= 360 * (1 + 1e-9) and model.upper[-2] > 1.15 * 102
    with pytest.raises(mt.InputError, match="take a step of"):
        mt.CTM(plain_road(), mt.CTM(plain_road()).time_step_s, unknown="free_speed_km_h")


@pytest.mark.parametrize(
    "unknown", ["lanes", "relaxation_time_s", "exponent", "split", ["capacity_veh_h"] * 2]
)
def test_what_cannot_be_unknown_is_refused(unknown):
    with pytest.raises(mt.InputError, match=r"choose from free_speed_km_h|twice"):
        mt.CTM(plain_road(), unknown=unknown)


@pytest.mark.parametrize("kind", [mt.ARZ, mt.CTM])
def test_noise_and_prior_are_plain_numbers_that_cover_the_unknowns(kind):
    model = kind(PAPER, unknown="split")
    process, prior = model.noise.process, model.prior()
    assert type(process) is type(prior.covariance) is np.ndarray and len(process) == model.n_states
    assert_allclose(prior.mean[-3:], [0.12, 0.15, 0.15])
    ahead = mt.EKF(model, mt.Noise(4 * process), prior).forecast(2)
    assert_allclose(ahead.std[:, -3:], 0.1)


def test_a_further_output_keeps_the_helpers_and_tells_the_free_speed():
    plain = mt.ARZ(plain_road(5, diagram=POWER), unknown="free_speed_km_h")

    def travel_time_s(x):
        return ca.sum1(3.6 * plain.cell_lengths_m / plain.density_and_speed(x)[1])

    model = plain.with_output(travel_time_s, "travel time", "s")
    assert_allclose(model.output(model.state(20, 90))[-1], 40)
    ys, us = model.ys_and_us(mt.simulate(model.road, duration_s=120).readings)
    assert ys.shape[1] == len(model.noise.measurement) == plain.n_outputs + 1 and np.isnan(ys[:, -1]).all()
    ys[:], ys[:, -1] = np.nan, 42
    run = mt.EKF(model, model.noise, model.prior()).run(ys, -np.ones_like(us))
    assert model.output(run.states[-1])[-1] == pytest.approx(42, abs=0.5) and run.states[-1, -1] < 100
