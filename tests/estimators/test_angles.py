"""A heading is followed across the cut at ±π, however the model wraps it and however vague it is."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from tests.estimators.test_interface import WITH_NOISE

WRAPS = {
    "atan2": lambda angle: ca.atan2(ca.sin(angle), ca.cos(angle)),
    "floor": lambda angle: angle - 2 * np.pi * ca.floor((angle + np.pi) / (2 * np.pi)),
    "branch": lambda angle: ca.if_else(angle > np.pi, angle - 2 * np.pi, angle),
}
NOISE, PRIOR = mt.Noise([1e-4, 1e-6], 0.05**2), mt.Prior([2.9, 0.02], [0.01, 1e-4])


def difference(first, second):
    return np.angle(np.exp(1j * (first - second)))


def turning(wrap, output, **settings):
    return mt.Model(lambda x: [wrap(x[0] + x[1]), x[1]], output, states=2, **settings)


def assert_like(run, right, name):
    """`right` is the EKF's on the same model without any wrapping."""
    tolerance = 0.3 if name in ("enkf", "MMPF", "IMMPF", "IMMEnKF", "EMMPF") else 0.02
    assert (abs(difference(run.states, right.states)) < tolerance * right.std).all()
    assert_allclose(run.std, right.std, rtol=tolerance)


@pytest.mark.parametrize(
    ("name", "wrap"), [*((name, "atan2") for name in WITH_NOISE), ("ukf", "floor"), ("enkf", "branch")]
)
def test_a_heading_that_the_model_wraps_is_followed_through_south(name, wrap):
    straight = turning(lambda angle: angle, lambda x: x[0])
    ys = straight.simulate(NOISE, mt.Prior(PRIOR.mean, 0), 25)[1]
    model = turning(WRAPS[wrap], lambda x: x[0], angles=[0])
    run = WITH_NOISE[name](model, NOISE, PRIOR).run(difference(ys, 0))
    assert_like(run, mt.EKF(straight, NOISE, PRIOR).run(ys), name)
    assert run.states[-1, 0] < 0


@pytest.mark.parametrize("name", ["ukf", "enkf", "mhe"])
def test_a_wrapped_heading_needs_no_compass_and_no_casadi(name):
    def step(x):
        return [(x[0] + x[1] + np.pi) % (2 * np.pi) - np.pi, x[1]]

    def output(x):
        return [np.cos(x[0]), np.sin(x[0])]

    straight = turning(lambda angle: angle, lambda x: [ca.cos(x[0]), ca.sin(x[0])])
    ys = straight.simulate(NOISE, mt.Prior(PRIOR.mean, 0), 25)[1]
    run = WITH_NOISE[name](mt.Model.from_numpy(step, output, states=2), NOISE, PRIOR).run(ys)
    assert_like(run, mt.EKF(straight, NOISE, PRIOR).run(ys), "enkf")


@pytest.mark.parametrize("std", [2, 30])
@pytest.mark.parametrize("name", WITH_NOISE)
def test_an_unknown_heading_lands_on_the_compass(name, std):
    model = turning(lambda angle: angle, lambda x: WRAPS["atan2"](x[0]), angles=[0])
    estimate = WITH_NOISE[name](model, NOISE, mt.Prior([0, 0], [std**2, 1e-4])).step([1.0])
    assert abs(difference(estimate.state[0], 1.0)) < 0.02
    assert estimate.std[0] == pytest.approx(0.05, rel=0.25)


@pytest.mark.parametrize("name", ["enkf", "MMPF", "IMMEnKF"])
def test_samples_learn_an_unknown_heading_from_positions(name):
    model = mt.Model(
        lambda x: [x[0] + ca.cos(x[2]), x[1] + ca.sin(x[2]), x[2] + 0.05], lambda x: x[:2], states=3
    )
    noise = mt.Noise(1e-3, 0.25)
    truth, ys = model.simulate(noise, mt.Prior([0, 0, 2.5], 0), 30)
    run = WITH_NOISE[name](model, noise, mt.Prior(0, [0.1, 0.1, np.pi**2])).run(ys)
    assert abs(difference(run.states, truth)[-1, 2]) < 3 * run.std[-1, 2] < 0.4


@pytest.mark.parametrize(
    "step", [lambda x: 9 * ca.sin(x), lambda x: ca.fmod(x, 5), lambda x: ca.atan(x), ca.floor]
)
def test_other_periodic_or_jumping_states_are_no_angles(step):
    assert not mt.Model(step, states=1).angles.step.is_angle.any()
