import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from mhe_traffic.testing.solvers import constrained_problem
from tests.linear_gaussian import LinearSystem

# Version 1 with its required keys alone, as another program would write it. The solution is (1, 1.5).
BY_HAND = {
    "format_version": 1,
    "H_data": [2, 1, 1, 2],
    "H_indices": [0, 1, 0, 1],
    "H_indptr": [0, 2, 4],
    "q": [0, -8],
    "lower": [1, -np.inf],
    "upper": [5, np.inf],
    "z": [1, 1.5],
}


def test_a_window_of_version_1_opens(tmp_path):
    np.savez_compressed(tmp_path / "w.npz", **BY_HAND)
    problem, z, start = mt.load_window(tmp_path / "w.npz")
    assert start is None
    assert_allclose(mt.solve(problem), z)
    assert_allclose(mt.solve(problem.changed(upper=[5, 1])), [1, 1])


def test_a_window_keeps_its_constraints(tmp_path):
    problem, answer = constrained_problem(0)
    mt.save_window(tmp_path / "w.npz", problem, answer, start=0)
    window = mt.load_window(tmp_path / "w.npz")
    assert window.problem.constraints.names == problem.constraints.names
    assert_array_equal(window.z, answer)
    assert_allclose(mt.solve(window.problem), answer, atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "version 2.*upgrade"),
        ({"format_version": "one"}, "must be numbers"),
        ({"q": None}, "no array 'q'"),
        ({"q": [0, np.nan]}, "q must be finite"),
        ({"q": [0, 1, 2]}, "not a 3 by 3 matrix"),
        ({"q": np.array([{}, {}])}, "plain arrays"),
        ({"H_indices": [0, 7, 0, 1]}, "CSC form"),
        ({"H_indices": [0, 0.5, 0, 1]}, "whole numbers"),
        ({"H_indptr": [0, 5, 4]}, "CSC form"),
        ({"H_data": [2, 0, 1, 2]}, "symmetric"),
        ({"lower": [9, 0]}, "not below upper for variable 0"),
        ({"order": [0, 0]}, "each variable once"),
        ({"A_lower": [0]}, "no array 'A_data'"),
    ],
)
def test_a_wrong_file_is_named_with_its_fault(change, message, tmp_path):
    np.savez(
        tmp_path / "w.npz", **{key: value for key, value in (BY_HAND | change).items() if value is not None}
    )
    with pytest.raises(mt.InputError, match=rf"w\.npz.*{message}"):
        mt.load_window(tmp_path / "w.npz")


@given(st.floats(0, 0.999), st.booleans())
def test_a_damaged_file_is_refused_or_still_right(tmp_path, share, cut):
    path = tmp_path / "w.npz"
    np.savez(path, **BY_HAND)
    content = bytearray(path.read_bytes())
    place = int(share * len(content))
    content[place] ^= 0xFF
    path.write_bytes(content[:place] if cut else content)
    try:
        problem = mt.load_window(path).problem
    except mt.InputError as error:
        assert "w.npz" in str(error)
    else:
        assert_allclose(mt.solve(problem), [1, 1.5])


def test_each_window_of_a_run_is_saved_and_runs_do_not_mix(tmp_path):
    system = LinearSystem.random(0)
    rules = [mt.Constraint([1, 1, 0, 0], upper=0), mt.Constraint([0, 0, 1, 1], lower=1, std=0.3)]
    mhe = mt.MHE(*system.parts(), horizon=3, solver=mt.SavingSolver(tmp_path / "new"), constraints=rules)
    for y, u in system.record(11):
        state = mhe.step(y, u).state
    files = sorted((tmp_path / "new").iterdir())
    last = mt.load_window(files[-1])
    assert len(files) == 11
    assert_allclose(last.states()[-1], state)
    assert_allclose(mt.solve(last.problem, "osqp"), last.z, atol=1e-6)
    with pytest.raises(mt.InputError, match="already holds windows"):
        mt.SavingSolver(tmp_path / "new")


def test_a_window_that_fails_is_saved_without_a_solution(tmp_path):
    with pytest.raises(mt.SolveError, match="infeasible"):
        mt.solve(mt.Problem([[1]], 0, 0, 1, mt.Constraint([1], lower=2)), mt.SavingSolver(tmp_path))
    assert mt.load_window(next(tmp_path.iterdir())).z is None
