"""The ensemble Kalman filter and smoother."""

import json
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, as_finite_vector, check_memory
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Estimate, StandardDeviations
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise, Noise, Prior, disturbed_step
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.estimator import Reading, Step
from mhe_traffic.estimators.kalman.ensemble import (
    Taper,
    deviations,
    gaspari_cohn,
    sample_covariance,
    update_members,
)
from mhe_traffic.estimators.kalman.filter import (
    NO_INNOVATIONS,
    Filter,
    InnovationStatistics,
    finite,
    input_of,
)
from mhe_traffic.estimators.kalman.readings import around, error_root, robust_variances, span_weights

_WORKING_COPIES = 4


class EnKF(Filter[Array]):
    """The ensemble Kalman filter: it sends many states through the model at once, and perturbs the readings.

    Each member is clipped to the bounds.

    Args:
        window: how many of the latest steps a reading revises, and an estimate's trajectory holds. It grows
            by itself to the longest span that was read.
        members: how many states.
        seed: of the random numbers. The same seed gives the same estimates.
        inflation: widens the ensemble by this factor at every step.
        positions: where each state lies, for localisation. An output lies where its states do.
        radius: a reading moves no state that is further away than this.
        radius_steps: nor one that is this many steps old.
    """

    def __init__(
        self,
        model: Model,
        noise: Noise,
        prior: Prior,
        *,
        window: int = 1,
        members: int = 100,
        seed: int = 0,
        inflation: float = 1.0,
        positions: ArrayLike | None = None,
        radius: float = np.inf,
        radius_steps: float = np.inf,
    ) -> None:
        super().__init__(model, noise, window)
        if members < 2 or members != int(members):
            raise InputError(f"an ensemble needs a whole number of members, at least 2, not {members}")
        if not (1 <= inflation < np.inf and radius > 0 and radius_steps > 0 and seed >= 0):
            raise InputError("inflation must be at least 1, the radii positive and the seed not negative")
        if (positions is None) != (radius == np.inf):
            raise InputError("localisation needs both positions and a radius")
        self.members, self.inflation, self._radius_steps = int(members), inflation, radius_steps
        self._check_memory(window)
        self._localisation = None if positions is None else _Localisation(model, positions, radius)
        self.rng = np.random.default_rng(seed)
        mean, covariance = prior.given_fixed_states(model)
        # (steps, members, states)
        self.belief = model.clip(mean + deviations(covariance.sample(self.members, self.rng)))[None]

    def _predict(self, belief: Array, inputs: Array, noise: ModelNoise) -> Array:
        members, model = belief[-1], self.model
        draws = deviations(noise.process.sample(self.members, self.rng))
        errors = noise.process_errors(draws, noise.process_factors(members, inputs))
        following = finite(disturbed_step(model, members, inputs, errors), "step", model)
        if self.inflation > 1:
            following += (self.inflation - 1) * deviations(following)
        return np.concatenate([belief, model.clip(following)[None]])

    def _update(
        self, belief: Array, observation: Observation, inputs: Array, noise: ModelNoise
    ) -> tuple[Array, InnovationStatistics]:
        if not len(observation):
            return belief, NO_INNOVATIONS
        weights, which = span_weights(observation, len(belief)), observation.outputs
        outputs = np.zeros((self.members, len(which)))
        for row in range(-len(weights), 0):
            read = finite(
                self.model.output(belief[row], input_of(inputs, row))[:, which], "output", self.model
            )
            outputs += weights[row] * around(read, observation.values, self.model.is_angle[which])
        taper = self._taper(which, len(belief))
        spread = (taper.readings if taper else 1) * sample_covariance(outputs, outputs)
        errors = error_root(observation, robust_variances(noise, observation, outputs.mean(axis=0), spread))
        moved, surprise = update_members(belief, outputs, observation, errors, self.rng, taper)
        return self.model.clip(moved), surprise

    def _latest(self, belief: Array, rows: int) -> Array:
        return belief[-rows:]

    def smooth(self, steps: Iterable[Step], lag: int | None = None) -> Iterator[Estimate]:
        """The ensemble smoother: members keep their past, and readings go on revising it."""
        reach = min(np.inf if lag is None else lag + 1, np.ceil(self._radius_steps))
        self._check_memory(1 if reach == np.inf else int(reach))
        done = self.last_step
        for taken, (y, u) in enumerate(steps, 1):
            self._advance(y, u, rows=int(min(reach, taken)))
            if taken >= reach:
                done += 1
                yield self._final(done)
        for step in range(done + 1, self.last_step + 1):
            yield self._final(step)

    def _advance(self, y: Reading, u: ArrayLike | None, noise: Any = None, rows: int = 1) -> dict[str, Any]:
        draws = self.rng.bit_generator.state
        try:
            return super()._advance(y, u, noise, rows)
        except BaseException:
            self.rng.bit_generator.state = draws
            raise

    def _taper(self, outputs: Indices, rows: int) -> Taper | None:
        taper = None if self._localisation is None else self._localisation.taper(outputs)
        if self._radius_steps == np.inf:
            return taper
        by_age, taper = gaspari_cohn(np.arange(rows)[::-1] / self._radius_steps), taper or Taper()
        return taper._replace(states=by_age[:, None, None] * taper.states)

    def _estimate(self, belief: Array, inputs: Array, fields: dict[str, Any]) -> Estimate:
        def spread(row: int) -> StandardDeviations:
            return self._spread(belief[row], input_of(inputs, range(-len(belief), 0)[row]))

        covariance = partial(sample_covariance, belief[-1], belief[-1])
        return Estimate(self.last_step, belief.mean(axis=1), spread, covariance_of=covariance, **fields)

    def _final(self, step: int) -> Estimate:
        row = step - self.last_step - 1
        members = self.belief[row]
        spread = self._spread(members, input_of(self._inputs, row))
        return Estimate(step, members.mean(axis=0)[None], [spread].__getitem__)

    def _spread(self, members: Array, inputs: Array) -> StandardDeviations:
        outputs = self.model.output(members, inputs)
        outputs = around(outputs, outputs[0], self.model.is_angle)
        return StandardDeviations(members.std(axis=0, ddof=1), outputs.std(axis=0, ddof=1))

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"members": self.belief, "generator": np.array(json.dumps(self.rng.bit_generator.state))}

    def _take_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        belief = arrays["members"]
        if belief.shape[1:] != self.belief.shape[1:]:
            raise ValueError(f"it has {belief.shape[1:]} members and states, not {self.belief.shape[1:]}")
        self.rng.bit_generator.state = json.loads(str(arrays["generator"]))
        self.belief = belief

    def _check_memory(self, steps: int) -> None:
        floats = _WORKING_COPIES * (steps + 1) * self.members * self.model.n_states
        check_memory(
            floats, f"an ensemble of {self.members:,} members over {steps:,} steps", "use fewer members"
        )


class _Localisation:
    def __init__(self, model: Model, positions: ArrayLike, radius: float) -> None:
        self._states = as_finite_vector(positions, model.n_states, "positions") / radius
        reads = sp.csr_matrix(model.output_jacobian.result_pattern(1))
        self._outputs = reads @ self._states / np.maximum(np.diff(reads.indptr), 1)

    def taper(self, outputs: Indices) -> Taper:
        places = self._outputs[outputs, None]
        return Taper(gaspari_cohn(places - self._states), gaspari_cohn(places - places.T))
