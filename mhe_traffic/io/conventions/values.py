"""This module reads a table's single values as names and numbers, however they were typed."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mhe_traffic.core.arrays import Array

_BLANKS = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nil"}
_BLANKS |= {"<na>", "nat", "missing", "\\n", "#nv", "#div/0!"}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_FRACTION = re.compile(r"[-+]?(?:\d*|\d{1,3}(?:[., ]\d{3})+)([.,])\d+")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_TYPOGRAPHY = str.maketrans("−’", "-'", "\ufeff\u200b\x1a")
_LARGEST = 1e20
FORMULA_START = r"[=+\-@\t\r]"


class BadValue(ValueError):
    """The message says what the value should be. `row` is the value's label in its column."""

    row: Any = None


def text_of(value: Any) -> str:
    """Return a value as plain, stripped text, or "" if it is missing."""
    if isinstance(value, str):
        if value.isascii() and "\x1a" not in value:
            return value.strip()
        return unicodedata.normalize("NFKC", value).translate(_TYPOGRAPHY).strip()
    return "" if pd.isna(value) is True else str(value)


def is_blank(text: str) -> bool:
    """Return whether the text is one of the ways to write "no value"."""
    return text.lower() in _BLANKS


def name_of(value: Any) -> str | None:
    """Return a name as it was before a spreadsheet took it for a number or put an apostrophe in front."""
    text = re.sub(f"^'(?={FORMULA_START})", "", text_of(value))
    if re.fullmatch(r"\d[.,]\d+E\+\d\d?|\dE\+\d\d?", text):
        number = float(text.replace(",", "."))
        if number.is_integer():
            return f"{number:.0f}"
    if re.fullmatch(r"[1-9]\d{0,2}([,. ])\d{3}(\1\d{3})+", text):
        return re.sub(r"\D", "", text)
    if re.fullmatch(r"\d+[.,]\d+", text):
        text = text.replace(",", ".").removesuffix(".0")
    return text or None


def name_key(value: Any) -> str:
    """Return a key that is the same for all the spellings of one name."""
    return re.sub(r"^([1-9]\d{2})[. ](\d{3})$", r"\1\2", name_of(value) or "").casefold()


def number_of(value: Any, decimal: str | None) -> float:
    """Return a number, or NaN for a blank. `decimal` settles 1,500 and 1.500; None refuses them."""
    text = text_of(value).lower().removeprefix("'")
    if is_blank(text):
        return math.nan
    if isinstance(value, str):
        either = _AMBIGUOUS.fullmatch(text)
        if either and decimal is None:
            raise BadValue(f'that is one of two numbers; set decimal = "{either[1]}" or the other in [data]')
        for mark in [decimal or "."] if either else ".,":
            if _GROUPED[mark].fullmatch(text):
                text = re.sub(rf"[^-+\d{mark}]", "", text)
                break
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or abs(float(text)) > _LARGEST:
        raise BadValue("it must be a number")
    return float(text)


def decimal_mark(values: Iterable[str], separator: str) -> str | None:
    """Return the decimal mark of the numbers among `values`, or None if 1,500 could be read either way."""
    votes = {".": 0, ",": 0}
    ambiguous = set()
    for text in set(values):
        if either := _AMBIGUOUS.fullmatch(text):
            ambiguous.add(either[1])
        elif found := _FRACTION.fullmatch(text):
            other_mark = "." if found[1] == "," else ","
            if not _GROUPED[other_mark].fullmatch(text):
                votes[found[1]] += 1
    if votes["."] != votes[","]:
        return max(votes, key=votes.__getitem__)
    return None if separator == ";" or (separator != "," and "," in ambiguous) else "."


def map_distinct(values: pd.Series, convert: Callable[[Any], Any], dtype: Any) -> NDArray[Any]:
    """Apply `convert` to every value, with one call for each distinct value."""
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # a list as a value
        codes, distinct = pd.factorize(values.map(str))
    converted = []
    try:
        for value in [*distinct.tolist(), None]:  # the code of a blank is -1
            converted.append(convert(value))
    except BadValue as error:
        error.row = values.index[(codes == len(converted)).argmax()]
        raise
    return np.array(converted, dtype=dtype)[codes]


def names(values: pd.Series) -> NDArray[np.object_]:
    """Return the `name_of` each value."""
    return map_distinct(values, name_of, object)


def numbers(column: pd.Series, decimal: str | None) -> Array:
    """Return the `number_of` each value."""
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan, copy=True)
        if not (np.abs(values) > _LARGEST).any():
            return values
    return map_distinct(column, lambda value: number_of(value, decimal), float)
