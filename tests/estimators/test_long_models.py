"""MHE on long models, with an exact and with a banded arrival cost."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from tests.linear_gaussian import LinearSystem, chain, stds

SIZE = 70


@pytest.mark.parametrize(
    ("horizon", "width", "tolerance"),
    [(1, "auto", 0.02), (3, "auto", 0.02), (2, SIZE, 1e-8), (2, None, 1e-8)],
)
def test_it_is_close_to_the_kalman_filter_and_smoother(horizon, width, tolerance):
    system = chain()
    record, mhe = system.record(20), mt.MHE(*system.parts(), horizon, arrival_width=width)
    assert mhe.snapshot()["arrival"].shape[1] - 1 == (12 if width == "auto" else SIZE)
    estimates, (means, covariances) = [mhe.step(y, u) for y, u in record], system.kalman_filter(record)
    assert_allclose([estimate.state for estimate in estimates], means, atol=tolerance)
    assert_allclose([estimate.std for estimate in estimates], stds(covariances), atol=tolerance)
    assert_allclose(estimates[-1].spread(-1).outputs, stds(covariances)[-1, ::5], atol=tolerance)
    parts = list(mt.MHE(*system.parts(), horizon, arrival_width=width).smooth(record))
    means, covariances = system.rts_smoother(record)
    assert_allclose(np.vstack([part.trajectory for part in parts]), means, atol=2 * tolerance)
    found = [part.spread(row).states for part in parts for row in range(len(part.trajectory))]
    assert_allclose(found, stds(covariances), atol=tolerance)


@pytest.mark.parametrize("lower", [-np.inf, -1.0, 3.0])
def test_bounds_and_constraints_give_what_osqp_gives(lower):
    system, rule = chain(), mt.Constraint(np.eye(SIZE)[10] - np.eye(SIZE)[11], upper=-0.5)
    ys, us = map(np.array, zip(*system.record(5), strict=True))
    ours, theirs = (
        mt.MHE(*system.parts(lower=lower), 3, name, arrival_width="auto", constraints=rule).run(ys, us)
        for name in ("banded", "osqp")
    )
    assert_allclose(ours.states, theirs.states, atol=1e-6)
    assert (ours.states[:, 10] - ours.states[:, 11]).max() == pytest.approx(-0.5)


def test_an_outputs_std_counts_the_covariances_of_its_states():
    system = replace(chain(), C=(np.eye(SIZE) - np.eye(SIZE, k=1) + np.eye(SIZE, k=2) / 2)[::5])
    record, mhe = system.record(3), mt.MHE(*system.parts(), 3, arrival_width="auto")
    estimate, covariances = [mhe.step(y, u) for y, u in record][-1], system.rts_smoother(record)[1]
    found = [estimate.spread(row).outputs for row in (1, 2, -1)]
    assert_allclose(found, stds(system.C @ covariances @ system.C.T), atol=1e-9)


def test_a_parameter_makes_up_for_its_drift_when_its_window_leaves():
    kept, size, steps = 0.8, SIZE, 4
    model = mt.Model(lambda x: kept * x + 0.1, states=size, parameters=size - 1)
    mhe = mt.MHE(model, mt.Noise(0.3, 1.0), mt.Prior(2.0, 1.0), steps, arrival_width="auto")
    reading = mt.Observation([5], [4.0], [1.0], spans=steps)
    estimates = [mhe.step(y) for y in [None] * (steps - 1) + [reading, None]]
    share = kept**steps
    assert estimates[-1].state[5] == 3
    after = mhe.step(mt.Observation([5], [0.0], [1e12]))
    assert after.state[5] == pytest.approx(0.5 + share * 2.5)
    assert after.std[5] ** 2 == pytest.approx(share**2 / 2 + 0.3 * (1 - share**2) / (1 - kept**2))


def test_a_reused_factor_gives_the_same_bits_as_a_restored_run():
    system = chain()
    record, (first, second) = (
        system.record(6),
        (mt.MHE(*system.parts(lower=-1), 1, arrival_width="auto") for _ in range(2)),
    )
    for y, u in record:
        second.restore(first.snapshot())
        ours, restored = first.step(y, u), second.step(y, u)
        assert_array_equal([ours.state, ours.std], [restored.state, restored.std])


def test_by_default_a_long_model_with_little_noise_is_the_kalman_filter():
    """A chain of springs, whose errors are correlated from end to end. A banded arrival cost is far off."""
    one = np.eye(33)
    stiffness = 2 * one - np.eye(33, k=1) - np.eye(33, k=-1)
    A, identity = np.block([[one - stiffness / 4, one / 2], [-stiffness / 2, one]]), np.eye(66)
    system = LinearSystem(
        A, np.zeros((66, 1)), identity[2:33:6], 1e-6 * identity, np.full(6, 1e-2), np.zeros(66), identity
    )
    record = system.record(40, missing=0)
    means, covariances = system.kalman_filter(record)
    ys, us = map(np.array, zip(*record, strict=True))
    exact, banded = (mt.MHE(*system.parts(), 3, arrival_width=width).run(ys, us) for width in (None, "auto"))
    assert (abs(exact.states - means) / stds(covariances)).max() < 1e-6
    assert (abs(banded.states - means) / stds(covariances)).max() > 1


@pytest.mark.parametrize("width", [0, 2.5, "banded"])
def test_an_unknown_arrival_width_is_refused(width):
    with pytest.raises(mt.InputError, match="arrival_width is 'auto' or a whole number"):
        mt.MHE(*chain().parts(), arrival_width=width)
