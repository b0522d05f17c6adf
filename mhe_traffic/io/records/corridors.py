"""This module keeps rows to one corridor, which is one freeway in one direction.

The user picks the corridor, or the road's sensors show it.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import distinct_rows, map_distinct, take
from mhe_traffic.io.conventions.labels import are_opposite, is_same
from mhe_traffic.io.records.records import Records, abbreviated
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.road.places import MAIN

PICK_WITH_FLAGS = "with --freeway and --direction"
_ROLES = ("freeway", "direction")


def corridors(table: pd.DataFrame) -> list[str]:
    """Return the freeways and directions that the rows name."""
    pairs = distinct_rows(table, _ROLES)
    return sorted(
        {f"{freeway} {direction}".strip().upper() for freeway, direction in pairs.to_numpy()} - {""}
    )


def is_picked(table: pd.DataFrame, data_keys: DataKeys) -> Mask:
    """Return which rows `where` keeps. A row that names no freeway or direction is kept."""
    picked = np.ones(len(table), dtype=bool)
    for role, wanted in (data_keys.where or {}).items():
        if role in _ROLES:
            matches = _among(role, table[role], wanted) | (table[role] == "").to_numpy()
            if role == "freeway" and "freeway_name" in table:
                matches |= _among(role, table["freeway_name"], wanted)
            picked &= matches
    return picked


def several_corridors(table: pd.DataFrame, data_keys: DataKeys) -> bool:
    """Return whether the rows name several freeways or directions that the user has not listed."""
    for role in _ROLES:
        names = sorted(set(table[role].unique()) - {""}, key=len, reverse=True)
        listed = len((data_keys.where or {}).get(role, ())) > 1
        if not listed and not all(is_same(role, names[0], name) for name in names):
            return True
    return False


def check_one_corridor(table: pd.DataFrame, files: Sequence[Records], hint: str) -> None:
    """Refuse rows of several corridors. `hint` says how to pick one."""
    if several_corridors(table, files[0].data_keys):
        headings = ", ".join({heading: None for records in files for heading in records.headings})
        whose = f"{files[0].account.name} covers" if len(files) == 1 else "the files cover"
        by = f" (by {headings})" if headings else ""
        raise InputError(f"{whose} {abbreviated(corridors(table), 12)}; pick one{by} {hint}")


def on_one_corridor(table: pd.DataFrame, files: Sequence[Records]) -> pd.DataFrame:
    """Return those of the placed rows that are on the corridor of the road's `named` sensors."""
    if not several_corridors(table, files[0].data_keys):
        return table
    places = distinct_rows(table, ["sensor", "link", "named", "file", *_ROLES])
    main = places[places["link"] == MAIN]
    if not several_corridors(main, files[0].data_keys):
        return table
    named = main[main["named"]]
    for role in _ROLES:
        if own := list(set(named[role].unique()) - {""}):
            other = ~(_among(role, table[role], own) | (table[role] == "") | (table["link"] != MAIN))
            for number, count in table["file"][other].value_counts().items():
                files[number].account.count_dropped(count, f"with another {role} than the road's sensors")
            table = take(table, ~other)
            main = main[_among(role, main[role], own) | (main[role] == "")]
    # A road's own sensors may follow it round a bend or onto another freeway, but each has one direction.
    both_ways = named[named["direction"] != ""].groupby("sensor")["direction"].nunique().gt(1).any()
    if both_ways or not corridors(named):
        hint = 'in [data], as in where = { freeway = "5", direction = "N" }'
        check_one_corridor(main, [files[number] for number in main["file"].unique()], hint)
    elif are_opposite(set(named["direction"])):
        files[named["file"].iloc[0]].account.caution(
            f"The road's sensors cover {abbreviated(corridors(named))}; remove those of the other direction."
        )
    return table


def _among(role: str, names: pd.Series, wanted: Sequence[str]) -> Mask:
    return map_distinct(names, lambda name: any(is_same(role, name, each) for each in wanted), bool)
