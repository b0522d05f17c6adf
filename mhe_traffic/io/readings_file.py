"""Reads readings in the tidy form. `docs/readings.md` describes it."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.output import PathLike
from mhe_traffic.traffic.readings import COLUMNS, QUANTITIES, Readings
from mhe_traffic.traffic.road import MAIN, Road

Source: TypeAlias = PathLike | pd.DataFrame
_NUMBERS = ("time_s", "position_m", "interval_s", *QUANTITIES)


def read_readings(sources: Source | Sequence[Source] | Readings, road: Road) -> Readings:
    """The readings of one or more files or tables, checked against the road."""
    if isinstance(sources, Readings):
        return sources
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    tables = [_checked(*_load(source), road) for source in listed]
    if not sum(map(len, tables)):
        names = ", ".join(str(source) for source in listed if not isinstance(source, pd.DataFrame))
        raise InputError(f"{names or 'the table'} holds no reading of density, speed or flow")
    return Readings.from_frame(pd.concat(tables).drop_duplicates())


def _load(source: Source) -> tuple[pd.DataFrame, str]:
    if isinstance(source, pd.DataFrame):
        return source.reset_index(drop=True), "the table"
    try:
        table = pd.read_csv(Path(source), dtype={"sensor": str, "link": str}, encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{source} is not a CSV table of readings: {error}") from None
    return table, str(source)


def _checked(table: pd.DataFrame, name: str, road: Road) -> pd.DataFrame:
    def refuse(faulty: pd.Series, column: str, cure: str) -> None:
        if faulty.any():
            row = faulty.idxmax()
            raise InputError(f"{name}, line {row + 2}: {column} is '{table[column][row]}'; {cure}")

    for column in ("time_s", "position_m"):
        if column not in table:
            raise InputError(f"{name} has no column {column!r}; the columns are {','.join(COLUMNS)}")
    table = table.reindex(columns=COLUMNS)
    clean = table.assign(
        link=table["link"].astype(object).fillna(MAIN).astype(str),
        sensor=table["sensor"].astype(object).fillna(table["position_m"]).astype(str),
    )
    for column in _NUMBERS:
        clean[column] = pd.to_numeric(table[column], errors="coerce").astype(float)
        refuse(table[column].notna() & ~np.isfinite(clean[column]), column, "it must be a number")
        refuse((clean[column] < 0) & (column != "time_s"), column, "it cannot be negative")
    clean = clean.dropna(subset=list(QUANTITIES), how="all").fillna({"interval_s": 0.0})
    for column in ("time_s", "position_m"):
        refuse(clean[column].isna(), column, "every reading needs one")
    refuse(~clean["link"].isin(road.links), "link", f"the road has {', '.join(road.links)}")
    off_road = (clean["link"] == MAIN) & (clean["position_m"] > road.length_m + 0.5)
    refuse(off_road, "position_m", f"the road ends at {road.length_m:g} m")
    return clean
