"""This module holds several methods' estimates beside what is known, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.results.fields import Fields


@dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """This class holds what `compare` found.

    Attributes:
        table: one line per method, with its errors on the main line and its CPU time per model step.
        density_veh_km: what the methods were scored on, in the shape of a result's field, like `speed_km_h`.
            NaN is unknown.
        left_out: the detectors that no method saw. Empty with a truth.
    """

    table: pd.DataFrame
    results: Mapping[str, Fields]
    density_veh_km: Array
    speed_km_h: Array
    left_out: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.2f}".format, na_rep="-")
