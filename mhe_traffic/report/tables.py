"""The report's figures and tables, as text."""

from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.report.axes import PlaceAxis, TimeAxis
from mhe_traffic.results.detector_fit import DetectorFit
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.performance import MainLine
from mhe_traffic.traffic.readings import DETECTOR_KEYS
from mhe_traffic.traffic.road.road import MAIN
from mhe_traffic.traffic.terms import ShownUnit, Units


class Headline(NamedTuple):
    name: str
    value: str
    detail: str


class DetectorLine(NamedTuple):
    sensor: str
    place: str
    fault: str
    density_gap: str
    speed_gap: str


class Tables:
    def __init__(self, result: Fields, units: Units) -> None:
        self._result, self._units = result, units
        self._times, self._places = TimeAxis(result), PlaceAxis(result, units)

    def headlines(self, trips: pd.DataFrame, queues: pd.DataFrame, delays: pd.DataFrame) -> list[Headline]:
        units, line = self._units, MainLine.of(self._result)
        free_min = (np.diff(line.edges_m) / line.free_speed_km_h).sum() * 3.6 / 60
        trip = Headline("Longest travel time", "–", "the record ends before any trip does")
        if trips["travel_time_s"].notna().any():
            worst = trips.loc[trips["travel_time_s"].idxmax()]
            detail = f"leaving at {self._times.text(worst.time_s)}; {free_min:.1f} min at the free speed"
            trip = Headline(trip.name, f"{worst.travel_time_s / 60:.1f} min", detail)
        queue, worst = Headline("Longest queue", "none", ""), queues.loc[queues["longest_m"].idxmax()]
        if worst.longest_m:
            detail = (
                f"at {self._times.text(worst.time_s)}, with its head at {self._places.text(worst.head_m)}"
            )
            queue = Headline(queue.name, _amount(worst.longest_m, units.length, 2), detail)
        hours = f"of {delays['spent_veh_h'].sum():,.0f} veh·h spent driving "
        hours += _amount(delays["travelled_veh_km"].sum(), units.travel, 0)
        return [trip, queue, Headline("Delay", f"{delays['delay_veh_h'].sum():,.1f} veh·h", hours)]

    def detectors(self, fit: DetectorFit) -> list[DetectorLine]:
        health, faults = self._result.health, {}
        if health is not None:
            faults = health.groupby(DETECTOR_KEYS)["fault"].agg(", ".join).to_dict()
        return [
            DetectorLine(
                sensor,
                self._places.text(position_m) if link == MAIN else f"ramp {link}",
                faults.get((link, position_m, sensor), ""),
                _amount(density_gap, self._units.density, 1),
                _amount(speed_gap, self._units.speed, 1),
            )
            for (link, position_m, sensor), (density_gap, speed_gap) in zip(
                fit.detectors[DETECTOR_KEYS].to_numpy(), fit.gap.T, strict=True
            )
        ]

    def incidents(self) -> list[list[str]] | None:
        """None if the method did not look for any."""
        incidents = self._result.incidents
        if incidents is None:
            return None
        return [
            [
                self._places.text(incident.position_m),
                self._times.text(incident.start_s),
                "not cleared" if pd.isna(incident.end_s) else self._times.text(incident.end_s),
                self._times.text(incident.detected_s),
                f"{incident.lanes_blocked:.2g}",
            ]
            for incident in incidents.itertuples()
        ]

    def diagram(self) -> dict[str, str]:
        diagram, units = self._result.road.diagram, self._units
        return {
            "kind": diagram.kind,
            "free speed": _amount(diagram.free_speed_km_h, units.speed, 0),
            "capacity": f"{diagram.capacity:,.0f} veh/h",
            "critical density": _amount(diagram.critical_density(), units.density, 1),
            "jam density": _amount(diagram.jam_density_veh_km, units.density, 0),
            "waves in a queue": _amount(diagram.jam_wave_km_h, units.speed, 1),
        }

    def settings(self) -> dict[str, str]:
        result = self._result
        chosen = vars(result.settings)
        return {
            "mhe-traffic": version("mhe-traffic"),
            "readings": f"{len(result.readings):,}, of which {result.readings.probe.sum():,} from probes",
            "model cells": str(result.grid.n_cells),
            **{name: _setting(value) for name, value in {**chosen, "every_s": result.every_s}.items()},
        }


def _amount(metric: float, unit: ShownUnit, decimals: int) -> str:
    return "–" if np.isnan(metric) else f"{unit.of(float(metric)):,.{decimals}f} {unit.name}"


def _setting(value: Any) -> str:
    if value is None:
        return "default"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str | int | float):
        return f"{value:g}" if isinstance(value, float) else str(value)
    name = getattr(value, "name", None)
    return name if isinstance(name, str) else "given"
