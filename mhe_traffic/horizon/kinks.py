"""Lets Gauss-Newton slide along a kink of the model, such as a minimum of demand and supply.

An optimum often lies on a kink. From either side the step overshoots it, and no share of that step lowers the
cost. The jump in a row's slopes is the kink's normal, so a stiff row in that direction frees all the others.
"""

import numpy as np

from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.work import Work
from mhe_traffic.qp.buffers import inner
from mhe_traffic.qp.rows import Rows

_STIFFNESS = 1e3  # how much tighter than the window's own uncertainty a kink is held
_BLAME = 0.05  # of the promised decrease: a smaller jump did not stop the step


@inner
def find_kink(work: Work, size: float, decrease: float) -> bool:
    """Note the row that differs most from `slopes_beyond`, which are those a short way along the move."""
    rows, kinks, beyond, known = work.rows, work.kinks, work.slopes_beyond, work.notes[w.KINKS]
    most, guilty, crossing = _BLAME * decrease, -1, 0.0
    for row in range(work.notes[w.COUNT]):
        jump = 0.0
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            jump += (beyond[entry] - rows.slopes[entry]) * work.vectors.move[rows.columns[entry]]
        force = abs(rows.forces[row])
        if rows.variances[row]:
            force = max(force, min(abs(rows.misses[row]) / rows.variances[row], work.losses.caps[row]))
        if abs(jump) * force > most:
            most, guilty, crossing = abs(jump) * force, row, jump
    if guilty < 0 or known == len(kinks.misses):
        return False
    end = kinks.starts[known]
    if end + rows.starts[guilty + 1] - rows.starts[guilty] > len(kinks.slopes):
        return False
    for entry in range(rows.starts[guilty], rows.starts[guilty + 1]):
        kinks.columns[end], kinks.slopes[end] = rows.columns[entry], beyond[entry] - rows.slopes[entry]
        end += 1
    kinks.starts[known + 1], kinks.variances[known] = end, (crossing / size / _STIFFNESS) ** 2
    work.notes[w.KINKS] += 1
    return True


@inner
def add_kinks(work: Work) -> None:
    """A row for each, which the present point meets."""
    rows, kinks, losses = work.rows, work.kinks, work.losses
    for kink in range(work.notes[w.KINKS]):
        row = work.notes[w.COUNT]
        _copy_entries(kinks, kink, rows, row)
        rows.misses[row], rows.floors[row], rows.turns[row], rows.defines[row] = 0.0, 0.0, 0, False
        rows.variances[row] = losses.variances[row] = kinks.variances[kink]
        losses.hubers[row], losses.origins[row] = np.inf, w.OF_READING
        work.notes[w.COUNT] += 1


@inner
def _copy_entries(source: Rows, row: int, target: Rows, place: int) -> None:
    end = target.starts[place]
    for entry in range(source.starts[row], source.starts[row + 1]):
        target.columns[end], target.slopes[end] = source.columns[entry], source.slopes[entry]
        end += 1
    target.starts[place + 1] = end
