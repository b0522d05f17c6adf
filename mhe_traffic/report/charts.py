"""This module turns the page's charts into plain numbers, which `chart.js` draws at any width and zoom."""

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
from mhe_traffic.report.colours import DENSITY_COLOURS, SPEED_COLOURS, STD_COLOURS
from mhe_traffic.report.space_time import MOST_NUMBERED, colour_scale_top, density_top
from mhe_traffic.results.calendar import DAYS_OF_KIND
from mhe_traffic.results.days import reliability, slot_s, typical_speeds_km_h
from mhe_traffic.results.detector_fit import DetectorFit
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.places import nearest
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.display import Display, time_of_day
from mhe_traffic.traffic.road.places import MAIN

# A month of 5-minute rows keeps every row. Beyond these limits, neighbouring rows or cells are averaged.
_MOST_ROWS = 9000
_MOST_CELLS = 300
_MOST_VALUES = 800_000  # in one field
_MISSING = 2**16 - 1  # stands for NaN among packed values

Spec = dict[str, Any]


class Charts:
    """This class collects charts by name.

    Each chart runs along one of `axes`, and a field also along one of `places`.
    """

    def __init__(self, result: Fields, display: Display, columns: int) -> None:
        self._result = result
        self._display = display
        self._main_line = MainLine.of(result)
        edges_m = self._main_line.edges_m
        self._cells_per_block = math.ceil((len(edges_m) - 1) / _MOST_CELLS)
        columns = max(columns, len(edges_m) // self._cells_per_block)
        self._rows_per_block = math.ceil(len(result.time_s) / min(_MOST_ROWS, _MOST_VALUES / columns))
        self._speed_top = display.units.speed.of(colour_scale_top(self._main_line.speed_km_h))

        edges_s = _block_edges(result.edges_s, self._rows_per_block)
        edges_m = _block_edges(edges_m, self._cells_per_block)
        centres_m = (edges_m[1:] + edges_m[:-1]) / 2
        times = TimeAxis(display, edges_s[0], edges_s[-1])
        self.charts: dict[str, Spec] = {}
        self.axes = {
            "time": _axis_spec(times, times.title, edges_s, display.times(edges_s), result.observed.gaps_s)
        }
        self.places = {"cells": self._places_spec(edges_m, centres_m, nearest(result.landmarks, centres_m))}

    def add_fields(self, estimate: Fields, episodes: pd.DataFrame) -> None:
        """Add the speed, with the bottlenecks' `episodes` and the incidents marked, and the `estimate`."""
        result = self._result
        units = self._display.units
        sites = self._main_line.sites
        densest = units.density.of(density_top(estimate))
        tops = {"speed": self._speed_top, "estimate": self._speed_top, "density": densest}
        estimated_km_h = estimate.speed_km_h if result.is_by_zones else None
        for name, label, metric, unit, colours, decimals in [
            ("speed", "speed", result.speed_km_h, units.speed, SPEED_COLOURS, 0),
            ("estimate", "estimated speed", estimated_km_h, units.speed, SPEED_COLOURS, 0),
            ("density", "estimated density", estimate.density_veh_km, units.density, DENSITY_COLOURS, 0),
            ("speed_std", "speed's std", result.speed_std_km_h, units.speed, STD_COLOURS, 1),
            ("density_std", "density's std", result.density_std_veh_km, units.density, STD_COLOURS, 1),
        ]:
            if metric is not None:
                values = self._coarse(unit.of(metric[:, sites]))
                series = _series(label, unit.name, values, decimals)
                top = tops.get(name) or colour_scale_top(unit.of(metric[result.observed.rows, sites]))
                self.charts[name] = _field_spec("time", "cells", series, colours, top)
        self.charts["speed"]["marks"] = _marks(result, episodes)
        observed = self._coarse(self._main_line.near_a_reading.astype(float))
        self.places["cells"]["observed"] = _series("", "", observed, 0)

    def add_measures(self, trips: pd.DataFrame, queues: pd.DataFrame, delays: pd.DataFrame) -> None:
        """Add the charts of travel time, queue length and delay."""
        length = self._display.units.length
        hours = self._result.every_s / 3600
        queued = {"all queues": length.of(queues["queued_m"]), "longest": length.of(queues["longest_m"])}
        for name, title, unit, lines, decimals in [
            ("trip", "Travel time, by departure", "min", {"travel time": trips["travel_time_s"] / 60}, 1),
            ("queue", "Queue length", length.name, queued, 2),
            ("delay", "Delay", "veh·h per hour", {"delay": delays["delay_veh_h"] / hours}, 1),
        ]:
            series = [
                _series(label, unit, _block_means(np.c_[values], self._rows_per_block).T, decimals)
                for label, values in lines.items()
            ]
            self.charts[name] = _lines_spec("time", title, series)

    def add_detectors(self, fit: DetectorFit) -> None:
        """Add the readings beside the estimate. A series holds all detectors, and the page shows one."""
        units = self._display.units
        from_m, to_m = self._main_line.edges_m[[0, -1]]
        for measured, estimated, name in zip(fit.measured, fit.estimated, ("density", "speed"), strict=True):
            unit = getattr(units, name)
            series = [
                _series(label, unit.name, _block_means(unit.of(values.T), self._rows_per_block).T, 0)
                for label, values in (("estimated", estimated), ("measured", measured))
            ]
            series[1]["style"] = "dots"
            # The scale follows the estimate, so that an outlier cannot flatten it.
            top = unit.of(1.2 * float(estimated.max(initial=1.0)))
            self.charts[f"detector_{name}"] = _lines_spec("time", name.capitalize(), series) | {"top": top}
        main = fit.detectors[fit.detectors["link"] == MAIN]
        if len(main):
            places_m = main["position_m"].to_numpy()
            edges_m = np.r_[from_m, (places_m[1:] + places_m[:-1]) / 2, to_m].clip(from_m, to_m)
            self.places["detectors"] = self._places_spec(edges_m, places_m, main["sensor"].to_numpy())
            speeds = _block_means(units.speed.of(fit.measured[1, main.index].T), self._rows_per_block).T
            field = _series("measured speed", units.speed.name, speeds, 0)
            self.charts["measured"] = _field_spec("time", "detectors", field, SPEED_COLOURS, self._speed_top)

    def add_days(self, group: str, parts: Mapping[str, Fields]) -> list[str]:
        """Add each kind of day, with the named `parts` side by side, and return the charts' names."""
        speed = self._display.units.speed
        row_s = slot_s(self._result, 300)
        period_s = slot_s(self._result, 900)
        self.axes["day"] = self._day_axis_spec(row_s)
        self.axes["period"] = self._day_axis_spec(period_s)
        typical = {part: typical_speeds_km_h(fields, row_s) for part, fields in parts.items()}
        trips = {part: reliability(fields, period_s) for part, fields in parts.items()}
        charts = {}
        for kind in sorted({kind for kinds in typical.values() for kind in kinds}):
            lines = []
            for colour, part in enumerate(parts):
                if kind not in typical[part]:
                    continue
                values = _block_means(speed.of(typical[part][kind]).T, self._cells_per_block)
                series = _series(f"typical {kind} {part}".strip() + ", speed", speed.name, values, 0)
                field = _field_spec("day", "cells", series, SPEED_COLOURS, self._speed_top)
                charts[f"{group}_{kind}_{part}"] = field
                own = trips[part][trips[part]["kind"] == kind]
                for column, label, style in (
                    ("median_s", "median", "solid"),
                    ("p95_s", "95th percentile", "dashed"),
                ):
                    minutes = np.full((1, math.ceil(DAY_S / period_s)), np.nan)
                    minutes[0, (own["period_start_s"] / period_s).round().astype(int)] = own[column] / 60
                    look = {"style": style, "colour": colour}
                    lines.append(_series(f"{label} {part}".strip(), "min", minutes, 1) | look)
            title = f"Travel time by departure, {DAYS_OF_KIND[kind]}"
            charts[f"{group}_{kind}_trips"] = _lines_spec("period", title, lines)
        self.charts |= charts
        return list(charts)

    def _day_axis_spec(self, step_s: float) -> Spec:
        edges_s = np.r_[np.arange(0, DAY_S, step_s), DAY_S]
        title = "time of day" if self._display.clock is not None else "hours from the start of each day"
        labels = [time_of_day(second) for second in edges_s]
        times = TimeAxis(Display(record_s=(0, DAY_S)), 0, DAY_S)
        return _axis_spec(times, title, edges_s, labels, gaps_s=np.empty((0, 2)))

    def _places_spec(self, edges_m: Array, centres_m: Array, names: np.ndarray) -> Spec:
        axis = PlaceAxis(self._display, edges_m[0], edges_m[-1])
        marks = self._result.landmarks
        return {
            "title": axis.title,
            "edges": edges_m.round(2).tolist(),
            "ticks": axis.ticks()._asdict(),
            "labels": [
                self._display.place(centre_m) + (f", near {name}" if name is not None else "")
                for centre_m, name in zip(centres_m, names, strict=True)
            ],
            "landmarks": marks[marks["position_m"].between(edges_m[0], edges_m[-1])].to_dict("records"),
        }

    def _coarse(self, field: Array) -> Array:
        """Average a (rows, sites) field in blocks, and return it as (blocks of sites, blocks of rows)."""
        return _block_means(_block_means(field, self._rows_per_block).T, self._cells_per_block)


def _marks(result: Fields, episodes: pd.DataFrame) -> list[list[Any]]:
    """List the start, end, place and label of each bar, and whether it shows however narrow it is."""
    bars = episodes[["start_s", "end_s", "head_m", "rank", "is_worst"]].itertuples(index=False)
    marks = [[*bar, rank, is_worst and rank <= MOST_NUMBERED] for *bar, rank, is_worst in bars]
    if result.incidents is not None:
        found = result.incidents[["start_s", "end_s", "position_m"]].fillna(result.time_s[-1])
        longest = (found["end_s"] - found["start_s"]).nlargest(MOST_NUMBERED).index
        marks += [[*incident, "!", number in longest] for number, *incident in found.itertuples()]
    return sorted(marks, key=lambda mark: not mark[-1])


def _axis_spec(times: TimeAxis, title: str, edges_s: Array, labels: list[str], gaps_s: Array) -> Spec:
    levels = [level._asdict() for level in times.levels(max(len(edges_s), 20))]
    return {
        "title": title,
        "edges": edges_s.round(3).tolist(),
        "labels": labels,
        "levels": levels,
        "gaps": gaps_s.tolist(),
    }


def _field_spec(axis: str, places: str, series: Spec, colours: str, top: float) -> Spec:
    return {
        "title": series["label"][0].upper() + series["label"][1:],
        "axis": axis,
        "places": places,
        "series": [series],
        "colours": [to_hex(colour) for colour in colormaps[colours](np.linspace(0, 1, 64))],
        "top": math.ceil(top),
    }


def _lines_spec(axis: str, title: str, series: list[Spec]) -> Spec:
    """Describe a line chart. The second line is vermilion and dashed, unless it says otherwise."""
    looks = [
        {"style": "dashed" if number else "solid", "colour": min(number, 1)} for number in range(len(series))
    ]
    return {
        "title": title,
        "axis": axis,
        "series": [look | own for look, own in zip(looks, series, strict=True)],
    }


def _series(label: str, unit: str, values: Array, decimals: int) -> Spec:
    """Quantise and compress (lines, times) values that are not negative. `page.js` unpacks them."""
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


def _block_edges(edges: Array, count: int) -> Array:
    return np.r_[edges[:-1:count], edges[-1]]


def _block_means(values: Array, count: int) -> Array:
    """Average each `count` successive rows, ignoring NaN."""
    if count == 1:
        return values
    return pd.DataFrame(values).groupby(np.arange(len(values)) // count).mean().to_numpy()
