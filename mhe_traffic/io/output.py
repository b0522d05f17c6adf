"""This module writes tables as CSV or Parquet, and checks that no output would replace an input."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike, whole_file, writing
from mhe_traffic.core.progress import progress_lines
from mhe_traffic.io.bytes.limits import need_parquet
from mhe_traffic.io.bytes.unpacking import paths_in
from mhe_traffic.io.conventions.values import FORMULA_START

Table: TypeAlias = pd.DataFrame | Iterator[pd.DataFrame]  # whole, or in pieces

_LINES_AT_A_TIME = 250_000
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": ",", ".dat": ",", "": ","}
_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz"}
_TABLE_ENDINGS = [".parquet", *(text + packed for packed in ("", *_COMPRESSIONS) for text in _SEPARATORS)]


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike]) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would destroy something."""
    paths = [Path(output) for output in outputs if output is not None]
    for path in paths:
        with writing(path):
            if path.is_dir():
                raise InputError(f"{path} is a folder; name a file")
            if not path.parent.is_dir():
                raise InputError(f"{path} cannot be written, because there is no folder {path.parent}")
            with suppress(FileNotFoundError):
                path.stat()  # fails for a link to itself
    if path_in_use := first_in_use(paths, inputs):
        raise InputError(f"{path_in_use} is already an input or another output; choose another name")


def first_in_use(outputs: Iterable[Path], inputs: Iterable[PathLike]) -> Path | None:
    """Return the first output that is an input, data in a folder of inputs, or an earlier output."""
    sources = set(map(Path, inputs))
    taken = set(map(_identity, sources))
    in_folders = {_identity(path) for source in sources if source.is_dir() for path in paths_in(source)}
    for path in outputs:
        if _identity(path) in taken or (_identity(path) in in_folders and _holds_data(path)):
            return path
        taken.add(_identity(path))
    return None


def _identity(path: Path) -> object:
    """Return a key that is the same for every name of one file."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _holds_data(path: Path) -> bool:
    """Return whether the file may be read as data, as any table may with the right settings.

    A picture, a page or a road file is not, so it may be written anew.
    """
    return path.suffix.lower() not in (".toml", ".html", ".png", ".svg", ".pdf")


def check_table_names(*paths: PathLike | None) -> None:
    """Refuse names whose ending promises a format that `write_table` does not write."""
    for path in filter(None, paths):
        ending = "".join(_endings(path))
        if ending not in _TABLE_ENDINGS:
            raise InputError(
                f"{path}: a table's name must end in .csv, .tsv, .parquet, .csv.gz, .csv.bz2 or .csv.xz"
            )
        if ending == ".parquet":
            need_parquet(path)


def write_table(table: Table, path: PathLike) -> None:
    """Write a table, whole or not at all, in the format that the name's ending says."""
    check_table_names(path)
    kind, packed = _endings(path)
    with whole_file(path) as scratch, scratch.open("wb") as file:
        if kind == ".parquet":
            _write_parquet(_pieces(table), file)
        else:
            # Without a time in its header, the same table gives the same bytes.
            details = {"filename": str(path), "mtime": 0} if packed == ".gz" else {}
            write_csv(
                table,
                file,
                sep=_SEPARATORS[kind],
                compression={"method": _COMPRESSIONS.get(packed), **details},
            )


def write_csv(table: Table, stream: IO[Any], header: bool = True, **options: Any) -> None:
    """Write a table as CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    for piece in _pieces(table):
        texts = {
            name: _without_formulas(column)
            for name, column in piece.items()
            if column.dtype.kind not in "biufM"
        }
        shown = pd.DataFrame({**dict(piece.items()), **texts}, copy=False)
        shown.to_csv(
            stream, header=header, index=False, lineterminator="\n", errors="backslashreplace", **options
        )
        header = False


def slices_to_write(count: int, lines_each: int = 1) -> Iterator[slice]:
    """Yield slices of `count` things, few enough at a time to take little memory, and show the progress."""
    report = progress_lines("Writing")
    size = max(_LINES_AT_A_TIME // lines_each, 1)
    for start in range(0, max(count, 1), size):
        report(start / max(count, 1))
        yield slice(start, start + size)


def _pieces(table: Table) -> Iterator[pd.DataFrame]:
    return (
        (table.iloc[rows] for rows in slices_to_write(len(table)))
        if isinstance(table, pd.DataFrame)
        else table
    )


def _write_parquet(pieces: Iterator[pd.DataFrame], file: IO[bytes]) -> None:
    import pyarrow.parquet

    first = pyarrow.Table.from_pandas(next(pieces), preserve_index=False)
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for piece in pieces:
            writer.write_table(pyarrow.Table.from_pandas(piece, first.schema, preserve_index=False))


def _without_formulas(column: pd.Series) -> pd.Series:
    formulas = [text for text in column.unique() if isinstance(text, str) and re.match(FORMULA_START, text)]
    return column.astype(object).replace({text: f"'{text}" for text in formulas}) if formulas else column


def _endings(path: PathLike) -> tuple[str, str]:
    """Return the ending that says the format, and the one that says the compression."""
    name = Path(str(path).lower())
    return (Path(name.stem).suffix, name.suffix) if name.suffix in _COMPRESSIONS else (name.suffix, "")
