"""Forecasts are combined with the weights that would have erred least so far (Bates and Granger 1969).

With the candidates' errors e, the weights w add up to 1 and minimise

    Σ (wᵀe)² / max(|error of the combination then|, floor)  +  λ ‖w − w₀‖².

Dividing by the error makes the sum nearly one of absolute errors. The second term keeps the weights near
their prior w₀ until there is evidence. Each quantity has one set of weights for queues and one for free
traffic, which all sites share. Values are in units of `vague_std`.
"""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.traffic import tuning
from mhe_traffic.traffic.clock import DAY_S

_ERROR_FLOOR = 0.1
# Forecasts whose spans overlap err alike, so a few of them say all that there is to learn.
_CHECKS_PER_LEAD = 12


class _Issued(NamedTuple):
    """A forecast waits for its readings. The arrays end with an axis of the `sites`."""

    due_row: int
    sites: Indices
    candidates: Array
    regimes: Array
    forecast: Array


class Combination:
    """This learns the weights and the errors of one lead time.

    Args:
        rows_ahead: the lead time, in rows of `every_s`.
        prior_weights: (candidates,), which add up to 1.
        prior_variance: of the forecast's error, until that has been measured.
    """

    def __init__(self, rows_ahead: int, every_s: float, prior_weights: Array, prior_variance: float) -> None:
        self._rows_ahead = rows_ahead
        self._rows_per_check = -(-rows_ahead // _CHECKS_PER_LEAD)
        self._decay = np.exp(-self._rows_per_check * every_s / DAY_S)
        self._prior_weights = prior_weights
        self._prior_variance = prior_variance
        self._waiting: deque[_Issued] = deque()
        # These sums have an axis of quantities and one of regimes. A count of 1 is one independent forecast.
        self._counts = np.zeros((3, 2))
        self._squared_errors = np.zeros((3, 2))
        self._products = np.zeros((3, 2, len(prior_weights), len(prior_weights)))

    def learn(self, row: int, outcome: Array) -> None:
        """Take a row's (3, sites) values, with NaN where nothing was read, and check what was due."""
        if not self._waiting or self._waiting[0].due_row != row:
            return
        _, sites, candidates, regimes, forecast = self._waiting.popleft()
        is_read = np.isfinite(outcome[:, sites])
        errors = np.nan_to_num(candidates - outcome[:, sites])
        own_errors = np.nan_to_num(forecast - outcome[:, sites])
        # Neighbours err alike too, so all sites together count as one.
        shares = is_read / np.maximum(is_read.sum(axis=1, keepdims=True), 1)
        counts = shares[:, None] * regimes * self._rows_per_check / self._rows_ahead
        robust = counts / np.maximum(np.abs(own_errors), _ERROR_FLOOR)[:, None]
        self._counts = self._decay * self._counts + counts.sum(axis=2)
        self._squared_errors = self._decay * self._squared_errors + np.einsum(
            "qrs,qs->qr", counts, own_errors**2
        )
        self._products = self._decay * self._products + np.einsum("qrs,iqs,jqs->qrij", robust, errors, errors)

    def issue(self, row: int, candidates: Array, queued: Array, checked: Indices) -> tuple[Array, Array]:
        """Return the (3, sites) forecast and its variance.

        Args:
            candidates: (candidates, 3, sites).
            queued: (sites,) how far each site counts as in a queue, from 0 to 1.
            checked: the sites at which `learn` is to check this forecast.
        """
        regimes = np.array([queued, 1 - queued])
        forecast = np.einsum("qri,rs,iqs->qs", self._weights(), regimes, candidates)
        forecast = forecast.clip(candidates.min(axis=0), candidates.max(axis=0))  # weights may be negative
        if len(checked) and row % self._rows_per_check == 0:
            kept = (array[..., checked] for array in (candidates, regimes, forecast))
            self._waiting.append(_Issued(row + self._rows_ahead, checked, *kept))
        prior_count = tuning.PRIOR_ERROR_FORECASTS
        variances = (self._squared_errors + prior_count * self._prior_variance) / (self._counts + prior_count)
        return forecast, variances @ regimes

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return the sums, and the forecasts that wait for their readings. No array is changed in place."""
        arrays = {"counts": self._counts, "squared_errors": self._squared_errors, "products": self._products}
        for number, issued in enumerate(self._waiting):
            arrays |= {f"{name}/{number}": np.asarray(value) for name, value in issued._asdict().items()}
        return arrays

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go back to a `snapshot`."""
        self._counts = snapshot["counts"]
        self._squared_errors = snapshot["squared_errors"]
        self._products = snapshot["products"]
        self._waiting.clear()
        for number in range(sum(name.startswith("due_row/") for name in snapshot)):
            due_row, *arrays = (snapshot[f"{name}/{number}"] for name in _Issued._fields)
            self._waiting.append(_Issued(int(due_row), *arrays))

    def _weights(self) -> Array:
        """Return the (3, regimes, candidates) weights. A Lagrange multiplier makes them add up to 1."""
        prior = self._prior_weights
        # The penalty counts as so many forecasts with the errors that the prior weights have had.
        mean_loss = (prior @ self._products @ prior + 1e-9) / (self._counts + 1e-9)
        penalty = tuning.PRIOR_WEIGHT_FORECASTS * mean_loss[..., None]
        normal = self._products + penalty[..., None] * np.eye(len(prior))
        solutions = np.linalg.solve(normal, np.stack(np.broadcast_arrays(penalty * prior, 1.0), axis=-1))
        free, direction = solutions[..., 0], solutions[..., 1]
        return free + direction * ((1 - free.sum(axis=-1)) / direction.sum(axis=-1))[..., None]
