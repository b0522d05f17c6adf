"""Hides some readings from an estimator, to judge a road's settings by how well it then predicts them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.results.metrics import at_known_places, mae
from mhe_traffic.traffic.readings import DENSITY, QUANTITIES, SPEED, Readings
from mhe_traffic.traffic.road.road import MAIN

_ENOUGH_STATIONS = 4


@dataclass(frozen=True, eq=False)
class Holdout:
    """Only with `whole_detectors` hidden does it test how well traffic is carried along the road."""

    given: Readings
    hidden: Readings
    whole_detectors: bool

    @classmethod
    def of(cls, readings: Readings, interval_s: float) -> "Holdout":
        """Every third inner detector; or, where there are few, one stretch of time in three."""
        fixed = (readings.link == MAIN) & readings.fixed
        stations_m = np.unique(readings.position_m[fixed])
        hidden: Mask = fixed & np.isin(readings.position_m, stations_m[1:-1:3])
        if len(stations_m) < _ENOUGH_STATIONS:
            stretch = (readings.time_s - readings.time_s[0]) // max(2 * interval_s, 20.0)
            hidden = (readings.link == MAIN) & (stretch % 3 == 1) & (stretch < stretch[-1])
        return cls(readings[~hidden], readings[hidden], len(stations_m) >= _ENOUGH_STATIONS)

    def errors(self, estimate: pd.DataFrame) -> Array:
        """The mean absolute errors of density and of speed, leaving out one that was never read."""
        rows_s = np.unique(estimate["time_s"])
        row_s = rows_s[rows_s.searchsorted(self.hidden.time_s - 1e-6).clip(max=len(rows_s) - 1)]
        known, values = self.hidden.to_frame().assign(time_s=row_s), self.hidden.completed()
        errors = np.array(
            [mae(at_known_places(estimate, known, QUANTITIES[q]) - values[:, q]) for q in (DENSITY, SPEED)]
        )
        return errors[np.isfinite(errors)]


def liveliest(readings: Readings, duration_s: float) -> Readings:
    """The stretch of the record in which speeds vary most, since steady traffic tells no settings apart."""
    parts = ((readings.time_s - readings.time_s[0]) // (duration_s / 4)).astype(int)
    variety = pd.Series(readings.completed()[:, SPEED]).groupby(parts).std().reindex(range(parts[-1] + 1))
    last = int(variety.fillna(0).rolling(4, min_periods=1).sum().to_numpy().argmax())
    return readings[(parts > max(last, 3) - 4) & (parts <= max(last, 3))]
