"""Exported files are read by other programs, which must find the optimum and the cost."""

import highspy
import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.io import loadmat

import mhe_traffic as mt
from mhe_traffic.testing.solvers import constrained_problem, least_squares_problem
from tests.roads import ROOT


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    # HiGHS goes by the ending, and knows no `.qps`.
    status = highs.readModel(str(path.replace(path.with_suffix(".mps"))))
    assert status != highspy.HighsStatus.kError  # it warns of entries below 1e-9, which a road's window has
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return np.array(highs.getSolution().col_value), highs.getObjectiveValue()


def as_maros_meszaros(path):
    """The last n rows are the bounds, 1e20 is infinity, and rows with equal ends are equalities."""
    content = loadmat(path)
    P, A = content["P"].tocsc(), content["A"].tocsr()
    q, lower, upper = (content[name].ravel() for name in "qlu")
    m, n = (int(content[name].item()) for name in "mn")
    assert A.shape == (m, n)
    assert (A[-n:] != sp.identity(n)).nnz == 0
    assert np.isfinite([lower, upper]).all()
    lower[lower < -9e19], upper[upper > 9e19] = -np.inf, np.inf
    C, low, high = A[:-n], lower[:-n], upper[:-n]
    equal, above, below = low == high, (low < high) & (high < np.inf), (low < high) & (low > -np.inf)
    rows = (
        sp.vstack([C[above], -C[below]], "csc"),
        np.r_[high[above], -low[below]],
        C[equal].tocsc(),
        low[equal],
    )
    z = qpsolvers.solve_qp(P, q, *rows, lower[-n:], upper[-n:], solver="piqp", eps_duality_gap_rel=1e-13)
    return z, z @ P @ z / 2 + q @ z + content["r"].item()


READERS = {"w.mps": by_highs, "w.QPS": by_highs, "w.mat": as_maros_meszaros}


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=12)
@given(
    st.integers(0, 1000), st.integers(1, 12), st.sampled_from([least_squares_problem, constrained_problem])
)
def test_another_program_finds_the_optimum(name, tmp_path, seed, size, make):
    problem, answer = make(seed, size, 0.3)
    mt.save_window(tmp_path / name, problem.changed(constant=seed - 500), answer)
    z, value = READERS[name](tmp_path / name)
    assert_allclose(z, answer, atol=1e-3)
    assert value == pytest.approx(answer @ problem.H @ answer + problem.q @ answer + seed - 500, abs=1e-4)


@pytest.mark.parametrize("name", READERS)
def test_a_variable_without_linear_cost_keeps_its_place(name, tmp_path):
    problem = mt.Problem([[2, 1, 0], [1, 2, 0], [0, 0, 1]], [0, -8, 0], [-np.inf, -9, -np.inf], [9, 9, -2])
    mt.save_window(tmp_path / name, problem)
    assert_allclose(READERS[name](tmp_path / name)[0], [-4 / 3, 8 / 3, -2], atol=1e-5)


@pytest.mark.parametrize("name", READERS)
def test_a_roads_window_has_its_cost(name, tmp_path):
    arz = mt.ARZ(ROOT / "models" / "three-ramps.toml")
    ys = arz.simulate(arz.noise, arz.prior(), 6)[1]
    window = mt.HorizonBuilder(arz, arz.noise).build(arz.prior(), ys)
    window.save(tmp_path / name)
    z, value = READERS[name](tmp_path / name)
    assert_allclose(window.states(z) / arz.scale, window.solve() / arz.scale, atol=1e-5)
    assert value == pytest.approx(window.problem.cost(mt.solve(window.problem)), rel=1e-5)


def test_an_unknown_ending_is_refused(tmp_path):
    with pytest.raises(mt.InputError, match=r"must end in \.npz"):
        mt.save_window(tmp_path / "w.lp", mt.Problem([[1]], 0))
    assert not list(tmp_path.iterdir())
