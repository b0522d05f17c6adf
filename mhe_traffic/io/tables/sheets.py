"""This module presents delimited text, workbooks, Parquet files and data frames as grids of values."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Set
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.bytes.limits import need_parquet
from mhe_traffic.io.bytes.text import decode, encoding_of, is_utf_8
from mhe_traffic.io.bytes.unpacking import File
from mhe_traffic.io.bytes.workbooks import grids_of
from mhe_traffic.io.conventions.values import decimal_mark, text_of
from mhe_traffic.io.records.records import Account

_TOP_ROWS = 200
_VALUES_AT_A_TIME = 2_000_000
# Commas also stand inside numbers and titles, so they count for less.
_SEPARATORS = {"\t": 2, ";": 2, "|": 2, ",": 1}
_SPACES = r"\s+"


class NoTable(InputError):
    """There is no header, so perhaps this was never meant as data."""


@dataclass(frozen=True)
class RowRequest:
    """A request asks for the rows from `first` on, in `width` columns.

    The columns `as_text` keep their leading zeros.
    """

    first: int
    width: int
    as_text: Set[int]
    decimal: str | None
    account: Account


@dataclass(frozen=True)
class Sheet:
    """A sheet is one grid of values, whatever kind of file it came from.

    Attributes:
        label: the name of its one station, if nothing else gives it.
        top: the first rows as text.
        body: yields frames with columns 0, 1, ..., indexed by line.
        about: the text of the sheets beside it.
    """

    name: str
    label: str
    top: list[list[str]]
    body: Callable[[RowRequest], Iterator[pd.DataFrame]]
    decimal: str | None = "."
    about: str = ""
    spaced: bool = False  # so that an empty value cannot be seen, and would shift the others


def sheets_of(file: File, code_page: str | None = None) -> list[Sheet]:
    """Return the sheets of a workbook, or the one sheet of any other file."""
    if grids := grids_of(file, code_page):
        return _workbook_sheets(file, grids)
    if file.start.startswith(b"PAR1"):
        return [_parquet_sheet(file)]
    return [_text_sheet(file, code_page)]


def frame_sheet(frame: pd.DataFrame, name: str = "the table", label: str = "sensor") -> Sheet:
    """Return a data frame as a sheet. An index with names or times becomes columns."""
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        levels = [level or "time" for level in frame.index.names]
        frame = frame.reset_index(drop=bool(set(levels) & set(frame.columns)), names=levels)
    headings = [" ".join(map(text_of, h)) if isinstance(h, tuple) else text_of(h) for h in frame.columns]
    grid = frame.set_axis(range(len(headings)), axis=1).set_axis(range(2, len(frame) + 2))
    return Sheet(name, label, [headings, *_as_text(grid.head(3))], partial(_rows_of, grid))


def separator_of(lines: list[str]) -> str:
    """Return the separator that the lines use: one character, or a pattern for runs of spaces."""
    bare = re.sub(r'"[^"\n]*"', "", "\n".join(line for line in lines if not line.startswith("#")))
    separator = max(_SEPARATORS, key=lambda mark: bare.count(mark) * _SEPARATORS[mark])
    rows = [line for line in bare.split("\n") if line.strip()]
    if 2 * bare.count(separator) < len(rows):
        return _SPACES
    # Tabs are sometimes doubled, to line the numbers up under a commented header.
    widths = {len(line.split()) for line in lines if line.startswith("#") and "\t" in line}
    doubled = sum(len(row.split()) in widths and row.count("\t") + 1 not in widths for row in rows)
    return _SPACES if separator == "\t" and 2 * doubled > len(rows) else separator


def split_line(line: str, separator: str) -> list[str]:
    """Return the values of one line as text."""
    try:
        values = csv.reader([line], delimiter=separator[-1], skipinitialspace=True)
        return [text_of(value) for value in (line.split() if separator == _SPACES else next(values, []))]
    except csv.Error:
        return [line]


def _text_sheet(file: File, code_page: str | None) -> Sheet:
    text = decode(file.start, code_page)
    if "\0" in text:
        raise NoTable(f"{file.name} is not a table: it holds neither text, a workbook nor Parquet")
    lines = text.split("\n")
    separator = separator_of(lines[:_TOP_ROWS])
    top = [split_line(line, separator) for line in lines[:_TOP_ROWS]]
    later = [split_line(line, separator) for line in lines[_TOP_ROWS:-1:10]]
    values = chain.from_iterable(row for row in top + later if row and not row[0].startswith("#"))
    body = partial(_text_rows, file, code_page, separator)
    return Sheet(
        file.name, _label(file), top, body, decimal_mark(values, separator), spaced=separator == _SPACES
    )


def _text_rows(
    file: File, code_page: str | None, separator: str, request: RowRequest
) -> Iterator[pd.DataFrame]:
    # One column more than the header has reveals the rows that are too long.
    columns = range(request.width + 1)
    if encoding_of(file.start, code_page) == "utf-8-sig" and not is_utf_8(file.start):
        request.account.assume("text in Windows-1252 (else set encoding)")
    with file.text(code_page) as stream:
        skipped = sum(1 for _ in islice(iter(stream.readline, ""), request.first))
        whole_lines = _WholeLines(stream, separator)
        try:
            for chunk in pd.read_csv(
                whole_lines,
                sep=separator,
                names=columns,
                dtype=dict.fromkeys(request.as_text if request.decimal else columns, object),
                decimal=request.decimal if request.decimal and request.decimal != separator else ".",
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                chunksize=max(_VALUES_AT_A_TIME // len(columns), 1),
            ):
                if not isinstance(chunk.index, pd.RangeIndex) and len(chunk):
                    raise InputError(f"{file.name}, line {skipped + 1}: it has more cells than the header")
                yield chunk.set_axis(chunk.index + skipped + 1) if len(chunk) else chunk
        except pd.errors.EmptyDataError:
            return
        except (pd.errors.ParserError, OverflowError) as error:
            raise InputError(f"{file.name}{_parser_message(str(error), skipped)}") from None
    request.account.count_dropped(whole_lines.was_cut, "cut short by the end of the file")


class _WholeLines(io.TextIOBase):
    """This stream holds back a broken download's last line, which has no end and too few cells."""

    def __init__(self, stream: TextIO, separator: str) -> None:
        self._stream = stream
        self._separator = separator
        self.was_cut = False

    def read(self, size: int | None = -1) -> str:
        text = self._stream.read(size or -1) + self._stream.readline()
        if text.endswith("\n"):
            return text
        *before, last = text.rsplit("\n", 4)[-4:]
        widths = [len(split_line(line, self._separator)) for line in before if line]
        if widths and 0 < len(split_line(last, self._separator)) < min(widths) == max(widths):
            self.was_cut = True
            return text.removesuffix(last)
        return text


def _parser_message(message: str, skipped: int) -> str:
    if found := re.search(r"fields in line (\d+)", message):
        return f", line {int(found[1]) + skipped}: it has more cells than the header"
    if found := re.search(r"inside string starting at row (\d+)", message):
        return f", line {int(found[1]) + skipped + 1}: a quotation mark is never closed"
    return f" is not a table: {' '.join(message.split())}"


def _workbook_sheets(file: File, grids: dict[str, pd.DataFrame]) -> list[Sheet]:
    tops = {title: _as_text(grid.head(_TOP_ROWS)) for title, grid in grids.items() if len(grid)}
    if not tops:
        raise NoTable(f"{file.name} is empty: it holds no reading")
    sheets = []
    for title, top in tops.items():
        about = "\n".join(" ".join(row) for other in tops if other != title for row in tops[other][:40])
        name = f"{file.name}, sheet {title!r}" if len(tops) > 1 else file.name
        label = title if len(tops) > 1 else _label(file)
        typed = (value for value in grids[title].head(_TOP_ROWS).to_numpy().ravel() if isinstance(value, str))
        sheets.append(
            Sheet(name, label, top, partial(_rows_of, grids[title]), decimal_mark(typed, ""), about)
        )
    return sheets


def _parquet_sheet(file: File) -> Sheet:
    need_parquet(file.name)
    import pyarrow.parquet

    try:
        with file.stored() as stream:
            parquet = pyarrow.parquet.ParquetFile(stream)
            about = parquet.metadata
            if about.num_rows > limits.MAX_ROWS:
                raise InputError(f"it has {about.num_rows:,} rows and the limit is {limits.MAX_ROWS:,}")
            frame = parquet.read(use_threads=False).to_pandas()
    except Exception as error:  # as for a workbook
        raise InputError(f"{file.name} cannot be read as Parquet: {' '.join(str(error).split())}") from None
    return frame_sheet(frame, file.name, _label(file))


def _rows_of(grid: pd.DataFrame, request: RowRequest) -> Iterator[pd.DataFrame]:
    yield grid.loc[request.first + 1 :].reindex(columns=range(request.width + 1))


def _as_text(grid: pd.DataFrame) -> list[list[str]]:
    return [[text_of(value) for value in row] for row in grid.to_numpy(object)]


def _label(file: File) -> str:
    return Path(re.sub(r"(?i)\.(gz|bz2|xz)$", "", file.name)).stem
