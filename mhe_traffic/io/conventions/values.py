"""This module reads single values as names, and as numbers where `pandas.read_csv` leaves them as text."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

BLANKS = (
    "", "-", "--", "–", "—", ".", "?", "NA", "N/A", "n.a.", "#N/A", "#NV", "NaN", "NULL", "None",
    "nil", "<NA>", "NaT", "missing", "\\N",
)  # fmt: skip
FORMULA_START = r"[=+\-@\t\r]"
LARGEST = 1e20
_BLANKS = {blank.lower() for blank in BLANKS}
# What a spreadsheet or a program writes for a result that it could not work out.
_FAILED = re.compile(r"(?i)#[^\W\d][\w/]*[!?]|#+|err:\d+|[-+]?(?:inf(?:inity)?|∞)")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_FRACTION = re.compile(r"[-+]?(?:\d*|\d{1,3}(?:[., ]\d{3})+)([.,])\d+")
# `read_csv` would drop the mark of thousands wherever it stands, and read 1,5 as 15.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_TYPOGRAPHY = str.maketrans("−’", "-'", "\ufeff\u200b\x1a")


class BadValue(ValueError):
    """The message says what the value should be. `row` is the value's place in its column."""

    row: int = 0


class AmbiguousValue(BadValue):
    """The value can be read in two ways, and the message names the setting that decides."""


def are_rare(count: int, total: int) -> bool:
    """Return whether so few cells in another form are slips, and no sign of a column that is mixed."""
    return count <= max(total // 100, total >= 10)


def typed_text(value: Any) -> str:
    """Return a value as it was typed, without the space around it, or "" if it is missing."""
    if isinstance(value, str):
        return value.strip("\ufeff\u200b\x1a").strip()
    if isinstance(value, bytes):
        return typed_text(value.decode(errors="replace"))
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if pd.isna(value) is True else str(value)


def text_of(value: Any) -> str:
    """Return a value as plain text to interpret, with look-alike letters and digits made the usual ones."""
    text = typed_text(value)
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).strip()


def is_blank(text: str) -> bool:
    """Return whether the text is one of the ways to write "no value"."""
    return text.lower() in _BLANKS


def is_failed(text: str) -> bool:
    """Return whether the text stands for a calculation that failed, as #VALUE! and inf do."""
    return bool(_FAILED.fullmatch(text))


def name_of(value: Any) -> str | None:
    """Return a name as it was typed, without the apostrophe that keeps it from running as a formula."""
    text = re.sub(f"^'(?={FORMULA_START})", "", typed_text(value))
    # macOS stores a letter and its accent apart, which is the same text.
    return (unicodedata.normalize("NFC", text) if unicodedata.is_normalized("NFD", text) else text) or None


def label_of(value: Any) -> str | None:
    """Return a name in one spelling: as it was before a spreadsheet took it for a number."""
    text = text_of(name_of(value))
    if text[:1].isdigit() and not text.isdigit():
        if re.fullmatch(r"\d(?:[.,]\d+)?E\+\d\d?", text) and (number := number_of(text, ".")).is_integer():
            return f"{number:.0f}"
        if re.fullmatch(r"[1-9]\d{0,2}([,. ])\d{3}(\1\d{3})+", text):
            return re.sub(r"\D", "", text)
        if re.fullmatch(r"\d+[.,]\d+", text):
            return text.replace(",", ".").removesuffix(".0")
    return text or None


def agency_label(value: Any) -> str | None:
    """Return the `label_of` a station's number in a file without a header, where 311.832 is no postmile."""
    return re.sub(r"^([1-9]\d{2})[. ](\d{3})$", r"\1\2", label_of(value) or "") or None


def name_key(value: Any) -> str:
    """Return a key that is the same for all the spellings of one name."""
    return (agency_label(value) or "").casefold()


def number_of(value: Any, decimal: str | None) -> float:
    """Return a number, or NaN for a blank. `decimal` settles 1,500 and 1.500; None refuses them."""
    text = text_of(value).removeprefix("'")
    if is_blank(text):
        return math.nan
    if isinstance(value, str) and (grouped := _GROUPED.fullmatch(text)):
        either = _AMBIGUOUS.fullmatch(text)
        if either and decimal is None:
            raise AmbiguousValue(
                f'that is one of two numbers; set decimal = "{either[1]}" or the other in [data]'
            )
        if not either or either[1] != decimal:
            text = text.replace(grouped[1], "")
    try:
        return float(text.replace(",", ".").replace("_", "?"))
    except ValueError:
        raise BadValue("it must be a number") from None


def decimal_mark(values: Iterable[str], separator: str) -> str | None:
    """Return the decimal mark of the numbers among `values`, or None if 1,500 could be read either way."""
    texts = set(values)
    votes = Counter(
        found[1]
        for found in map(_FRACTION.fullmatch, texts)
        if found and not re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:[{found[1]}]\d{{3}})+", found[0])
    )
    if votes:
        fewer, more = sorted(".,", key=votes.__getitem__)
        return more if 10 * votes[fewer] < votes[more] else None
    commas = any("," in text and _AMBIGUOUS.fullmatch(text) for text in texts)
    return None if separator == ";" or (separator != "," and commas) else "."
