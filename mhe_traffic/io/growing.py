"""These columns and tables grow piece by piece, each in one block of memory.

A list of pieces that is joined at the end would leave as much memory again in holes of the heap.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from mhe_traffic.io.columns import (
    categorical,
    compact,
    is_constant,
    joined,
    table_of,
    take,
    time_blocks,
    with_columns,
)

_MOST_NUMBERS = np.iinfo(np.int16).max
_MOST_STAMPS = 100_000


def in_time_blocks(table: pd.DataFrame, work: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
    """Return what `work` makes of each of a table's `time_blocks`, as one table."""
    done = GrowingTable()
    for rows in time_blocks(table["time_s"].to_numpy()):
        done.add(work(take(table, rows)))
    return done.table()


class GrowingArray:
    """This is an array of one dimension whose type widens as its values need."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype = np.dtype(dtype)
        self._bytes = bytearray()

    def add(self, values: np.ndarray) -> None:
        """Append values."""
        wider = np.promote_types(self._dtype, values.dtype)
        if wider != self._dtype:
            self._bytes = bytearray(self.values().astype(wider).tobytes())
            self._dtype = wider
        self._bytes += values.astype(wider, copy=False).tobytes()

    def values(self) -> np.ndarray:
        """Return the array, which shares its memory with this one."""
        return np.frombuffer(self._bytes, self._dtype)


class GrowingColumn:
    """This column holds a code for each value, since a detector gives few distinct ones.

    Numbers that prove to be many are held as they are, and so are `stamps`, as bytes.
    """

    def __init__(self, stamps: bool = False) -> None:
        self._stamps = stamps
        self._codes_by_value: dict[Any, int] = {}
        self._stored = GrowingArray(np.int8)
        self._is_coded = True
        self._dtype: Any = None
        self._times: list[Any] = []

    def add(self, values: Any) -> None:
        """Append values: an array of numbers, or any column."""
        if values.dtype.kind == "M":
            self._times.append(values)
            return
        if self._dtype is None:
            self._dtype = values.dtype if isinstance(values, np.ndarray) else object
        if not self._is_coded:
            self._stored.add(self._uncoded(values))
            return
        column = categorical(values[:1] if is_constant(getattr(values, "codes", values)) else values)
        known = self._codes_by_value
        codes = [known.setdefault(value, len(known)) for value in column.categories.tolist()]
        codes_of = np.array([*codes, -1], np.min_scalar_type(-len(known) - 2))
        self._stored.add(np.broadcast_to(codes_of[column.codes], len(values)))
        if self._has_too_many():
            uncoded = self._uncoded(self.values())
            self._is_coded = False
            self._stored = GrowingArray(uncoded.dtype)
            self._stored.add(uncoded)
            known.clear()

    def values(self) -> Any:
        """Return the column: a categorical, an array of numbers or bytes, or one of times."""
        if self._times:
            return joined(self._times)
        if not self._is_coded:
            return self._stored.values()
        distinct = pd.Index(list(self._codes_by_value), self._dtype or object, tupleize_cols=False)
        return pd.Categorical.from_codes(compact(self._stored.values()), distinct, validate=False)

    @property
    def distinct(self) -> int:
        """Return how many values are held as objects."""
        return len(self._codes_by_value)

    def _has_too_many(self) -> bool:
        count = self.distinct
        if self._dtype != np.dtype(object):
            return count >= _MOST_NUMBERS
        return self._stamps and count > _MOST_STAMPS and all(isinstance(v, str) for v in self._codes_by_value)

    def _uncoded(self, values: Any) -> np.ndarray:
        if self._dtype != np.dtype(object):
            return np.asarray(values, self._dtype)
        return np.array([b"" if pd.isna(text) else str(text).encode(errors="replace") for text in values])


class GrowingTable:
    """This collects tables that have the same columns, and keeps them small as `io.columns` describes."""

    def __init__(self) -> None:
        self._columns: dict[str, GrowingColumn] = {}
        self._numeric: dict[str, np.dtype] = {}
        self._only: pd.DataFrame | None = None
        self.count = 0

    def add(self, table: pd.DataFrame) -> None:
        """Append rows."""
        if not self.count:  # most tables are one piece, which is kept as it is
            self._only = table
        elif len(table):
            for piece in (table,) if self._only is None else (self._only, table):
                self._store(piece)
            self._only = None
        self.count += len(table)

    def table(self) -> pd.DataFrame:
        """Return all the rows. At least one table must have been added, and none can be afterwards."""
        if self._only is not None:
            numbers = {name: compact(own) for name, own in self._only.items() if own.dtype.kind == "f"}
            return with_columns(self._only, **numbers)
        return table_of({name: self._finished(name) for name in list(self._columns)}, self.count)

    def _store(self, table: pd.DataFrame) -> None:
        for name, column in table.items():
            is_numeric = isinstance(column.dtype, np.dtype)
            if is_numeric:
                self._numeric[name] = column.dtype
            self._columns.setdefault(name, GrowingColumn()).add(
                column.to_numpy() if is_numeric else column.array
            )

    def _finished(self, name: str) -> Any:
        values = self._columns.pop(name).values()
        if name not in self._numeric or isinstance(values, np.ndarray):
            return values
        codes = values.codes
        numbers = np.append(values.categories.to_numpy(float), np.nan)
        if self._numeric[name].kind != "f":
            numbers = numbers[:-1].astype(self._numeric[name])
        return np.broadcast_to(numbers[codes[0]], self.count) if is_constant(codes) else numbers[codes]
