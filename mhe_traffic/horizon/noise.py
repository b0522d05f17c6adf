"""A window stores a step's noise as independent errors. Regression makes correlated ones so."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.jit.buffers import Buffers
from mhe_traffic.core.jit.tape import Tape
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.core.observation import Observation, reading_variances
from mhe_traffic.horizon.state import Measurements

_EXPLAINED = 1e-14  # an error with less of its variance left follows from those before it
_MOST_TEMPLATES = 64
_NO_TAPE = np.empty((0, 4), dtype=np.int64)


@dataclass(eq=False)
class NoiseParameters(Buffers):
    """These are the parameters of one step's process noise.

    Attributes:
        std: (noises,).
        weights: for each noise, from `ProblemData.noise_starts` on: the share of its variance that its
            regression leaves, and then the other noises' weights in its standardised error.
        narrowing: for noise that has variables, the share of its variance that its bounds leave.
    """

    std: Array
    weights: Array
    narrowing: Array


def regression(root: Array) -> tuple[Array, Array]:
    """Make the errors `root @ standard normals` independent, by modified Gram-Schmidt.

    Returns:
        Unit lower triangular weights on the errors; and the variance that each weighted sum has, which is
        zero if the errors before it explain it.
    """
    left = root.copy()
    weights = np.eye(len(root))
    variances = np.zeros(len(root))
    whole = np.square(root).sum(axis=1)
    for i, own in enumerate(left):
        if (variance := own @ own) > _EXPLAINED * whole[i]:
            variances[i] = variance
            shares = left[i + 1 :] @ own / variance
            left[i + 1 :] -= np.outer(shares, own)
            weights[i + 1 :] -= np.outer(shares, weights[i])
    return weights, variances


class StepNoise:
    """This gives a `ModelNoise` as `NoiseParameters` and `Measurements`.

    Args:
        order: each noise is regressed on those after it. None takes the noise's own sparse whitener.
        like: the estimator's own noise, whose entries a step's must fit.

    Attributes:
        starts: `ProblemData.noise_starts`, and `others` is its `noise_others`.
    """

    def __init__(
        self, noise: ModelNoise, model: Model, order: Indices | None, like: "StepNoise | None" = None
    ) -> None:
        self.given = noise
        self._order = order
        self._model = model
        self._templates: dict[bytes, tuple[Measurements, Indices]] = {}
        process = noise.process
        if order is None:
            whitener = sp.csr_matrix(process.whitener)
            unexplained = whitener.diagonal() ** -2.0
            weights = sp.csr_matrix(sp.diags(1 / whitener.diagonal()) @ whitener)
        elif process.is_diagonal:
            weights = np.eye(len(process.std))
            unexplained = np.ones(len(process.std))
        else:
            weights, unexplained = self._regression_in_order(process.correlation_factor)
        self.starts: Indices
        self.others: Indices
        self.starts, self.others = (like.starts, like.others) if like else _entries(weights, order)
        if order is None and np.count_nonzero(self._at_entries(weights)) < weights.count_nonzero():
            raise InputError(
                "with a banded arrival cost, a step's noise may correlate only what the estimator's does"
            )
        entries = self._packed(weights, unexplained)
        self.parameters = NoiseParameters(np.array(process.std, dtype=float), entries, self._narrowing())

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_templates": {}}  # steps write into them, so a copy needs its own

    @property
    def factors(self) -> Tape:
        """Return the tape from (x, u) to the factors on the process noise. Without any, it has no rows."""
        tape = self.given.factor_tape
        return _NO_TAPE if tape is None else tape

    def for_one_step(self, noise: ModelNoise) -> "StepNoise":
        """Return another noise, for one step of the same estimator."""
        for name in ("lower", "upper", "penalty"):
            if not np.array_equal(getattr(noise, name), getattr(self.given, name)):
                raise InputError(f"a step's own noise must have the same `{name}` as the estimator's")
        return StepNoise(noise, self._model, self._order, self)

    def converted(self, other: "StepNoise", entries: Array) -> Array:
        """Return the `NoiseParameters.weights` of a dense arrival cost, from another layout's `entries`."""
        weights = sp.csr_matrix((entries, other.others, other.starts)).toarray()
        unexplained = weights.diagonal().copy()
        np.fill_diagonal(weights, 1.0)
        return self._packed(*self._regression_in_order(np.linalg.solve(weights, np.diag(unexplained**0.5))))

    def template(self, values: Array) -> tuple[Measurements, Indices]:
        """Return a reading of each output, and their order. It suits all values with the same gaps."""
        gaps = b"" if self.given.measurement.is_diagonal else np.isnan(values).tobytes()
        if gaps not in self._templates:
            if len(self._templates) == _MOST_TEMPLATES:
                self._templates.clear()
            is_missing = np.isnan(values) & bool(gaps)
            present = self.measurements(self.given.observation(np.where(is_missing, np.nan, 0)))
            missing = self.measurements(Observation(np.flatnonzero(is_missing), 0, 0))
            both = Measurements.joined(present, missing)
            self._templates[gaps] = both, both.readings["output"].copy()
        return self._templates[gaps]

    def record(self, ys: Array) -> Measurements:
        """Return a reading for each entry of `ys`: (steps, outputs), step by step."""
        steps, outputs = ys.shape
        examples = ys[:1]
        kinds = np.zeros(steps, dtype=np.intp)
        if not self.given.measurement.is_diagonal:
            _, firsts, kinds = np.unique(np.isnan(ys), axis=0, return_index=True, return_inverse=True)
            examples = ys[firsts]
        templates = Measurements.joined(*(self.template(values)[0] for values in examples))
        record = templates.select((outputs * kinds.reshape(-1, 1) + np.arange(outputs)).ravel())
        record.readings["value"] = ys[np.arange(steps).repeat(outputs), record.readings["output"]]
        return record

    def measurements(self, seen: Observation, stage: int = 0) -> Measurements:
        """Return an observation as the readings of one stage."""
        count = len(seen)
        readings, weights = Measurements.empty(
            count, 0 if seen.correlation_factor is None else max(count - 1, 0)
        )
        readings["stage"] = stage
        readings["output"] = seen.outputs
        readings["span"] = seen.spans
        readings["delay"] = seen.delays
        readings["value"] = seen.values
        readings["variance"] = seen.variances
        readings["share"] = seen.shares
        readings["huber"] = self.given.huber
        if seen.correlation_factor is not None:
            order = np.argsort(-seen.variances, kind="stable")  # or a small error's rounding is magnified
            readings = readings[order]
            triangle, readings["variance"] = regression(
                (np.sqrt(seen.variances)[:, None] * seen.correlation_factor)[order]
            )
            for back in range(1, count):
                weights[back:, back - 1] = triangle.diagonal(-back)
        values = readings["value"]
        readings["total_variance"] = reading_variances(
            values, readings["variance"], readings["share"], values
        )
        return Measurements(readings, weights)

    def _regression_in_order(self, root: Array) -> tuple[Array, Array]:
        assert self._order is not None
        backwards = self._order[::-1]
        weights, variances = regression(root[backwards])
        ranks = np.argsort(backwards)
        return weights[np.ix_(ranks, ranks)], variances[ranks]

    def _at_entries(self, weights: Array | sp.csr_matrix) -> Array:
        rows = np.arange(weights.shape[0]).repeat(np.diff(self.starts))
        return np.ravel(weights[rows, self.others]).copy()

    def _packed(self, weights: Array | sp.csr_matrix, unexplained: Array) -> Array:
        entries = self._at_entries(weights)
        entries[self.starts[:-1]] = unexplained
        return entries

    def _narrowing(self) -> Array:
        """Return the factors by which bounds narrow the noise. An unknown one is 1, which errs high."""
        noise = self.given
        model = self._model
        shares = np.ones(len(noise.process.std) if model.n_disturbances or noise.is_bounded else 0)
        if noise.is_bounded and noise.process.is_diagonal and noise.factor_tape is None:
            within = noise.process_at(np.zeros(model.n_states), np.zeros(model.n_inputs)).std
            np.divide(within, noise.process.std, out=shares, where=within > 0)
        return shares**2


def _entries(weights: Array | sp.csr_matrix, order: Indices | None) -> tuple[Indices, Indices]:
    """Return each noise, and then those that it may be regressed on."""
    if order is None:
        rows, columns = weights.nonzero()
    else:
        rows, columns = order[np.array(np.triu_indices(len(order)))]
    return np.r_[0, np.bincount(rows).cumsum()], columns[np.lexsort((rows != columns, rows))]
