"""This module checks readings against physics, which reveals a wrong unit, whether stated or guessed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mhe_traffic.io.conventions.labels import RISING
from mhe_traffic.io.records.account import by_format
from mhe_traffic.io.records.placing import lanes_at
from mhe_traffic.io.records.records import Records, abbreviated
from mhe_traffic.traffic.display import caution, note
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road

# The range of free-flow speeds: on any road, and where the unit is only a guess.
_FREE_KM_H = (70.0, 150.0)
_GUESSED_FREE_KM_H = (80.0, 135.0)
# The range of a lane's flow at its busiest time.
_MIN_PEAK_VEH_H = 40.0
_MAX_PEAK_VEH_H = 2700.0
_WHOLE_DAY_S = 12 * 3600  # readings over so long a time have both free and busy traffic
_MOVING_KM_H = 20.0
_MIN_ROWS = 3
# By what factor two measurements of one thing may differ. A density from occupancy is rough.
_SPEED_FACTOR = 1.25
_DENSITY_FACTOR = 1.5
_OCCUPANCY_FACTOR = 2.0
_LONGEST_STEP_S = 120.0


def plausibility_cautions(files: list[Records], table: pd.DataFrame, road: Road | None) -> list[str]:
    """Return cautions about implausible values, each with the setting to change."""
    found: list[str] = []
    for numbers in by_format(files).values():
        rows = table[table["file"].isin(numbers) & (table["link"] == MAIN)]
        if len(rows) < _MIN_ROWS:
            continue
        guessed = set().union(*(files[number].account.guessed for number in numbers))
        checks = [
            *_speed_cautions(rows, "speed" in guessed),
            *_driven_speed_cautions(rows, files[numbers[0]].moving),
            *_flow_cautions(rows, road),
            *_density_cautions(rows),
            *_direction_cautions(rows, road),
        ]
        who = abbreviated([files[number].account.name for number in numbers], 2)
        found += [caution("{}: {}", who, check) for check in checks]
    if road:
        found += _lane_cautions(table, road)
    return found


def _speed_cautions(rows: pd.DataFrame, guessed: bool) -> Iterator[str]:
    slowest, fastest = _GUESSED_FREE_KM_H if guessed else _FREE_KM_H
    usual, top = rows["speed_km_h"].quantile([0.75, 0.98])
    if usual > fastest:
        yield note("speeds of {:speed} are common, which is too fast for a highway; check speed_unit.", usual)
    elif top < slowest and (guessed or _is_long(rows)):
        yield note("speeds hardly pass {:speed}. Unless it is all one queue, check speed_unit.", top)


def _driven_speed_cautions(rows: pd.DataFrame, moving: bool) -> Iterator[str]:
    """Compare the speeds with those that a vehicle's positions or a segment's travel times give."""
    speed = rows["speed_km_h"]
    driven = 3.6 * rows["length_m"] / rows["travel_time_s"]
    source = "travel times"
    if not moving:
        rows = rows[rows["interval_s"] == 0]
    if len(rows):
        rows = rows.assign(at_m=rows["position_m"].fillna(rows["marker_m"]))
        rows = rows.sort_values("time_s", kind="stable")
        steps = rows.groupby(["sensor", "trip"])[["time_s", "at_m", "speed_km_h"]].diff()
        step_s = steps["time_s"].where(steps["time_s"].between(1e-3, _LONGEST_STEP_S))
        driven = 3.6 * steps["at_m"].abs() / step_s
        speed = rows["speed_km_h"] - steps["speed_km_h"] / 2
        source = "positions"
    ratio = (speed / driven)[driven > 5]
    if ratio.count() >= _MIN_ROWS and not _agree(ratio.median(), _SPEED_FACTOR):
        yield note(
            "the speeds are about {:speed}, but the {} give {:speed}. Check speed_unit, position_unit and "
            "time_unit; a setting overrules a heading if `columns` names that heading.",
            speed[ratio.index].median(),
            source,
            driven[ratio.index].median(),
        )


def _flow_cautions(rows: pd.DataFrame, road: Road | None) -> Iterator[str]:
    flow = rows["flow_veh_h"]
    if flow.isna().all():
        return
    lanes = rows["lanes"] if road is None else lanes_at(rows, road)
    # The margin is two standard deviations of a Poisson count.
    margin = 2 * np.sqrt(flow * 3600 / rows["interval_s"].where(rows["interval_s"] > 0))
    per_lane = pd.DataFrame({"flow": flow / lanes, "lower_bound": (flow - margin) / lanes})
    peaks = per_lane.groupby(rows["sensor"]).quantile(0.95)
    busiest = peaks["flow"]
    too_many = peaks["lower_bound"] > _MAX_PEAK_VEH_H
    if too_many.any():
        yield note(
            "up to {:flow} a lane at {}, which is more than a lane carries; check the road's lanes, "
            "flow_unit and interval_s.",
            busiest[too_many].max(),
            abbreviated(list(busiest.index[too_many])),
        )
    elif 0 < busiest.max() < _MIN_PEAK_VEH_H and _is_long(rows):
        yield note("at most {:flow} a lane; check flow_unit and per_lane.", busiest.max())


def _density_cautions(rows: pd.DataFrame) -> Iterator[str]:
    # Flow equals density times speed most closely in a detector's fastest traffic.
    fast = rows["speed_km_h"] >= max(rows["speed_km_h"].median(), _MOVING_KM_H)
    flowing = rows[fast & (rows["flow_veh_h"] > 0) & (rows["density_veh_km"] > 0)]
    rough = flowing["occupancy"].notna().any()
    ratio = (flowing["density_veh_km"] * flowing["speed_km_h"] / flowing["flow_veh_h"]).median()
    if len(flowing) >= _MIN_ROWS and not _agree(ratio, _OCCUPANCY_FACTOR if rough else _DENSITY_FACTOR):
        own = "occupancy_unit, vehicle_length_m" if rough else "density_unit"
        yield f"density is {ratio:.3g} times flow over speed; check {own}, speed_unit, flow_unit, per_lane."
    elif len(flowing) < _MIN_ROWS:
        usual = rows["occupancy"].median()
        if usual > 0.4:
            yield (
                f"the loops are usually {usual:.0%} occupied. "
                "Unless it is all one queue, check occupancy_unit."
            )


def _direction_cautions(rows: pd.DataFrame, road: Road | None) -> Iterator[str]:
    if road and road.postmiles and road.postmiles.unit == "mi" and "rising" not in road.postmiles.given():
        directions = set(rows["direction"].unique()) - {""}
        if directions and not any(RISING.get(direction, True) for direction in directions):
            yield f"postmiles usually fall in the direction {min(directions)}; set rising in [postmiles]."


def _lane_cautions(table: pd.DataFrame, road: Road) -> Iterator[str]:
    counted = table["lanes"].notna() & (table["link"] == MAIN) & (table["interval_s"] > 0)
    if not counted.any():
        return
    stations = table[counted].sort_values("lanes").drop_duplicates("sensor", keep="last")
    stations = stations.assign(stated=lanes_at(stations, road)).sort_values("position_m")
    differing = stations[stations["lanes"] != stations["stated"]]
    texts = [f"{s.sensor} ({s.lanes:g}, not {s.stated:g})" for s in differing.itertuples()]
    if texts:
        yield f"The files give other lanes than the road at {abbreviated(texts)}."


def _agree(ratio: float, factor: float) -> bool:
    return 1 / factor < ratio < factor


def _is_long(rows: pd.DataFrame) -> bool:
    return bool(rows["time_s"].nunique() * rows["interval_s"].median() >= _WHOLE_DAY_S)
