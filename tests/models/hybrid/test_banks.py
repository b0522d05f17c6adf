import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.models.hybrid.banks import AdjacentModes, AllModes, NearModes, OwnMode
from mhe_traffic.models.hybrid.clusters import cluster
from mhe_traffic.models.hybrid.model import ReducedModel
from mhe_traffic.traffic.grid import Grid
from tests.roads import plain_road, tangled_road


def to_string(mode):
    return "".join("WLD"[region] for region in mode)


def chosen(bank, road, density, std):
    """The probability of each mode string that `bank` runs from this prior."""
    mean = np.pad(density, (0, road.model.n_states - len(density)))
    estimate = mt.IMM(bank(road.system), road.noise, mt.Prior(mean, std**2)).step()
    return dict(zip(map(to_string, estimate.modes), estimate.mode_probabilities, strict=True))


@pytest.fixture(scope="module")
def short_road():
    return ReducedModel(Grid(plain_road(2, lanes=1)), 5.0)


def test_the_hybrid_ekf_is_the_ekf_with_automatic_derivatives():
    rng, road = np.random.default_rng(0), ReducedModel(Grid(tangled_road()), 2.0)
    model = road.model
    truth = model.lower + (model.upper - model.lower) * rng.uniform(0.1, 0.6, model.n_states)
    prior = mt.Prior(1.1 * truth, 50.0)
    hybrid, plain = mt.IMM(OwnMode(road.system), road.noise, prior), mt.EKF(model, road.noise, prior)
    for _ in range(20):
        truth, read = model.clip(model.step(truth)), rng.integers(0, model.n_outputs, 4)
        y = mt.Observation(read, model.output(truth)[read], 4.0, shares=0.1)
        ours, theirs = hybrid.step(y), plain.step(y)
        assert_allclose(ours.state, theirs.state, atol=1e-6)
        assert_allclose(ours.spread(-1).outputs, theirs.spread(-1).outputs, rtol=1e-6)


def test_near_modes_are_the_adjacent_ones_within_reach(short_road):
    density = [5, 19, 5, 5]  # the critical density is 20
    adjacent = dict.fromkeys(["DDD", "LDD", "DLD", "DDL", "DDW"], 0.2)
    assert chosen(AdjacentModes, short_road, density, 1.0) == pytest.approx(adjacent)
    assert chosen(NearModes, short_road, density, 0.71) == pytest.approx({"DDD": 0.5, "DLD": 0.5})
    assert chosen(NearModes, short_road, density, 0.70) == {"DDD": 1}


def test_all_modes_are_about_as_likely_as_sampled_states_lie_in_them(short_road):
    density, std = np.array([10, 19, 60, 80.0]), 2.0
    samples = density + std * np.random.default_rng(0).standard_normal((5000, 4))
    found = [to_string(mode) for mode in short_road.chain.mode_of(samples)]
    probabilities = chosen(AllModes, short_road, density, std)
    assert len(probabilities) == 16
    assert probabilities == pytest.approx(
        {mode: found.count(mode) / 5000 for mode in probabilities}, abs=0.05
    )


def test_transitions_are_smoothed_counts(short_road):
    free, jam = [5.0] * 4, [90.0] * 4
    found = cluster(short_road.system, np.array([free] * 6 + [jam] * 4), 2)
    assert [to_string(mode) for mode in found.modes] == ["WWW", "DDD"]
    assert_allclose(np.exp(found.log_transitions), [[4 / 5, 1 / 5], [2 / 8, 6 / 8]])


def test_adjacent_modes_at_the_ends_of_a_road_do_not_make_errors_grow():
    road = ReducedModel(Grid(plain_road(1, lanes=1)), 5.0)
    imm = mt.IMM(
        AdjacentModes(road.system),
        road.noise,
        mt.Prior(np.pad([15.0] * 3, (0, road.model.n_states - 3)), 1.0),
        window=10,
    )
    for step in range(1, 301):
        estimate = imm.step(mt.Observation([0], [15.0], 1.0, spans=10) if step % 10 == 0 else None)
    assert estimate.std[1] < 20
