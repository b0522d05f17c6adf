"""Solve the QP of one iteration: by the built-in solver, or by the one that the user plugged in."""

from mhe_traffic.core.jit.buffers import allocation_free, allocation_free_entry
from mhe_traffic.core.jit.tape import call_python
from mhe_traffic.core.jit.vectors import copy, fill
from mhe_traffic.horizon.residuals import INSTANT, LAST
from mhe_traffic.horizon.work import Work
from mhe_traffic.linalg.active_set import dual_active_set
from mhe_traffic.linalg.cholesky import factorise_normal_equations
from mhe_traffic.linalg.factor import back_substitute, whiten
from mhe_traffic.linalg.givens import clear, rotate_in
from mhe_traffic.linalg.least_squares import apply_step


@allocation_free_entry
def factorise(work: Work) -> float:
    """Make the QP's factor. Returns the log-likelihood of the rows in the group `LAST`, given the others."""
    work.is_inverted = False
    if not (work.data.is_banded and factorise_normal_equations(work.factor, work.qp, LAST)):
        clear(work.factor, work.qp.n_variables)
        for group in range(INSTANT, LAST):
            rotate_in(work.factor, work.qp, group, False)
    return rotate_in(work.factor, work.qp, LAST, True)


@allocation_free_entry
def solve_qp(work: Work) -> bool:
    """Call the solver on the factored QP. Its answer goes to `work.step`.

    The built-in solver always runs, since every answer is measured against `work.optimum`. It also finds the
    multipliers of cutting planes and past bounds, which reach another solver as a linear term. Where it meets
    a conflict or very many bounds, it goes on in Python, as `BandedSolver`.

    Returns:
        Whether `work.optimum` meets the QP's equalities.
    """
    work.has_optimum = _solve_on_factor(work)
    if is_solved_in_python(work):
        call_python(work.solver_callback)  # `PlugIn.solve`
    else:
        copy(work.optimum.step[: work.qp.n_variables], work.step)
    return work.has_optimum or _optimum_from_multipliers(work)


@allocation_free(forceinline=True)
def is_solved_in_python(work: Work) -> bool:
    """Return whether the QP goes to a `Solver`: the user's, or ours where the kernels gave up."""
    return work.has_plug_in or not work.has_optimum


@allocation_free
def _solve_on_factor(work: Work) -> bool:
    qp = work.qp
    while not (
        dual_active_set(qp, work.factor, work.active_set, work.optimum) and apply_step(qp, work.optimum)
    ):
        if not qp.inequalities.count:
            fill(work.optimum.inequality_gradient, qp.n_variables, 0.0)
            return False
        # The inequalities only sharpen the QP, and must not make it infeasible.
        qp.inequalities.count = 0
        qp.inequalities.n_auxiliary = 0
    return True


@allocation_free
def _optimum_from_multipliers(work: Work) -> bool:
    """Minimise the Lagrangian, with the multipliers that the solver's answer gives the bounds."""
    size = work.qp.n_variables
    whitened = work.scratch.gradient
    for i in range(size):
        whitened[i] = work.optimum.bound_multipliers[i] - work.qp.linear[i]
    whiten(work.factor, size, whitened)
    back_substitute(work.factor, size, whitened, True, work.optimum.step)
    return apply_step(work.qp, work.optimum)
