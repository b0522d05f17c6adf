"""This module tells what a table's rows are: means over intervals, probes' reports, or passing vehicles."""

from collections.abc import Set

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import count_groups, groups, named_by_codes, sample_rows, table_of, with_columns
from mhe_traffic.io.conventions.labels import ALL_VEHICLES, classes_in
from mhe_traffic.io.conventions.roles import QUANTITY_ROLES
from mhe_traffic.io.conventions.values import name_key
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.periods import steps_in_series_s
from mhe_traffic.traffic.readings import SHORTEST_DETECTOR_PERIOD_S
from mhe_traffic.traffic.units import squashed

_MOST_LANES = 8
_FEWEST_VEHICLES = 10
_LONGEST_HEADWAY_S = 60.0
_JITTER = 0.2  # of a detector's period


def is_moving(body: Body, places: pd.DataFrame) -> bool:
    """Return whether the rows are the reports of vehicles on their way."""
    if {"flow", "density", "occupancy"} & set(body.header.columns) or body.header.data_keys.per_vehicle:
        return False
    has_places = bool(body.column("position") or body.column("postmile"))
    place = ["marker_m", "position_m"]
    if body.column("vehicle"):
        if (station := body.names("sensor")) is not None:
            at_stations = with_columns(places, sensor=station)
            stays = count_groups(at_stations, ["sensor", *place]) == count_groups(at_stations, ["sensor"])
            return not (
                stays and 2 * count_groups(at_stations, ["sensor"]) < count_groups(places, ["sensor"])
            )
        return has_places or 2 * count_groups(places, ["sensor"]) < len(places)
    if body.column("interval") or not has_places:
        return False
    if body.column("sensor"):
        return count_groups(places, ["sensor", *place]) > 1.5 * count_groups(places, ["sensor"])
    return count_groups(places, place) > max(len(places) / 2, 2)


def are_passages(body: Body, places: pd.DataFrame, seconds: Array) -> bool:
    """Return whether each row is one vehicle that passes a detector, as their random arrivals show."""
    if (stated := body.header.data_keys.per_vehicle) is not None:
        return stated
    if body.header.is_known or body.column("density") or _has_periods(body) or not _counts_ones(body):
        return False
    _, steps_s = steps_in_series_s(seconds, groups(places, ["sensor", "direction", "link"]).astype(np.int32))
    steps_s = steps_s[sample_rows(len(steps_s))]
    apart_s = steps_s[steps_s > 0]
    if len(apart_s) < _FEWEST_VEHICLES:
        return False
    usual_s = np.median(apart_s)
    is_regular = (np.abs(apart_s / usual_s - 1) <= _JITTER).mean() > 0.5
    if is_regular:
        # Stamps in whole seconds hide the headways of a busy road, but not how unevenly they fill.
        rows = np.diff(np.flatnonzero(steps_s > 0))
        return bool(usual_s == 1 and (rows == np.median(rows)).mean() < 0.8)
    is_on_a_grid = usual_s >= SHORTEST_DETECTOR_PERIOD_S and not (apart_s % max(apart_s.min(), 5)).any()
    if usual_s < SHORTEST_DETECTOR_PERIOD_S or (
        (body.column("vehicle") or body.column("class")) and not is_on_a_grid
    ):
        return True
    if usual_s < _LONGEST_HEADWAY_S and not is_on_a_grid:
        raise InputError(
            f"{body.account.name} has rows at uneven times, which may be single vehicles or means; "
            "set per_vehicle = true or false in [data], or with --set"
        )
    return False


def _has_periods(body: Body) -> bool:
    """Return whether a column gives the rows' intervals, and not the times that vehicles spent on a loop."""
    column = body.column("interval")
    if not column or column.number not in body.numeric:
        return bool(column)
    return len(pd.unique(body.numbers(column))) < _FEWEST_VEHICLES


def forget_record_numbers(body: Body, sensors: Set[str]) -> None:
    """Take the sensor's role from a column "id" that numbers the rows, as their many times show."""
    column = body.column("sensor")
    stamp = next(filter(None, map(body.column, ("time", "start", "end", "date"))))
    if not column or squashed(column.heading) != "id" or body.header.is_known or len(body) < _FEWEST_VEHICLES:
        return
    table = table_of({"id": body.cells[column.number], "time": body.cells[stamp.number]}, len(body))
    is_numbering = (
        count_groups(table, ["id"]) == len(body) and count_groups(table, ["time"]) > _FEWEST_VEHICLES
    )
    if is_numbering and name_key(table["id"][0]) not in sensors:
        del body.header.columns["sensor"]
        del body.cells[column.number]


def _counts_ones(body: Body) -> bool:
    """Return whether the table has no flows, or only counts of one."""
    flows = body.header.columns.get("flow", [])
    return (
        all((body.numbers(column) == 1).all() for column in flows)
        and len(body.header.columns.get("speed", [])) < 2
    )


def with_signs_as_directions(body: Body, places: pd.DataFrame, moving: bool) -> pd.DataFrame:
    """Take the sign of single vehicles' speeds as their direction, and leave the speeds positive."""
    column = body.column("speed")
    if not column:
        return places
    speed = body.numbers(column)
    if len(pd.unique(speed[speed < 0])) < 3:  # placeholders
        return places
    body.cells[column.number] = np.where(speed == -1, np.nan, np.abs(speed))
    body.account.assume("negative speeds as those of vehicles that drive the other way")
    if moving:
        vehicle = groups(places, ["sensor", "trip"])
        speed = np.bincount(vehicle, np.nan_to_num(speed)).astype(float)[vehicle]
    if (places["direction"] != "").any() or not (speed < 0).any() or not (speed > 0).any():
        return places
    names = ["rising", "falling"] if moving else ["positive", "negative"]
    return with_columns(places, direction=named_by_codes((speed < 0).astype(np.int8), names))


def read_numbers_as_lanes(body: Body, sensors: Set[str]) -> None:
    """Take columns such as flow1 and flow2 as lanes, unless a setting, a road or a list says otherwise."""
    header = body.header
    labelled = [column for role in QUANTITY_ROLES for column in header.columns.get(role, []) if column.sensor]
    names = {str(column.sensor) for column in labelled}
    in_turn = any(names == set(map(str, range(first, first + len(names)))) for first in (0, 1))
    is_stated = any("{sensor}" in text for text in (header.data_keys.columns or {}).values())
    is_bare = any(column.heading == column.sensor or column.lane is not None for column in labelled)
    if (
        not (in_turn and 1 < len(names) <= _MOST_LANES)
        or is_stated
        or is_bare
        or set(map(name_key, names)) & sensors
    ):
        return
    for role in QUANTITY_ROLES & header.columns.keys():
        header.columns[role] = [
            c._replace(sensor=None, lane=int(c.sensor or 0)) for c in header.columns[role]
        ]
    role = next(role for role in QUANTITY_ROLES if role in header.columns)
    example = header.columns[role][0]
    template = example.heading.replace(str(example.lane), "{sensor}", 1)
    body.account.assume(
        f'numbered columns as lanes (if they are stations, set columns.{role} = "{template}")'
    )


def caution_of_other_classes(body: Body) -> None:
    """Caution if the flow that a setting names is that of one vehicle class among several."""
    header = body.header
    flows = header.columns.get("flow", [])
    if len(flows) != 1 or "flow" not in (header.stated.columns or {}) or header.is_known:
        return
    rests = {name_key(rest) for name, rest in classes_in(flows[0].heading) if name != ALL_VEHICLES}
    alike = [h for h in header.headings if any(name_key(rest) in rests for _, rest in classes_in(h))]
    if len(alike) > 1:
        body.account.caution(
            f"{body.account.name}: {flows[0].heading!r} counts only some vehicles. For all of them, "
            f'name their total, or set columns.flow = "{" + ".join(alike)}".'
        )
