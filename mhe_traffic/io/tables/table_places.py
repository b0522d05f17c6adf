"""Who reported each row of a table, and from where."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.io.records.records import Records
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.formats import TIDY
from mhe_traffic.io.tables.headings import LABELS
from mhe_traffic.io.tables.values import each_distinct, name_of, number_of
from mhe_traffic.traffic.road.places import MAIN, POSTMILE_M
from mhe_traffic.traffic.units import unit_named

_ALL_LANES = re.compile(r"(?i)all.*|total.*|sum|gesamt")


def read_places(body: Body, title: dict[str, str], label: str, records: Records) -> dict[str, Any]:
    """Columns for a `record_table`. `title` is what the text above the header tells."""
    known, count = body.header.format, len(body.frame)
    rows: dict[str, Any] = {role: body.names(role) for role in LABELS}
    rows["line"] = body.frame.index.to_numpy()
    for role, name in (("position", "position_m"), ("postmile", "marker_m")):
        if column := body.column(role):
            unit = body.unit("position", column)
            # A position in miles or kilometres is a marker; a distance counts from the road's start.
            is_marker = role == "postmile" or (
                unit.name in ("mi", "km") and "dist" not in column.heading.lower()
            )
            rows["marker_m" if is_marker else name] = body.numbers(column) * unit.worth
            records.postmile_unit = "mi" if unit.name == "mi" else "km"
            if known is not TIDY:
                body.account.assume(f"positions in {unit.name}")
    if "postmile" in title and (stated := unit_named("position", known.data_keys.position_unit)):
        rows["marker_m"] = np.full(count, number_of(title["postmile"].replace(",", "."), ".") * stated.worth)
    lanes = body.column("lanes")
    rows["lanes"] = body.numbers(lanes) if lanes else np.full(count, float(title.get("lanes", "nan")))
    rows["lanes"][~(rows["lanes"] > 0)] = np.nan

    vehicle = rows.pop("vehicle")
    rows["sensor"] = _sensor_names(
        rows["sensor"] if vehicle is None else vehicle, rows, title, label, records
    )
    if known.in_name:
        rows |= _place_in_name(rows["sensor"], known.in_name)
    if known.main_links:
        links = pd.Series(rows["link"], dtype=object).fillna("").str.upper()
        rows["link"] = np.where(links.isin(known.main_links), MAIN, links + " " + rows["sensor"])
    if rows["lane"] is not None:
        rows["lane"] = each_distinct(pd.Series(rows["lane"]), _lane_name, object)
    return rows


def _sensor_names(
    names: Any, rows: dict[str, Any], title: dict[str, str], label: str, records: Records
) -> Any:
    """A sensor without a name is called after the title, its position or the file."""
    count = len(rows["line"])
    names = np.full(count, title.get("sensor"), dtype=object) if names is None else names
    unit_m = POSTMILE_M[records.postmile_unit]
    places = (
        rows["marker_m"] / unit_m if "marker_m" in rows else rows.get("position_m", np.full(count, np.nan))
    )
    nameless = pd.isna(names)
    names[nameless] = each_distinct(
        pd.Series(places[nameless].round(3)), lambda p: name_of(p) or label, object
    )
    return names


def _place_in_name(sensors: Any, pattern: str) -> dict[str, Any]:
    codes, distinct = pd.factorize(sensors)
    parts = pd.Series(distinct, dtype=object).str.extract(pattern, flags=re.IGNORECASE).iloc[codes]
    return {
        "marker_m": 100 * parts["postmile"].astype(float).to_numpy(),
        "freeway": parts["freeway"].astype(object).fillna("").str.lstrip("0").to_numpy(object),
        "direction": np.select(
            [parts["rising"].notna(), parts["falling"].notna()], ["rising", "falling"], ""
        ),
    }


def _lane_name(cell: str | None) -> str | None:
    return None if cell is None or _ALL_LANES.fullmatch(cell) else cell.casefold()
