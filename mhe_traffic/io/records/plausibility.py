"""This module checks readings against physics, which reveals a wrong unit, whether stated or guessed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.io.columns import categorical, distinct_rows, plain, sample_rows, take, with_columns
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.labels import RISING
from mhe_traffic.io.records.account import by_format, rows_of
from mhe_traffic.io.records.placing import lanes_at
from mhe_traffic.io.records.records import Records, abbreviated
from mhe_traffic.traffic.display import caution, note
from mhe_traffic.traffic.readings import QUANTITIES
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road

# The range of free-flow speeds: on any road, and where the unit is only a guess.
_FREE_KM_H = (70.0, 150.0)
GUESSED_FREE_KM_H = (80.0, 135.0)
# The range of a lane's flow at its busiest time.
_MIN_PEAK_VEH_H = 40.0
_MAX_PEAK_VEH_H = 2700.0
_WHOLE_DAY_S = 12 * 3600  # readings over so long a time have both free and busy traffic
_LIKELY_VEH_H = 1000.0  # more than a count that was mistaken for a flow comes to
_MOVING_KM_H = 20.0
_CREEPING_KM_H = 5.0
_MIN_ROWS = 3
# By what factor two measurements of one thing may differ. A density from occupancy is rough.
SPEED_FACTOR = 1.25
_DENSITY_FACTOR = 1.5
_OCCUPANCY_FACTOR = 2.0
_LONGEST_STEP_S = 120.0
_DENSITY, _SPEED, _FLOW = QUANTITIES


class Finding(NamedTuple):
    """A finding has a `caution`. If it shows `quantities` to be impossible, they stay out of an estimate.

    That holds for the rows of the `files` with these numbers, and if any are named, only for these `sensors`.
    """

    caution: str
    quantities: tuple[str, ...] = ()
    sensors: tuple[str, ...] = ()
    files: Sequence[int] = ()


def check_plausibility(files: list[Records], table: pd.DataFrame, road: Road | None) -> list[Finding]:
    """Return the findings of implausible values, each with the setting to change.

    The tidy form is only cautioned of, since a live feed of the same lines must give the same estimate.
    """
    found = []
    for numbers in by_format(files).values():
        own = rows_of(table, numbers) & (table["link"] == MAIN).to_numpy()
        if own.sum() < _MIN_ROWS:
            continue
        rows = plain(take(table, np.flatnonzero(own)[sample_rows(own.sum())]))
        is_long = (
            len(np.unique(categorical(table["time_s"]).codes[own])) * rows["interval_s"].median()
            >= _WHOLE_DAY_S
        )
        first = files[numbers[0]]
        guessed = set().union(*(files[number].account.guessed for number in numbers))
        checks = [
            *_speed_findings(rows, "speed" in guessed, is_long, first.moving),
            *_driven_speed_findings(rows, first.moving),
            *_flow_findings(rows, road, is_long),
        ]
        explained = any(check.quantities and not check.sensors for check in checks)
        checks += [check._replace(quantities=()) if explained else check for check in _density_findings(rows)]
        checks += map(Finding, _direction_cautions(rows, road))
        checks += [] if first.format is TIDY else map(Finding, _shared_place_cautions(rows))
        who = abbreviated([files[number].account.name for number in numbers], 2)
        for text, quantities, sensors, _ in checks:
            quantities = () if first.format is TIDY else quantities
            names = " and ".join(quantity.partition("_")[0] for quantity in quantities)
            left_out = f" An estimate leaves out that {names}." if quantities else ""
            found.append(Finding(caution("{}: {}{}", who, text, left_out), quantities, sensors, numbers))
    return [*found, *map(Finding, _lane_cautions(table, road) if road else ())]


def driven_speeds(reports: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return vehicles' mean speeds between their reports: as reported, and in km/h by their positions."""
    reports = reports.assign(at_m=reports["position_m"].fillna(reports["marker_m"]))
    reports = reports.sort_values("time_s", kind="stable")
    steps = reports.groupby(["sensor", "trip"])[["time_s", "at_m", "speed_km_h"]].diff()
    driven = 3.6 * steps["at_m"].abs() / steps["time_s"].where(steps["time_s"].between(1e-3, _LONGEST_STEP_S))
    return reports["speed_km_h"] - steps["speed_km_h"] / 2, driven.where(driven > _CREEPING_KM_H)


def _speed_findings(rows: pd.DataFrame, guessed: bool, is_long: bool, moving: bool) -> Iterator[Finding]:
    slowest, fastest = GUESSED_FREE_KM_H if guessed else _FREE_KM_H
    usual, top = rows["speed_km_h"].quantile([0.75, 0.98])
    if usual > fastest:
        text = note(
            "speeds of {:speed} are common, which is too fast for a highway; check speed_unit.", usual
        )
        yield Finding(text, () if moving else (_SPEED,))  # one vehicle may well be so fast
    elif top < slowest and (guessed or is_long):
        yield Finding(note("speeds hardly pass {:speed}. Unless it is all one queue, check speed_unit.", top))


def _driven_speed_findings(rows: pd.DataFrame, moving: bool) -> Iterator[Finding]:
    """Compare the speeds with those that a vehicle's positions or a segment's travel times give."""
    speed = rows["speed_km_h"]
    driven = 3.6 * rows["length_m"] / rows["travel_time_s"]
    source = "travel times"
    reports = rows if moving else rows[rows["interval_s"] == 0]
    if len(reports):
        speed, driven = driven_speeds(reports)
        source = "positions"
    ratio = (speed / driven)[driven > _CREEPING_KM_H]
    if ratio.count() >= _MIN_ROWS and not _agree(ratio.median(), SPEED_FACTOR):
        text = note(
            "the speeds are about {:speed}, but the {} give {:speed}. Check speed_unit, position_unit and "
            "time_unit; a setting overrules a heading if `columns` names that heading.",
            speed[ratio.index].median(),
            source,
            driven[ratio.index].median(),
        )
        yield Finding(text, (_SPEED,))


def _flow_findings(rows: pd.DataFrame, road: Road | None, is_long: bool) -> Iterator[Finding]:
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
        sensors = tuple(busiest.index[too_many])
        text = note(
            "up to {:flow} a lane at {}, which is more than a lane carries; check the road's lanes, "
            "flow_unit and interval_s.",
            busiest[too_many].max(),
            abbreviated(sensors),
        )
        yield Finding(text, (_FLOW,), () if too_many.all() else sensors)
    elif 0 < busiest.max() < _MIN_PEAK_VEH_H and is_long:
        yield Finding(note("at most {:flow} a lane; check flow_unit and per_lane.", busiest.max()))


def _density_findings(rows: pd.DataFrame) -> Iterator[Finding]:
    # Flow equals density times speed most closely in a detector's fastest traffic.
    fast = rows["speed_km_h"] >= max(rows["speed_km_h"].dropna().median(), _MOVING_KM_H)
    flowing = rows[fast & (rows["flow_veh_h"] > 0) & (rows["density_veh_km"] > 0)]
    rough = flowing["occupancy"].notna().any()
    ratio = (flowing["density_veh_km"] * flowing["speed_km_h"] / flowing["flow_veh_h"]).median()
    if len(flowing) >= _MIN_ROWS and not _agree(ratio, _OCCUPANCY_FACTOR if rough else _DENSITY_FACTOR):
        own = "occupancy_unit, vehicle_length_m" if rough else "density_unit"
        text = f"density is {ratio:.3g} times flow over speed; check {own}, speed_unit, flow_unit, per_lane."
        # In a queue throughout, detectors keep that identity too badly to be blamed. A count may be at fault
        # as well as the density, unless it is a likely one beside an occupancy.
        is_free = flowing["speed_km_h"].median() > _FREE_KM_H[0]
        is_likely = rough and (flowing["flow_veh_h"] > _LIKELY_VEH_H).mean() > 0.5
        yield Finding(text, ((_DENSITY,) if is_likely else (_DENSITY, _FLOW)) if is_free else ())
    elif len(flowing) < _MIN_ROWS and (usual := rows["occupancy"].dropna().median()) > 0.4:
        yield Finding(
            f"the loops are usually {usual:.0%} occupied. Unless it is all one queue, check occupancy_unit."
        )


def _shared_place_cautions(rows: pd.DataFrame) -> Iterator[str]:
    counters = rows[rows["flow_veh_h"].notna() & ~(rows["lanes"] > 1)].drop_duplicates("sensor")
    counters = counters.assign(at_m=counters["position_m"].fillna(counters["marker_m"])).dropna(subset="at_m")
    names = counters["sensor"][counters.duplicated(["at_m", "freeway", "direction"], keep=False)]
    if len(names):
        yield (
            f"several sensors stand at one place, and each is taken for all lanes: "
            f"{abbreviated(list(names))}. If they are lanes, make them the `parts` of one [[sensor]]."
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
    stations = distinct_rows(
        with_columns(table, counted=counted), ["counted", "sensor", "link", "position_m", "lanes"]
    )
    # Several loops may lie in one lane, each for some types of vehicle.
    typed = [sensor.name for sensor in road.sensors if len(sensor.parts or ()) > (sensor.lanes or np.inf)]
    stations = stations[stations["counted"] & ~stations["sensor"].isin(typed)]
    stations = stations.sort_values("lanes").drop_duplicates("sensor", keep="last")
    stations = stations.assign(stated=lanes_at(stations, road)).sort_values("position_m")
    differing = stations[stations["lanes"] != stations["stated"]]
    texts = [f"{s.sensor} ({s.lanes:g}, not {s.stated:g})" for s in differing.itertuples()]
    if texts:
        yield f"The files give other lanes than the road at {abbreviated(texts)}."


def _agree(ratio: float, factor: float) -> bool:
    return 1 / factor < ratio < factor
