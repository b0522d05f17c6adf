"""These functions keep a table of millions of rows small.

A column of names is categorical, with "" for no name. A column that holds one value is a broadcast array,
which takes no memory. pandas's own `assign`, indexing and `concat` would write both out in full.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mhe_traffic.core.arrays import Array, Indices

BLOCK_ROWS = 2**16
SAMPLE_ROWS = 2**16
_SAMPLE_RUNS = 64


def table_of(columns: Mapping[Any, Any], count: int) -> pd.DataFrame:
    """Return a table of `count` rows that shares the columns' memory. A single value fills its column."""
    index = pd.RangeIndex(count)
    arrays = {name: _array(values, count) for name, values in columns.items()}
    # pandas would copy objects into a type of its own.
    texts = {
        name: pd.Series(own, index, object, copy=False) for name, own in arrays.items() if own.dtype == object
    }
    return pd.DataFrame(arrays | texts, index, copy=False)


def with_columns(table: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """Return `table` with these columns added or replaced."""
    return table_of({**dict(table.items()), **columns}, len(table))


def only(table: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """Return a table of these columns."""
    return table_of({name: table[name] for name in names}, len(table))


def first_row_where(table: pd.DataFrame, mask: Any) -> pd.Series:
    """Return the first row that a mask picks."""
    return take(table, [np.asarray(mask).argmax()]).iloc[0]


def take(table: pd.DataFrame, rows: Any) -> pd.DataFrame:
    """Return the rows that a mask or an array of indices picks."""
    rows = np.asarray(rows)
    count = int(rows.sum()) if rows.dtype == bool else len(rows)
    return table_of({name: taken(values, rows, count) for name, values in table.items()}, count)


def taken(values: Any, rows: np.ndarray, count: int | None = None) -> Any:
    """Return one column's `rows`. For a mask, `count` is the number of rows that it picks."""
    array = _array(values, 0)
    if is_constant(array):
        return np.broadcast_to(array[0], len(rows) if count is None else count)
    if isinstance(array, pd.Categorical):
        return _recoded(array, taken(array.codes, rows, count))
    return array[rows]


def concatenated(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Return tables with the same columns as one. The list is emptied, so that they are freed on the way."""
    count = sum(map(len, tables))
    parts = {name: [table[name] for table in tables] for name in tables[0]}
    tables.clear()
    return table_of({name: joined(parts.pop(name)) for name in list(parts)}, count)


def joined(parts: Sequence[Any]) -> Any:
    """Return the parts of one column, end to end."""
    arrays = [_array(part, 0) for part in [part for part in parts if len(part)] or parts[:1]]
    first = arrays[0]
    if len(arrays) == 1:
        return first
    if all(isinstance(array, pd.Categorical) for array in arrays):
        return _joined_categories(arrays)
    if all(map(is_constant, arrays)) and len(pd.unique(np.array([array[0] for array in arrays]))) == 1:
        return np.broadcast_to(first[0], sum(map(len, arrays)))
    if all(isinstance(array, pd.arrays.DatetimeArray) and array.dtype == first.dtype for array in arrays):
        return pd.concat(map(pd.Series, arrays), ignore_index=True).array
    return np.concatenate([np.asarray(array) for array in arrays])


def compact(values: Any) -> np.ndarray:
    """Return numbers as a broadcast array if they are all the same, or all NaN."""
    values = np.asarray(values)
    if len(values) and not is_constant(values):
        first = values[0]
        if (np.isnan(values) if np.isnan(first) else values == first).all():
            return np.broadcast_to(first, len(values))
    return values


def categorical(values: Any) -> pd.Categorical:
    """Return any values as a categorical column, in which a missing one has the code −1."""
    values = _array(values, 0)
    if isinstance(values, np.ndarray) and values.dtype.kind in "fi" and len(values) > BLOCK_ROWS:
        return _long_categorical(values)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # a list as a value
        codes, distinct = pd.factorize(pd.Series(values).map(str))
    # NumPy would turn times in nanoseconds into integers.
    distinct = np.asarray(pd.Index(distinct).astype(object) if distinct.dtype.kind in "mM" else distinct)
    return _from_codes(codes, distinct if distinct.dtype.kind == "f" else distinct.astype(object))


def map_distinct(values: Any, convert: Callable[[Any], Any], dtype: Any) -> NDArray[Any]:
    """Apply `convert` to every value, with one call for each distinct value. A missing one is None."""
    column = _categories_of(values)
    return np.array([*map(convert, column.categories.tolist()), convert(None)], dtype)[column.codes]


def relabelled(values: Any, rename: Callable[[Any], str | None]) -> pd.Categorical:
    """Return the column of names that `rename` makes of the values."""
    column = _categories_of(values)
    names = [rename(value) or "" for value in [*column.categories.tolist(), None]]
    return named_by_codes(column.codes, names)


def named_by_codes(codes: np.ndarray, names: Sequence[str]) -> pd.Categorical:
    """Return a column with the name that each code picks from `names`, which may repeat."""
    distinct = categorical(np.array(names, dtype=object))
    if is_constant(codes):
        return _recoded(distinct, np.broadcast_to(distinct.codes[codes[0]], len(codes)))
    return _recoded(distinct, distinct.codes[codes])


def choose(mask: Any, chosen: Any, otherwise: Any) -> pd.Categorical:
    """Return a column of names: `chosen` where the mask is true, and `otherwise` elsewhere."""
    mask = np.asarray(mask)
    both = _joined_categories([_array(names, len(mask)) for names in (chosen, otherwise)])
    codes = np.where(mask, both.codes[: len(mask)], both.codes[len(mask) :])
    return _recoded(both, compact(codes))


def group_keys(table: pd.DataFrame, names: Iterable[Any]) -> Indices:
    """Return for each row an integer that is the same for rows which agree in these columns."""
    keys = np.zeros(len(table), np.int64)
    size = 1
    for name in names:
        array = _array(table[name], 0)
        if is_constant(getattr(array, "codes", array)):
            continue
        column = _categories_of(array)
        base = len(column.categories) + 1
        if size * base > 2**62:
            keys, distinct = pd.factorize(keys)
            size = len(distinct)
        keys *= base
        keys += column.codes
        size *= base
    return keys


def groups(table: pd.DataFrame, names: Iterable[Any]) -> Indices:
    """Return each row's group, numbered in the order in which the groups first appear."""
    return pd.factorize(group_keys(table, names), size_hint=1)[0]


def count_groups(table: pd.DataFrame, names: Iterable[Any]) -> int:
    """Return the number of groups. Sorting takes far less memory than hashing, if most rows differ."""
    keys = group_keys(table, names)
    keys.sort()
    return int(np.count_nonzero(keys[1:] != keys[:-1])) + bool(len(keys))


def first_rows(group: Indices) -> Indices:
    """Return the first row of each of the `groups`."""
    return np.maximum.accumulate(group).searchsorted(np.arange(group.max(initial=-1) + 1))


def distinct_rows(table: pd.DataFrame, names: Sequence[Any]) -> pd.DataFrame:
    """Return the first row of each group, in these columns, as a `plain` table."""
    columns = only(table, names)
    return plain(take(columns, first_rows(groups(columns, names))))


def plain(table: pd.DataFrame) -> pd.DataFrame:
    """Return a small table with ordinary columns, on which all of pandas works."""
    return table_of({name: np.array(values) for name, values in table.items()}, len(table))


def sample_rows(count: int) -> Indices:
    """Return runs of neighbouring rows from all over a table, or all the rows of a small one."""
    if count <= SAMPLE_ROWS:
        return np.arange(count)
    run = SAMPLE_ROWS // _SAMPLE_RUNS
    starts = np.linspace(0, count - run, _SAMPLE_RUNS).astype(np.intp)
    return (starts[:, None] + np.arange(run)).ravel()


def time_blocks(time_s: Array, size: int = BLOCK_ROWS) -> Iterator[Indices]:
    """Yield blocks of about `size` rows, the earliest first. Rows of one time stay together and in order."""
    order = np.argsort(time_s, kind="stable").astype(np.int32)
    cuts_s = time_s[order[np.linspace(0, len(order), len(order) // size + 2).astype(np.intp)[1:-1]]]
    for rows in np.split(order, np.unique(time_s[order].searchsorted(cuts_s))):
        if len(rows):
            yield np.sort(rows)


def sort_order(table: pd.DataFrame, names: Sequence[str]) -> Indices:
    """Return the stable order of the rows by these columns, with names in the order of their text."""
    keys = []
    for name in reversed(names):
        array = _array(table[name], 0)
        if is_constant(getattr(array, "codes", array)):
            continue
        if isinstance(array, pd.Categorical):
            ranks = array.categories.to_numpy().argsort().argsort()
            keys.append(ranks.astype(array.codes.dtype)[array.codes])
        else:
            keys.append(array)
    return np.lexsort(keys).astype(np.int32) if keys else np.arange(len(table))


def _array(values: Any, count: int) -> Any:
    if isinstance(values, pd.Series):
        is_numpy = isinstance(values.dtype, np.dtype) and values.dtype.kind != "M"
        return values.to_numpy() if is_numpy else values.array
    if type(values) is pd.arrays.NumpyExtensionArray:
        return np.asarray(values)
    if isinstance(values, str):
        return _from_codes(np.broadcast_to(np.int8(0), count), np.array([values], dtype=object))
    return np.broadcast_to(values, count) if np.ndim(values) == 0 else values


def is_constant(array: Any) -> bool:
    """Return whether this is a broadcast array of one number."""
    return (
        isinstance(array, np.ndarray) and len(array) > 0 and array.strides == (0,) and array.dtype != object
    )


def _categories_of(values: Any) -> pd.Categorical:
    array = _array(values, 0)
    if isinstance(array, pd.Categorical) and len(array.categories) <= len(array):
        return array
    return categorical(array)


def _long_categorical(numbers: np.ndarray) -> pd.Categorical:
    """Find the codes block by block, since `factorize` takes 16 bytes for each row."""
    blocks = [slice(start, start + BLOCK_ROWS) for start in range(0, len(numbers), BLOCK_ROWS)]
    distinct = pd.Index(np.unique(np.concatenate([pd.unique(numbers[block]) for block in blocks]))).dropna()
    codes = np.empty(len(numbers), np.min_scalar_type(-len(distinct) - 2))
    for block in blocks:
        codes[block] = distinct.get_indexer(numbers[block])
    return _from_codes(codes, distinct.to_numpy())


def _recoded(column: pd.Categorical, codes: np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, dtype=column.dtype, validate=False)


def _from_codes(codes: np.ndarray, categories: np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(categories, categories.dtype), validate=False)


def _joined_categories(arrays: Sequence[pd.Categorical]) -> pd.Categorical:
    categories = {id(array.categories): array.categories.to_numpy() for array in arrays}
    if len(categories) == 1:
        codes = np.concatenate([array.codes for array in arrays])
        return _recoded(arrays[0], compact(codes))
    merged = categorical(np.concatenate(list(categories.values())))
    pieces = np.split(merged.codes, np.cumsum([len(own) for own in categories.values()])[:-1])
    missing = np.array([-1], merged.codes.dtype)
    new_codes = {key: np.r_[piece, missing] for key, piece in zip(categories, pieces, strict=True)}
    codes = np.concatenate([new_codes[id(array.categories)][array.codes] for array in arrays])
    return _recoded(merged, compact(codes))
