"""A body holds the rows below a header, and gives access to their columns by role."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import relabelled, taken
from mhe_traffic.io.conventions.values import label_of, typed_text
from mhe_traffic.io.records.records import Account
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.headings import Column
from mhe_traffic.traffic.units import Unit, squashed, unit_named, unit_names


@dataclass
class Body:
    """A body holds the rows below a header.

    Attributes:
        cells: by number, the columns with a role, and the others that hold few values.
        lines: each row's line in the file.
        numeric: the columns that hold numbers.
        in_per_cent: those of them that had per cent signs.
    """

    header: Header
    account: Account
    cells: dict[int, Any]
    lines: Indices
    numeric: set[int] = field(default_factory=set)
    in_per_cent: set[int] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, rows: Indices) -> "Body":
        """Return a body of some of the rows."""
        cells = {number: taken(values, rows) for number, values in self.cells.items()}
        return replace(self, cells=cells, lines=self.lines[rows])

    def column(self, role: str) -> Column | None:
        """Return the first column with this role, or None."""
        return next(iter(self.header.columns.get(role, [])), None)

    def put(self, role: str, heading: str, values: Any, unit: Unit | None = None) -> None:
        """Give a role to a column that was worked out from others. With a `unit`, it holds numbers."""
        number = min(*self.cells, 0) - 1
        self.cells[number] = values
        self.header.columns[role] = [Column(number, heading, unit)]
        if unit:
            self.numeric.add(number)

    def names(self, role: str, spell: Callable[[Any], str | None] = label_of) -> pd.Categorical | None:
        """Return the values of the role's column as names, or None if there is no such column."""
        column = self.column(role)
        return relabelled(self.cells[column.number], spell) if column else None

    def numbers(self, column: Column) -> Array:
        """Return the values of a `numeric` column, with NaN for a blank."""
        values = self.cells[column.number]
        if isinstance(values, pd.Categorical):
            return np.append(values.categories.to_numpy(float), np.nan)[values.codes]
        return np.asarray(values)

    def extra_numbers(self, heading: str) -> Array:
        """Return the numbers under one of the format's `extra_headings`, or NaN if it is absent."""
        number = self.header.number_of(heading)
        return np.broadcast_to(np.nan, len(self)) if number is None else self.numbers(Column(number, heading))

    def unit(self, kind: str, column: Column, otherwise: Unit | None = None) -> Unit:
        """Return a column's unit: that in its heading, or in the settings, or implied by its name.

        A road may serve several kinds of file, so its setting overrules a heading only in `columns`.
        """
        key = f"{kind}_unit"
        usual = unit_named(kind, getattr(self.header.data_keys, key))
        stated = unit_named(kind, getattr(self.header.stated, key))
        if column in self.header.columns.get("postmile", []) and column.implied:
            # The setting is meant for a position, if there is one or it is no unit of postmiles.
            for_position = self.column("position") or (usual and usual.name in ("m", "ft"))
            usual = None if for_position else usual
        named = re.split("[|+]", "|".join((self.header.stated.columns or {}).values()))
        is_named = any(re.fullmatch(_as_pattern(name), squashed(column.heading)) for name in named)
        overruling = stated if is_named else None
        unit = overruling or column.unit or usual or column.implied or otherwise
        if not unit:
            raise InputError(
                f"{self.account.name}: the unit of {column.heading!r} cannot be known; "
                f"set {key} in the road's [data], or with --set, to one of {unit_names(kind)}"
            )
        if stated and stated is not unit:
            why = f"{column.heading!r} is in {unit.name}, unless `columns` names that heading"
            self.account.note_overruled(key, stated.name, why)
        return unit

    def refuse(self, invalid: Mask, column: Column, hint: str) -> None:
        """Raise an error for the first `invalid` row, if there is one."""
        if invalid.any():
            raise self.error(int(invalid.argmax()), column, hint)

    def error(self, row: int, column: Column, hint: str) -> InputError:
        """Return an error that names the file, the line, the column and the value."""
        value = self.cells[column.number][row]
        value = typed_text(value) if isinstance(value, bytes) else value
        return self.account.error(self.lines[row], column.heading, "" if pd.isna(value) else value, hint)


def _as_pattern(heading: str) -> str:
    """Return a pattern for the `squashed` headings that a setting names, perhaps with {lane} or {sensor}."""
    return ".+".join(map(squashed, re.split(r"{\w*}", heading)))
