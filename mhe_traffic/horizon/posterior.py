"""A window's QP read as a Gaussian: its spread, and the arrival cost that it hands to the next window."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, pairs_within
from mhe_traffic.core.errors import SolveError
from mhe_traffic.core.estimate import Spread
from mhe_traffic.horizon.assembly import Assembler, WindowProblem
from mhe_traffic.horizon.record import Arrival
from mhe_traffic.qp.cholesky import BandCholesky, BandInverse
from mhe_traffic.qp.pattern import Pattern


def factorise(pattern: Pattern, values: Array) -> BandCholesky:
    try:
        return BandCholesky(pattern, values)
    except np.linalg.LinAlgError:
        raise SolveError(
            "the window is singular; look for variances many orders of magnitude apart"
        ) from None


def covariance_of(built: WindowProblem, later_information: Array | None = None) -> BandInverse:
    """Of the window's variables, given also what later readings tell about its last row."""
    values = built.gaussian().H.data
    if later_information is not None:
        values = values.copy()
        values[built.layout.last_slots] += later_information
    return BandInverse(factorise(built.layout.pattern, values))


class Posterior:
    """Reads covariances out of the windows of one builder."""

    def __init__(self, builder: Assembler) -> None:
        self._builder, self._model, self._cliques = builder, builder.model, builder.cliques

    def arrival_after(self, built: WindowProblem) -> Arrival:
        """What a Kalman filter, linearised as `built` is, knows at the window's last step."""
        # The next window holds its own first row to the hard equalities.
        problem, last, z = built.gaussian(slice(-1)), built.layout.variables[-1], built.start
        cholesky = factorise(problem.pattern, problem.H.data)
        gradient = problem.gradient(z)
        # A bound that holds a state which is about to be dropped goes on pushing with the same force.
        held = ((z <= problem.lower) & (gradient > 0)) | ((z >= problem.upper) & (gradient < 0))
        held[last] = False
        mean = (z - cholesky.solve(gradient * ~held) / 2)[last] * self._builder.scale
        covariance = self._cliques.covariance_of_row(BandInverse(cholesky), last)
        if self._model.n_parameters:
            mean, covariance = self._drifted(built, mean, covariance)
        return Arrival(mean, self.information(covariance))

    def information(self, covariance: Array) -> Array:
        try:
            return self._cliques.information(covariance)
        except np.linalg.LinAlgError:
            raise SolveError("the arrival cost is singular; give the model more process noise") from None

    def persistence(self, built: WindowProblem) -> Array:
        """For each state, the share of a change in it that outlasts the parameters' drift over the window."""
        kept, window = np.ones(self._model.n_states), built.window
        if self._model.n_parameters:
            slopes = self._model.linearize(window.states[0], window.inputs[0]).A.diagonal()
            kept[self._parameters] = slopes[self._parameters] ** window.length
        return kept

    def spread(self, built: WindowProblem, inverse: BandInverse, states: Array) -> Callable[[int], Spread]:
        """The `spread` of an estimate with these states. Bounds and inequalities do not narrow it."""
        pairs, scale, variables = self._read_together, self._builder.scale, built.layout.variables
        rows, columns = pairs.indices, pairs.columns()
        covariances = inverse(variables[:, rows], variables[:, columns]) * scale[rows] * scale[columns]

        def of_row(row: int) -> Spread:
            slopes = self._model.output_jacobian(states[row][None])[1][0]
            output, first, second, pair = self._output_terms
            terms = slopes[first] * slopes[second] * covariances[row, pair]
            variances = np.bincount(output, terms, self._model.n_outputs)
            return Spread(np.sqrt(covariances[row, pairs.diagonal]), np.sqrt(np.maximum(variances, 0)))

        return of_row

    @property
    def _parameters(self) -> slice:
        return slice(self._model.n_states - self._model.n_parameters, None)

    def _drifted(self, built: WindowProblem, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """Parameters stand still within a window, so they make up for all its steps here."""
        window, kept, parameters = built.window, self.persistence(built), self._parameters
        first, moved = window.states[0], mean.copy()
        one_step = self._model.step(first, window.inputs[0]) - first
        moved[parameters] = (first + window.length * one_step + kept * (mean - first))[parameters]
        std = np.zeros_like(mean)
        noise = self._builder.noise
        std[parameters] = (noise.process.std * noise.process_factors(first[None])[0] / self._builder.scale)[
            parameters
        ]
        rows, columns = self._cliques.rows, self._cliques.columns
        drift = window.length * std[rows] * std[columns] * self._process_correlation
        return moved, covariance * kept[rows] * kept[columns] + drift

    @cached_property
    def _process_correlation(self) -> Array:
        whitener = self._builder.noise.process.whitener
        return self._cliques.covariance(whitener.T @ whitener)

    @cached_property
    def _read_together(self) -> Pattern:
        reading_error = self._builder.reading_error
        return Pattern(self._model.n_states, reading_error.rows, reading_error.columns)

    @cached_property
    def _output_terms(self) -> tuple[Indices, ...]:
        """For each term of each output's variance: the output, its two slopes and their covariance."""
        entries = sp.coo_matrix(self._model.output_jacobian.result_pattern(1))
        first, second = np.argsort(entries.row, kind="stable")[
            np.array(pairs_within(np.bincount(entries.row)))
        ]
        pair = self._read_together.locate(entries.col[first], entries.col[second])
        return entries.row[first], first, second, pair
