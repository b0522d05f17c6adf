"""This is the ensemble Kalman filter and smoother (Evensen 2003)."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.angles import turns_to_mean
from mhe_traffic.core.arrays import Array, Indices, as_finite_vector, check_memory, checked_count
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Estimate, StandardDeviations
from mhe_traffic.core.innovations import NO_INNOVATIONS, InnovationStatistics
from mhe_traffic.core.model import Model, finite
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.filter import Filter, StepData, counted_from_end
from mhe_traffic.estimators.kalman.ensemble import (
    Taper,
    deviations,
    gaspari_cohn,
    sample_covariance,
    update_members,
)
from mhe_traffic.estimators.kalman.migration import with_all_inputs
from mhe_traffic.estimators.kalman.readings import (
    noise_root,
    robust_variances,
    span_weights,
)
from mhe_traffic.estimators.record import Step
from mhe_traffic.estimators.snapshots import shaped

_WORKING_COPIES = 4


class EnKF(Filter[Array]):
    """The ensemble Kalman filter sends many states through the model at once, and perturbs the readings.

    Each member is clipped to the bounds.

    Args:
        window: how many of the latest steps a reading revises, and an estimate's trajectory holds. A
            reading's span plus delay may be one step more.
        members: how many states.
        seed: of the random numbers. The same seed gives the same estimates.
        inflation: widens the ensemble by this factor at every step.
        positions: where each state lies, for localisation. An output lies where its states do.
        radius: a reading moves no state that is further away than this.
        radius_steps: nor one that is this many steps old.
        as_published: update all members by one gain. By default, and without localisation, each gets the gain
            of the others, so that the ensemble's own sampling error does not shrink it.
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
        as_published: bool = False,
    ) -> None:
        super().__init__(model, noise, window)
        self.members = checked_count(members, "members", least=2)
        if not (1 <= inflation < np.inf and radius > 0 and radius_steps > 0 and seed >= 0):
            raise InputError("inflation must be at least 1, the radii positive and the seed not negative")
        if (positions is None) != (radius == np.inf):
            raise InputError("localisation needs both positions and a radius")
        self.inflation = inflation
        self.as_published = as_published
        self._radius_steps = radius_steps
        self._check_memory(window)
        self._localisation = None if positions is None else _Localisation(model, positions, radius)
        self.rng = np.random.default_rng(seed)
        mean, covariance = prior.given_fixed_states(model)
        # (steps, members, states)
        self.distribution = model.clip(mean + deviations(covariance.sample(self.members, self.rng)))[None]

    def _filter_step(self, distribution: Array, data: StepData) -> tuple[Array, InnovationStatistics]:
        forecast = self._forecast(distribution[-1], data.inputs[-1], data.noise)
        ensemble = np.concatenate([distribution, forecast[None]])[-len(data.inputs) :]
        if self.model.periodic_states.any():
            equal = np.full(self.members, 1 / self.members)
            ensemble += turns_to_mean(forecast, self.model.periodic_states, equal)
        if not len(data.observation):
            return ensemble, NO_INNOVATIONS
        return self._analysis(ensemble, data)

    def _forecast(self, members: Array, inputs: Array, noise: ModelNoise) -> Array:
        """Send each of the (members, states) through the model, with process noise of its own."""
        samples = deviations(noise.process.sample(self.members, self.rng))
        errors = noise.process_errors(samples, noise.process_factors(members, inputs))
        following = finite(self.model.noisy_step(members, inputs, errors), "step", self.model)
        following = self.model.angles.step.unwrapped(following, members)
        if self.inflation > 1:
            following += (self.inflation - 1) * deviations(following)
        return self.model.clip(following)

    def _analysis(self, ensemble: Array, data: StepData) -> tuple[Array, InnovationStatistics]:
        """Update the (steps, members, states) with the readings."""
        observation, inputs, noise, _ = data
        read = observation.outputs
        weights = span_weights(observation)
        angles = self.model.angles.output.of_values(read)
        outputs = np.zeros((self.members, len(read)))
        for row in range(-len(weights), 0):
            of_step = finite(self.model.output(ensemble[row], inputs[row])[:, read], "output", self.model)
            outputs += weights[row] * angles.unwrapped(of_step, ensemble[row], observation.values)
        taper = self._taper(read, len(ensemble))
        covariance = (taper.readings if taper else 1) * sample_covariance(outputs, outputs)
        variances = robust_variances(noise, observation, outputs.mean(axis=0), covariance)
        root = noise_root(observation, variances)
        updated, statistics = update_members(
            ensemble, outputs, observation, root, self.rng, taper, not self.as_published
        )
        return self.model.clip(updated), statistics

    def _smooth(self, steps: Iterator[Step], lag: int | None) -> Iterator[Estimate]:
        """Run the ensemble smoother, in which members keep their past and readings go on revising it."""
        memory = min(np.inf if lag is None else lag + 1, np.ceil(self._radius_steps))
        self._check_memory(1 if memory == np.inf else int(memory))
        pending: deque[dict[str, Any]] = deque()
        for taken, (y, u, noise) in enumerate(steps, 1):
            pending.append(self._advance(y, u, noise, kept=int(min(memory, taken))))
            if taken >= memory:
                yield self._estimate_of(-len(pending), pending.popleft())
        while pending:
            yield self._estimate_of(-len(pending), pending.popleft())

    def _estimate(self, fields: dict[str, Any]) -> Estimate:
        ensemble = self.distribution
        trajectory = self._trajectory(ensemble.mean(axis=1))
        std = partial(self._standard_deviations, ensemble, self.inputs)
        return Estimate(
            self.last_step,
            trajectory,
            partial(counted_from_end, std, len(trajectory)),
            covariance_of=partial(sample_covariance, ensemble[-1], ensemble[-1]),
            **fields,
        )

    def _estimate_of(self, row: int, fields: dict[str, Any]) -> Estimate:
        """Return the estimate of one step of the window, counted from its end."""
        members = self.distribution[row].copy()  # a view would keep the whole window alive
        return Estimate(
            self.last_step + 1 + row,
            members.mean(axis=0)[None],
            [self._standard_deviations(self.distribution, self.inputs, row)].__getitem__,
            covariance_of=partial(sample_covariance, members, members),
            **fields,
        )

    def _standard_deviations(self, ensemble: Array, inputs: Array, row: int) -> StandardDeviations:
        outputs = self.model.output(ensemble[row], inputs[row])
        outputs = self.model.angles.output.unwrapped(outputs, ensemble[row])
        return StandardDeviations(ensemble[row].std(axis=0, ddof=1), outputs.std(axis=0, ddof=1))

    def _arrays(self) -> Snapshot:
        return {"members": self.distribution}

    def _upgraded(self, old: Snapshot) -> Snapshot:
        return with_all_inputs(old, self.model, len(old["members"]))

    def _restored(self, arrays: Snapshot) -> Array:
        return shaped(arrays, "members", None, self.members, self.model.n_states)

    def _taper(self, outputs: Indices, rows: int) -> Taper | None:
        taper = None if self._localisation is None else self._localisation.taper(outputs)
        if self._radius_steps == np.inf:
            return taper
        by_age = gaspari_cohn(np.arange(rows)[::-1] / self._radius_steps)
        taper = taper or Taper()
        return taper._replace(states=by_age[:, None, None] * taper.states)

    def _check_memory(self, steps: int) -> None:
        floats = _WORKING_COPIES * (steps + 1) * self.members * self.model.n_states
        check_memory(
            floats, f"an ensemble of {self.members:,} members over {steps:,} steps", "use fewer members"
        )


class _Localisation:
    """This holds where the states and the outputs lie, in units of the radius."""

    def __init__(self, model: Model, positions: ArrayLike, radius: float) -> None:
        self._states = as_finite_vector(positions, model.n_states, "positions") / radius
        pattern = sp.csr_matrix(model.output_jacobian.result_pattern(1))
        self._outputs = pattern @ self._states / np.maximum(np.diff(pattern.indptr), 1)

    def taper(self, outputs: Indices) -> Taper:
        """Return the taper for readings of these outputs."""
        positions = self._outputs[outputs, None]
        return Taper(gaspari_cohn(positions - self._states), gaspari_cohn(positions - positions.T))
