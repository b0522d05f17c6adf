"""This module presents delimited text, workbooks, Parquet files and data frames as grids of values."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Set
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from mhe_traffic.core.errors import InputError, last_line
from mhe_traffic.core.progress import Progress
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.bytes.limits import need_parquet
from mhe_traffic.io.bytes.text import USUAL_CODE_PAGE, decode
from mhe_traffic.io.bytes.unpacking import File
from mhe_traffic.io.bytes.workbooks import grids_of
from mhe_traffic.io.conventions.values import BLANKS, decimal_mark, text_of, typed_text
from mhe_traffic.io.records.records import Account

_TOP_ROWS = 200
_FEWEST_TOP_ROWS = 8
_VALUES_AT_A_TIME = 500_000
_FEWEST_ROWS_AT_A_TIME = 250
# Commas also stand inside numbers and titles, so they count for less.
_SEPARATORS = {"\t": 2, ";": 2, "|": 2, ",": 1}
_NO_TEXT = re.compile("[\x01-\x08\x0e-\x19\ufffd]")
_SPACES = r"\s+"


class NoTable(InputError):
    """There is no header, so perhaps this was never meant as data."""


@dataclass(frozen=True)
class RowRequest:
    """A request asks for the rows from `first` on, in the `columns` with these numbers.

    The last of them lies beyond the header, and so reveals the rows that are too long.
    The columns `as_text` keep their leading zeros.
    """

    first: int
    columns: list[int]
    as_text: Set[int]
    decimal: str | None
    account: Account
    progress: Progress

    @property
    def rows_at_a_time(self) -> int:
        """Return the size of a piece that takes little memory."""
        return max(_VALUES_AT_A_TIME // (self.columns[-1] + 1), _FEWEST_ROWS_AT_A_TIME)


@dataclass(frozen=True)
class Sheet:
    """A sheet is one grid of values, whatever kind of file it came from.

    Attributes:
        label: the name of its one station, if nothing else gives it.
        top: the first rows as text.
        body: yields frames with the requested columns, indexed by line.
        about: the text of the sheets beside it.
        path: that of its file, whose name and folders may hold values too.
    """

    name: str
    label: str
    top: list[list[str]]
    body: Callable[[RowRequest], Iterator[pd.DataFrame]]
    decimal: str | None = "."
    about: str = ""
    spaced: bool = False  # so that an empty value cannot be seen, and would shift the others
    path: str = ""
    in_workbook: bool = False


def sheets_of(file: File, code_page: str | None = None) -> list[Sheet]:
    """Return the sheets of a workbook, or the one sheet of any other file."""
    if grids := grids_of(file, code_page):
        return _workbook_sheets(file, grids)
    if file.start(4) == b"PAR1":
        return [_parquet_sheet(file)]
    return [_text_sheet(file, code_page)]


def frame_sheet(frame: pd.DataFrame, name: str = "the table") -> Sheet:
    """Return a data frame as a sheet. An index with names or times becomes columns."""
    headings, grid = _headings_and_grid(frame, 2)
    return Sheet(name, "sensor", [headings, *_as_text(grid.head(3))], partial(_rows_of, grid))


def separator_of(lines: list[str]) -> str:
    """Return the commonest separator, or a pattern for runs of spaces. `csv.Sniffer` fails below a title."""
    rows = [re.sub(r'"[^"]*"', "", line) for line in lines if line.strip() and not line.startswith("#")]
    counts = {mark: sum(row.count(mark) for row in rows) for mark in _SEPARATORS}
    separator = max(counts, key=lambda mark: counts[mark] * _SEPARATORS[mark])
    # Tabs are sometimes doubled, to line the numbers up under a commented header.
    widths = {len(line.split()) for line in lines if line.startswith("#") and "\t" in line}
    doubled = sum(len(row.split()) in widths and row.count("\t") + 1 not in widths for row in rows)
    is_spaced = 2 * counts[separator] < len(rows) or (separator == "\t" and 2 * doubled > len(rows))
    return _SPACES if is_spaced else separator


def split_line(line: str, separator: str) -> list[str]:
    """Return the values of one line as text."""
    try:
        values = csv.reader([line], delimiter=separator[-1], skipinitialspace=True)
        return [typed_text(value) for value in (line.split() if separator == _SPACES else next(values, []))]
    except csv.Error:
        return [line]


def _text_sheet(file: File, code_page: str | None) -> Sheet:
    start = file.start()
    if start.count(b"\n") < _FEWEST_TOP_ROWS:
        start = file.start(_FEWEST_TOP_ROWS * limits.MAX_LINE_BYTES)
    text = decode(start, code_page).replace("\0", "")  # a logger pads its file with them after a power cut
    if len(_NO_TEXT.findall(text)) > len(text) / 20 + 1:
        raise NoTable(f"{file.name} is not a table: it holds neither text, a workbook nor Parquet")
    lines = text.split("\n")
    separator = separator_of(lines[:_TOP_ROWS])
    top = [split_line(line, separator) for line in lines[:_TOP_ROWS]]
    later = [split_line(line, separator) for line in lines[_TOP_ROWS:-1:10]]
    values = chain.from_iterable(row for row in top + later if row and not row[0].startswith("#"))
    decimal = decimal_mark(map(text_of, values), separator)
    body = partial(_text_rows, file, code_page, separator)
    return Sheet(file.name, _label(file), top, body, decimal, spaced=separator == _SPACES, path=file.name)


def _text_rows(
    file: File, code_page: str | None, separator: str, request: RowRequest
) -> Iterator[pd.DataFrame]:
    as_text = request.as_text if request.decimal else request.columns
    with file.text(code_page, request.progress) as stream:
        if stream.encoding == USUAL_CODE_PAGE != code_page:
            request.account.assume("text in Windows-1252 (if names look garbled, set encoding)")
        skipped = sum(1 for _ in islice(iter(stream.readline, ""), request.first))
        lines = _WholeLines(stream, separator, request.columns[-1] + 1)
        try:
            for chunk in pd.read_csv(
                lines,
                sep=separator,
                usecols=request.columns,
                index_col=False,
                dtype=dict.fromkeys(map(str, as_text), object),
                decimal=request.decimal if request.decimal and request.decimal != separator else ".",
                keep_default_na=False,
                na_values={str(n): [""] if n in request.as_text else BLANKS for n in request.columns},
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                chunksize=request.rows_at_a_time,
            ):
                yield chunk.set_axis(request.columns, axis=1).set_axis(chunk.index + skipped + 1)
        except (pd.errors.ParserError, OverflowError) as error:
            if found := re.search(r"inside string starting at row (\d+)", str(error)):
                line = int(found[1]) + skipped
                raise InputError(f"{file.name}, line {line}: a quotation mark is never closed") from None
            raise InputError(f"{file.name} is not a table: {last_line(error)}") from None
    request.account.count_dropped(lines.was_cut, "cut short by the end of the file")


class _WholeLines(io.TextIOBase):
    """This stream begins with the columns' numbers as a header, and holds back a broken download's last line.

    That line has no end and too few cells, and its last number may lack digits.
    """

    def __init__(self, stream: TextIO, separator: str, width: int) -> None:
        self._stream = stream
        self._separator = separator
        self._header = (" " if separator == _SPACES else separator).join(map(str, range(width))) + "\n"
        self.was_cut = False

    def read(self, size: int | None = -1) -> str:
        header = self._header
        self._header = ""
        text = (self._stream.read(size or -1) + self._stream.readline()).replace("\0", "")
        *before, last = text.rsplit("\n", 4)[-4:]
        widths = [len(split_line(line, self._separator)) for line in before if line and last]
        if widths and 0 < len(split_line(last, self._separator)) < min(widths) == max(widths):
            self.was_cut = True
            text = text.removesuffix(last)
        return header + text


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
        body = partial(_rows_of, grids[title])
        sheets.append(
            Sheet(name, label, top, body, decimal_mark(typed, ""), about, path=file.name, in_workbook=True)
        )
    return sheets


def _parquet_sheet(file: File) -> Sheet:
    need_parquet(file.name)
    headings, grid = next(_parquet_pieces(file, 3, lambda share: None))

    def body(request: RowRequest) -> Iterator[pd.DataFrame]:
        for _, piece in _parquet_pieces(file, request.rows_at_a_time, request.progress):
            yield piece.reindex(columns=request.columns)

    return Sheet(file.name, _label(file), [headings, *_as_text(grid)], body, path=file.name)


def _parquet_pieces(file: File, rows: int, progress: Progress) -> Iterator[tuple[list[str], pd.DataFrame]]:
    import pyarrow.parquet

    try:
        with file.stored() as stream:
            parquet = pyarrow.parquet.ParquetFile(stream)
            count = parquet.metadata.num_rows
            if count > limits.MAX_ROWS:
                raise InputError(f"it has {count:,} rows and the limit is {limits.MAX_ROWS:,}")
            done = 0
            for batch in parquet.iter_batches(rows, use_threads=False) if count else [parquet.read()]:
                progress(done / max(count, 1))
                yield _headings_and_grid(batch.to_pandas(), done + 2)
                done += len(batch)
    except Exception as error:  # as for a workbook
        raise InputError(f"{file.name} cannot be read as Parquet: {last_line(error)}") from None


def _headings_and_grid(frame: pd.DataFrame, first_line: int) -> tuple[list[str], pd.DataFrame]:
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        levels = [level or "time" for level in frame.index.names]
        frame = frame.reset_index(drop=bool(set(levels) & set(frame.columns)), names=levels)
    headings = [
        " ".join(map(typed_text, h)) if isinstance(h, tuple) else typed_text(h) for h in frame.columns
    ]
    lines = range(first_line, first_line + len(frame))
    return headings, frame.set_axis(range(len(headings)), axis=1).set_axis(lines)


def _rows_of(grid: pd.DataFrame, request: RowRequest) -> Iterator[pd.DataFrame]:
    rows = grid.loc[request.first + 1 :]
    for start in range(0, len(rows), request.rows_at_a_time):
        request.progress(start / len(rows))
        yield rows.iloc[start : start + request.rows_at_a_time].reindex(columns=request.columns)


def _as_text(grid: pd.DataFrame) -> list[list[Any]]:
    return [[typed_text(value) for value in row] for row in grid.to_numpy(object)]


def _label(file: File) -> str:
    return Path(re.sub(r"(?i)\.(gz|bz2|xz|zst)$", "", file.name)).stem
