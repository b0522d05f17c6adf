import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.models.hybrid import partition
from mhe_traffic.traffic.diagrams import DIAGRAMS
from tests.roads import POWER, TRIANGULAR, plain_road, tangled_road

ALL = [POWER, *({**TRIANGULAR, "kind": kind} for kind in DIAGRAMS if kind not in ("power", "greenshields"))]
every_diagram = pytest.mark.parametrize("diagram", ALL, ids=lambda d: d["kind"])


@every_diagram
def test_the_own_mode_is_the_ekf_on_any_diagram(diagram):
    ctm, rng = mt.CTM(tangled_road(diagram)), np.random.default_rng(0)
    truth = ctm.upper * rng.uniform(0.05, 0.6, ctm.n_states)
    prior = mt.Prior(1.1 * truth, 50.0)
    hybrid, plain = mt.IMM(ctm.modes("own"), ctm.noise, prior), mt.EKF(ctm, ctm.noise, prior)
    for _ in range(10):
        u = rng.uniform(5, 80, ctm.n_inputs)
        truth = ctm.step(truth, u)
        y = np.where(rng.random(ctm.n_outputs) < 0.2, ctm.output(truth), np.nan)
        assert_allclose(hybrid.step(y, u).state, plain.step(y, u).state, atol=1e-5)


@every_diagram
def test_sampled_states_lie_in_the_modes_that_are_listed(diagram):
    ctm = mt.CTM(plain_road(3, diagram=diagram))
    chain = ctm.modes().chain
    found = chain.mode_of(ctm.upper[0] * np.random.default_rng(0).random((20_000, 5)) ** 2)
    assert set(map(tuple, found)) == set(map(tuple, partition.all_modes(chain)))


def test_in_any_mode_a_triangular_road_takes_the_affine_step():
    ctm, density = mt.CTM(plain_road(5)), np.array([10, 90, 30, 200, 45.0])
    bank = ctm.modes("all")
    modes = partition.all_modes(bank.chain)[::7]
    for mode in modes:
        following, jacobian = bank.system.step(mode, density, ctm.as_input(None))
        A, b = bank.chain.affine_step(mode)
        assert_allclose(following[1:-1], (A @ np.r_[0, density, 0] + b)[1:-1])
        assert_allclose(jacobian.toarray()[1:-1], A.toarray()[1:-1, 1:-1], atol=1e-12)


@pytest.mark.parametrize(
    ("which", "words"),
    [("rimm", "choose from own"), ("clustered", "history with rows of 10"), ("all", "7 equal")],
)
def test_bad_choices_are_named(which, words):
    with pytest.raises(mt.InputError, match=words):
        mt.CTM(plain_road()).modes(which)
