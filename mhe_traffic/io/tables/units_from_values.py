"""This module finds a unit that no heading or setting states, where the values leave no real doubt."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.io.records.plausibility import GUESSED_FREE_KM_H, SPEED_FACTOR, driven_speeds
from mhe_traffic.io.tables.body import Body
from mhe_traffic.traffic.units import USUAL_VEHICLE_LENGTH_M, Unit, unit_named

BEYOND_ANY_ROAD_VEH_H = 30_000
_PER_CENT_OVER_SHARE = 7  # midway between 1 and 100, by ratio, for a few lanes
_OURS = {"flow": "veh/h", "speed": "km/h", "density": "veh/km", "occupancy": "share"}
_LIKE_POSITIONS = {"mi": {"speed": "mph", "density": "veh/mi"}, "km": {"speed": "km/h", "density": "veh/km"}}


def likely_unit(
    body: Body, role: str, values: list[Array], places: pd.DataFrame, others: dict[str, list[Array]]
) -> Unit | None:
    """Return the unit that some columns share, or None.

    Args:
        values: a sample of each of the columns.
        places: the sensors, places and times of those rows.
        others: the same rows of the quantities that have been read already, in our units.
    """
    known = np.concatenate([some[np.isfinite(some)] for some in values])
    if not known.any():
        return unit_named(role, _OURS[role])
    if role == "occupancy":
        # At night even percentages stay under 1, but then the flow and the speed show the unit.
        flow = _positive_median(others["flow"])
        speed = _positive_median(others["speed"])
        largest_share = _PER_CENT_OVER_SHARE * flow / speed * USUAL_VEHICLE_LENGTH_M / 1000
        too_full = _positive_median(values) > largest_share
        return unit_named(role, "%" if (known > 1).mean() > 0.02 or too_full else "share")
    if role == "flow":
        usual_s = places["interval_s"].dropna().median()
        too_many = usual_s > 0 and np.quantile(known, 0.9) * 3600 / usual_s > BEYOND_ANY_ROAD_VEH_H
        return unit_named(role, "veh/h") if too_many or usual_s == 3600 else None
    place = body.column("postmile") or body.column("position")
    length = place and (
        place.unit or place.implied or unit_named("position", body.header.data_keys.position_unit)
    )
    like = unit_named(role, _LIKE_POSITIONS.get(length.name if length else "", {}).get(role))
    if role == "density" or not length:
        return like
    if driven := _unit_as_driven(places.assign(speed_km_h=values[0]), length):
        return driven
    # British posts are in kilometres and speeds in miles, so the speeds must bear the unit out.
    usual, top = np.quantile(known, [0.75, 0.98]) * (like.factor if like else np.nan)
    return like if top >= GUESSED_FREE_KM_H[0] and usual <= GUESSED_FREE_KM_H[1] else None


def _unit_as_driven(reports: pd.DataFrame, length: Unit) -> Unit | None:
    """Return the unit in which vehicles' speeds agree with the way that they cover."""
    speed, driven_km_h = driven_speeds(reports[reports["interval_s"] == 0])
    factor = (driven_km_h / speed).dropna().median()
    # Feet a second and kilometres an hour are too much alike to be told apart.
    names = ("ft/s" if length.name == "ft" else "km/h", "mph", "m/s")
    units = filter(None, (unit_named("speed", name) for name in names))
    return next((unit for unit in units if 1 / SPEED_FACTOR < factor / unit.factor < SPEED_FACTOR), None)


def _positive_median(columns: list[Array]) -> float:
    return float(pd.Series(np.concatenate([[], *(values[values > 0] for values in columns)])).median())
