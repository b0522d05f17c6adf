"""`banded` beside OSQP, PIQP, HPIPM, FATROP, CVXPY and one bare banded Cholesky, on the windows of a run.

python benchmarks/windows.py [CELLS...]

The peers get their matrices ready-made, the best of several settings, and for each window the loosest
tolerance with which they reach the same residual. Those that are slow to set up get a sample of the windows.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import casadi as ca
import cvxpy as cp
import numpy as np
import osqp
import piqp
import scipy.sparse as sp
from long_roads import long_road, readings_of
from scipy.linalg import cholesky_banded
from step_peers import staged_solver
from timing import cpu_seconds, print_table

import mhe_traffic as mt
from mhe_traffic.core.arrays import Array

RESIDUAL = 1e-8
TOLERANCES = (2e-9, 2e-10, 1e-11, 1e-12, 1e-13)
# For each size: reports in the run of each method, and how many of its windows are timed.
RUNS = {
    9: ({"mhe-classic": 200, "mhe": 40}, 40),
    90: ({"mhe-classic": 60, "mhe": 12}, 4),
    900: ({"mhe-classic": 25, "mhe": 3}, 1),
}

Run = Callable[[], Array]


class Case(NamedTuple):
    problem: mt.Problem
    start: Array


Prepare = Callable[[Case, float], Run]


class Recorder:
    """A solver that keeps the windows of the latest shape, which is the full one."""

    name = "recorder"

    def __init__(self) -> None:
        self.cases: list[Case] = []

    def solve(self, problem: mt.Problem, start: Array) -> mt.Solution:
        self.cases = [case for case in self.cases if len(case.start) >= len(start)] + [Case(problem, start)]
        return mt.get_solver("banded").solve(problem, start)


def with_banded(case: Case, tolerance: float) -> Run:
    solver = mt.get_solver("banded")
    return lambda: solver.solve(*case).z


def triangle(case: Case, order: Array | slice = slice(None), *, zeros: bool = False) -> sp.csc_matrix:
    """P for a peer. Without its stored zeros it is half as full, but needs a new set-up for each window."""
    P = sp.triu(2 * case.problem.H[order][:, order], format="csc")
    if not zeros:
        P.eliminate_zeros()
    return P


def osqp_settings(tolerance: float) -> dict[str, object]:
    return {"eps_abs": tolerance, "eps_rel": tolerance, "check_termination": 5, "polishing": False}


def with_osqp(case: Case, tolerance: float, *, kept: bool) -> Run:
    problem, P = case.problem, triangle(case, zeros=kept)
    vectors = {"q": problem.q, "l": problem.lower, "u": problem.upper}
    identity, duals = sp.identity(len(problem), format="csc"), np.zeros(len(problem))

    def set_up() -> osqp.OSQP:
        solver = osqp.OSQP(algebra="builtin")
        solver.setup(P=P, A=identity, **vectors, **osqp_settings(tolerance), verbose=False)
        return solver

    workspace = set_up() if kept else None

    def run() -> Array:
        solver = workspace or set_up()
        if kept:
            solver.update(Px=P.data, **vectors)
        solver.warm_start(x=case.start, y=duals)
        return solver.solve(raise_error=False).x

    return run


def with_piqp(case: Case, tolerance: float, *, method: str) -> Run:
    problem, band = case.problem, case.problem.pattern.band
    P, q, lower, upper = (
        triangle(case, band.order),
        *np.array([problem.q, problem.lower, problem.upper])[:, band.order],
    )

    def run() -> Array:
        solver = piqp.SparseSolver()
        solver.settings.kkt_solver = getattr(piqp.KKTSolver, method)
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = tolerance / 100
        solver.setup(P, q, x_l=lower, x_u=upper)
        solver.solve()
        return solver.result.x[band.ranks]

    return run


def with_stages(case: Case, tolerance: float, *, solver: str) -> Run:
    """For a window whose steps meet their neighbours only. Each state is the control of the step before."""
    problem, (rows, size) = case.problem, case.problem.layout.variables.shape
    own = problem.layout.variables[np.r_[0, np.arange(1, rows).repeat(2)]].ravel()  # x, u, x, u, ..., x
    block = np.arange(len(own)) // size
    is_state, entries = block % 2 == 0, sp.coo_matrix(2 * problem.H[own][:, own])
    in_stage = block[entries.row] // 2 == block[entries.col] // 2
    # A stage takes its own state's block, and that which couples it to the next.
    kept = in_stage & (is_state[entries.row] | is_state[entries.col])
    H = sp.csc_matrix((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape)
    controls = np.flatnonzero(~is_state)
    picks = sp.identity(len(own), format="csr")
    A, unit = ca.DM(sp.csc_matrix(picks[controls + size] - picks[controls])), 1 / H.diagonal().mean()
    H = ca.DM(unit * H)
    options = {"mode": "speed", **{f"res_{part}_max": tolerance for part in "gbdm"}}
    options = options if solver == "hpipm" else {"print_level": 0, "tol": tolerance, "mu_init": 1e-4}
    qp, start = staged_solver(solver, options, H.sparsity(), A.sparsity(), size), case.start[own]
    ends = np.where(is_state, [problem.lower[own] - start, problem.upper[own] - start], [[-np.inf], [np.inf]])
    gradient = unit * problem.gradient(case.start)[own] * is_state
    given = [H, ca.DM(gradient), A, ca.DM.zeros(len(controls)), *map(ca.DM, ends)]
    return lambda: (start + qp.call(given)[0].full().ravel())[is_state]


def with_cvxpy(case: Case, tolerance: float) -> Run:
    problem, H = case.problem, case.problem.H.copy()
    H.eliminate_zeros()

    def run() -> Array:
        z = cp.Variable(len(problem), bounds=[problem.lower, problem.upper])
        program = cp.Problem(cp.Minimize(cp.quad_form(z, cp.psd_wrap(H)) + problem.q @ z))
        program.solve(solver=cp.OSQP, **osqp_settings(tolerance))
        return z.value

    return run


def cholesky_ms(problem: mt.Problem) -> float:
    band = problem.pattern.band
    storage = np.zeros((len(problem), band.half_bandwidth + 1))
    storage.ravel()[band.slots] = problem.H.data[band.entries]
    return 1e3 * cpu_seconds(lambda: cholesky_banded(storage.T, lower=True, check_finite=False), 3)


def seconds(case: Case, prepare: Prepare, repeats: int) -> float:
    """A solver that never reaches the residual is timed at its tightest, and reported."""
    answers: list[Array] = []
    for tolerance in TOLERANCES:
        run = prepare(case, tolerance)
        first = cpu_seconds(lambda run=run: answers.append(run()))
        if case.problem.residual(answers[-1]) <= RESIDUAL:
            break
    else:
        print(f"{prepare} stays at the residual {case.problem.residual(answers[-1]):.0e}", file=sys.stderr)
    return min([first, *(cpu_seconds(run) for _ in range(repeats - 1))])


def mean_ms(cases: list[Case], prepare: Prepare, repeats: int) -> float:
    return 1e3 * float(np.mean([seconds(case, prepare, repeats) for case in cases]))


def row(cells: int, method: str) -> tuple[object, ...]:
    (reports, count), road, recorder = RUNS[cells], long_road(cells, method), Recorder()
    mt.estimate(road, readings_of(road, method, reports[method]), method=method, solver=recorder)
    cases = recorder.cases[:: -max(len(recorder.cases) // count, 1)][:count]
    time_of, problem = partial(mean_ms, cases, repeats=3 if cells < 900 else 1), cases[0].problem
    osqp_ms = min(time_of(partial(with_osqp, kept=kept)) for kept in (False, True))
    piqp_ms = min(time_of(partial(with_piqp, method=name)) for name in ("sparse_ldlt", "sparse_multistage"))
    banded_ms, bare_ms = (
        mean_ms(cases, with_banded, 3),
        np.mean([cholesky_ms(case.problem) for case in cases]),
    )
    # Means over steps and parameters leave no stages, and a long road's stages are too wide.
    has_stages = method == "mhe-classic" and cells == 9
    staged = [
        mean_ms(cases[::10], partial(with_stages, solver=name), 3) if has_stages else ""
        for name in ("hpipm", "fatrop")
    ]
    best_ms = min(osqp_ms, piqp_ms, *(staged if has_stages else ()))
    times = banded_ms, osqp_ms, piqp_ms, *staged, mean_ms(cases[:8], with_cvxpy, 1)
    shape = len(problem), problem.pattern.band.half_bandwidth
    return method, cells, *shape, *times, best_ms / banded_ms, banded_ms / bare_ms


def rows(sizes: list[int]) -> Iterator[tuple[object, ...]]:
    return (row(cells, method) for cells in sizes for method in ("mhe-classic", "mhe"))


if __name__ == "__main__":
    times = ["banded, ms", "OSQP", "PIQP", "HPIPM", "FATROP", "CVXPY", "Times faster", "Choleskys"]
    print_table(
        ["Method", "Cells", "Variables", "Band", *times], rows([*map(int, sys.argv[1:])] or list(RUNS))
    )
