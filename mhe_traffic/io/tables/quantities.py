"""This module reads flows, speeds, densities and occupancies in our units, without their placeholders."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.conventions import values as typed
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.headings import QUANTITY_ROLES, Column
from mhe_traffic.io.tables.tidy import NO_SPEED
from mhe_traffic.traffic.readings import saw_no_vehicle
from mhe_traffic.traffic.units import COUNT, USUAL_VEHICLE_LENGTH_M, Unit, unit_named

NAMES = {"density": "density_veh_km", "speed": "speed_km_h", "flow": "flow_veh_h", "occupancy": "occupancy"}
_BEYOND_ANY_ROAD_VEH_H = 30_000
_FASTEST_KM_H = 400
# Loggers write these for "no data". One counts as such if it exceeds `_CODE_FACTOR` times every other value.
_CODES = (255, 999, 999.9, 9999, 32_767, 65_535, 99_999)
_CODE_FACTOR = 2.0
_PER_CENT_OVER_SHARE = 7  # midway between 1 and 100, by ratio, for a few lanes


def read_quantities(body: Body, interval_s: Array) -> dict[str, list[Array]]:
    """Return for each role an array for each of its columns, in veh/h, km/h, veh/km or as a share."""
    found: dict[str, list[Array]] = {}
    for role in QUANTITY_ROLES:
        found[role] = _in_our_units(body, role, interval_s, found)
    return found


def travel_times_s(body: Body) -> Array | float:
    """Return the travel times, or NaN if there are none. Beside other quantities they need a unit."""
    column = body.column("travel_time")
    if not column or (not column.unit and body.header.columns.keys() & QUANTITY_ROLES):
        return np.nan
    seconds = _without_placeholders(body, "travel time", column) * body.unit("time", column).factor
    return np.where(seconds > 0, seconds, np.nan)


def drop_false_values(values: dict[str, Array], body: Body, moving: bool) -> None:
    """Set to NaN, in place, what a detector reports when it has measured nothing."""
    flow = values["flow_veh_h"]
    speed = values["speed_km_h"]
    occupancy = values["occupancy"]
    density = values["density_veh_km"]
    stuck = (flow == 0) & (occupancy >= 1)
    body.account.count_changed(stuck, "loops stuck at full occupancy left out")
    flow[stuck] = occupancy[stuck] = speed[stuck] = np.nan
    # Only a density, or the vehicle itself, can show that traffic stands.
    false_zero = (speed == 0) & ~(density > 0) & (not moving)
    body.account.count_changed(false_zero & (flow != 0), "speeds of 0 set aside")
    values["stalled"] = np.where(false_zero & (flow > 0), 1.0, np.nan)
    speed[false_zero | saw_no_vehicle(density, speed, flow)] = np.nan


def _in_our_units(body: Body, role: str, interval_s: Array, others: dict[str, list[Array]]) -> list[Array]:
    """Return the role's columns in our units. Those whose headings state no unit share one."""
    columns = body.header.columns.get(role, [])
    if body.header.format is TIDY:
        return [body.numbers(column) for column in columns]
    in_per_cent = role == "occupancy" and sum(map(body.drop_per_cent_signs, columns))
    values = [_without_placeholders(body, role, column) for column in columns]
    unstated = [v for v, column in zip(values, columns, strict=True) if not column.unit]
    guess = _likely_unit(body, role, unstated, interval_s, others) if unstated else None
    converted = []
    for column, given in zip(columns, values, strict=True):
        unit = unit_named(role, "%") if in_per_cent else None
        unit = unit or body.unit(role, column, guess)
        stated = getattr(body.header.data_keys, f"{role}_unit")
        if not (in_per_cent or column.unit or column.implied or stated):
            body.account.guessed.add(role)
        if unit is COUNT:
            scaled = _counts_per_hour(body, column, given, interval_s)
            assumption = "counts per interval"
        else:
            scaled = given * unit.factor
            assumption = f"{role} in {unit.name}"
        if role in body.account.guessed:
            assumption += f" (if not, set {role}_unit)"
        body.account.assume(assumption)
        limit = {"occupancy": 1 + 1e-9, "speed": _FASTEST_KM_H}.get(role, np.inf)
        impossible = scaled > limit
        body.account.count_changed(impossible, f"impossible values of {role} left out")
        if impossible.sum() > np.isfinite(given).sum() / 4:
            body.account.caution(f"{body.account.name}: much of the {role} is impossible; check {role}_unit.")
        scaled[impossible] = np.nan
        converted.append(scaled)
    return converted


def _without_placeholders(body: Body, role: str, column: Column) -> Array:
    values = body.numbers(column)
    placeholders = (*(body.header.data_keys.no_value or ()), *(NO_SPEED if role == "speed" else ()))
    missing = (values < 0) | np.isin(values, placeholders)
    for flagged_role, heading in body.header.format.error_flags:
        number = body.header.number_of(heading)
        if flagged_role == role and number is not None:
            flags = body.frame[number]
            missing |= typed.map_distinct(flags, lambda flag: typed.name_key(flag) in ("1", "true"), bool)
    body.account.count_changed(missing, f"placeholders read as no {role}")
    values = np.where(missing, np.nan, values)
    code = np.nanmax(values, initial=0)
    if code in _CODES and (values == code).sum() > 1:
        others = np.unique(values[values < code])
        if len(others) > 2 and code > _CODE_FACTOR * others[-1]:
            body.account.count_changed(values == code, f"values of {code:g} read as no {role}")
            values[values == code] = np.nan
    return values


def _likely_unit(
    body: Body, role: str, values: list[Array], interval_s: Array, others: dict[str, list[Array]]
) -> Unit | None:
    """Guess the unit, but only where the values or the other columns leave no real doubt."""
    known = np.concatenate([some[np.isfinite(some)] for some in values])
    if not known.any():
        return unit_named(role, {"flow": "veh/h", "speed": "km/h", "density": "veh/km"}.get(role, "share"))
    if role == "occupancy":
        # At night even percentages stay under 1, but then the flow and the speed show the unit.
        flow = _positive_median(others["flow"])
        speed = _positive_median(others["speed"])
        largest_share = _PER_CENT_OVER_SHARE * flow / speed * USUAL_VEHICLE_LENGTH_M / 1000
        too_full = _positive_median(values) > largest_share
        return unit_named(role, "%" if (known > 1).mean() > 0.02 or too_full else "share")
    if role == "flow":
        usual_s = np.median(interval_s)
        too_many = usual_s > 0 and np.quantile(known, 0.9) * 3600 / usual_s > _BEYOND_ANY_ROAD_VEH_H
        return unit_named(role, "veh/h") if too_many or usual_s == 3600 else None
    place = body.column("postmile") or body.column("position")
    length = place and (place.unit or place.implied)
    like = {"mi": {"speed": "mph", "density": "veh/mi"}, "km": {"speed": "km/h", "density": "veh/km"}}
    return unit_named(role, like[length.name][role]) if length and length.name in like else None


def _positive_median(columns: list[Array]) -> float:
    return float(pd.Series(np.concatenate([[], *(values[values > 0] for values in columns)])).median())


def _counts_per_hour(body: Body, column: Column, counts: Array, interval_s: Array) -> Array:
    if (np.isfinite(counts) & (interval_s <= 0)).any():
        raise InputError(
            f"{body.account.name}: {column.heading!r} counts vehicles, but over what time cannot be known; "
            "set interval_s in [data]"
        )
    flow = counts * 3600 / np.maximum(interval_s, 1e-3)
    if (flow > _BEYOND_ANY_ROAD_VEH_H).sum() > np.isfinite(flow).sum() / 4:
        raise InputError(
            f"{body.account.name}: {column.heading!r} is too large for counts per "
            f'{np.median(interval_s):g} s; set flow_unit = "veh/h" or interval_s in [data]'
        )
    return flow
