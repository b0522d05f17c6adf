"""This module reads any table with a header: a long one, or one with columns for each lane or station."""

import re
from collections.abc import Sequence, Set

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Indices
from mhe_traffic.core.progress import Progress
from mhe_traffic.io.columns import (
    BLOCK_ROWS,
    compact,
    count_groups,
    distinct_rows,
    groups,
    map_distinct,
    take,
    taken,
    time_blocks,
    with_columns,
)
from mhe_traffic.io.conventions.formats import TIDY
from mhe_traffic.io.conventions.roles import QUANTITY_ROLES
from mhe_traffic.io.conventions.values import name_key, name_of
from mhe_traffic.io.growing import GrowingTable
from mhe_traffic.io.records.lanes import StationTotals
from mhe_traffic.io.records.passages import counted
from mhe_traffic.io.records.records import MEASURED, Account, Records, lacks_all, record_table, with_a_value
from mhe_traffic.io.records.repeats import without_repeats, without_running_means
from mhe_traffic.io.records.trajectories import with_speeds
from mhe_traffic.io.tables import row_kinds, tidy
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.body_reader import read_body
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.measured import measured_rows
from mhe_traffic.io.tables.quantities import NAMES, Scale, scales_of, take_counters_apart
from mhe_traffic.io.tables.sheets import Sheet
from mhe_traffic.io.tables.table_places import (
    note_unused_columns,
    read_places,
    with_loops_as_lanes,
    with_segments_placed,
)
from mhe_traffic.io.tables.table_times import (
    Times,
    instant_times,
    interval_times,
    read_stamps,
    tidy_times,
    with_its_zone,
)

_LEAST_OBSERVED = 0.5
_BUSY_LANE_SHARE = 0.05  # of all reports; ramps and shoulders have less
_FEWEST_ROWS_IN_A_BLOCK = 250
_TEXT_SHARE = 0.6  # of the time that a table takes


def read_table(sheet: Sheet, header: Header, sensors: Set[str], progress: Progress) -> Records:
    """Read a table's records. If it does not place its stations, keep to the `sensors`, if there are any."""
    account = Account(sheet.name)
    unplaced = header.format is not TIDY and not header.format.in_name
    unplaced &= not {"position", "postmile", "order"} & set(header.columns)
    wanted = sensors if unplaced and sensors else None
    body = read_body(sheet, header, account, wanted, lambda share: progress(_TEXT_SHARE * share))
    records = Records(record_table({}, 0), account, header.format, header.data_keys)
    if not len(body):
        return records
    body = with_its_zone(body)
    records.data_keys = body.header.data_keys
    title = _title_values(header)
    row_kinds.forget_record_numbers(body, sensors)
    places = with_segments_placed(read_places(body, title, sheet.label, records), body)
    passages = False
    if header.format is TIDY:
        note_unused_columns(body, places, moving=bool(body.column("vehicle")))
        places = _with_times(places, tidy_times(body), records)
    else:
        _restore_station_names(header, sensors)
        row_kinds.read_numbers_as_lanes(body, sensors)
        row_kinds.caution_of_other_classes(body)
        records.moving = row_kinds.is_moving(body, places)
        places = (
            _of_probes(body, places, sheet) if records.moving else _of_detectors(body, places, sheet, sensors)
        )
        note_unused_columns(body, places, records.moving)
        places, passages = _timed(body, places, title.get("date"), records)
    records.per_lane = _per_lane(body, places)
    parts = _records_in_blocks(body, places, records.moving, passages, progress)
    del body, places
    table = parts.table()
    if records.moving:
        table = with_speeds(table, account)
    elif passages:
        table = counted(table, header.data_keys.interval_s, account)
    elif header.format is not TIDY:
        table = without_running_means(table, account)
    records.table = with_a_value(table, account)
    return records


def _of_probes(body: Body, places: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    if body.column("lane"):
        shares = places["lane"][places["lane"] != ""].value_counts(normalize=True)
        places = with_columns(places, lanes=float((shares > _BUSY_LANE_SHARE).sum() or np.nan))
    named = body.column("sensor") or body.column("vehicle")
    sensor = places["sensor"] if named else sheet.label
    places = with_columns(places, sensor=sensor, direction="", lane="", vehicle_class="")
    return row_kinds.with_signs_as_directions(body, places, moving=True)


def _of_detectors(body: Body, places: pd.DataFrame, sheet: Sheet, sensors: Set[str]) -> pd.DataFrame:
    if body.column("vehicle") and not body.column("flow"):  # the vehicles pass the sensor
        station = body.names("sensor", name_of)
        places = with_columns(places, sensor=sheet.label if station is None else station)
    places = with_loops_as_lanes(places, body, sensors)
    if body.column("kind") and body.column("lane"):  # the number of a station's lanes counts all kinds
        kinds = distinct_rows(places, ["sensor", "kind"])["sensor"]
        mixed = map_distinct(places["sensor"], set(kinds[kinds.duplicated()]).__contains__, bool)
        places = with_columns(places, lanes=compact(places["lanes"].mask(mixed)))
    return places


def _timed(
    body: Body, places: pd.DataFrame, title_date: str | None, records: Records
) -> tuple[pd.DataFrame, bool]:
    """Add the times, and the lanes that only they can show. Also return whether the rows are passages."""
    part = body.names("part")
    places = with_columns(places, part="" if part is None else part)
    detector = ["sensor", "direction", "link", "lane", "part"]
    series = groups(places, [*detector, "vehicle_class"]).astype(np.int32)
    moments = read_stamps(body, series, title_date)
    passages = not records.moving and row_kinds.are_passages(body, places, moments.seconds)
    if records.moving or passages:
        times = instant_times(body, moments)
    else:
        # A rare class has rows for only some of its detector's intervals.
        detectors = groups(places, detector).astype(np.int32) if body.column("class") else series
        times = interval_times(body, moments, detectors, title_date)
        take_counters_apart(body, times.time_s, times.interval_s, series)
    del moments, series
    places = _with_times(places, times, records)
    if passages:
        body.header.columns.pop("flow", None)
        places = row_kinds.with_signs_as_directions(body, places, moving=False)
    elif part is not None and not body.column("lane"):
        keys = ["sensor", "direction", "link", "vehicle_class", "time_s", "position_m", "marker_m"]
        if count_groups(places, keys) < len(places):  # the detectors of one station are its lanes
            places = with_columns(places, lane=part)
    if period_s := body.header.format.lane_points_s:
        lanes = np.ceil(places["lanes"] / np.maximum(places["interval_s"] / period_s, 1))
        places = with_columns(places, lanes=compact(lanes))
    del places["part"]
    return places, passages


def _with_times(places: pd.DataFrame, times: Times, records: Records) -> pd.DataFrame:
    records.clock = times.clock
    records.open_stamps = times.open_stamps
    return with_columns(places, time_s=times.time_s, interval_s=times.interval_s)


def _per_lane(body: Body, places: pd.DataFrame) -> list[str]:
    """Return the quantities that are means per lane, and are still to be multiplied by the lanes."""
    header = body.header
    names = []
    for role in ("flow", "density"):
        columns = header.columns.get(role, [])
        if any(column.per_lane or header.data_keys.per_lane for column in columns):
            names.append(NAMES[role])
            if header.stated.per_lane is False:
                body.account.note_overruled("per_lane", False, f"{columns[0].heading!r} is per lane")
    has_lanes = any(column.lane is not None for columns in header.columns.values() for column in columns)
    return [] if has_lanes or (places["lane"] != "").any() else names


def _records_in_blocks(
    body: Body, places: pd.DataFrame, moving: bool, passages: bool, progress: Progress
) -> GrowingTable:
    """Return the records in pieces. A row may hold many lanes, which are summed before the next block."""
    scales = scales_of(body, places)
    measured = body.header.numbers_of_roles([*QUANTITY_ROLES, "travel_time", "observed"])
    measured |= body.header.numbers_of(flag for _, flag in body.header.format.error_flags)
    body.cells = {number: body.cells[number] for number in measured}  # the others are in `places` by now
    per_row = len({(scale.column.sensor, scale.column.lane) for scale in scales}) or 1
    totals = StationTotals(body.account)
    parts = GrowingTable()
    done = 0
    for rows in time_blocks(places["time_s"].to_numpy(), max(BLOCK_ROWS // per_row, _FEWEST_ROWS_IN_A_BLOCK)):
        done += len(rows)
        table = _measured(
            body, places, rows[np.isfinite(places["time_s"].to_numpy()[rows])], scales, moving or passages
        )
        if not passages:
            table = without_repeats(table, body.account) if moving else totals.of(table)
        parts.add(table)
        body.account.check_rows(parts.count)
        progress(_TEXT_SHARE + (1 - _TEXT_SHARE) * done / len(body))
    return parts


def _measured(
    body: Body, places: pd.DataFrame, rows: Indices, scales: Sequence[Scale], single: bool
) -> pd.DataFrame:
    nameless = taken(places["sensor"], rows) == ""
    body.account.count_dropped(nameless, "without a sensor's name or place")
    rows = rows[~nameless]
    body = body.rows(rows)
    places = take(places, rows)
    if body.header.format is TIDY:
        return _checked_tidy(measured_rows(body, places, scales, single), body.account)
    column = body.column("observed")
    if column is None:
        return measured_rows(body, places, scales, single)
    known = body.header.format
    whole = places["interval_s"].to_numpy() / known.sample_s if known.sample_s else known.fully_observed
    share = body.numbers(column) / np.maximum(whole, 1e-9)
    table = measured_rows(body, with_columns(places, observed=share), scales, single)
    return _observed(body, table, table.pop("observed").to_numpy())


def _observed(body: Body, table: pd.DataFrame, share: np.ndarray) -> pd.DataFrame:
    """Set aside the rows of which too small a `share` was observed."""
    least = body.header.data_keys.least_observed
    least = _LEAST_OBSERVED if least is None else least
    share = np.where(lacks_all(table, MEASURED), np.nan, share)
    partial = (share >= least) & (share < 1)
    if body.header.format.sample_s:
        table = with_columns(
            table, flow_veh_h=table["flow_veh_h"] / np.where(partial & (share > 0), share, 1)
        )
        body.account.count_changed(partial, "counts scaled up for missing samples")
        reason = f"with under {least:.0%} of their samples"
    else:
        body.account.count_changed(partial, "partly imputed rows kept")
        reason = f"imputed (under {least:.0%} observed)"
    return body.account.drop_rows(table, share < least, reason, "set least_observed = 0 in [data]")


def _checked_tidy(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    speed = tidy.speed_km_h(table)
    account.count_changed(np.isnan(speed) & table["speed_km_h"].notna(), "placeholders read as no speed")
    table = with_a_value(
        with_columns(table, speed_km_h=speed, length_m=compact(tidy.length_m(table))), account
    )
    for invalid, name, hint in tidy.violations(table):
        account.refuse(table, invalid, name, hint)
    return table


def _restore_station_names(header: Header, sensors: Set[str]) -> None:
    """Remove the X that R and MATLAB put before a station's number."""
    for columns in header.columns.values():
        for index, column in enumerate(columns):
            if column.sensor and name_key(column.sensor) not in sensors:
                bare = re.sub(r"^[Xx](?=\d)", "", column.sensor)
                columns[index] = column._replace(sensor=bare) if name_key(bare) in sensors else column


def _title_values(header: Header) -> dict[str, str]:
    values: dict[str, str] = {}
    for pattern in reversed(header.format.in_title):
        if found := re.search(pattern, header.title, re.IGNORECASE):
            values |= found.groupdict()
    return values
