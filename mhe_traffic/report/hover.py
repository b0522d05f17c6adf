"""The numbers that the page's script shows under the pointer, packed small."""

import base64
import math
from typing import Any

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.report.axes import PlaceAxis, TimeAxis

_MOST_PLACES, _MOST_TIMES, _MOST_VALUES = 600, 3000, 250_000
_MISSING = 2**16 - 1


class Hover:
    """Keeps every n-th row and cell of a large result, so that the page stays small whatever the record."""

    def __init__(self, times: TimeAxis, places: PlaceAxis, detector_count: int) -> None:
        self._times, self._places = times, places
        self.cells = slice(None, None, math.ceil((len(places.edges_m) - 1) / _MOST_PLACES))
        columns = max(len(places.edges_m[:-1][self.cells]), detector_count)
        most_rows = min(_MOST_TIMES, _MOST_VALUES / columns)
        self.rows = slice(None, None, math.ceil((len(times.edges_s) - 1) / most_rows))
        self._series: dict[str, dict[str, Any]] = {}

    def add(self, name: str, label: str, unit: str, values: Array) -> None:
        """`values` are not negative, and have the result's rows along their last axis."""
        kept = values[..., self.rows]
        step = float(np.nanmax(kept, initial=1e-9)) / (_MISSING - 1)
        packed = np.nan_to_num(kept.clip(0) / step, nan=_MISSING).round().astype("<u2")
        text = base64.b64encode(packed.tobytes()).decode()
        self._series[name] = {"label": label, "unit": unit, "step": step, "packed": text}

    def data(self) -> dict[str, Any]:
        edges_s, edges_m = self._times.edges_s, self._places.edges_m
        centres_m = (edges_m[:-1] + edges_m[1:]) / 2
        return {
            "missing": _MISSING,
            "series": self._series,
            "rowStarts": [self._times.text(time_s) for time_s in edges_s[:-1][self.rows]],
            "rowEnds": [self._times.text(time_s) for time_s in edges_s[1:][self.rows]],
            "rowShares": _shares(edges_s)[self.rows],
            "places": [self._places.text(position_m) for position_m in centres_m[self.cells]],
            "placeShares": _shares(edges_m)[self.cells],
        }


def _shares(edges: Array) -> list[float]:
    """Where each interval starts, as a share of the axis."""
    return ((edges[:-1] - edges[0]) / (edges[-1] - edges[0])).round(6).tolist()
