"""Readings in the tidy form that every reader produces and every method takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mhe_traffic.core.arrays import Array, Mask

DENSITY, SPEED, FLOW = range(3)
QUANTITIES = ("density_veh_km", "speed_km_h", "flow_veh_h")
COLUMNS = ("time_s", "sensor", "link", "position_m", "interval_s", *QUANTITIES)
# Below these, dividing the flow by the speed or the density magnifies its error beyond use.
_SLOWEST_KM_H, _THINNEST_VEH_KM = 3.0, 1.0
_SHORTEST_DETECTOR_PERIOD_S = 10.0


@dataclass(frozen=True, eq=False)
class Readings:
    """One entry per report. `values` has the columns density, speed and flow; NaN is "not measured".

    `probe` marks the reports of single vehicles. `clock` is the clock time at `time_s` = 0, if it is known,
    and `notes` say what a reader assumed or set aside.
    """

    time_s: Array
    sensor: NDArray[np.object_]
    link: NDArray[np.object_]
    position_m: Array
    interval_s: Array
    values: Array
    probe: Mask
    clock: pd.Timestamp | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def from_frame(cls, table: pd.DataFrame, clock: pd.Timestamp | None = None) -> Readings:
        """From a table with the tidy columns and clean values, in any order."""
        table = table.sort_values(["time_s", "link", "position_m", "sensor"], kind="stable")
        speed_only = table["density_veh_km"].isna() & table["flow_veh_h"].isna()
        return cls(
            time_s=table["time_s"].to_numpy(float),
            sensor=table["sensor"].to_numpy(object),
            link=table["link"].to_numpy(object),
            position_m=table["position_m"].to_numpy(float),
            interval_s=table["interval_s"].to_numpy(float),
            values=table[list(QUANTITIES)].to_numpy(float),
            # Told from the row alone, so that later rows cannot change what an earlier one means.
            probe=(speed_only & (table["interval_s"] < _SHORTEST_DETECTOR_PERIOD_S)).to_numpy(bool),
            clock=clock,
        )

    @classmethod
    def joined(cls, parts: Sequence[Readings]) -> Readings:
        """The entries of all `parts`, in the order given."""
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS
        }
        return replace(parts[0], **columns)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, entries: Any) -> Readings:
        columns: dict[str, Any] = {name: getattr(self, name)[entries] for name in _ARRAYS}
        return replace(self, **columns)

    def to_frame(self) -> pd.DataFrame:
        columns = {name: getattr(self, name) for name in COLUMNS[:5]}
        return pd.DataFrame({**columns, **dict(zip(QUANTITIES, self.values.T, strict=True))})

    def completed(self) -> Array:
        """`values`, with the third quantity worked out where two were measured."""
        density, speed, flow = self.values.T
        derived = np.c_[
            flow / np.where(speed > _SLOWEST_KM_H, speed, np.nan),
            flow / np.where(density > _THINNEST_VEH_KM, density, np.nan),
            density * speed,
        ]
        return np.where(np.isnan(self.values), derived, self.values)


_ARRAYS = [field.name for field in fields(Readings) if field.name not in ("clock", "notes")]
