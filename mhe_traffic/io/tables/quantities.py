"""A table's columns of flow, speed, density and occupancy: in our units, and without their placeholders."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.live.tidy import NO_SPEED
from mhe_traffic.io.tables import values as typed
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.formats import TIDY
from mhe_traffic.io.tables.headings import QUANTITY_ROLES, Column
from mhe_traffic.traffic.readings import saw_no_vehicle
from mhe_traffic.traffic.units import COUNT, USUAL_VEHICLE_LENGTH_M, Unit, unit_named

NAMES = {"density": "density_veh_km", "speed": "speed_km_h", "flow": "flow_veh_h", "occupancy": "occupancy"}
_BEYOND_ANY_ROAD_VEH_H = 30_000
_FASTEST_KM_H = 400
# What loggers write for "no data". It is taken so if it stands far above all the other values.
_CODES, _APART = (255, 999, 999.9, 9999, 32_767, 65_535, 99_999), 2.0
_PER_CENT_OVER_SHARE = 7  # midway between 1 and 100, by ratio, for a few lanes


def read_quantities(body: Body, interval_s: Array) -> dict[str, list[Array]]:
    """For each role, one array for each of its columns."""
    found: dict[str, list[Array]] = {}
    for role in QUANTITY_ROLES:
        found[role] = _in_our_units(body, role, interval_s, found)
    return found


def travel_times_s(body: Body) -> Array | float:
    column = body.column("travel_time")
    if not column or not (column.unit or not body.header.columns.keys() & QUANTITY_ROLES):
        return np.nan
    seconds = _without_placeholders(body, "travel time", column) * body.unit("time", column).worth
    return np.where(seconds > 0, seconds, np.nan)


def drop_false_values(values: dict[str, Array], body: Body, moving: bool) -> None:
    """What a detector reports when it has nothing to report. `values` is changed in place."""
    flow, speed, occupancy, density = (values[NAMES[r]] for r in ("flow", "speed", "occupancy", "density"))
    stuck = (flow == 0) & (occupancy >= 1)
    body.account.count_changed(stuck, "loops stuck at full occupancy left out")
    flow[stuck] = occupancy[stuck] = speed[stuck] = np.nan
    # Only a density, or the vehicle itself, can show that traffic stands.
    false_zero = (speed == 0) & ~(density > 0) & (not moving)
    body.account.count_changed(false_zero & (flow != 0), "speeds of 0 set aside")
    values["stalled"] = np.where(false_zero & (flow > 0), 1.0, np.nan)
    speed[false_zero | saw_no_vehicle(density, speed, flow)] = np.nan


def _in_our_units(body: Body, role: str, interval_s: Array, others: dict[str, list[Array]]) -> list[Array]:
    """The role's columns share a unit where their headings state none."""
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
        if not (
            in_per_cent or column.unit or column.implied or getattr(body.header.data_keys, f"{role}_unit")
        ):
            body.account.guessed.add(role)
        if unit is COUNT:
            converted.append(_counts_per_hour(body, column, given, interval_s))
        else:
            converted.append(given * unit.worth)
        said = "counts per interval" if unit is COUNT else f"{role} in {unit.name}"
        body.account.assume(said + f" (if not, set {role}_unit)" * (role in body.account.guessed))
        limit = {"occupancy": 1 + 1e-9, "speed": _FASTEST_KM_H}.get(role, np.inf)
        body.account.count_changed(
            impossible := converted[-1] > limit, f"impossible values of {role} left out"
        )
        if impossible.sum() > np.isfinite(given).sum() / 4:
            body.account.caution(f"{body.account.name}: much of the {role} is impossible; check {role}_unit.")
        converted[-1][impossible] = np.nan
    return converted


def _without_placeholders(body: Body, role: str, column: Column) -> Array:
    values = body.numbers(column)
    placeholders = (*(body.header.data_keys.no_value or ()), *(NO_SPEED if role == "speed" else ()))
    void = (values < 0) | np.isin(values, placeholders)
    for voided, heading in body.header.format.voided_by:
        if voided == role and (number := body.header.number_of(heading)) is not None:
            void |= typed.each_distinct(
                body.frame[number], lambda c: typed.name_key(c) in ("1", "true"), bool
            )
    body.account.count_changed(void, f"placeholders read as no {role}")
    values = np.where(void, np.nan, values)
    if (code := np.nanmax(values, initial=0)) in _CODES and (values == code).sum() > 1:
        others = np.unique(values[values < code])
        if len(others) > 2 and code > _APART * others[-1]:
            body.account.count_changed(values == code, f"values of {code:g} read as no {role}")
            values[values == code] = np.nan
    return values


def _likely_unit(
    body: Body, role: str, values: list[Array], interval_s: Array, others: dict[str, list[Array]]
) -> Unit | None:
    """Only where the values or the other columns leave no real doubt."""
    known = np.concatenate([some[np.isfinite(some)] for some in values])
    if not known.any():
        return unit_named(role, {"flow": "veh/h", "speed": "km/h", "density": "veh/km"}.get(role, "share"))
    if role == "occupancy":
        # At night even per cent stay under 1, but then the flow and the speed tell.
        flow, speed = (_usual(others[other]) for other in ("flow", "speed"))
        too_full = _usual(values) > _PER_CENT_OVER_SHARE * flow / speed * USUAL_VEHICLE_LENGTH_M / 1000
        return unit_named(role, "%" if (known > 1).mean() > 0.02 or too_full else "share")
    if role == "flow":
        usual_s = np.median(interval_s)
        too_many = usual_s > 0 and np.quantile(known, 0.9) * 3600 / usual_s > _BEYOND_ANY_ROAD_VEH_H
        return unit_named(role, "veh/h") if too_many or usual_s == 3600 else None
    place = body.column("postmile") or body.column("position")
    length = place and (place.unit or place.implied)
    like = {"mi": {"speed": "mph", "density": "veh/mi"}, "km": {"speed": "km/h", "density": "veh/km"}}
    return unit_named(role, like[length.name][role]) if length and length.name in like else None


def _usual(columns: list[Array]) -> float:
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
