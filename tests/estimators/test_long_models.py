"""MHE on long models, and snapshots that earlier releases stored."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from tests.linear_gaussian import LinearSystem, stds
from tests.roads import ROOT

SIZE = 70


def chain():
    A, identity = 0.5 * np.eye(SIZE) + 0.45 * np.eye(SIZE, k=-1), np.eye(SIZE)
    return LinearSystem(A, np.ones((SIZE, 1)), identity[::5], identity, np.ones(14), A[0], identity)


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
    spreads = [part.spread(row).states for part in parts for row in range(len(part.trajectory))]
    assert_allclose(spreads, stds(covariances), atol=tolerance)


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


def test_an_outputs_spread_counts_the_covariances_of_its_states():
    system = replace(chain(), C=(np.eye(SIZE) - np.eye(SIZE, k=1) + np.eye(SIZE, k=2) / 2)[::5])
    record, mhe = system.record(3), mt.MHE(*system.parts(), 3, arrival_width="auto")
    estimate, covariances = [mhe.step(y, u) for y, u in record][-1], system.rts_smoother(record)[1]
    spreads = [estimate.spread(row).outputs for row in (1, 2, -1)]
    assert_allclose(spreads, stds(system.C @ covariances @ system.C.T), atol=1e-9)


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


def stored_cases():
    small = LinearSystem.random(3)
    return {
        "small": (small, lambda: mt.MHE(*small.parts(), 3)),
        "long": (chain(), lambda: mt.MHE(*chain().parts(), 2, arrival_width="auto")),
        "classic": (small, lambda: mt.ClassicMHE(small.parts()[0], small.mean, 3)),
    }


@pytest.mark.parametrize("name", ["small", "long", "classic"])
def test_a_snapshot_of_release_0_1_goes_on_as_it_did_then(name):
    """The file holds each snapshot after 6 steps, and the states of the 3 steps that followed."""
    system, make = stored_cases()[name]
    with np.load(ROOT / "tests" / "stored" / "horizons-1.npz") as file:
        arrays = {key.partition("/")[2]: file[key] for key in file if key.startswith(f"{name}/")}
    estimator = make()
    estimator.restore(arrays)
    assert_allclose([estimator.step(y, u).state for y, u in system.record(9)[6:]], arrays["then"], atol=1e-7)


def test_a_damaged_snapshot_is_refused():
    system, make = stored_cases()["small"]
    mhe = make()
    mhe.step(*system.record(1, missing=0)[0])
    for column in range(3):
        snapshot = mhe.snapshot()
        snapshot["readings"][0, column] = 1000
        with pytest.raises(mt.InputError, match="damaged"):
            mhe.restore(snapshot)
