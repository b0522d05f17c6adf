"""One step's noise as a record stores it: correlated errors become independent ones by regression."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.core.observation import Observation, reading_variances
from mhe_traffic.core.tape import Tape
from mhe_traffic.horizon import record as r

_EXPLAINED = 1e-14  # an error with less of its variance left follows from those before it
_MOST_BLANKS = 64
_NO_TAPE = np.empty((0, 4), dtype=np.int64)


def regression(mixing: Array) -> tuple[Array, Array]:
    """For errors `mixing @ standard normals`: unit lower triangular weights that make them independent.

    Also returns the variance that each then has, which is zero if those before it explain it.
    """
    left, weights = mixing.copy(), np.eye(len(mixing))
    variances, whole = np.zeros(len(mixing)), np.square(mixing).sum(axis=1)
    for i, own in enumerate(left):
        if (variance := own @ own) > _EXPLAINED * whole[i]:
            variances[i], shares = variance, left[i + 1 :] @ own / variance
            left[i + 1 :] -= np.outer(shares, own)
            weights[i + 1 :] -= np.outer(shares, weights[i])
    return weights, variances


class StepNoise:
    """A `ModelNoise` in the form of a step's conditions and readings.

    Args:
        order: each noise is regressed on those after it. None takes the noise's own sparse whitener.
        like: the estimator's own noise, whose entries a step's must fit.

    Attributes:
        starts: `Terms.mix_starts`, and `others` is `Terms.mix_noises`.
        conditions: with zeros for the input.
    """

    def __init__(
        self, noise: ModelNoise, model: Model, order: Indices | None, like: "StepNoise | None" = None
    ) -> None:
        self.given, self._order, self._model, process = noise, order, model, noise.process
        size = len(process.std)
        if order is None:
            weights = sp.csr_matrix(process.whitener)
            left = weights.diagonal() ** -2.0
            weights = sp.csr_matrix(sp.diags(1 / weights.diagonal()) @ weights)
        else:
            weights, left = np.eye(size), np.ones(size)
            if not process.is_diagonal:
                backwards = order[::-1]
                weights[np.ix_(backwards, backwards)], left[backwards] = regression(process.mixing[backwards])
        self.starts: Indices
        self.others: Indices
        self.starts, self.others = (like.starts, like.others) if like else _entries(weights, order)
        mix = np.ravel(weights[np.arange(size).repeat(np.diff(self.starts)), self.others]).copy()
        if order is None and np.count_nonzero(mix) < weights.count_nonzero():
            raise InputError(
                "with a local arrival cost, a step's noise may correlate only what the estimator's does"
            )
        mix[self.starts[:-1]] = left
        self.conditions = np.r_[np.zeros(model.n_inputs), process.std, mix, self._narrowing()]
        self._blanks: dict[bytes, tuple[Array, Indices]] = {}

    def _narrowing(self) -> Array:
        """Where that is not known in advance it is 1, so that the bands err wide."""
        noise, model = self.given, self._model
        shares = np.ones(len(noise.process.std) if model.n_disturbances or noise.is_bounded else 0)
        if noise.is_bounded and noise.process.is_diagonal and noise.factor_tape is None:
            within = noise.process_moments(np.zeros(model.n_states), np.zeros(model.n_inputs))[1]
            np.divide(within, noise.process.std, out=shares, where=within > 0)
        return shares**2

    @property
    def factors(self) -> Tape:
        """From (x, u) to the factors on the process noise. Without any, it has no rows."""
        tape = self.given.factor_tape
        return _NO_TAPE if tape is None else tape

    def instead(self, noise: ModelNoise) -> "StepNoise":
        """Another noise, for one step of the same estimator."""
        for name in ("lower", "upper", "penalty"):
            if not np.array_equal(getattr(noise, name), getattr(self.given, name)):
                raise InputError(f"a step's own noise must have the same `{name}` as the estimator's")
        return StepNoise(noise, self._model, self._order, self)

    def blank(self, values: Array) -> tuple[Array, Indices]:
        """A table with a reading of each output, and their order. It suits all values with the same gaps."""
        gaps = b"" if self.given.measurement.is_diagonal else np.isnan(values).tobytes()
        if gaps not in self._blanks:
            if len(self._blanks) == _MOST_BLANKS:
                self._blanks.clear()
            is_missing = np.isnan(values) & bool(gaps)
            read, missing = np.where(is_missing, np.nan, 0), Observation(np.flatnonzero(is_missing), 0, 0)
            table = r.joined(self.readings(self.given.observation(read)), self.readings(missing))
            self._blanks[gaps] = table, table[:, r.OUTPUT].astype(np.intp)
        return self._blanks[gaps]

    def readings(self, seen: Observation, row: int = 0) -> Array:
        """The rows of `Record.readings`."""
        count = len(seen)
        table = np.zeros((count, r.EARLIER + (0 if seen.mixing is None else count - 1)))
        columns = table.T
        columns[r.ROW], columns[r.OUTPUT], columns[r.SPAN], columns[r.VALUE] = (
            row,
            seen.outputs,
            seen.spans,
            seen.values,
        )
        columns[r.VARIANCE], columns[r.SHARE], columns[r.HUBER] = (
            seen.variances,
            seen.shares,
            self.given.huber,
        )
        if seen.mixing is not None:
            order = np.argsort(
                -seen.variances, kind="stable"
            )  # or the rounding of a small error is magnified
            table[:] = table[order]
            weights, columns[r.VARIANCE] = regression((np.sqrt(seen.variances)[:, None] * seen.mixing)[order])
            for back in range(1, count):
                columns[r.EARLIER + back - 1, back:] = weights.diagonal(-back)
        columns[r.WHOLE] = reading_variances(*columns[[r.VALUE, r.VARIANCE, r.SHARE, r.VALUE]])
        return table


def _entries(weights: Array | sp.csr_matrix, order: Indices | None) -> tuple[Indices, Indices]:
    """Each noise, and then those that it may be regressed on."""
    if order is None:
        rows, columns = weights.nonzero()
    else:
        rows, columns = order[np.array(np.triu_indices(len(order)))]
    return np.r_[0, np.bincount(rows).cumsum()], columns[np.lexsort((rows != columns, rows))]
