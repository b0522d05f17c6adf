"""This module derives what a file gives only indirectly: totals over lanes, speeds and densities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import compact, plain, sample_rows, take, with_columns
from mhe_traffic.io.records.account import by_format, rows_of
from mhe_traffic.io.records.placing import lanes_at
from mhe_traffic.io.records.records import Records, lacks_all
from mhe_traffic.traffic.readings import QUANTITIES
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.units import USUAL_VEHICLE_LENGTH_M

_FREE_FLOW_KM_H = 60.0
_FEWEST_ROWS = 10
# A fitted length outside these would only hide a wrong unit.
VEHICLE_LENGTHS_M = (3.0, 15.0)


def with_totals_and_speeds(table: pd.DataFrame, files: Sequence[Records], road: Road | None) -> pd.DataFrame:
    """Multiply out the values per lane, and derive speeds from travel times."""
    for name in ("flow_veh_h", "density_veh_km"):
        per_lane = rows_of(
            table, [number for number, records in enumerate(files) if name in records.per_lane]
        )
        if per_lane.any():
            lanes = _lanes(table, road)
            if (unknown := per_lane & np.isnan(lanes)).any():
                who = _first_file(table, files, unknown).account.name
                raise InputError(f"{who} has values per lane, but not the number of lanes; give a road")
            table = with_columns(table, **{name: table[name] * np.where(per_lane, lanes, 1)})
    timed = (table["travel_time_s"].notna() & table["speed_km_h"].isna()).to_numpy()
    if not timed.any():
        return table
    account = _first_file(table, files, timed).account
    if lacks_all(table, ["length_m", *QUANTITIES]).all():
        raise InputError(f"{account.name} has travel times, but no lengths; give the list of segments too")
    account.assume("speeds from travel times and lengths")
    table = with_columns(
        table, speed_km_h=table["speed_km_h"].fillna(3.6 * table["length_m"] / table["travel_time_s"])
    )
    unmeasured = timed & lacks_all(table, [*QUANTITIES, "occupancy"])
    return account.drop_rows(table, unmeasured, "with only a travel time", "give the lengths of all segments")


def with_densities(
    table: pd.DataFrame, files: Sequence[Records], road: Road | None, settled: dict[str, Any]
) -> pd.DataFrame:
    """Derive densities from occupancies. A vehicle length that the readings give goes into `settled`."""
    occupied = (table["occupancy"].notna() & table["density_veh_km"].isna()).to_numpy()
    if not occupied.any():
        return table
    lanes = _lanes(table, road)
    density = np.array(table["density_veh_km"])
    fitted_m = []
    for numbers in by_format(files).values():
        rows = occupied & rows_of(table, numbers)
        if rows.any():
            records = _first_file(table, files, rows)
            length_m, is_fitted = _vehicle_length_m(with_columns(table, lanes=lanes), rows, records)
            fitted_m.append(length_m if is_fitted else None)
            np.multiply(table["occupancy"].to_numpy(), lanes, out=density, where=rows)
            np.multiply(density, 1000 / length_m, out=density, where=rows)
            records.account.count_changed(
                rows & np.isnan(lanes), "occupancies not used, as the number of lanes is not known"
            )
    if len(fitted_m) == 1 and fitted_m[0]:
        settled["vehicle_length_m"] = fitted_m[0]
    table = with_columns(table, density_veh_km=compact(density))
    reason = "with only an occupancy, which gives no density without the number of lanes"
    account = _first_file(table, files, occupied).account
    return account.drop_rows(table, lacks_all(table, QUANTITIES), reason, "give a road, or a column of lanes")


def fitting_vehicle_length_m(table: pd.DataFrame, among: Any = True) -> float:
    """Return the vehicle length that makes flow equal density times speed in free flow, `among` some rows.

    It is NaN if too few rows are in free flow.
    """
    free = (table["speed_km_h"] > _FREE_FLOW_KM_H) & (table["flow_veh_h"] > 0) & (table["occupancy"] > 0)
    rows = np.flatnonzero(free & among)
    flowing = plain(take(table, rows[sample_rows(len(rows))]))
    lengths_m = 1000 * flowing["occupancy"] * flowing["lanes"] * flowing["speed_km_h"] / flowing["flow_veh_h"]
    return float(lengths_m.median()) if lengths_m.count() >= _FEWEST_ROWS else np.nan


def _vehicle_length_m(table: pd.DataFrame, rows: Mask, records: Records) -> tuple[float, bool]:
    """Return the stated length, or else the fitted or the usual one; and whether it is the fitted one."""
    fitting_m = round(fitting_vehicle_length_m(table, rows), 2)
    is_possible = VEHICLE_LENGTHS_M[0] <= fitting_m <= VEHICLE_LENGTHS_M[1]
    stated_m = records.data_keys.vehicle_length_m
    if stated_m is None and is_possible:
        records.account.assume(
            f"density from occupancy and vehicles of {fitting_m:g} m, as flow and speed give"
        )
        return fitting_m, True
    length_m = stated_m or records.format.vehicle_length_m or USUAL_VEHICLE_LENGTH_M
    odd = abs(fitting_m / length_m - 1) > 0.15
    advice = f" (flow and speed suggest vehicle_length_m = {fitting_m:.1f})" if odd else ""
    records.account.assume(f"density from occupancy and vehicles of {length_m:g} m{advice}")
    return length_m, False


def _lanes(table: pd.DataFrame, road: Road | None) -> Array:
    lanes = table["lanes"].to_numpy()
    return compact(np.where(np.isnan(lanes), lanes_at(table, road), lanes)) if road else lanes


def _first_file(table: pd.DataFrame, files: Sequence[Records], rows: Mask) -> Records:
    return files[table["file"].iloc[rows.argmax()]]
