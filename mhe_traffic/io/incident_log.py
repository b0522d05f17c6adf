"""This module reads outside reports of incidents, such as a patrol's log.

Each entry has a time, a place and perhaps a duration.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes.unpacking import files_in
from mhe_traffic.io.columns import map_distinct
from mhe_traffic.io.conventions.clock import seconds_between
from mhe_traffic.io.conventions.formats import ANY_TABLE
from mhe_traffic.io.conventions.roles import STAMPS
from mhe_traffic.io.records.placing import Locator
from mhe_traffic.io.records.records import Account, Records, record_table
from mhe_traffic.io.sources import Source
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.body_reader import read_body
from mhe_traffic.io.tables.header import header_at, rows_above_data
from mhe_traffic.io.tables.sheets import frame_sheet, sheets_of
from mhe_traffic.io.tables.table_places import read_places
from mhe_traffic.io.tables.table_times import instant_times, length_of_time_s, read_stamps
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.tuning import SUSTAINED_S

# These keys of the road's [data] hold for a log too. The rest describe the readings' own files.
_SHARED_KEYS = ("time_zone", "time_zero", "day_first")


class IncidentLog:
    """A log holds the reported incidents on one road. That of a live run may grow, and be refreshed.

    Attributes:
        clock: the readings' clock time at `time_s` = 0.
    """

    def __init__(self, source: Source, road: Road) -> None:
        self._source = source
        self._road = road
        self.clock: pd.Timestamp | None = None
        self._version = self._file_version()
        self._entries, self._own_clock = _read(source, road)

    @classmethod
    def of(cls, source: "Source | IncidentLog", road: Road) -> "IncidentLog":
        """Read a log, or return `source` if it is one already."""
        return source if isinstance(source, IncidentLog) else cls(source, road)

    def positions_at(self, time_s: float) -> Array:
        """Return the positions (m) of the entries in force at `time_s`.

        Even a brief entry stays in force until a queue could have shown.
        """
        if self._own_clock is not None:
            if self.clock is None:
                raise InputError(
                    "the incident log has dates and the readings have none; "
                    "give the log a column time_s instead, or set time_zero in the road's [data]"
                )
            time_s += seconds_between(self._own_clock, self.clock)
        start_s, duration_s, position_m = self._entries.T
        return position_m[(start_s <= time_s) & (time_s <= start_s + np.fmax(duration_s, SUSTAINED_S))]

    def refresh(self, note: Callable[[str], None]) -> None:
        """Read the file again if it has changed. If it has become unreadable, report that to `note`."""
        version = self._file_version()
        if version != self._version:
            self._version = version
            try:
                self._entries, self._own_clock = _read(self._source, self._road)
            except InputError as error:
                note(f"{error}. The log's earlier entries stand.")

    def _file_version(self) -> tuple[int, int] | None:
        if not isinstance(self._source, pd.DataFrame):
            with suppress(OSError):
                status = Path(self._source).stat()
                return status.st_mtime_ns, status.st_size
        return None


def _read(source: Source, road: Road) -> tuple[Array, pd.Timestamp | None]:
    """Return rows of start (s), duration (s) and position (m), and the starts' own clock, if any."""
    body = _body(source, road)
    if not len(body):
        return np.zeros((0, 3)), None
    times = instant_times(body, read_stamps(body, np.arange(len(body)), None))
    duration_s = np.zeros(len(body))
    if duration := body.column("interval"):
        if duration.number in body.numeric:
            duration_s = body.numbers(duration) * body.unit("time", duration).factor
        else:
            duration_s = map_distinct(body.cells[duration.number], length_of_time_s, float)
        body.refuse(duration_s < 0, duration, "it cannot be negative")
    records = Records(record_table({}, 0), body.account, ANY_TABLE, body.header.data_keys)
    places = read_places(body, {}, "", records)
    locator = Locator(road)
    position_m = places["position_m"].fillna(locator.at_marker_m(places["marker_m"])).to_numpy()
    # A log is short and typed by hand, and has no account: a wrong cell is for its writer to correct.
    if body.account.first_odd:
        raise body.account.first_odd
    on_road = locator.is_within_ends(position_m)
    if not on_road.any():
        raise InputError(
            f"{body.account.name} has no entry on this road, which runs from 0 to {road.length_m:g} m; "
            "postmiles need the table [postmiles] in the road file"
        )
    same_clock = body.header.data_keys.time_zero is not None
    entries = np.c_[times.time_s, duration_s, position_m][on_road]
    return entries, None if same_clock else times.clock


def _body(source: Source, road: Road) -> Body:
    if isinstance(source, pd.DataFrame):
        name = "the incident log"
        sheets = [frame_sheet(source, name)]
    else:
        name = str(source)
        sheets = [sheet for file in files_in(source) for sheet in sheets_of(file)]
    data_keys = DataKeys(**{key: getattr(road.data, key) for key in _SHARED_KEYS})
    for sheet in sheets:
        for line, row in enumerate(rows_above_data(sheet.top)):
            header = header_at(sheet, ANY_TABLE, data_keys, row, line + 1)
            if header.columns.keys() & set(STAMPS) and header.columns.keys() & {"position", "postmile"}:
                return read_body(sheet, header, Account(sheet.name))
    raise InputError(
        f"{name} is no incident log: it needs a column time_s or time, and one of position_m or postmile"
    )
