"""Give a window's variables their columns in the QP, so that its band is narrow.

With a dense arrival cost, the stages run from the last to the first. The model's residuals then define each
state from earlier ones, which is stable even without any process noise. With a banded one, each variable has
all its stages together if that is narrower, as it is on a long model.
"""

from mhe_traffic.core.arrays import Indices
from mhe_traffic.core.jit.buffers import allocation_free, allocation_free_entry
from mhe_traffic.horizon.data import ProblemData
from mhe_traffic.horizon.state import belongs_up_to
from mhe_traffic.horizon.work import NO_STEP, Work


@allocation_free
def lay_out(work: Work, length: int) -> None:
    """Begin a QP for the stages up to `length`: set its columns, its size and its band."""
    span = 1
    for i in range(work.state.n_readings):
        if belongs_up_to(work.state.readings[i], length):
            span = max(span, work.state.readings[i].span)
    work.qp.n_variables, work.qp.bandwidth = number_columns(work.data, length, span, work.columns)
    work.factored_step = NO_STEP
    if work.data.is_banded:
        _set_envelope(work, length)


@allocation_free_entry
def number_columns(data: ProblemData, length: int, span: int, columns: Indices) -> tuple[int, int]:
    """Write `columns`: (stages, variables), for readings of at most this `span`.

    Returns:
        The number of columns, and the bandwidth.
    """
    count = len(data.order)
    if data.is_banded:
        size, bandwidth = _number_by_variable(data, length, columns)
        by_stage = max(span - 1, 1) * count + bandwidth // (length + 1)
        if data.n_moving < data.n_states or bandwidth <= by_stage:
            return size, bandwidth
        bandwidth = by_stage
    else:
        size = (length + 1) * count + data.n_states
        bandwidth = max(span, 2) * count
    for stage in range(length + 1):
        for rank in range(count):
            columns[stage, data.order[rank]] = (length - stage) * count + rank
    return size, bandwidth


@allocation_free(forceinline=True)
def first_whitened_column(work: Work) -> int:
    """Return where ξ starts. A banded arrival cost has none, so there it is the number of columns."""
    return work.qp.n_variables - (0 if work.data.is_banded else work.data.n_states)


@allocation_free(forceinline=True)
def argument_column(work: Work, stage: int, variable: int) -> int:
    """Return the column of a variable that a stage's functions take.

    Its noise is that of the step out of it.
    """
    return work.columns[stage + (variable >= work.data.n_states), variable]


@allocation_free
def _number_by_variable(data: ProblemData, length: int, columns: Indices) -> tuple[int, int]:
    size = 0
    for variable in data.order:
        moves = not data.n_moving <= variable < data.n_states
        for stage in range(length + 1):
            columns[stage, variable] = size + (length - stage) * moves
        size += 1 + length * moves
    bandwidth = 1
    for variable in range(len(data.order)):
        bandwidth = max(bandwidth, columns[0, data.envelope[variable]] - columns[length, variable] + 1)
    return size, bandwidth


@allocation_free
def _set_envelope(work: Work, length: int) -> None:
    """Set each row's own width: a road's band bulges at its ramps, and the rest need not pay for that."""
    envelope = work.factor.envelope
    for variable in range(len(work.data.order)):
        for stage in range(length + 1):
            envelope[work.columns[stage, variable]] = work.columns[0, work.data.envelope[variable]] + 1
    for i in range(1, work.qp.n_variables):
        envelope[i] = max(envelope[i], envelope[i - 1])
