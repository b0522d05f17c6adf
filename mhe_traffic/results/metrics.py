"""This module measures the error of an estimate against known values."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array

_RELATIVE_FLOW_WEIGHT = 0.01  # Vishnoi et al. (2022), section 5.6.6
_ROUNDING = 1e-12  # a state whose relative standard deviation is below this is constant


def at_known_places(estimate: pd.DataFrame, known: pd.DataFrame, column: str) -> Array:
    """Return the estimate's `column` at each line of `known`.

    The value is that of the nearest cell at the same time and on the same link, or NaN if there is none.
    """
    keys = ["time_s", "link", "position_m"]

    def keyed(table: pd.DataFrame) -> pd.DataFrame:
        typed = table.astype({"time_s": float, "link": object, "position_m": float})
        return typed.round({"time_s": 3}).sort_values("position_m")

    wanted = keyed(known[keys].assign(line=np.arange(len(known))))
    cells = keyed(estimate[[*keys, column]])
    found = pd.merge_asof(wanted, cells, on="position_m", by=["time_s", "link"], direction="nearest")
    return found.sort_values("line")[column].to_numpy(float)


def mean_absolute_error(estimate: pd.DataFrame, known: pd.DataFrame, column: str) -> float:
    """Return the mean absolute error of the estimate's `column` over the lines of `known`."""
    return mae(at_known_places(estimate, known, column) - known[column].to_numpy(float))


def rmse(errors: Array) -> float:
    """Return the root mean square of the errors that are not NaN, or NaN if there are none."""
    return float(np.sqrt(np.nanmean(errors**2))) if np.isfinite(errors).any() else np.nan


def mae(errors: Array) -> float:
    """Return the mean absolute value of the errors that are not NaN, or NaN if there are none."""
    return float(np.nanmean(np.abs(errors))) if np.isfinite(errors).any() else np.nan


def nrmse(estimated: Array, true: Array) -> float:
    """Return the normalised RMSE: the sum over states of RMSE / the true state's standard deviation.

    States that are unknown or never change are left out.

    Args:
        estimated, true: (times, states) values in the same units.
    """
    errors = _column_rmse(estimated - true)
    std = _column_rmse(true - pd.DataFrame(true).mean().to_numpy())
    varying = std > _ROUNDING * _column_rmse(true)
    return float((errors[varying] / std[varying]).sum()) if varying.any() else np.nan


def srmse(estimated: Array, true: Array) -> float:
    """Return the sum of the states' RMSE, as in Vishnoi et al. (2022).

    Args:
        estimated, true: (times, 2 × cells) densities, and then relative flows, which count in hundreds.
    """
    errors = _column_rmse(estimated - true).reshape(2, -1) * [[1], [_RELATIVE_FLOW_WEIGHT]]
    return float(np.nansum(errors)) if np.isfinite(errors).any() else np.nan


def _column_rmse(errors: Array) -> Array:
    return np.array([rmse(column) for column in errors.T])
