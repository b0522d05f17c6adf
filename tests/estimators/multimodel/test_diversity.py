"""Particle filters keep their diversity, and hold a target that is drawn from their own model."""

import numpy as np
import pytest

import mhe_traffic as mt

PARTICLE_FILTERS = [mt.MMPF, mt.IMMPF, mt.EMMPF]


@pytest.mark.parametrize("kind", PARTICLE_FILTERS)
@pytest.mark.parametrize("drift", [0, 1e-14])
def test_a_constant_keeps_the_kalman_filters_interval(kind, drift):
    model = mt.Model.linear([[0.9, 1], [0, 1]], C=[1, 0])
    noise, prior = mt.Noise([1e-3, drift], 0.04), mt.Prior([0, 0], [1, 9])
    ys = model.simulate(noise, prior, 60, seed=7)[1]
    exact = mt.EKF(model, noise, prior).run(ys)
    run = kind(mt.SwitchingModel([model], [[1]]), noise, prior, 1000).run(ys)
    assert (abs(run.states - exact.states) < exact.std).all()
    assert run.std == pytest.approx(exact.std, rel=0.4)


@pytest.mark.parametrize("kind", PARTICLE_FILTERS)
def test_a_diffuse_prior_ends_at_the_reading(kind):
    walk = mt.SwitchingModel([mt.Model.linear(1)], [[1]])
    estimate = kind(walk, mt.Noise(1, 1), mt.Prior(0, 1e12), 1000).step([1.0])
    assert [*estimate.state, *estimate.std] == pytest.approx([1, 1], abs=0.2)
    assert estimate.log_likelihood == pytest.approx(-np.log(2 * np.pi * 1e12) / 2, abs=1)


def test_a_reading_that_no_particle_can_reach_is_not_solved():
    walk = mt.SwitchingModel([mt.Model.linear(1)], [[1]])
    with pytest.warns((mt.ConvergenceWarning, mt.InnovationWarning)):
        assert mt.MMPF(walk, mt.Noise(1, 1), mt.Prior(0, 1), 100).step([1e4]).status == "inaccurate"


def test_an_ensemble_with_many_readings_does_not_collapse_on_a_constant():
    """None of the readings says anything about the last state, so its error is all the ensemble's own."""
    model = mt.Model.linear(np.diag([0.5] * 20 + [1]), C=np.eye(20, 21))
    noise, prior = mt.Noise([1] * 20 + [0], 0.1), mt.Prior(0, 1)
    ys = model.simulate(noise, prior, 60)[1]
    assert mt.EnKF(model, noise, prior).run(ys).std[-1, -1] > 0.7
    assert mt.EnKF(model, noise, prior, as_published=True).run(ys).std[-1, -1] < 0.1


def manoeuvres(seed):
    steady, speeding = (mt.Model.linear([[1, 1, 0], [0, 1, a], [0, 0, a]], C=[1, 0, 0]) for a in (0, 1))
    transitions, variances = (
        np.array([[0.95, 0.05], [0.1, 0.9]]),
        np.array([[0.01, 0.01, 0], [0.01, 0.01, 0.1]]),
    )
    rng, mode, truth = np.random.default_rng(seed), 0, [np.zeros(3)]
    for _ in range(80):
        mode = rng.choice(2, p=transitions[mode])
        truth.append(rng.normal((steady, speeding)[mode].step(truth[-1]), np.sqrt(variances[mode])))
    parts = (
        mt.SwitchingModel([steady, speeding], transitions),
        [mt.Noise(q, 0.25) for q in variances],
        mt.Prior(0, 0.1),
    )
    return parts, np.array(truth[1:]), rng.normal(np.array(truth)[1:, 0], 0.5)


@pytest.mark.parametrize("kind", [mt.IMMPF, mt.EMMPF])
@pytest.mark.parametrize("seed", range(3))
def test_a_manoeuvring_target_is_held(kind, seed):
    parts, truth, ys = manoeuvres(seed)
    ours, imm = (np.std(each(*parts).run(ys).states[:, 0] - truth[:, 0]) for each in (kind, mt.IMM))
    assert ours < 1.4 * imm


@pytest.mark.parametrize("kind", [mt.IMM, mt.IMMEnKF, mt.MMPF])
def test_smoothing_a_manoeuvre_halves_the_error_of_its_speed(kind):
    parts, truth, ys = manoeuvres(0)
    online, smoothed = (kind(*parts).run(ys, smooth=smooth) for smooth in (False, True))
    errors = (smoothed.states - truth)[:, 1]
    assert np.std(errors) < 0.5 * np.std((online.states - truth)[:, 1])
    assert 0.5 < np.mean((errors / smoothed.std[:, 1]) ** 2) < 2
