"""A model, its noise and its constraints, stated as the terms that the kernels of a window read."""

from functools import cached_property

import casadi as ca
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.evaluation import BatchFunction, arguments_of, with_jacobians
from mhe_traffic.core.formulas import symbols_for
from mhe_traffic.core.innovations import new_watch
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.core.state_constraints import StateConstraints
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon.cliques import near_covariances, regress
from mhe_traffic.horizon.record import Record
from mhe_traffic.horizon.step_noise import StepNoise
from mhe_traffic.horizon.weights import typical_sizes
from mhe_traffic.horizon.work import Terms
from mhe_traffic.qp.pattern import Pattern

_ALWAYS_EXACT = 64  # states
_NARROWEST_CLIQUE = 12


class Statement:
    """What all windows of one estimator share.

    Attributes:
        width: how many states of `line` the arrival cost couples. In release 0.1 that was `released_width`.
        noise: the estimator's own, in the form of a step's conditions and readings.
    """

    def __init__(
        self,
        model: Model,
        noise: Noise,
        prior: Prior,
        horizon: int,
        *,
        arrival_width: int | None = None,
        constraints: Constraints = None,
        scale: Array | None = None,
    ) -> None:
        self.model, self.horizon, states = model, horizon, model.n_states
        self.given, self.rules = ModelNoise(noise, model), StateConstraints(constraints, model)
        self.mean, self.covariance = prior.sized(model)
        sizes = np.maximum(np.abs(self.mean), self.covariance.std)
        self.scale = typical_sizes(model, np.where(sizes > 0, sizes, 1.0)) if scale is None else scale
        process = self.given.process
        self.n_noises = len(process.std) if model.n_disturbances or self.given.is_bounded else 0
        self.predict, self.step, self.measure, self.read = self._functions()
        self.slopes = self._slopes()

        is_regular = process.has_whitener and self.covariance.has_whitener and self.covariance.std.all()
        self.is_local = bool(is_regular and not self.n_noises)
        self.width = self.released_width = states
        if self.is_local:
            self.line = self._coupling.band.order
            ranks, usual, widest = self._coupling.band.ranks, states, states
            if states > _ALWAYS_EXACT:
                last = np.maximum.reduceat(ranks[self._coupling.indices], self._coupling.indptr[:-1])
                spans = np.maximum(
                    np.maximum.accumulate(last[self.line]) - np.arange(states) + 1, _NARROWEST_CLIQUE
                )
                usual, widest = int(np.median(spans)), int(spans.max())
            self.width, self.released_width = (
                min(arrival_width or width, states) for width in (usual, widest)
            )
            is_long = states > _ALWAYS_EXACT and process.std[: states - model.n_parameters].all()
            self.is_local = self.width < states or bool(is_long)
        else:
            self.line = np.arange(states)
        self.moving = states - model.n_parameters * self.is_local
        # An error is regressed on larger ones, so that their rounding is not magnified.
        self.noise_order: Indices = np.argsort(
            process.std / (1 if model.n_disturbances else self.scale), kind="stable"
        )
        if not self.n_noises:
            self.line = self.noise_order = (
                self.line if self.is_local or process.is_diagonal else self.noise_order
            )
        self.noise = StepNoise(self.given, model, None if self.is_local else self.noise_order)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "terms"}  # tapes hold addresses

    @cached_property
    def terms(self) -> Terms:
        model, rules, states = self.model, self.rules, self.model.n_states
        has_slack = rules.lower < rules.upper
        slacks = np.where(has_slack, states + self.n_noises + has_slack.cumsum() - 1, -1)
        order, farthest = self._order(slacks)
        noise = slice(self.n_noises)
        later = np.array(
            [
                np.r_[model.lower, self.given.lower[noise], rules.lower[has_slack]],
                np.r_[model.upper, self.given.upper[noise], rules.upper[has_slack]],
            ]
        )
        # Row 0 has no noise, and its soft constraints were counted before.
        holds_first = np.r_[np.ones(states), np.zeros(self.n_noises), rules.std[has_slack] == 0]
        limits = np.stack([np.where(holds_first, later, [[-np.inf], [np.inf]]), later], axis=1)
        scale = np.r_[self.scale, self.given.process.std[noise], self._rule_sizes()[has_slack]]
        return Terms(
            states=states,
            moving=self.moving,
            inputs=model.n_inputs,
            noises=self.n_noises,
            outputs=model.n_outputs,
            horizon=self.horizon,
            is_local=self.is_local,
            is_affine=not model.is_angle.any() and _is_affine(self.step) and _is_affine(self.read),
            has_bounded_noise=self.given.is_bounded,
            predict=self.predict.tape,
            step=self.step.tape,
            measure=self.measure.tape,
            read=self.read.tape,
            slope_starts=_indices(self.slopes.indptr),
            slope_variables=_indices(self.slopes.indices),
            slope_places=_indices(self.slopes.data),
            mix_starts=_indices(self.noise.starts),
            mix_noises=_indices(self.noise.others),
            is_angle=model.is_angle,
            rules=np.column_stack([slacks, np.where(has_slack, 0, rules.lower), rules.std**2]),
            limits=np.ascontiguousarray(limits),
            scale=np.where(scale > 0, scale, 1.0),
            penalty=np.pad(self.given.penalty, (0, len(order) - states)),
            order=_indices(order),
            line=_indices(self.line),
            farthest=_indices(farthest),
            drift=self._drift(),
        )

    def first_record(self) -> Record:
        """The window of step 0 alone."""
        arrival = self.arrival(self.mean, self.covariance)
        return self.record(0, arrival, self.model.clip(self.mean)[None], np.empty((0, self.model.n_inputs)))

    def record(self, first_step: int, arrival: Array, states: Array, inputs: Array) -> Record:
        """A window with these states and no readings. `inputs[k]` drives the step from row k to row k + 1."""
        terms, count = self.terms, self.model.n_states
        table = np.zeros((len(states), 3, len(terms.order)))
        table[:, : r.PUSHES] = np.clip(0.0, *terms.limits[:, 1])
        table[:, : r.PUSHES, :count] = states[:, None]
        conditions = np.tile(self.noise.conditions, (len(states), 1))
        if len(inputs):
            conditions[:, : terms.inputs] = np.r_[inputs[:1], inputs]
            stds = conditions[1:, terms.inputs : terms.inputs + len(self.given.process.std)]
            stds *= self.given.process_factors(states[:-1], inputs)
        header = np.r_[np.zeros(r.CURVATURE + self.slopes.shape[0]), new_watch(self.model.n_outputs)]
        return Record(header, arrival, table, conditions, np.empty((0, r.EARLIER))).changed(first_step)

    def arrival(self, mean: Array, covariance: Covariance | sp.spmatrix) -> Array:
        """The arrival cost of a Gaussian, given by its covariance or by the sparse inverse of that."""
        if not self.is_local:
            if not isinstance(covariance, Covariance):
                covariance = Covariance.of(np.linalg.inv(covariance.toarray()), len(mean), "the arrival cost")
            return np.column_stack([mean[self.line], np.linalg.qr(covariance.root()[self.line].T).R.T]).copy()
        information = covariance.information() if isinstance(covariance, Covariance) else covariance
        near = near_covariances(information, self.line, self.width)
        arrival = None if near is None else np.column_stack([mean[self.line], near]).copy()
        if arrival is None or not regress(arrival, np.zeros((self.width + 2, self.width))):
            raise InputError("the prior's covariance is too near to singular for a local arrival cost")
        return arrival

    def _functions(self) -> tuple[BatchFunction, ...]:
        model = self.model
        predict, step = (
            model.steps,
            model.disturbance_jacobian if model.n_disturbances else model.step_jacobian,
        )
        sizes = [model.n_states, model.n_inputs, self.n_noises]
        if self.n_noises > model.n_disturbances:
            x, u, w = symbols_for(sizes, model.step_function)
            disturbed = ca.Function("step", [x, u, w], [model.step_function(x, u) + w])
            predict, step = BatchFunction(disturbed), with_jacobians(disturbed, 0, 2)
        if not self.rules:
            return predict, step, model.outputs, model.output_jacobian
        x, u, _ = symbols_for(sizes, model.output_function, self.rules.function)
        outputs = model.output_function(*(x, u)[: model.output_function.n_in()])
        both = ca.Function("read", [x, u], [ca.vertcat(outputs, self.rules.function(x, u))])
        return predict, step, BatchFunction(both), with_jacobians(both, 0)

    def _slopes(self) -> sp.csr_matrix:
        """For each function and variable, where its slope stands in the result of its tape."""
        blocks = []
        for batch in self.step, self.read:
            slopes = sp.hstack([batch.result_pattern(i) for i in range(1, batch.function.n_out())], "csc")
            slopes.data = batch.function.nnz_out(0) + np.arange(slopes.nnz)
            slopes.resize(slopes.shape[0], self.model.n_states + self.n_noises)
            blocks.append(slopes)
        return sp.vstack(blocks, "csr")

    @cached_property
    def _coupling(self) -> Pattern:
        """Which states meet in the cost of the model's error, of a reading or of an equality."""
        states, moving = self.model.n_states, self.model.n_states - self.model.n_parameters
        whitener, slopes = abs(sp.csr_matrix(self.given.process.whitener)), self.slopes.sign()
        is_measured = np.r_[np.ones(self.model.n_outputs, bool), self.rules.lower == self.rules.upper]
        errors = whitener[:moving, :moving] @ (slopes[:states] + sp.identity(states))[:moving]
        rows = sp.vstack([whitener, errors, slopes[states:][is_measured]])
        together = (rows.T @ rows).tocoo()
        return Pattern(states, together.row, together.col)

    def _order(self, slacks: Indices) -> tuple[Indices, Indices]:
        """Of a row's variables; and for each, the last that shares a cost with it."""
        states, has_slack = self.model.n_states, slacks >= 0
        if not self.is_local:
            order = np.r_[slacks[has_slack], self.line, states + self.noise_order[: self.n_noises]]
            return order, np.full(len(order), order[-1])
        ranks, coupling = np.argsort(self.line), self._coupling
        rules = self.slopes[states + self.model.n_outputs :][has_slack].tolil().rows
        firsts = [ranks[members].min(initial=states) - 0.5 for members in rules]
        order = np.argsort(np.r_[ranks, firsts], kind="stable")
        ranks = np.argsort(order)
        last = ranks.copy()
        np.maximum.at(last, coupling.columns(), ranks[coupling.indices])
        np.maximum.at(
            last, self.line, ranks[self.line[np.minimum(np.arange(states) + self.width - 1, states - 1)]]
        )
        for slack, members in zip(slacks[has_slack], rules, strict=True):
            np.maximum.at(last, [slack, *members], ranks[members].max(initial=0))
        return order, order[last]

    def _rule_sizes(self) -> Array:
        slopes, rules = self.rules.jacobian.result_pattern(1).copy(), self.rules
        if rules:
            slopes.data = rules.jacobian(self.model.clip(self.mean)[None], np.ones((1, self.model.n_inputs)))[
                1
            ][0]
        return np.nan_to_num(np.sqrt(slopes.power(2) @ self.scale**2), posinf=0.0)

    def _drift(self) -> Array:
        if self.moving == self.model.n_states:
            return np.zeros((self.model.n_states, self.width if self.is_local else 1))
        whitener = sp.csr_matrix(self.given.process.whitener)
        if (
            whitener[self.moving :, : self.moving].count_nonzero()
            or whitener[: self.moving, self.moving :].count_nonzero()
        ):
            raise InputError("a parameter's drift must not be correlated with the other states' noise")
        return np.ascontiguousarray(near_covariances(whitener.T @ whitener, self.line, self.width))


def _is_affine(batch: BatchFunction) -> bool:
    """Whether its slopes depend on no variable."""
    function = batch.function
    symbols = arguments_of(function)
    variables = [symbol for number, symbol in enumerate(symbols) if number != 1 and symbol.nnz()]
    slopes = [slope for slope in function.call(symbols)[1:] if slope.nnz()]
    # `which_depends` would take a time that grows with the square of a long road.
    return not any(ca.depends_on(slope, variable) for slope in slopes for variable in variables)


def _indices(values: Indices) -> Indices:
    """Of the one type that the kernels are compiled for."""
    return np.array(values, dtype=np.intp)
