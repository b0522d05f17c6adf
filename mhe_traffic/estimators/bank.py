"""The models among which an IMM switches, and the choice of those that it runs at each step."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.model import Model
from mhe_traffic.estimators.multimodel.mixture import Mixture
from mhe_traffic.estimators.switching import SwitchingModel


class Choice(NamedTuple):
    """The modes of the next step, and the logs of their probabilities.

    `log_transitions` has one row per present mode; or it is a vector, if the present mode does not matter.
    """

    modes: Indices
    log_transitions: Array


class Bank(ABC):
    """All modes share the sizes and bounds of `model`. A mode is a whole number, or a row of them."""

    model: Model
    # Whether transitions may depend on the present mode. If not, a snapshot need not hold each mode's filter.
    has_memory: ClassVar[bool] = True

    @abstractmethod
    def choose(self, belief: Mixture) -> Choice: ...

    @abstractmethod
    def steps(self, modes: Indices, states: Array, inputs: Array) -> Iterator[tuple[Array, Any]]:
        """For each mode and its row of `states`, the next state and its dense or sparse slope."""

    def outputs(
        self, modes: Indices, states: Array, which: Indices, *inputs: Array
    ) -> Iterator[tuple[Array, Array]]:
        """For each mode and its row of `states`, some outputs and their slopes in rows.

        It is given the step's input only if the output depends on it.
        """
        return tangents(self.model, states, which, *inputs)

    def learn(self, state: Array) -> None:  # noqa: B027
        """Take note of a step's estimate."""

    def snapshot(self) -> dict[str, np.ndarray]:
        """What `learn` remembers."""
        return {}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Go back to a `snapshot`."""


class ModelBank(Bank):
    """Runs every model of a `SwitchingModel` at every step."""

    def __init__(self, switching: SwitchingModel) -> None:
        self.model, self.models = switching.normal, switching.models
        with np.errstate(divide="ignore"):
            self._choice = Choice(np.arange(len(self.models)), np.log(switching.chain.matrix.toarray()))

    def choose(self, belief: Mixture) -> Choice:
        return self._choice

    def steps(self, modes: Indices, states: Array, inputs: Array) -> Iterator[tuple[Array, Any]]:
        for mode, state in zip(modes, states, strict=True):
            yield self.models[mode].step(state, inputs), self.models[mode].linearize(state, inputs).A

    def outputs(
        self, modes: Indices, states: Array, which: Indices, *inputs: Array
    ) -> Iterator[tuple[Array, Array]]:
        for mode, state in zip(modes, states, strict=True):
            yield from tangents(self.models[mode], state[None], which, *inputs)


def tangents(model: Model, states: Array, which: Indices, *inputs: Array) -> Iterator[tuple[Array, Array]]:
    """At each row of `states`, some outputs and their slopes in rows."""
    pattern = model.output_jacobian.result_pattern(1)
    read, entries = np.nonzero(which[:, None] == pattern.indices)
    columns = pattern.indptr.searchsorted(entries, side="right") - 1
    given = (u[None].repeat(len(states), axis=0) for u in inputs)
    for values, nonzeros in zip(*model.output_jacobian(states, *given), strict=True):
        slopes = np.zeros((len(which), model.n_states))
        slopes[read, columns] = nonzeros[entries]
        yield values[which], slopes
