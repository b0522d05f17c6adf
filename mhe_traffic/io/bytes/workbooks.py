"""This module reads Excel's workbooks, old and new, as grids of the values that their sheets show.

`pandas.read_excel` would lose a cell's format, and with it the difference between 0.13 and 13 %.
"""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, TypeAlias

import pandas as pd

from mhe_traffic.core.errors import InputError, last_line
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.bytes.unpacking import ZIP_MARK, File

_SHEET_ROWS = 2**20
_Worksheets: TypeAlias = Iterator[tuple[str, Iterable[list[Any]]]]


def grids_of(file: File, code_page: str | None) -> dict[str, pd.DataFrame] | None:
    """Return each sheet by its title, indexed by line; or None if the file is no workbook."""
    read = {ZIP_MARK: _xlsx_sheets, b"\xd0\xcf\x11\xe0": _xls_sheets}.get(file.start(4))
    try:
        with warnings.catch_warnings(action="ignore"):
            return {title: _grid(rows) for title, rows in read(file, code_page)} if read else None
    except Exception as error:  # a damaged workbook fails in a dozen ways, none of them the library's own
        raise InputError(
            f"{file.name} cannot be read as an Excel workbook ({last_line(error)}); "
            "save it again, without a password"
        ) from None


def _xlsx_sheets(file: File, code_page: str | None) -> _Worksheets:
    import openpyxl  # reads its XML through defusedxml

    with file.stored() as stream:
        for worksheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            worksheet.reset_dimensions()  # some programs state them wrongly
            rows = islice(worksheet.iter_rows(), _SHEET_ROWS)
            yield worksheet.title, ([_shown(cell.value, cell.number_format) for cell in row] for row in rows)


def _xls_sheets(file: File, code_page: str | None) -> _Worksheets:
    import xlrd

    file.check_size(file.stored_bytes, limits.MAX_HELD_BYTES)
    content = file.start(file.stored_bytes)
    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, encoding_override=code_page, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode if cell.value >= 1 else 0)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        shown = _shown(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)
        return None if shown == "" else shown

    for worksheet in book.sheets():
        yield worksheet.name, ([value(cell) for cell in row] for row in worksheet.get_rows())


def _shown(value: Any, number_format: str | None) -> Any:
    """Return a cell's value as it is shown. A sign in quotes is only printed, and scales nothing."""
    if isinstance(value, int | float) and "%" in re.sub(r'"[^"]*"|\\.', "", number_format or ""):
        return f"{100 * value:.12g}%"
    return value


def _grid(values: Iterable[list[Any]]) -> pd.DataFrame:
    """Return the rows without the empty cells to the right and below, which formatting leaves behind."""
    rows: list[list[Any]] = []
    width = height = 0
    for row in values:
        filled = [number for number, cell in enumerate(row, start=1) if cell is not None]
        rows.append(row[: filled[-1]] if filled else [])
        width = max(width, len(rows[-1]))
        if filled:
            height = len(rows)
        if width * height > limits.MAX_SHEET_CELLS:
            raise InputError(f"a sheet spans more than the limit of {limits.MAX_SHEET_CELLS:,} cells")
    return pd.DataFrame(rows[:height], index=range(1, height + 1), dtype=object)
