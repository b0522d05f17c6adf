"""This module recognises the tables that we write, so that no result is taken for a measurement."""

from mhe_traffic.io.tables.header import rows_above_data
from mhe_traffic.io.tables.sheets import Sheet
from mhe_traffic.traffic.units import squashed

FIELD = "an estimate or a true field"
FILLED = "a filled table"
_HEALTH = "a list of the detectors' health"
_HEADINGS: dict[str, list[tuple[str, ...]]] = {
    _HEALTH: [("sensor", "fault", "spells", "evidence")],
    FILLED: [("time_s", "sensor", "interval_s", "filled")],
    FIELD: [("time_s", "link", "cell")],
    "a table of results": [
        ("time_s", "travel_time_s", "observed"),
        ("time_s", "queued_m"),
        ("delay_veh_h",),
        ("period_start_s", "buffer_index"),
        ("lanes_blocked", "detected_s"),
        ("method", "nrmse"),
        ("job", "status", "seconds"),
    ],
}


def result_in(sheet: Sheet) -> str | None:
    """Return what kind of result a sheet holds, if it has the headings of one."""
    return next(filter(None, map(result_with, rows_above_data(sheet.top))), None)


def result_with(row: list[str]) -> str | None:
    """Return the kind of result that has these headings, if any."""
    headings = set(map(squashed, row))
    is_measured = bool(headings & {"sensor", "station", "detector"})
    for kind, choices in _HEADINGS.items():
        has_headings = any(set(map(squashed, own)) <= headings for own in choices)
        if has_headings and is_measured == (kind in (FILLED, _HEALTH)):
            return kind
    return None
