"""Keep the bounds of stages that have left the window, so that later readings can still bind or free them.

Given the readings up to the window's start, a past variable and the first state are jointly Gaussian. With
the whitened first state ξ and further standard normals η, the variable's distance from its bound is therefore

    offset + root · (ξ, η) ≥ 0

The QP takes that as an inequality, and finds its multiplier anew. With all past bounds, a linear model's
window would be the full-information problem. Only so many are kept:

- Of the inactive ones, those that the first state could most easily violate.
- Of the active ones, those that move the first state most. To make room, two that move it the same way are
  added up, weighted by their multipliers, to a surrogate constraint. If there are no such two, or if a
  bound's effect has faded, its multiplier is fixed.

None of this changes the optimum at the time when it is done.
"""

import numpy as np

from mhe_traffic.core.jit.buffers import allocation_free, allocation_free_entry
from mhe_traffic.core.jit.vectors import add, copy, dot, fill
from mhe_traffic.horizon.layout import first_whitened_column
from mhe_traffic.horizon.work import Candidates, Work
from mhe_traffic.linalg.factor import whiten
from mhe_traffic.linalg.least_squares import (
    CLEAR_OF_ROUNDING,
    NOT_ELASTIC,
    RESOLUTION,
    add_coefficient,
    open_inequality,
    slack_of,
)

_FAR = 6.0  # standard deviations that the first state must move to violate a bound that is forgotten
_NEGLIGIBLE = 1e-7  # standard deviations by which a bound moves the first state
_PARALLEL = 0.5**0.5  # the least cosine between the ways in which two merged bounds move the first state


def room_for_past_bounds(bounded: int) -> int:
    """Return the room for a model with so many bounded variables in a stage. Half is for active ones."""
    return 2 * (2 * bounded + 8) if bounded else 0


@allocation_free_entry
def add_past_bounds(work: Work) -> None:
    """Make them the first inequalities of the assembled QP, with η as its first auxiliary variables."""
    past = work.state.past
    inequalities = work.qp.inequalities
    states = work.data.n_states
    first = first_whitened_column(work)
    for i in range(past.count):
        open_inequality(inequalities, -_offset_at_iterate(work, i), NOT_ELASTIC)
        for k in range(states + i + 1):
            add_coefficient(inequalities, first + k, past.root[i, k])
    inequalities.n_auxiliary = past.count


@allocation_free
def record_past_bounds(work: Work) -> None:
    """Note their multipliers and slacks in the solved QP."""
    past = work.state.past
    if not work.qp.inequalities.count:  # the QP was solved without them
        fill(past.multipliers, past.count, 0.0)
        return
    for i in range(past.count):
        past.multipliers[i] = work.optimum.inequality_multipliers[i]
        past.slacks[i] = slack_of(work.qp.inequalities, i, work.optimum.step)


@allocation_free(forceinline=True)
def bound_leaves(work: Work, stage: int, j: int, cut: int) -> bool:
    """Return whether a window that starts at stage `cut` no longer holds this variable's bounds."""
    is_free_in_first = work.data.lower[0, j] == -np.inf and work.data.upper[0, j] == np.inf
    return is_free_in_first or work.columns[stage, j] != work.columns[cut, j]


@allocation_free
def carry_past_bounds(work: Work, cut: int) -> None:
    """Restate them for the window that starts at `cut`, together with the bounds that now leave.

    The leaving stages must be factored, with their solution in `work.step` and the new ξ in
    `work.roots`.
    """
    data = work.data
    past = work.state.past
    candidates = work.candidates
    if not len(past.offsets):
        return
    candidates.count = 0
    candidates.width = data.n_states + work.qp.n_variables + past.count
    fill(candidates.shift, candidates.width, 0.0)
    for i in range(past.count):
        _offer_past_bound(work, i)
    for stage in range(cut + 1):
        for j in range(len(data.order)):
            is_noise = data.n_states <= j < data.n_states + data.n_noises
            if not is_noise and bound_leaves(work, stage, j, cut):
                _offer_leaving_bound(work, stage, j)
    _store_candidates(work)


@allocation_free(forceinline=True)
def _offset_at_iterate(work: Work, i: int) -> float:
    past = work.state.past
    return past.offsets[i] + dot(
        past.root[i], work.current.point[first_whitened_column(work) :], work.data.n_states
    )


@allocation_free
def _offer_past_bound(work: Work, i: int) -> None:
    past = work.state.past
    states = work.data.n_states
    first = first_whitened_column(work)
    normal = work.candidates.normals[work.candidates.count]
    fill(normal, work.candidates.width, 0.0)
    copy(past.root[i, : states + i + 1], normal[states + first :])
    offset = _offset_at_iterate(work, i) + dot(past.root[i], work.step[first:], states)
    _offer(work, offset, past.multipliers[i], past.slacks[i], 0.0)


@allocation_free
def _offer_leaving_bound(work: Work, stage: int, j: int) -> None:
    """Offer the nearer of a variable's two bounds."""
    lower = work.data.lower[min(stage, 1), j]
    upper = work.data.upper[min(stage, 1), j]
    value = work.state.values[stage, j]
    side = 1.0 if value - lower <= upper - value else -1.0
    bound = lower if side > 0 else upper
    if lower == upper or not np.isfinite(bound):
        return
    column = work.columns[stage, j]
    normal = work.candidates.normals[work.candidates.count]
    fill(normal, work.candidates.width, 0.0)
    normal[work.data.n_states + column] = side
    offset = side * (work.current.point[column] + work.step[column] - bound)
    multiplier = max(side * work.state.multipliers[stage, j], 0.0)
    rounding = CLEAR_OF_ROUNDING * RESOLUTION * work.qp.sizes[column]
    _offer(work, offset, multiplier, side * (value - bound), rounding)


@allocation_free
def _offer(work: Work, offset: float, multiplier: float, slack: float, rounding: float) -> None:
    """Consider the bound whose normal in the leaving stages is the candidates' next row."""
    candidates = work.candidates
    states = work.data.n_states
    size = work.qp.n_variables
    i = candidates.count
    normal = candidates.normals[i]
    rest = normal[states:]
    whiten(work.factor, size, rest)
    std = np.sqrt(dot(normal, normal, candidates.width))
    if std <= rounding or slack > _FAR * std:
        return
    for rank, j in enumerate(work.data.state_order):
        normal[rank] = dot(work.roots[j], rest, size)
        add(rest, -normal[rank], work.roots[j], size)
    candidates.offsets[i] = offset
    candidates.multipliers[i] = multiplier
    candidates.slacks[i] = slack
    candidates.count += 1
    _normalise(candidates, i, states)
    if multiplier > 0:
        _thin_active(work)
    else:
        _thin_inactive(work)


@allocation_free
def _thin_inactive(work: Work) -> None:
    candidates = work.candidates
    count = 0
    slackest = 0
    distance = -np.inf
    for i in range(candidates.count):
        if not candidates.multipliers[i] > 0:
            count += 1
            own = candidates.slacks[i] / candidates.correlations[i] if candidates.correlations[i] else np.inf
            if own > distance:
                slackest = i
                distance = own
    if distance > _FAR or 2 * count > len(work.state.past.offsets):
        _remove(candidates, slackest)


@allocation_free
def _thin_active(work: Work) -> None:
    candidates = work.candidates
    count = 0
    weakest = -1
    for i in range(candidates.count):
        if candidates.multipliers[i] > 0:
            count += 1
            if weakest < 0 or _effect(candidates, i) < _effect(candidates, weakest):
                weakest = i
    is_faded = _effect(candidates, weakest) <= _NEGLIGIBLE
    is_full = 2 * count > len(work.state.past.offsets)
    if is_faded or (is_full and not _merge_weakest(candidates, work.data.n_states)):
        # A fixed multiplier moves the mean of everything along the bound's normal.
        add(candidates.shift, candidates.multipliers[weakest], candidates.normals[weakest], candidates.width)
        _remove(candidates, weakest)


@allocation_free(forceinline=True)
def _effect(candidates: Candidates, i: int) -> float:
    """Return by how many standard deviations an active bound moves the first state."""
    return candidates.multipliers[i] * candidates.correlations[i]


@allocation_free
def _merge_weakest(candidates: Candidates, states: int) -> bool:
    """Add the weakest active bound that has a partner to that partner. Returns False if none has one."""
    weakest = partner = -1
    for i in range(candidates.count):
        if candidates.multipliers[i] > 0 and (
            weakest < 0 or _effect(candidates, i) < _effect(candidates, weakest)
        ):
            found = _partner(candidates, i, states)
            if found != i:
                weakest = i
                partner = found
    if weakest < 0:
        return False
    weight = candidates.multipliers[weakest] / candidates.multipliers[partner]
    add(candidates.normals[partner], weight, candidates.normals[weakest], candidates.width)
    candidates.offsets[partner] += weight * candidates.offsets[weakest]
    _normalise(candidates, partner, states)
    _remove(candidates, weakest)
    return True


@allocation_free
def _partner(candidates: Candidates, i: int, states: int) -> int:
    """Return the most correlated active bound that moves the first state the same way; or else `i` itself."""
    normal = candidates.normals[i]
    partner = i
    best = -np.inf
    for other in range(candidates.count):
        lengths = candidates.correlations[i] * candidates.correlations[other]
        is_parallel = dot(normal, candidates.normals[other], states) > _PARALLEL * lengths
        if other != i and candidates.multipliers[other] > 0 and is_parallel:
            correlation = dot(normal, candidates.normals[other], candidates.width)
            if correlation > best:
                partner = other
                best = correlation
    return partner


@allocation_free
def _normalise(candidates: Candidates, i: int, states: int) -> None:
    normal = candidates.normals[i]
    length = np.sqrt(dot(normal, normal, candidates.width))
    for k in range(candidates.width):
        normal[k] /= length
    candidates.offsets[i] /= length
    candidates.slacks[i] /= length
    candidates.multipliers[i] *= length
    candidates.correlations[i] = np.sqrt(dot(normal, normal, states))


@allocation_free
def _remove(candidates: Candidates, i: int) -> None:
    candidates.count -= 1
    last = candidates.count
    copy(candidates.normals[last, : candidates.width], candidates.normals[i])
    candidates.offsets[i] = candidates.offsets[last]
    candidates.multipliers[i] = candidates.multipliers[last]
    candidates.slacks[i] = candidates.slacks[last]
    candidates.correlations[i] = candidates.correlations[last]


@allocation_free
def _store_candidates(work: Work) -> None:
    """Shift the means by the fixed multipliers, and make the root triangular by modified Gram-Schmidt."""
    state = work.state
    past = state.past
    candidates = work.candidates
    states = work.data.n_states
    size = candidates.width - states
    shift = candidates.shift
    for rank in range(states):
        state.arrival_mean[rank] += dot(state.arrival_matrix[rank], shift, rank + 1)
    past.count = candidates.count
    for i in range(past.count):
        past.offsets[i] = candidates.offsets[i] + dot(candidates.normals[i], shift, candidates.width)
        past.multipliers[i] = candidates.multipliers[i]
        past.slacks[i] = candidates.slacks[i]
        fill(past.root[i], past.root.shape[1], 0.0)
        copy(candidates.normals[i, :states], past.root[i])
    for i in range(past.count):
        own = candidates.normals[i, states:]
        length = np.sqrt(dot(own, own, size))
        past.root[i, states + i] = length
        for later in range(i + 1, past.count if length else 0):
            other = candidates.normals[later, states:]
            past.root[later, states + i] = dot(own, other, size) / length
            add(other, -past.root[later, states + i] / length, own, size)
