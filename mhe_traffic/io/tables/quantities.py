"""A table's columns of flow, speed, density and occupancy: in our units, and without their placeholders."""

from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.live.tidy import NO_SPEED
from mhe_traffic.io.tables import values as typed
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.formats import TIDY
from mhe_traffic.io.tables.headings import Column
from mhe_traffic.traffic.units import COUNT, Unit, unit_named

NAMES = {"density": "density_veh_km", "speed": "speed_km_h", "flow": "flow_veh_h", "occupancy": "occupancy"}
_BEYOND_ANY_ROAD_VEH_H = 30_000
_FASTEST_KM_H = 400


def measure(body: Body, role: str, columns: list[Column], interval_s: Array) -> list[Array]:
    """One array for each of `columns`, which share a unit where their headings state none."""
    if body.header.format is TIDY:
        return [body.numbers(column) for column in columns]
    in_per_cent = role == "occupancy" and sum(map(body.drop_per_cent_signs, columns))
    values = [_without_placeholders(body, role, column) for column in columns]
    unstated = [v for v, column in zip(values, columns, strict=True) if not column.unit]
    guess = _likely_unit(body, role, unstated, interval_s) if unstated else None
    converted = []
    for column, given in zip(columns, values, strict=True):
        unit = unit_named(role, "%") if in_per_cent else None
        unit = unit or body.unit(role, column, guess)
        if unit is COUNT:
            converted.append(_counts_per_hour(body, column, given, interval_s))
        else:
            converted.append(given * unit.worth)
        body.account.assume("counts per interval" if unit is COUNT else f"{role} in {unit.name}")
        limit = {"occupancy": 1 + 1e-9, "speed": _FASTEST_KM_H}.get(role, np.inf)
        body.account.count_changed(converted[-1] > limit, f"impossible values of {role} left out")
        converted[-1][converted[-1] > limit] = np.nan
    return converted


def drop_false_values(values: Mapping[str, Array], body: Body) -> None:
    """What a detector reports when it has nothing to report. `values` is changed in place."""
    flow, speed, occupancy, density = (values[NAMES[r]] for r in ("flow", "speed", "occupancy", "density"))
    stuck = (flow == 0) & (occupancy >= 1)
    body.account.count_changed(stuck, "loops stuck at full occupancy left out")
    flow[stuck] = occupancy[stuck] = speed[stuck] = np.nan
    standing = (speed == 0) & (density > 0)
    no_vehicle = (flow == 0) & ~(density > 0)
    speed[no_vehicle | ((speed == 0) & ~standing & np.isfinite(flow))] = np.nan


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
    return np.where(void, np.nan, values)


def _likely_unit(body: Body, role: str, values: list[Array], interval_s: Array) -> Unit | None:
    """Only where the values or the other columns leave no real doubt."""
    known = np.concatenate([some[np.isfinite(some)] for some in values])
    if not known.any():
        return unit_named(role, {"flow": "veh/h", "speed": "km/h", "density": "veh/km"}.get(role, "share"))
    if role == "occupancy":
        return unit_named(role, "%" if (known > 1).mean() > 0.02 else "share")
    if role == "flow":
        usual_s = np.median(interval_s)
        too_many = usual_s > 0 and np.quantile(known, 0.9) * 3600 / usual_s > _BEYOND_ANY_ROAD_VEH_H
        return unit_named(role, "veh/h") if too_many or usual_s == 3600 else None
    place = body.column("postmile") or body.column("position")
    length = place and (place.unit or place.implied)
    like = {"mi": {"speed": "mph", "density": "veh/mi"}, "km": {"speed": "km/h", "density": "veh/km"}}
    return unit_named(role, like[length.name][role]) if length and length.name in like else None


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
