"""This module says what a road file left out, and whether that was fitted or assumed."""

from collections import Counter

from mhe_traffic.fitting.quick_fit import (
    measured_free_speed_km_h,
    measured_jam_density_veh_km,
    per_lane_values,
)
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.display import caution, note
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.tuning import USUAL_JAM_DENSITY_VEH_KM, USUAL_WAVE_KM_H

_ROUNDING_KM_H = 0.05  # what rounding the other parameters does to the waves' speed
_FASTEST_FREE_KM_H = 150.0
_LARGEST_CAPACITY_VEH_H = 2900.0  # per lane


def missing_parameters(diagram: Diagram) -> set[str]:
    """Return the names of the parameters that a road file left out of its diagram."""
    return dict(diagram).keys() - {"kind"} - diagram.given().keys()


def is_complete(road: Road) -> bool:
    """Return whether a road leaves nothing to be fitted."""
    splits_are_given = all("split" in ramp.given() for ramp in road.ramps)
    return splits_are_given and "reading_interval_s" in road.given() and not missing_parameters(road.diagram)


def fit_notes(stated: Road, fitted: Road, readings: Readings) -> list[str]:
    """Return notes on what was fitted and what was assumed, and a caution if the fit is implausible."""
    readings = readings.sample()
    parts = [*_diagram_parts(stated.diagram, fitted, readings), *_split_parts(stated, fitted)]
    if "reading_interval_s" not in stated.given():
        has_periods = bool(readings.interval_s.any())
        parts.append((f"the detectors' period ({fitted.reading_interval_s:g} s)", has_periods))
    templates = {
        True: "Fitted from all the readings: {}.",
        False: "Assumed, as the readings do not show it: {}.",
    }
    notes = []
    for is_fitted, template in templates.items():
        if chosen := [words for words, own in parts if own == is_fitted]:
            notes.append(note(template, chosen))
    diagram = fitted.diagram
    is_too_fast = diagram.free_speed_km_h > _FASTEST_FREE_KM_H
    if missing_parameters(stated.diagram) and (is_too_fast or diagram.capacity > _LARGEST_CAPACITY_VEH_H):
        template = "No usual road has a free speed of {:speed} and {:flow} a lane: {}."
        hint = "check the road's lanes, and speed_unit and flow_unit in [data]"
        notes.append(caution(template, diagram.free_speed_km_h, diagram.capacity, hint))
    return notes


def _diagram_parts(stated: Diagram, fitted: Road, readings: Readings) -> list[tuple[str, bool]]:
    """Name each figure of the diagram that was left out, with whether the readings gave it."""
    missing = missing_parameters(stated)
    diagram = fitted.diagram
    per_lane = per_lane_values(fitted, readings[readings.link == MAIN])
    parts = []
    if "free_speed_km_h" in missing:
        words = note("the free speed ({:speed})", diagram.free_speed_km_h)
        parts.append((words, measured_free_speed_km_h(per_lane) is not None))
    jam_veh_km = measured_jam_density_veh_km(per_lane, diagram.free_speed_km_h, diagram.jam_wave_km_h)
    # Without queues, flows above the usual capacity raise the jam density.
    is_shown = jam_veh_km is not None or diagram.jam_density_veh_km > USUAL_JAM_DENSITY_VEH_KM
    if "capacity_veh_h" in missing:
        parts.append((note("a lane's capacity ({:flow})", diagram.capacity), is_shown))
    if "jam_density_veh_km" in missing:
        words = note("a lane's jam density ({:density})", diagram.jam_density_veh_km)
        parts.append((words, is_shown))
    if "capacity_veh_h" in missing:
        words = note("the waves in a queue ({:speed})", diagram.jam_wave_km_h)
        parts.append((words, abs(diagram.jam_wave_km_h - USUAL_WAVE_KM_H) > _ROUNDING_KM_H))
    return parts


def _split_parts(stated: Road, fitted: Road) -> list[tuple[str, bool]]:
    """Count the ramps whose splits were left out, apart by whether the readings gave them."""
    pairs = zip(stated.ramps, fitted.ramps, strict=True)
    counts = Counter(after.split != before.split for before, after in pairs if "split" not in before.given())
    return [
        ("one ramp's split" if count == 1 else f"{count} ramps' splits", is_fitted)
        for is_fitted, count in counts.items()
    ]
