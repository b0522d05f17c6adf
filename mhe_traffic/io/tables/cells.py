"""This module turns the cells of a column into numbers, piece by piece, and keeps count of the odd ones."""

from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import map_distinct
from mhe_traffic.io.conventions.values import LARGEST, AmbiguousValue, BadValue, is_failed, number_of, text_of
from mhe_traffic.io.records.records import Account
from mhe_traffic.traffic.road.data_keys import DataKeys

_NUMBER, _FAILED, _ODD = range(3)


class NumberColumn:
    """This reader takes a cell that is no number as missing.

    Attributes:
        in_per_cent: whether any cell had a per cent sign.
    """

    def __init__(self, heading: str, decimal: str | None, data_keys: DataKeys, account: Account) -> None:
        self._heading = heading
        self._decimal = decimal
        self._no_values = {word.casefold() for word in data_keys.no_value or () if isinstance(word, str)}
        self._account = account
        self._first_odd: InputError | None = None
        self._counts = np.zeros(3, np.int64)
        self.in_per_cent = False

    def read(self, cells: pd.Series) -> Array:
        """Return the numbers of some cells, which are indexed by line."""
        if pd.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(float, na_value=np.nan)
            kinds = np.where(np.abs(values) > LARGEST, _FAILED, _NUMBER)
        else:
            values, kinds = map_distinct(cells, lambda cell: self._read(cell, cells), float).T
        self._counts += np.bincount(kinds.astype(np.intp), minlength=3)
        if self._first_odd is None and (kinds == _ODD).any():
            row = (kinds == _ODD).argmax()
            word = text_of(cells.iloc[row])[:20]
            hint = f'it must be a number; if it means none, set no_value = "{word}" in [data]'
            if any(map(str.isdigit, word)):
                hint = "it must be a number alone, with its unit in the heading"
            self._first_odd = self._account.error(cells.index[row], self._heading, cells.iloc[row], hint)
        return np.where(kinds == _NUMBER, values, np.nan)

    def report(self) -> None:
        """Count the odd cells in the account, or refuse the column if there are many."""
        if self._first_odd:
            self._account.tolerate(self._first_odd, self._counts[_ODD], self._counts.sum(), "It is left out")
        self._account.count_changed(self._counts[_FAILED:], f"cells of {self._heading!r} that are no number")

    def _read(self, cell: Any, cells: pd.Series) -> tuple[float, int]:
        text = text_of(cell)
        if text.casefold() in self._no_values or is_failed(text):
            return np.nan, _FAILED
        try:
            value = number_of(text.removesuffix("%") if isinstance(cell, str) else cell, self._decimal)
        except AmbiguousValue as error:
            raise self._account.error((cells == cell).idxmax(), self._heading, cell, str(error)) from None
        except BadValue:
            return np.nan, _ODD
        self.in_per_cent |= text.endswith("%")
        return value, _FAILED if abs(value) > LARGEST else _NUMBER


def are_numbers(cells: pd.Series) -> bool:
    """Return whether most of the filled cells are numbers. 20240709 is one, and 07:00 is not."""
    if pd.api.types.is_numeric_dtype(cells):
        return bool(cells.notna().any())
    return 2 * map_distinct(cells.dropna().head(100), _is_number, bool).sum() > min(cells.count(), 100)


def _is_number(cell: Any) -> bool:
    try:
        return not np.isnan(number_of(cell, "."))
    except BadValue:
        return False
