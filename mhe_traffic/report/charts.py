"""The page's charts as plain numbers. `chart.js` draws them, at any width and zoom."""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from mhe_traffic.core.arrays import Array
from mhe_traffic.report.axes import PlaceAxis, TimeAxis
from mhe_traffic.report.figures import DENSITY_COLOURS, SPEED_COLOURS, SPREAD_COLOURS
from mhe_traffic.report.space_time import density_top, nearly_highest
from mhe_traffic.results.days import DAYS_OF_KIND, reliability, slot_s, typical_speeds_km_h
from mhe_traffic.results.detector_fit import DetectorFit
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.places import nearest
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.display import Display, time_of_day
from mhe_traffic.traffic.road.places import MAIN

# A month of 5-minute rows keeps every row. Beyond these limits, neighbouring rows or cells are averaged.
_MOST_ROWS, _MOST_CELLS, _MOST_VALUES = 9000, 300, 800_000
_MISSING = 2**16 - 1

Spec = dict[str, Any]


class Charts:
    """Collects charts by name. Each runs along one of `axes`, and a field also along one of `places`."""

    def __init__(self, result: Fields, display: Display, columns: int) -> None:
        self._result, self._display, self._line = result, display, MainLine.of(result)
        edges_s, edges_m = result.edges_s, self._line.edges_m
        self._cells = math.ceil((len(edges_m) - 1) / _MOST_CELLS)
        columns = max(columns, len(edges_m) // self._cells)
        self._rows = math.ceil(len(result.time_s) / min(_MOST_ROWS, _MOST_VALUES / columns))
        self._speed_top = display.units.speed.of(nearly_highest(self._line.speed_km_h))

        edges_s, edges_m = _every(edges_s, self._rows), _every(edges_m, self._cells)
        times, centres_m = TimeAxis(display, *edges_s[[0, -1]]), (edges_m[1:] + edges_m[:-1]) / 2
        self.charts: dict[str, Spec] = {}
        self.axes = {
            "time": _axis(times, times.title, edges_s, display.times(edges_s), result.observed.gaps_s)
        }
        self.places = {"cells": self._places(edges_m, centres_m, nearest(result.landmarks, centres_m))}

    def add_fields(self, episodes: pd.DataFrame) -> None:
        """The estimate, with the bottlenecks' `episodes` and the incidents marked."""
        result, units, sites = self._result, self._display.units, self._line.sites
        marks = episodes[["start_s", "end_s", "head_m", "rank"]].to_numpy(float).tolist()
        if result.incidents is not None:
            found = result.incidents[["start_s", "end_s", "position_m"]].fillna(result.time_s[-1])
            marks += [[*incident, "!"] for incident in found.to_numpy(float).tolist()]
        tops = {"speed": self._speed_top, "density": units.density.of(density_top(result))}
        for name, label, metric, unit, colours, decimals in [
            ("speed", "speed", result.speed_km_h, units.speed, SPEED_COLOURS, 0),
            ("density", "density", result.density_veh_km, units.density, DENSITY_COLOURS, 0),
            ("speed_std", "speed's std", result.speed_std_km_h, units.speed, SPREAD_COLOURS, 1),
            ("density_std", "density's std", result.density_std_veh_km, units.density, SPREAD_COLOURS, 1),
        ]:
            if metric is not None:
                values = self._coarse(unit.of(metric[:, sites]))
                series = _series(label, unit.name, values, decimals)
                top = tops.get(name) or nearly_highest(unit.of(metric[result.observed.rows, sites]))
                self.charts[name] = _field("time", "cells", series, colours, top)
        self.charts["speed"]["marks"] = marks
        self.places["cells"]["seen"] = _series(
            "", "", self._coarse(self._line.near_a_reading.astype(float)), 0
        )

    def add_measures(self, trips: pd.DataFrame, queues: pd.DataFrame, delays: pd.DataFrame) -> None:
        length, hours = self._display.units.length, self._result.every_s / 3600
        queued = {"all queues": length.of(queues["queued_m"]), "longest": length.of(queues["longest_m"])}
        for name, title, unit, lines, decimals in [
            ("trip", "Travel time, by departure", "min", {"travel time": trips["travel_time_s"] / 60}, 1),
            ("queue", "Queue length", length.name, queued, 2),
            ("delay", "Delay", "veh·h per hour", {"delay": delays["delay_veh_h"] / hours}, 1),
        ]:
            series = [
                _series(label, unit, _block_means(np.c_[values], self._rows).T, decimals)
                for label, values in lines.items()
            ]
            self.charts[name] = _lines("time", title, series)

    def add_detectors(self, fit: DetectorFit) -> None:
        """A series holds all detectors, and the page shows the chosen one."""
        units, (from_m, to_m) = self._display.units, self._line.edges_m[[0, -1]]
        for read, estimated, name in zip(fit.read, fit.estimated, ("density", "speed"), strict=True):
            unit = getattr(units, name)
            series = [
                _series(label, unit.name, _block_means(unit.of(values.T), self._rows).T, 0)
                for label, values in (("estimated", estimated), ("read", read))
            ]
            series[1]["style"] = "dots"
            # The scale follows the estimate, so that a wild reading cannot flatten it.
            top = unit.of(1.2 * float(estimated.max(initial=1.0)))
            self.charts[f"detector_{name}"] = _lines("time", name.capitalize(), series) | {"top": top}
        main = fit.detectors[fit.detectors["link"] == MAIN]
        if len(main):
            places_m = main["position_m"].to_numpy()
            edges_m = np.r_[from_m, (places_m[1:] + places_m[:-1]) / 2, to_m].clip(from_m, to_m)
            self.places["detectors"] = self._places(edges_m, places_m, main["sensor"].to_numpy())
            speeds = _block_means(units.speed.of(fit.read[1, main.index].T), self._rows).T
            series = [_series("speed as read", units.speed.name, speeds, 0)]
            self.charts["read"] = _field("time", "detectors", series[0], SPEED_COLOURS, self._speed_top)

    def add_days(self, group: str, parts: Mapping[str, Fields]) -> list[str]:
        """Each kind of day, with the named `parts` side by side. Returns the charts' names."""
        speed, names = self._display.units.speed, []
        row_s, period_s = slot_s(self._result, 300), slot_s(self._result, 900)
        for axis, step_s in ("day", row_s), ("period", period_s):
            edges_s = np.r_[np.arange(0, DAY_S, step_s), DAY_S]
            title = "time of day" if self._display.clock is not None else "hours from the start of each day"
            labels = [time_of_day(second) for second in edges_s]
            self.axes[axis] = _axis(
                TimeAxis(Display(record_s=(0, DAY_S)), 0, DAY_S), title, edges_s, labels, np.empty((0, 2))
            )
        typical = {part: typical_speeds_km_h(fields, row_s) for part, fields in parts.items()}
        trips = {part: reliability(fields, period_s) for part, fields in parts.items()}
        for kind in sorted({kind for kinds in typical.values() for kind in kinds}):
            lines = []
            for colour, part in enumerate(parts):
                if kind not in typical[part]:
                    continue
                values = _block_means(speed.of(typical[part][kind]).T, self._cells)
                series = _series(f"typical {kind} {part}".strip() + ", speed", speed.name, values, 0)
                names.append(f"{group}_{kind}_{part}")
                self.charts[names[-1]] = _field("day", "cells", series, SPEED_COLOURS, self._speed_top)
                own = trips[part][trips[part]["kind"] == kind]
                for column, label, style in (
                    ("median_s", "median", "solid"),
                    ("p95_s", "95th percentile", "dashed"),
                ):
                    minutes = np.full((1, math.ceil(DAY_S / period_s)), np.nan)
                    minutes[0, (own["period_start_s"] / period_s).round().astype(int)] = own[column] / 60
                    look = {"style": style, "colour": colour}
                    lines.append(_series(f"{label} {part}".strip(), "min", minutes, 1) | look)
            names.append(f"{group}_{kind}_trips")
            self.charts[names[-1]] = _lines(
                "period", f"Travel time by departure, {DAYS_OF_KIND[kind]}", lines
            )
        return names

    def _places(self, edges_m: Array, centres_m: Array, names: np.ndarray) -> Spec:
        axis, marks = PlaceAxis(self._display, *edges_m[[0, -1]]), self._result.landmarks
        return {
            "title": axis.title,
            "edges": edges_m.round(2).tolist(),
            "ticks": axis.ticks()._asdict(),
            "labels": [
                self._display.place(centre_m) + (f", near {name}" if name is not None else "")
                for centre_m, name in zip(centres_m, names, strict=True)
            ],
            "landmarks": marks[marks["position_m"].between(*edges_m[[0, -1]])].to_dict("records"),
        }

    def _coarse(self, field: Array) -> Array:
        """One line per cell."""
        return _block_means(_block_means(field, self._rows).T, self._cells)


def _axis(times: TimeAxis, title: str, edges_s: Array, labels: list[str], gaps_s: Array) -> Spec:
    levels = [level._asdict() for level in times.levels(max(len(edges_s), 20))]
    return {
        "title": title,
        "edges": edges_s.round(3).tolist(),
        "labels": labels,
        "levels": levels,
        "gaps": gaps_s.tolist(),
    }


def _field(axis: str, places: str, series: Spec, colours: str, top: float) -> Spec:
    return {
        "title": series["label"][0].upper() + series["label"][1:],
        "axis": axis,
        "places": places,
        "series": [series],
        "colours": [to_hex(colour) for colour in colormaps[colours](np.linspace(0, 1, 64))],
        "top": math.ceil(top),
    }


def _lines(axis: str, title: str, series: list[Spec]) -> Spec:
    """The second line is vermilion and dashed, unless it says otherwise."""
    looks = [
        {"style": "dashed" if number else "solid", "colour": min(number, 1)} for number in range(len(series))
    ]
    return {
        "title": title,
        "axis": axis,
        "series": [look | own for look, own in zip(looks, series, strict=True)],
    }


def _series(label: str, unit: str, values: Array, decimals: int) -> Spec:
    """`values` are not negative, and each of their lines runs along the time axis."""
    while np.nanmax(values, initial=0) * 10.0**decimals >= _MISSING - 1 and decimals > -9:
        decimals -= 1
    steps = np.nan_to_num((values * 10.0**decimals).clip(0, _MISSING - 1), nan=_MISSING).round().astype("<u2")
    # Changes from row to row, with their low bytes before their high ones, pack to about half the size.
    changes = np.diff(steps, axis=1, prepend=np.uint16(0)).ravel()
    packed = zlib.compress(changes.view(np.uint8).reshape(-1, 2).T.tobytes())
    return {
        "label": label,
        "unit": unit,
        "decimals": decimals,
        "length": values.shape[1],
        "packed": base64.b64encode(packed).decode(),
    }


def _every(edges: Array, count: int) -> Array:
    return np.r_[edges[:-1:count], edges[-1]]


def _block_means(values: Array, count: int) -> Array:
    """Of each `count` rows. NaN does not count."""
    if count == 1:
        return values
    return pd.DataFrame(values).groupby(np.arange(len(values)) // count).mean().to_numpy()
