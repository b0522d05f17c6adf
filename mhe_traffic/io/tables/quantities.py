"""This module reads flows, speeds, densities and occupancies in our units, without their placeholders.

A column's unit and codes are found once, from the whole table. They are then applied block by block.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import map_distinct, plain, sample_rows, take
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.roles import QUANTITY_ROLES
from mhe_traffic.io.conventions.values import name_key
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.headings import Column
from mhe_traffic.io.tables.tidy import NO_SPEED
from mhe_traffic.io.tables.units_from_values import BEYOND_ANY_ROAD_VEH_H, likely_unit
from mhe_traffic.traffic.readings import saw_no_vehicle
from mhe_traffic.traffic.units import COUNT, RUNNING_TOTAL, Unit, unit_named

NAMES = {"density": "density_veh_km", "speed": "speed_km_h", "flow": "flow_veh_h", "occupancy": "occupancy"}
_LIMITS = {"occupancy": 1 + 1e-9, "speed": 400.0}
# Loggers write these for "no data". One counts as such if it exceeds `_CODE_FACTOR` times every other value.
_CODES = (255, 999, 999.9, 9999, 32_767, 65_535, 99_999)
_CODE_FACTOR = 2.0
_FASTER_THAN_TRAFFIC_KM_H = 150.0
_SPEED_CODE_FACTOR = 1.25
_RAREST_CODE_SHARE = 0.001
_MOST_IMPOSSIBLE_SHARE = 0.25


class Scale(NamedTuple):
    """A scale turns a column's values into ours. Its `codes`, and values above its `limit`, are none."""

    role: str
    column: Column
    unit: Unit
    codes: tuple[float, ...] = ()
    limit: float = np.inf


def scales_of(body: Body, places: pd.DataFrame) -> list[Scale]:
    """Return the scale of each column of a quantity. `places` has the rows' sensors, places and times."""
    columns = body.header.columns
    if body.header.format is TIDY:
        return [Scale(role, c, Unit("", 1, "")) for role in QUANTITY_ROLES for c in columns.get(role, [])]
    rows = sample_rows(len(body))
    sample = body.rows(rows)
    sample_places = plain(take(places, rows))
    interval_s = sample_places["interval_s"].to_numpy()
    scales = []
    converted: dict[str, list[Array]] = {}
    for role in QUANTITY_ROLES:
        own = columns.get(role, [])
        codes = [_codes(body, role, column) for column in own]
        values = [_masked(sample, role, *pair) for pair in zip(own, codes, strict=True)]
        unstated = [some for some, column in zip(values, own, strict=True) if not column.unit]
        guess = likely_unit(body, role, unstated, sample_places, converted) if unstated else None
        converted[role] = []
        for column, its_codes, given in zip(own, codes, values, strict=True):
            scale = Scale(
                role, column, _unit(body, role, column, guess), its_codes, _LIMITS.get(role, np.inf)
            )
            converted[role].append(_scaled(body, scale, given, interval_s))
            scales.append(_checked(body, scale, converted[role][-1], interval_s))
    return scales


def read_quantity(body: Body, scale: Scale, interval_s: Array) -> Array:
    """Return a column in veh/h, km/h, veh/km or as a share, and count what is left out."""
    role, column, _, codes, limit = scale
    given = body.numbers(column)
    if body.header.format is TIDY:
        return given
    values = _masked(body, role, column, ())
    body.account.count_changed(np.isnan(values) & ~np.isnan(given), f"placeholders read as no {role}")
    for code in codes:
        body.account.count_changed(values == code, f"values of {code:g} read as no {role}")
        values[values == code] = np.nan
    values = _scaled(body, scale, values, interval_s)
    body.account.count_changed(values > limit, f"impossible values of {role} left out")
    return np.where(values > limit, np.nan, values)


def travel_times_s(body: Body) -> Array | float:
    """Return the travel times, or NaN if there are none. Beside other quantities they need a unit."""
    column = body.column("travel_time")
    if not column or (not column.unit and body.header.columns.keys() & QUANTITY_ROLES):
        return np.nan
    scale = Scale("travel time", column, body.unit("time", column), _codes(body, "travel time", column))
    seconds = read_quantity(body, scale, np.zeros(0))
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
    values["stalled"] = false_zero & (flow > 0)
    speed[false_zero | saw_no_vehicle(density, speed, flow)] = np.nan


def take_counters_apart(body: Body, time_s: Array, interval_s: Array, series: Indices) -> None:
    """Replace counts that run on, as a meter's do, by their increase over each interval.

    Unless the unit says so, they must rise throughout, and to more than any flow.
    """
    columns = body.header.columns.get("flow", [])
    for index, column in enumerate(columns):
        unit = column.unit or unit_named("flow", body.header.data_keys.flow_unit) or column.implied
        is_stated = RUNNING_TOTAL in (unit, column.implied)
        if not (
            is_stated
            or (unit is COUNT and np.nanmax(body.numbers(column), initial=0) > BEYOND_ANY_ROAD_VEH_H)
        ):
            continue
        table = pd.DataFrame({"s": time_s, "count": body.numbers(column)}).sort_values("s", kind="stable")
        steps = table.groupby(series[table.index]).diff().sort_index()
        if is_stated or (steps["count"] > 0).sum() > 10 * max((steps["count"] < 0).sum(), 1):
            follows = np.isclose(steps["s"], interval_s) & (steps["count"] >= 0)
            body.cells[column.number] = steps["count"].where(follows).to_numpy()
            columns[index] = column._replace(unit=RUNNING_TOTAL)
            body.account.assume(f"{column.heading!r} as a running total")


def _unit(body: Body, role: str, column: Column, guess: Unit | None) -> Unit:
    if column.unit is RUNNING_TOTAL:  # it has been taken apart
        return COUNT
    signed = role == "occupancy" and any(c.number in body.in_per_cent for c in body.header.columns[role])
    unit = (unit_named(role, "%") if signed else None) or body.unit(role, column, guess)
    if not (signed or column.unit or column.implied or getattr(body.header.data_keys, f"{role}_unit")):
        body.account.guessed.add(role)
    assumption = "counts per interval" if unit is COUNT else f"{role} in {unit.name}"
    body.account.assume(assumption + (f" (if not, set {role}_unit)" if role in body.account.guessed else ""))
    return unit


def _masked(body: Body, role: str, column: Column, codes: tuple[float, ...]) -> Array:
    """Return a column with NaN for the `codes`, the usual placeholders and the flagged errors."""
    values = body.numbers(column)
    stated = [value for value in body.header.data_keys.no_value or () if not isinstance(value, str)]
    missing = (values < 0) | np.isin(values, (*codes, *stated, *(NO_SPEED if role == "speed" else ())))
    for flagged_role, heading in body.header.format.error_flags:
        number = body.header.number_of(heading)
        if flagged_role == role and number is not None:
            missing |= map_distinct(body.cells[number], lambda flag: name_key(flag) in ("1", "true"), bool)
    return np.where(missing, np.nan, values)


def _codes(body: Body, role: str, column: Column) -> tuple[float, ...]:
    code, rest = _recurring_top(_masked(body, role, column, ()))
    return (code,) if code in _CODES and code > _CODE_FACTOR * rest else ()


def _recurring_top(values: Array) -> tuple[float, float]:
    """Return the largest value and the next, or NaN unless it recurs and the others vary."""
    top = np.nanmax(values, initial=0)
    below = values < top
    second = np.max(values, where=below, initial=0)
    lowest = np.min(values, where=below, initial=np.inf)
    varies = ((values > lowest) & (values < second)).any()
    return (float(top), float(second)) if varies and (values == top).sum() > 1 else (np.nan, np.nan)


def _scaled(body: Body, scale: Scale, values: Array, interval_s: Array) -> Array:
    if scale.unit is not COUNT:
        return values * scale.unit.factor
    if (np.isfinite(values) & (interval_s <= 0)).any():
        raise InputError(
            f"{body.account.name}: {scale.column.heading!r} counts vehicles, but over what time cannot be "
            f"known. {body.account.layout}. If that is the whole time, set interval_s in [data]"
        )
    return values * 3600 / np.maximum(interval_s, 1e-3)


def _checked(body: Body, scale: Scale, sample: Array, interval_s: Array) -> Scale:
    """Return the scale with what its converted values show: a code for no speed, or a wrong unit."""
    name = body.account.name
    many = _MOST_IMPOSSIBLE_SHARE * np.isfinite(sample).sum()
    if scale.unit is COUNT and (sample > BEYOND_ANY_ROAD_VEH_H).sum() > many:
        raise InputError(
            f"{name}: {scale.column.heading!r} is too large for counts per "
            f'{np.median(interval_s):g} s; set flow_unit = "veh/h" or "cumulative", or interval_s in [data]'
        )
    if scale.role == "speed" and interval_s.any():  # one vehicle may well keep to a high speed
        code, rest = _recurring_top(_masked(body, scale.role, scale.column, scale.codes))
        code_km_h = code * scale.unit.factor
        is_apart = code_km_h > _FASTER_THAN_TRAFFIC_KM_H and code > _SPEED_CODE_FACTOR * rest
        if is_apart and (sample == code_km_h).mean() > _RAREST_CODE_SHARE:
            return scale._replace(codes=(*scale.codes, code))
    if (sample > scale.limit).sum() > many:
        # The rest of the column is then as wrong, though it is within the limit.
        body.account.caution(
            f"{name}: much of the {scale.role} is impossible, so none of it is used; check {scale.role}_unit."
        )
        return scale._replace(limit=-np.inf)
    return scale
