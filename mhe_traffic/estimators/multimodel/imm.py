"""This is the interacting multiple model filter (Blom and Bar-Shalom 1988), for any bank of models."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve

from mhe_traffic.core.angles import unwrapped
from mhe_traffic.core.arrays import Array, Indices, check_memory
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import StandardDeviations
from mhe_traffic.core.innovations import NO_INNOVATIONS, InnovationStatistics
from mhe_traffic.core.model import finite
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.filter import StepData, counted_from_end
from mhe_traffic.estimators.kalman.covariance_form import CovarianceForm, standard_deviations
from mhe_traffic.estimators.kalman.covariance_kernels import square_root
from mhe_traffic.estimators.kalman.form import LinearOutputs, linearise_outputs
from mhe_traffic.estimators.kalman.readings import robust_variances
from mhe_traffic.estimators.kalman.window_gaussian import WindowGaussian
from mhe_traffic.estimators.multimodel.bank import Bank, ModelBank
from mhe_traffic.estimators.multimodel.migration import upgraded_imm
from mhe_traffic.estimators.multimodel.smoother import SwitchingFilter, TwoSteps, regression
from mhe_traffic.estimators.multimodel.switching import (
    ModeEstimate,
    ModeNoises,
    SwitchingModel,
    checked_probabilities,
    normalised,
    update_mode_probabilities,
)
from mhe_traffic.estimators.record import StepReadings
from mhe_traffic.estimators.snapshots import under_prefix, with_prefix

_MATRICES_PER_MODE = 6


@dataclass(frozen=True, eq=False)
class BankEstimate(ModeEstimate):
    """This estimate also has the `modes` that ran at its step, in the order of `mode_probabilities`."""

    modes: Indices = field(kw_only=True)


class Mixture(NamedTuple):
    """The IMM's distribution is a weighted sum of Gaussians, one per mode.

    Attributes:
        modes: (modes,) numbers, or one row for each mode.
        log_probabilities: (modes,) the logs of μ.
        gaussians: for each mode, that of the last step's state.
        overall: the one Gaussian with the moments of the sum. It also covers the earlier steps of the window.
        predictions: for the smoother, each mode's Gaussian before its step and after it, and their Jacobian.
    """

    modes: Indices
    log_probabilities: Array
    gaussians: Sequence[Any]
    overall: WindowGaussian
    predictions: Sequence[tuple[Any, Any, sp.csc_matrix]] = ()


class IMM(SwitchingFilter[Mixture]):
    """The interacting multiple model filter runs one extended Kalman filter per mode.

    Each starts every step from a mix of those that may lead to it (Blom and Bar-Shalom 1988). Where the next
    mode does not depend on the present one, as in most of `CTM.modes`, that mix is the overall estimate.

    A reading that spans several steps is their mean. The modes share one estimate of the earlier steps, which
    is exact if there is only one mode. Their standard deviations are taken from the last step's covariance.
    It takes no late readings, since it does not keep the earlier steps' modes.

    Args:
        model: a `SwitchingModel`, or what `CTM.modes` returns, which chooses the modes anew at each step.
        noise: one for all modes, or a list with one for each mode of a `SwitchingModel`.
        mode_probabilities: of a `SwitchingModel` at step 0. By default it starts in mode 0.
        window: how many of the latest steps a reading revises, and an estimate's trajectory holds.
    """

    def __init__(
        self,
        model: SwitchingModel | Bank,
        noise: Noise | Sequence[Noise],
        prior: Prior,
        *,
        mode_probabilities: ArrayLike | None = None,
        window: int = 1,
    ) -> None:
        if not isinstance(model, SwitchingModel | Bank):
            raise InputError("IMM needs a SwitchingModel(models, transitions)")
        self.bank = model if isinstance(model, Bank) else ModelBank(model)
        count = self._n_noises = 1 if isinstance(model, Bank) else len(model.models)
        super().__init__(self.bank.model, noise, window)
        size = self.model.n_states
        check_memory(_MATRICES_PER_MODE * count * size**2, f"IMM on {size:,} states", "use IMMEnKF")
        self._form = self.bank.form(mode=0)  # any mode does, for what does not depend on the mode
        mean, covariance = prior.given_fixed_states(self.model)
        first = self._form.gaussian(self.model.clip(mean), covariance)
        with np.errstate(divide="ignore"):
            log_probabilities = np.log(checked_probabilities(mode_probabilities, count))
        overall = WindowGaussian.of(first.mean, covariance.matrix())
        self.distribution = Mixture(np.arange(count), log_probabilities, [first] * count, overall)

    def _advance(
        self, y: StepReadings, u: ArrayLike | None, noise: Any, kept: int = 1, is_for_smoother: bool = False
    ) -> dict[str, Any]:
        fields = super()._advance(y, u, noise, kept, is_for_smoother)
        self.bank.learn(self.distribution.overall.mean)
        return fields

    def _filter_step(self, distribution: Mixture, data: StepData) -> tuple[Mixture, InnovationStatistics]:
        predicted = self._predict(distribution, data)
        if not len(data.observation):
            return predicted, NO_INNOVATIONS
        return self._update(predicted, data)

    def _predict(self, mixture: Mixture, data: StepData) -> Mixture:
        """Choose the next modes, mix the start of each, predict each, and combine the predictions."""
        inputs = data.inputs[-1]
        modes, log_transitions = self.bank.choose(mixture.overall, mixture.modes)
        if log_transitions.ndim == 1:  # the present mode does not matter, so one start serves all
            log_probabilities = normalised(log_transitions)
            starts: list[Any] = [mixture.overall.latest(1)] * len(modes)
            processes = [data.noise.process_at(mixture.overall.mean, inputs)] * len(modes)
        else:
            log_probabilities, starts = self._mix(mixture, log_transitions)
            processes = [
                data.noise.of(mode).process_at(start.mean, inputs)
                for mode, start in zip(modes, starts, strict=True)
            ]
        gaussians = [
            self.bank.form(mode).predict(start, inputs, process, steps=1)
            for mode, start, process in zip(modes, starts, processes, strict=True)
        ]
        for gaussian in gaussians[1:]:  # the modes may have wrapped an angle differently
            gaussian.mean[:] = unwrapped(gaussian.mean, gaussians[0].mean, self.model.angles.step.is_angle)
        by_mode = []
        if len(data.inputs) > 1 or data.is_for_smoother:
            by_mode = list(map(partial(self.bank.step_jacobian, inputs=inputs), modes, starts, gaussians))

        # The earlier steps of the window are tied to this one by the mean of the modes' Jacobians.
        jacobian = None
        if len(data.inputs) > 1:
            weighted = (
                weight * own.toarray() for weight, own in zip(np.exp(log_probabilities), by_mode, strict=True)
            )
            jacobian = sp.csr_matrix(sum(weighted))
        mean, covariance = self._combine(log_probabilities, gaussians)
        overall = mixture.overall.extended(mean, covariance, jacobian).latest(len(data.inputs))
        predictions = list(zip(starts, gaussians, by_mode, strict=True)) if data.is_for_smoother else []
        return Mixture(modes, log_probabilities, gaussians, overall, predictions)

    def _mix(self, mixture: Mixture, log_transitions: Array) -> tuple[Array, list[Any]]:
        """Return the log of each next mode's probability μⱼ⁻ = Σᵢ pᵢⱼ μᵢ, and its start.

        The start is the present Gaussians merged with the mixing probabilities pᵢⱼ μᵢ / μⱼ⁻.
        """
        log_joint = mixture.log_probabilities + log_transitions.T  # [next mode, present mode]
        log_probabilities = np.logaddexp.reduce(log_joint, axis=1)
        # Any start does for an impossible mode.
        log_joint[np.isinf(log_probabilities)] = mixture.log_probabilities
        weights = np.exp(log_joint - log_joint.max(axis=1, keepdims=True))
        starts = [self._form.merge(row / row.sum(), mixture.gaussians) for row in weights]
        return normalised(log_probabilities), starts

    def _update(self, predicted: Mixture, data: StepData) -> tuple[Mixture, InnovationStatistics]:
        """Update each mode's Gaussian, then the modes' probabilities, and combine the results."""
        shared = _SharedPrediction(self.bank, predicted, data)
        gaussians = []
        statistics = []
        for mode, gaussian in zip(predicted.modes, predicted.gaussians, strict=True):
            form = self.bank.form(mode)
            observation = data.noise.of(mode).observation(data.observation)
            outputs = linearise_outputs(form.model, gaussian.mean, data.inputs[-1], observation)
            expected = form.linear_readings(gaussian, shared.with_earlier_steps(outputs, gaussian.mean))
            variances = shared.variances(observation)
            posterior, own_statistics = form.update(gaussian, expected, observation, variances)
            gaussians.append(posterior.clipped(self.model))
            statistics.append(own_statistics)

        by_mode = InnovationStatistics._make(map(np.array, zip(*statistics, strict=True)))
        log_probabilities, together = update_mode_probabilities(predicted.log_probabilities, by_mode)
        overall = shared.updated_window().ending_with(*self._combine(log_probabilities, gaussians))
        updated = predicted._replace(
            log_probabilities=log_probabilities, gaussians=gaussians, overall=overall
        )
        return updated, together

    def _combine(self, log_probabilities: Array, gaussians: Sequence[Any]) -> tuple[Array, Array]:
        """Return the mean and covariance of the mixture."""
        merged = self._form.merge(np.exp(log_probabilities), gaussians)
        return self.model.clip(merged.mean), finite(merged.covariance, "Jacobian", self.model)

    def _two_steps(self) -> TwoSteps:
        """Smooth each mode's start by one step of Rauch, Tung and Striebel, and combine the modes."""
        _, log_probabilities, gaussians, _, predictions = self.distribution
        joints = []
        for filtered, (start, predicted, jacobian) in zip(gaussians, predictions, strict=True):
            gain = regression((jacobian @ start.covariance).T, predicted.covariance)
            mean = start.mean + gain @ (filtered.mean - predicted.mean)
            covariance = start.covariance + gain @ (filtered.covariance - predicted.covariance) @ gain.T
            cross = gain @ filtered.covariance
            blocks = [[covariance, cross], [cross.T, filtered.covariance]]
            joints.append(WindowGaussian.of(np.r_[mean, filtered.mean], np.block(blocks)))
        merged = CovarianceForm(self.model).merge(np.exp(log_probabilities), joints)
        return TwoSteps(merged.mean, merged.covariance)

    def _check_steps_kept(self, observation: Observation) -> None:
        if observation.delays.any():
            raise InputError("IMM takes no late readings; use MHE, or a Kalman filter with a window")
        super()._check_steps_kept(observation)

    def _branch(self) -> Self:
        twin = super()._branch()
        twin.bank = copy(self.bank)
        twin.bank.restore(self.bank.snapshot())
        return twin

    def _checked_noise(self, noise: Any) -> ModeNoises:
        return ModeNoises(noise, self.model, self._n_noises)

    def _estimate(self, fields: dict[str, Any]) -> BankEstimate:
        modes, log_probabilities, _, overall, _ = self.distribution
        model = self.bank.form(modes[log_probabilities.argmax()]).model
        inputs = self.inputs
        trajectory = self._trajectory(overall.means)
        covariance = overall.covariance  # it stands for the earlier steps' too, which are only approximate

        def std(row: int) -> StandardDeviations:
            return standard_deviations(model, trajectory[row], covariance, inputs[row])

        return BankEstimate(
            self.last_step,
            trajectory,
            partial(counted_from_end, std, len(trajectory)),
            covariance_of=covariance.copy,
            mode_probabilities=np.exp(log_probabilities),
            modes=modes.copy(),
            **fields,
        )

    def _arrays(self) -> Snapshot:
        modes, log_probabilities, gaussians, overall, _ = self.distribution
        arrays: Snapshot = {"modes": modes, "log_probabilities": log_probabilities}
        arrays |= with_prefix("overall_", overall.arrays())
        arrays |= with_prefix("bank_", self.bank.snapshot())
        for number, gaussian in enumerate(gaussians if self.bank.has_memory else ()):
            arrays |= with_prefix(f"mode_{number}_", gaussian.arrays())
        return arrays

    def _upgraded(self, old: Snapshot) -> Snapshot:
        return upgraded_imm(old, self.model)

    def _restored(self, arrays: Snapshot) -> Mixture:
        modes = arrays["modes"]
        log_probabilities = arrays["log_probabilities"]
        is_fixed = isinstance(self.bank, ModelBank)
        if log_probabilities.shape != (self._n_noises if is_fixed else len(modes),):
            raise ValueError(f"it has {len(log_probabilities)} modes, so it is of another model")
        overall = WindowGaussian.from_arrays(under_prefix("overall_", arrays), self.model.n_states)
        numbers = range(len(modes) if self.bank.has_memory else 0)
        gaussians = [self._form.restored(under_prefix(f"mode_{number}_", arrays)) for number in numbers]
        self.bank.restore({name: arrays[f"bank_{name}"] for name in self.bank.snapshot()})
        return Mixture(modes, log_probabilities, gaussians, overall)


class _SharedPrediction:
    """The modes share what the overall Gaussian and the likeliest mode predict of the readings, ŷ.

    First, a variance that depends on the prediction, by its `shares` or by the Huber loss, is taken at ŷ.
    That keeps the modes' likelihoods comparable.

    Second, a mode's Gaussian covers only the last state x, while a reading may be a mean over several steps.
    The overall Gaussian, with mean m, regresses the readings on x as ŷ + A (x − m) + e, where
    A = Cov(y, x) P⁻¹ and Cov(e) = Cov(y) − A P Aᵀ. With h and H the likeliest mode's output and its Jacobian
    at m, mode j then reads

        y ≈ hⱼ(x) + (ŷ − h) + (A − H) (x − m) + e + noise.

    For readings of one step, all that stands between hⱼ(x) and the noise is zero.
    """

    def __init__(self, bank: Bank, predicted: Mixture, data: StepData) -> None:
        likeliest = predicted.modes[predicted.log_probabilities.argmax()]
        noise = data.noise.of(likeliest)
        self._form = CovarianceForm(bank.form(likeliest).model)
        self._overall = predicted.overall
        self._observation = noise.observation(data.observation)
        self._expected = self._form.predict_readings(self._overall, self._observation, data.inputs)
        self._correction = None  # ŷ − h, A − H and the covariance of e
        if self._observation.spans.max() > 1:
            self._correction, covariance = self._regress_on_last_step(data.inputs[-1])
            self._expected = self._expected._replace(covariance=covariance)
        plain = self._observation.variances_at(self._expected.mean)
        self._robust = robust_variances(
            noise, self._observation, self._expected.mean, self._expected.covariance
        )
        self._huber_factors = np.divide(self._robust, plain, out=np.ones_like(plain), where=plain > 0)

    def variances(self, observation: Observation) -> Array:
        """Return the variances of the readings as one mode has them, with the Huber loss's factors."""
        return self._huber_factors * observation.variances_at(self._expected.mean)

    def with_earlier_steps(self, outputs: LinearOutputs, mean: Array) -> LinearOutputs:
        """Turn a mode's outputs at the last step, around its `mean`, into means over the readings' spans."""
        if self._correction is None:
            return outputs
        offset, jacobian, error_covariance = self._correction
        offset = offset + jacobian @ (mean - self._overall.mean)
        return LinearOutputs(outputs.mean + offset, outputs.jacobian + jacobian, error_covariance)

    def updated_window(self) -> WindowGaussian:
        """Return the overall Gaussian with its earlier steps updated."""
        if len(self._overall.means) == 1:
            return self._overall
        updated, _ = self._form.update(self._overall, self._expected, self._observation, self._robust)
        return updated.clipped(self._form.model)

    def _regress_on_last_step(self, inputs: Array) -> tuple[LinearOutputs, Array]:
        """Return the correction to a mode's outputs, and the (readings, readings) covariance of A x + e."""
        covariance = self._overall.covariance
        cross_covariance = self._expected.cross_covariance[-1]
        gain = cho_solve((square_root(covariance), True), cross_covariance).T
        # With several modes the window's covariance is approximate, and this difference may be indefinite.
        variances, directions = np.linalg.eigh(self._expected.covariance - gain @ cross_covariance)
        error_covariance = directions * np.maximum(variances, 0) @ directions.T
        last = linearise_outputs(self._form.model, self._overall.mean, inputs, self._observation)
        offset = self._expected.mean - last.mean
        correction = LinearOutputs(offset, gain - last.jacobian, error_covariance)
        return correction, gain @ covariance @ gain.T + error_covariance
