"""Single values of a table as names and numbers, however they were typed."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mhe_traffic.core.arrays import Array

_NOTHING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nil"}
_NOTHING |= {"<na>", "nat", "missing", "\\n", "#nv", "#div/0!"}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_FRACTION = re.compile(r"[-+]?(?:\d*|\d{1,3}(?:[., ]\d{3})+)([.,])\d+")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_TYPOGRAPHY = str.maketrans("−’", "-'", "\ufeff\u200b\x1a")
_LARGEST = 1e20
FORMULA_START = r"[=+\-@\t\r]"


class BadValue(ValueError):
    """The text says what the value should be. `row` is its label in its column."""

    row: Any = None


def text_of(value: Any) -> str:
    if isinstance(value, str):
        if value.isascii() and "\x1a" not in value:
            return value.strip()
        return unicodedata.normalize("NFKC", value).translate(_TYPOGRAPHY).strip()
    return "" if pd.isna(value) is True else str(value)


def is_blank(text: str) -> bool:
    return text.lower() in _NOTHING


def name_of(value: Any) -> str | None:
    """A name that a spreadsheet took for a number, or shielded with an apostrophe, comes back the same."""
    text = re.sub(f"^'(?={FORMULA_START})", "", text_of(value))
    if (
        re.fullmatch(r"\d[.,]\d+E\+\d\d?|\dE\+\d\d?", text)
        and (number := float(text.replace(",", "."))).is_integer()
    ):
        return f"{number:.0f}"
    if re.fullmatch(r"[1-9]\d{0,2}([,. ])\d{3}(\1\d{3})+", text):
        return re.sub(r"\D", "", text)
    if re.fullmatch(r"\d+[.,]\d+", text):
        text = text.replace(",", ".").removesuffix(".0")
    return text or None


def name_key(value: Any) -> str:
    """What two spellings of one name have in common."""
    return re.sub(r"^([1-9]\d{2})[. ](\d{3})$", r"\1\2", name_of(value) or "").casefold()


def number_of(value: Any, decimal: str | None) -> float:
    """NaN for a blank. `decimal` settles 1,500 and 1.500, which are refused if it is None."""
    text = text_of(value).lower().removeprefix("'")
    if is_blank(text):
        return math.nan
    if isinstance(value, str):
        if (either := _EITHER.fullmatch(text)) and decimal is None:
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
    """The mark that the numbers among `values` show, or None if 1,500 could be read either way."""
    votes, doubts = {".": 0, ",": 0}, set()
    for text in set(values):
        if either := _EITHER.fullmatch(text):
            doubts.add(either[1])
        elif (found := _FRACTION.fullmatch(text)) and not _GROUPED["." if found[1] == "," else ","].fullmatch(
            text
        ):
            votes[found[1]] += 1
    if votes["."] != votes[","]:
        return max(votes, key=votes.__getitem__)
    return None if separator == ";" or (separator != "," and "," in doubts) else "."


def each_distinct(values: pd.Series, convert: Callable[[Any], Any], dtype: Any) -> NDArray[Any]:
    """`convert` of every value, called once for each different one."""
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
    return each_distinct(values, name_of, object)


def numbers(column: pd.Series, decimal: str | None) -> Array:
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan, copy=True)
        if not (np.abs(values) > _LARGEST).any():
            return values
    return each_distinct(column, lambda value: number_of(value, decimal), float)
