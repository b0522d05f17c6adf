"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """How a solve ended."""

    SOLVED = "solved"
    ITERATION_LIMIT = "iteration limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NOT_CONVEX = "not convex"
    INACCURATE = "inaccurate"
    UNSUPPORTED = "unsupported"
    FAILED = "failed"
