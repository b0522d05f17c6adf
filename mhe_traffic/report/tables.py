"""This module formats the report's figures and tables as text."""

from collections.abc import Callable, Mapping
from datetime import date
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.incidents.alarms import Incident
from mhe_traffic.results.calendar import DAYS_OF_KIND
from mhe_traffic.results.detector_fit import DetectorFit
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.forecasts import forecast_errors
from mhe_traffic.results.main_line import US_DELAY_COLUMNS
from mhe_traffic.results.notes import percent
from mhe_traffic.traffic.display import Display, duration, time_of_day
from mhe_traffic.traffic.readings import DETECTOR_KEYS
from mhe_traffic.traffic.road.places import MAIN

# A line maps headings to text. Under ZOOM it may have a span of time, which a click on it shows.
Line = dict[str, Any]
ZOOM = "zoom"
_BY_A_RAMP_M = 500.0
_HALF_HEADINGS = {"morning": "Morning", "evening": "Afternoon and evening"}


class Tables:
    """This class formats a result's tables in the user's units."""

    def __init__(self, result: Fields, display: Display) -> None:
        self._result = result
        self._display = display
        self._units = display.units

    def bottlenecks(self, table: pd.DataFrame) -> list[Line]:
        """Format a table of bottlenecks."""
        has_kinds = (table["kind"] != "unknown").any()
        has_other_days = (table["observed_days"] > 1).any()
        lines = []
        for found in table.itertuples():
            at_least = "" if found.seen_whole else "≥ "
            margin_s = (found.end_s - found.start_s) / 2
            line: Line = {"Rank": str(found.rank), "Head of the queue": self.head(found.head_m)}
            if has_kinds:
                line["Kind"] = found.kind
            if has_other_days:
                line["Days"] = days_in_words(found)
            if self._display.clock is None:
                line["When"] = self.when(found)
            else:
                line |= {heading: self._half(found, half) for half, heading in _HALF_HEADINGS.items()}
            line["Longest queue"] = at_least + self._units.length.text(found.longest_m)
            line["Discharge"] = self._units.flow.text(round(found.discharge_veh_h, -1))
            line["Delay"] = at_least + vehicle_hours(found.delay_veh_h)
            if "usual_delay_veh_h" in table:
                line["Usual delay of a day"] = vehicle_hours(found.usual_delay_veh_h)
            line[ZOOM] = (found.start_s - margin_s, found.end_s + margin_s)
            lines.append(line)
        return lines

    def when(self, bottleneck: Any) -> str:
        """Say when a bottleneck was usually active or, on one day, when its worst queue stood."""
        if self._display.several_days and bottleneck.days > 1:
            return self.usual_span(bottleneck, "usual")
        return self.span(bottleneck.start_s, bottleneck.end_s)

    def usual_span(self, bottleneck: Any, prefix: str) -> str:
        """Format one of a bottleneck's spans of the day: "usual", "morning" or "evening"."""
        span_s = (getattr(bottleneck, f"{prefix}_{side}_s") for side in ("start", "end"))
        return " to ".join(time_of_day(round(second / 60) * 60) for second in span_s)

    def _half(self, bottleneck: Any, half: str) -> str:
        if np.isnan(getattr(bottleneck, f"{half}_start_s")):
            return "–"
        delay = vehicle_hours(getattr(bottleneck, f"{half}_delay_veh_h"))
        return f"{self.usual_span(bottleneck, half)}, {delay}"

    def incidents(self) -> list[Line] | None:
        """Format the incidents, or return None if the method did not look for any."""
        incidents = self._result.incidents
        display = self._display
        if incidents is None:
            return None
        lines = []
        for _, found in incidents.iterrows():
            end_s = np.fmin(found.end_s, self._result.time_s[-1])
            line: Line = {
                "Place": self._place(found.position_m),
                "Start": display.time(found.start_s),
                "End": "not cleared" if pd.isna(found.end_s) else display.time(found.end_s),
                "Alarm": display.time(found.detected_s),
                "Closure": display.render(Incident.of(found).closure_in_words()),
                ZOOM: (2 * found.start_s - end_s, 2 * end_s - found.start_s),
            }
            if "added_delay_veh_h" in found:
                line["Added delay"] = vehicle_hours(found.added_delay_veh_h)
            lines.append(line)
        return lines

    def faults(self) -> list[Line]:
        """Format the faulty detectors, with the worst first."""
        if self._result.health is None:
            return []
        return [
            {
                "Detector": line.sensor,
                "Fault": line.fault,
                "Spells": line.spells,
                "Share": f"{100 * line.share:.0f} %",
                "Evidence": self._display.render(line.evidence),
            }
            for line in self._result.health_on_stretch.itertuples()
            if line.fault
        ]

    def gaps(self) -> list[Line]:
        """Format the spans with no readings."""
        return [
            {
                "No readings": self.span(start_s, end_s),
                "For": duration(end_s - start_s),
                ZOOM: (2 * start_s - end_s, 2 * end_s - start_s),
            }
            for start_s, end_s in self._result.observed.gaps_s.tolist()
        ]

    def days(self, table: pd.DataFrame) -> list[Line]:
        """Format a table of days."""
        return [
            {
                "Day": self._display.day_ending(day.end_s),
                "Delay": vehicle_hours(day.delay_veh_h),
                **{
                    f"Below {mph} mph": vehicle_hours(getattr(day, column))
                    for mph, column in US_DELAY_COLUMNS.items()
                    if column in table
                },
                "Longest trip": minutes(day.longest_trip_s),
                "Longest queue": self._units.length.text(day.longest_m),
                "Travelled": self._units.travel.text(day.travelled_veh_km),
                "Observed": duration(day.observed_s),
                "Road seen": f"{100 * day.seen_share:.0f} %",
                ZOOM: (day.start_s, day.end_s),
            }
            for day in table.itertuples()
        ]

    def reliability(self, tables: Mapping[str, pd.DataFrame]) -> list[Line]:
        """Format the named tables of reliability, interleaved period by period."""
        table = pd.concat(tables, names=["part", None]).reset_index("part")
        table = table.iloc[table.groupby(["kind", "period"], sort=False).ngroup().argsort(kind="stable")]
        return [
            {
                "Departures": f"{DAYS_OF_KIND[line.kind]}, {line.period}, {line.part}".rstrip(", "),
                "Median": minutes(line.median_s),
                "95th percentile": minutes(line.p95_s),
                "Travel time index": f"{line.travel_time_index:.2f}",
                "Planning time index": f"{line.planning_time_index:.2f}",
                "Buffer index": f"{100 * line.buffer_index:.0f} %",
            }
            for line in table.itertuples()
        ]

    def change(self, table: pd.DataFrame) -> list[Line]:
        """Format a before-and-after comparison."""
        measures: dict[str, tuple[str, Callable[[float], str]]] = {
            "delay_veh_h": ("delay", vehicle_hours),
            "travelled_veh_km": ("travelled", self._units.travel.text),
            "longest_trip_s": ("longest trip", minutes),
            "longest_m": ("longest queue", self._units.length.text),
        }
        lines = []
        for line in table.itertuples():
            name, text = measures[line.measure]
            rise = line.after - line.before
            verdict = "yes" if abs(rise) > line.margin else "no"
            lines.append(
                {
                    "Mean of a day": f"{line.kind}, {name}".removeprefix("day, "),
                    "Before": text(line.before),
                    "After": text(line.after),
                    "Change": _sign(rise) + text(abs(rise)),
                    "95 % margin": "–" if np.isnan(line.margin) else f"± {text(line.margin)}",
                    "Significant": "unknown" if np.isnan(line.margin) else verdict,
                    "Days": f"{line.days_before} and {line.days_after}",
                }
            )
        return lines

    def detectors(self, fit: DetectorFit) -> list[Line]:
        """Format each detector's place, fault and mean absolute residuals."""
        return [
            {
                "Detector": sensor,
                "Place": self._display.place(position_m) if link == MAIN else f"ramp {link}",
                "Fault": fault,
                "Speed residual": self._units.speed.text(speed_residual, 1),
                "Density residual": self._units.density.text(density_residual, 1),
            }
            for (link, position_m, sensor), fault, (density_residual, speed_residual) in zip(
                fit.detectors[DETECTOR_KEYS].to_numpy(), fit.faults, fit.mean_residual.T, strict=True
            )
        ]

    def self_check(self) -> list[Line]:
        """Format the errors at detectors used and left out."""
        table = self._result.self_check
        if table is None:
            return []
        units = self._units
        quantities = {"speed_km_h": units.speed, "density_veh_km": units.density, "flow_veh_h": units.flow}
        return [
            {
                "Mean absolute error": check.quantity.partition("_")[0],
                "At detectors used": quantities[check.quantity].text(check.miss_at_given, 1),
                "At detectors left out": quantities[check.quantity].text(check.miss_left_out, 1),
                "Linear interpolation, there": quantities[check.quantity].text(check.line_left_out, 1),
            }
            for check in table.itertuples()
        ]

    def forecast_errors(self) -> list[Line]:
        """Format the errors of the forecasts of speed, if there are any."""
        if self._result.forecasts is None:
            return []
        speed = self._units.speed
        return [
            {
                "Speed ahead": duration(line.ahead_s),
                "Error of the forecast": speed.text(line.forecast, 1),
                "Error of persistence": speed.text(line.persistence, 1),
                "Inside the 95 % band": percent(line.inside_95_band),
            }
            for line in forecast_errors(self._result).query("quantity == 'speed_km_h'").itertuples()
        ]

    def diagram(self) -> dict[str, str]:
        """Format the parameters of the road's fundamental diagram."""
        diagram = self._result.road.diagram
        units = self._units
        return {
            "kind": diagram.kind,
            "free speed": units.speed.text(diagram.free_speed_km_h),
            "capacity": units.flow.text(diagram.capacity),
            "critical density": units.density.text(diagram.critical_density(), 1),
            "jam density": units.density.text(diagram.jam_density_veh_km),
            "waves in a queue": units.speed.text(diagram.jam_wave_km_h, 1),
        }

    def settings(self) -> dict[str, str]:
        """Format the version, the number of readings and the run's settings."""
        result = self._result
        chosen = {**vars(result.settings), "every_s": result.every_s}
        for name in ("history", "incident_log"):  # local paths are not for the page's reader
            chosen[name] = "none" if chosen[name] is None else "given"
        return {
            "mhe-traffic": version("mhe-traffic"),
            "readings": f"{len(result.readings):,}, of which {result.readings.probe.sum():,} from probes",
            **{name: _setting(value) for name, value in chosen.items()},
        }

    def span(self, start_s: float, end_s: float) -> str:
        """Format a span of time, with its day once."""
        start, end = self._display.times(np.array([start_s, end_s]))
        day = start.rpartition(" ")[0] + " " if self._display.several_days else ""
        return f"{start} to {end.removeprefix(day)}"

    def _place(self, position_m: float) -> str:
        """Name a place with the working stations around it, since they locate it no more exactly."""
        marks = self._result.landmarks
        stations = marks[~marks["ramp"] & marks["position_m"].isin(self._result.observed.detectors_m)]
        ramps = marks[marks["ramp"]]
        text = self._display.place(position_m)
        after = stations["position_m"].searchsorted(position_m)
        if 0 < after < len(stations):
            text += ", between {} and {}".format(*stations["name"].iloc[after - 1 : after + 1])
        apart_m = (ramps["position_m"] - position_m).abs()
        if apart_m.min() < _BY_A_RAMP_M:
            text += f", by ramp {ramps['name'][apart_m.idxmin()]}"
        return text

    def head(self, head_m: float) -> str:
        """Name the place of a queue's head."""
        if head_m < self._result.stretch_between()[1]:
            return self._place(head_m)
        return f"at or beyond the end, {self._display.place(head_m)}"


def days_in_words(bottleneck: Any) -> str:
    """Say on how many days of its kind a bottleneck was queued."""
    days = {"weekday": "weekdays", "weekend": "weekend days", "day": "days"}[bottleneck.day_kind]
    return f"{bottleneck.days} of {bottleneck.observed_days} {days}"


def vehicle_hours(veh_h: float) -> str:
    """Format vehicle-hours, or a dash for NaN."""
    decimals = 1 if veh_h < 100 else 0
    return "–" if np.isnan(veh_h) else f"{veh_h:,.{decimals}f} veh·h"


def minutes(seconds: float) -> str:
    """Format seconds as minutes, or a dash for NaN."""
    return "–" if np.isnan(seconds) else f"{seconds / 60:.1f} min"


def _sign(value: float) -> str:
    if value > 0:
        return "+"
    return "−" if value < 0 else ""


def _setting(value: Any) -> str:
    if value is None:
        return "default"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, tuple | list | str) and not value:
        return "none"
    if isinstance(value, str | int | date):
        return str(value)
    if isinstance(value, tuple | list) and all(isinstance(each, str | date) for each in value):
        return ", ".join(map(str, value))
    name = getattr(value, "name", None)
    return name if isinstance(name, str) else "given"
