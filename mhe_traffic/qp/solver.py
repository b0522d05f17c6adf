"""This is the whole interface of a solver."""

from typing import Protocol, runtime_checkable

from mhe_traffic.core.arrays import Array
from mhe_traffic.qp.problem import Problem, Solution


@runtime_checkable
class Solver(Protocol):
    """A solver is anything with a `name` that solves a `Problem`. Pass one wherever a solver's name can go.

    A solver may keep a workspace between calls, but its answer must not depend on that. It is given a problem
    with `constraints` only if it has the attribute `takes_constraints = True`.
    """

    name: str

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        """Solve the problem. `start` is a guess near the solution, whose active bounds are met exactly."""
        ...
