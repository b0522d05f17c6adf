"""This module writes CSV as pandas does, but many times faster: an estimate has millions of lines.

Only the distinct values of a column are formatted. Numbers with up to three decimals have few distinct
whole parts and fractions, so these two are looked up separately.
"""

import re
from collections.abc import Iterable
from typing import TextIO

import numpy as np
import pandas as pd

from mhe_traffic.io.conventions.values import FORMULA_START

_LINES_AT_ONCE = 50_000
_FRACTIONS = np.array([b"." + (b"%03d" % count).rstrip(b"0").ljust(1, b"0") for count in range(1000)] + [b""])


def write_csv(table: pd.DataFrame, stream: TextIO, *, header: bool = True) -> None:
    """Write a table as CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if header:
        stream.write(",".join(_quoted(str(name)) for name in table) + "\n")
    for start in range(0, len(table), _LINES_AT_ONCE):
        part = table.iloc[start : start + _LINES_AT_ONCE]
        comma = np.full(len(part), b",")
        end = np.full(len(part), b"\n")
        pieces = [piece for _, column in part.items() for piece in (*_pieces(column), comma)]
        letters = np.hstack([piece.view(np.uint8).reshape(len(part), -1) for piece in (*pieces[:-1], end)])
        stream.write(letters[letters != 0].tobytes().decode(errors="surrogatepass"))  # zeros are padding


def _pieces(column: pd.Series) -> list[np.ndarray]:
    """Return arrays of bytes that spell the column when they are put side by side."""
    if column.dtype == np.float64:
        values = column.to_numpy()
        known = column.notna().to_numpy()
        sizes = np.abs(np.where(known, values, 0))
        if sizes.max() < 1e12 and (sizes.round(3) == sizes).all():
            wholes, fractions = np.divmod((1000 * sizes).round().astype(np.int64), 1000)
            codes, distinct = pd.factorize(wholes)
            return [
                np.where(known & np.signbit(values), b"-", b""),
                _looked_up(map(str, distinct.tolist()), np.where(known, codes, -1)),
                _FRACTIONS[np.where(known, fractions, -1)],
            ]
    codes, distinct = pd.factorize(column)
    texts = distinct.astype(str).tolist()
    if column.dtype.kind not in "biufM":
        texts = [_quoted("'" + text if re.match(FORMULA_START, text) else text) for text in texts]
    return [_looked_up(texts, codes)]


def _looked_up(texts: Iterable[str], codes: np.ndarray) -> np.ndarray:
    """Return the encoded text for each code. The code −1 gives an empty value."""
    return np.array([*(text.encode(errors="surrogatepass") for text in texts), b""])[codes]


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\r\n]', text) else text
