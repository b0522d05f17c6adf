"""How far an estimate is from known values."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array

_RELATIVE_FLOW_WEIGHT = 0.01  # Vishnoi et al. (2022), section 5.6.6
_ROUNDING = 1e-12


def at_known_places(estimate: pd.DataFrame, known: pd.DataFrame, column: str) -> Array:
    """The estimate's `column` at each line of `known`: same time and link, nearest cell; or NaN."""
    keys = ["time_s", "link", "position_m"]

    def keyed(table: pd.DataFrame) -> pd.DataFrame:
        typed = table.astype({"time_s": float, "link": object, "position_m": float})
        return typed.round({"time_s": 3}).sort_values("position_m")

    wanted = keyed(known[keys].assign(line=np.arange(len(known))))
    found = pd.merge_asof(
        wanted, keyed(estimate[[*keys, column]]), on=keys[2], by=keys[:2], direction="nearest"
    )
    return found.sort_values("line")[column].to_numpy(float)


def mean_absolute_error(estimate: pd.DataFrame, known: pd.DataFrame, column: str) -> float:
    return mae(at_known_places(estimate, known, column) - known[column].to_numpy(float))


def rmse(misses: Array) -> float:
    return float(np.sqrt(np.nanmean(misses**2))) if np.isfinite(misses).any() else np.nan


def mae(misses: Array) -> float:
    return float(np.nanmean(np.abs(misses))) if np.isfinite(misses).any() else np.nan


def nrmse(estimated: Array, true: Array) -> float:
    """The sum, over the states in the columns, of RMSE / the true state's standard deviation.

    States that are unknown or never change are left out.
    """
    errors, spreads = _by_column(estimated - true), _by_column(true - pd.DataFrame(true).mean().to_numpy())
    varying = spreads > _ROUNDING * _by_column(true)
    return float((errors[varying] / spreads[varying]).sum()) if varying.any() else np.nan


def srmse(estimated: Array, true: Array) -> float:
    """The sum of the columns' RMSE. Densities come first, then relative flows, which count in hundreds."""
    errors = _by_column(estimated - true).reshape(2, -1) * [[1], [_RELATIVE_FLOW_WEIGHT]]
    return float(np.nansum(errors)) if np.isfinite(errors).any() else np.nan


def _by_column(misses: Array) -> Array:
    return np.array([rmse(column) for column in misses.T])
