from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.qp.registry import solve
from mhe_traffic.qp.solvers.banded.interior_point import interior_point
from mhe_traffic.testing.solvers import SolverConformance, constrained_problem, least_squares_problem
from tests.plug_ins import register, register_ours

QPSOLVERS = [f"qpsolvers:{name}" for name in ("clarabel", "highs", "osqp", "piqp", "scs")]


class TestConformance(SolverConformance):
    @pytest.fixture(
        autouse=True,
        params=["banded", "osqp", "cvxpy", "cvxpy:OSQP", "piqp", "projected-gradient", *QPSOLVERS],
    )
    def every_solver(self, request, tmp_path, monkeypatch):
        if request.node.name == "test_constraints_are_met_or_declined[qpsolvers:clarabel]":
            pytest.skip("Clarabel stops short on one of these problems, whose feasible set has no interior")
        register_ours(tmp_path, monkeypatch)
        self.solver = request.param


def test_the_conformance_suite_catches_a_stale_workspace():
    class Stale:
        name, pattern = "stale", None

        def solve(self, problem, start=None):
            if self.pattern is None or self.pattern.nnz != problem.pattern.nnz:
                self.pattern = problem.pattern
            return mt.Solution(solve(problem.changed(H=self.pattern.matrix(problem.H.data))))

    suite = SolverConformance()
    suite.solver = Stale
    suite.test_the_solution_is_that_of_bounded_least_squares()
    with pytest.raises(mt.MheTrafficError):
        suite.test_earlier_problems_do_not_matter()


@given(st.integers(0, 10_000), st.integers(1, 45), st.integers(0, 5))
def test_banded_and_its_fallback_always_end_at_the_optimum(seed, size, decades):
    problem, answer = least_squares_problem(seed, size, decades)
    best = problem.objective(answer)
    for z in solve(problem), solve(problem, start=-answer), interior_point(problem, np.zeros(size)).z:
        assert problem.objective(z) <= best + 1e-9 * (1 + abs(best))


@pytest.mark.parametrize("seed", range(20))
def test_many_bounds_at_zero_are_freed_and_caught(seed):
    rng, problem = np.random.default_rng(seed), least_squares_problem(seed, 12)[0]
    H = sp.block_diag([problem.H] * 15) + sp.diags([0.1, 0.3, 0.1], [-1, 0, 1], (180, 180))
    problem = mt.Problem(H, 30 * rng.standard_normal(180), lower=0)
    answer = interior_point(problem, np.ones(180)).z
    start = np.where(rng.random(180) < 0.1, rng.choice([0, 1], 180), answer)
    assert_allclose(solve(problem, start=start), answer, atol=1e-7)


def test_a_few_new_bounds_cost_no_second_factorisation():
    problem, answer = least_squares_problem(0)
    solution = mt.get_solver("banded").solve(problem)
    assert problem.at_bounds(solution.z).sum() > 10
    assert solution.iterations == 1
    assert_allclose(solution.z, answer, atol=1e-9)


def degenerate_problem(seed, size, rank):
    """H is singular, and most bounds touch a chosen solution, many of them with a zero multiplier."""
    rng = np.random.default_rng(seed)
    J, answer = (
        rng.integers(-2, 3, (rank, size)) * 10.0 ** rng.integers(0, 3, (rank, 1)),
        rng.normal(size=size),
    )
    below, above = rng.choice([0, 0, 1], (2, size))
    multipliers = rng.choice([0, 1], size) * (1.0 * (above == 0) - (below == 0))
    return mt.Problem(J.T @ J, -2 * J.T @ J @ answer - multipliers, answer - below, answer + above), answer


@given(st.integers(0, 10_000), st.integers(1, 30), st.integers(1, 30))
def test_banded_ends_at_the_optimum_of_a_degenerate_problem(seed, size, rank):
    problem, answer = degenerate_problem(seed, size, rank)
    best = problem.objective(answer)
    assert problem.objective(solve(problem)) <= best + 1e-9 * (1 + abs(best))


@given(st.integers(0, 10_000), st.integers(1, 60), st.integers(0, 2))
def test_banded_ends_at_the_optimum_under_degenerate_constraints(seed, size, decades):
    problem, answer = constrained_problem(seed, size, decades)
    assert_allclose(solve(problem), answer, atol=1e-5)


@pytest.mark.parametrize("z", [[0.4, 0.0], [0.5, -0.1], [np.nan, 0], [0.5], None])
def test_a_wrong_answer_marked_solved_is_caught(z):
    class Careless:
        name = "careless"

        def solve(self, problem, start=None):
            return mt.Solution(z)

    with pytest.raises(mt.SolveError, match=r"'careless' (missed the optimum|gave no z)"):
        solve(mt.Problem(np.eye(2), [-1, 1], lower=0), Careless())


@pytest.mark.parametrize(("z", "multiplier"), [(2.0, 0.0), (0.5, 3.0), (1.0, 0.0), (-1.0, 6.0)])
def test_a_wrong_answer_under_constraints_is_caught(z, multiplier):
    problem = mt.Problem([[1]], [-4], constraints=mt.Constraint([1], -1, 1))
    assert problem.residual(np.ones(1), np.array([2.0])) == 0
    assert problem.residual(np.array([z]), np.array([multiplier])) > 0.1


@pytest.mark.parametrize("name", ["bandit", "cvxpy:NONE", "osqp:fast"])
def test_an_unknown_solver_is_refused(name):
    with pytest.raises(mt.InputError, match="no solver"):
        mt.get_solver(name)


@pytest.mark.parametrize("target", ["no_such_module:Solver", "builtins:object", "sys:exit"])
def test_a_broken_plug_in_is_named_and_stops_no_other(target, tmp_path, monkeypatch):
    register("broken", target, tmp_path, monkeypatch)
    register_ours(tmp_path, monkeypatch)
    with pytest.raises(mt.MheTrafficError, match="plug-in 'broken'"):
        mt.get_solver("broken")
    assert mt.get_solver("projected-gradient").name == "projected-gradient"


@pytest.mark.parametrize("slope", [1.0, 1e-4, 1e-9])
@pytest.mark.parametrize("seed", range(6))
def test_an_unbounded_problem_is_never_solved(seed, slope):
    rng = np.random.default_rng(seed)
    J, way = rng.integers(-3, 4, (5, 6)).astype(float), np.r_[rng.integers(0, 3, 5), 1.0]
    J[:, -1] = -J[:, :-1] @ way[:-1]
    rule = mt.Constraint(way, lower=-1) if seed % 2 else None
    flat = mt.Problem(J.T @ J, J.T @ rng.integers(-3, 4, 5), np.where(way > 0, -5, -np.inf), np.inf, rule)
    downhill, z = flat.changed(q=flat.q - slope * way), solve(flat)
    far = SimpleNamespace(name="far", takes_constraints=True, solve=lambda *_: mt.Solution(z + 1e9 * way))
    for solver in "banded", far:
        with pytest.raises(mt.SolveError):
            solve(downhill, solver)
    solve(downhill.changed(upper=100))


@pytest.mark.parametrize("name", ["osqp", "cvxpy:OSQP"])
def test_ctrl_c_inside_a_solver_is_an_interrupt(name, monkeypatch):
    caught = SimpleNamespace(info=SimpleNamespace(status_val=10, status="interrupted"))
    monkeypatch.setattr("osqp.OSQP.solve", lambda *_, **__: caught)
    with pytest.raises(KeyboardInterrupt):
        solve(least_squares_problem(0)[0], name)


@pytest.mark.parametrize("name", ["banded", "osqp", "cvxpy", "piqp"])
def test_a_flat_direction_far_bounds_and_a_fixed_variable(name, tmp_path, monkeypatch):
    register_ours(tmp_path, monkeypatch)
    assert_allclose(solve(mt.Problem(np.diag([1.0, 0.0]), [1, 1], -1, 1), name), [-0.5, -1], atol=1e-7)
    H = np.array([[2, 1, 0], [1, 2, 1], [0, 1, 2]])
    assert_allclose(solve(mt.Problem(H, -2 * H @ [1, 2, 3], -1e6, 1e6), name), [1, 2, 3], atol=1e-7)
    assert_allclose(solve(mt.Problem(H, 0, [-9, 2, -9], [9, 2, 9]), name), [-1, 2, -1], atol=1e-7)


def test_options_follow_a_solvers_name():
    problem = least_squares_problem(0, decades=2)[0]
    for name in "osqp", "qpsolvers:osqp", "qpsolvers:piqp", "qpsolvers:scs":
        few = mt.get_solver(f"{name}, max_iterations=3").solve(problem)
        loose, tight = (mt.get_solver(name, tolerance=value).solve(problem) for value in (1e-1, 1e-9))
        assert few.iterations == 3
        assert loose.iterations < tight.iterations
        assert 0 < tight.solve_seconds < 10


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("qpsolvers:absent", "qpsolvers has no solver 'absent'"),
        ("qpsolvers", "it has clarabel"),
        ("banded,tolerance=1", "no option 'tolerance'"),
        ("cvxpy,tolerance=1", "no option 'tolerance'"),
        ("qpsolvers:piqp,eps=1", "no option 'eps'"),
        ("qpsolvers:highs,eps=1", "no option 'eps'"),
        ("qpsolvers:clarabel,eps=1", "eps"),
        ("osqp,eps=1", "eps"),
        ("osqp,alpha=much", "alpha"),
        ("osqp,tolerance=tight", "tolerance"),
        ("qpsolvers:piqp,max_iterations=2.5", "max_iterations"),
        ("cvxpy,eps=1", "eps"),
        ("cvxpy:OSQP,eps=1", "eps"),
        ("osqp,alpha=2.5", "alpha"),
        ("osqp,tolerance=-1", "positive"),
        ("osqp,tolerance", "options follow its name"),
        ("mine.py:Solver", "there is no solver"),
    ],
)
def test_a_wrong_name_or_option_is_named(name, message):
    with pytest.raises(mt.InputError, match=message):
        mt.get_solver(name)


def test_a_solver_that_takes_no_infinite_bound_gets_rows(monkeypatch):
    monkeypatch.setattr("mhe_traffic.qp.solvers.qpsolvers._NO_INFINITE_BOUNDS", ["piqp"])
    problem, answer = constrained_problem(1)
    solution = mt.get_solver("qpsolvers:piqp").solve(problem)
    assert_allclose(solution.z, answer, atol=1e-3)
    assert problem.residual(solution.z, solution.multipliers) < 1e-4
