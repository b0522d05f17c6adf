"""How far an estimate is from known values."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array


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
    return float(np.nanmean(np.abs(at_known_places(estimate, known, column) - known[column].to_numpy(float))))
