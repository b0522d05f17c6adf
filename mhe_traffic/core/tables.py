"""A table's columns, or a labelled row's entries, are matched to a model's variables by name."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from mhe_traffic.core.errors import InputError

_SHOWN = 6


def usual_names(letter: str, count: int) -> tuple[str, ...]:
    """Return the names of variables that the user has not named: x0, x1 and so on."""
    return tuple(f"{letter}{number}" for number in range(count))


def in_order(value: Any, names: Sequence[str], what: str) -> Any:
    """Return the columns of a DataFrame, or the entries of a Series or a dictionary, in the order of `names`.

    Further columns are left out. Labels that cannot be meant as names count by position, and anything without
    labels is returned as it is.
    """
    if not hasattr(value, "keys"):
        return value
    labels = list(value.keys())
    is_row = getattr(value, "ndim", 1) == 1
    known = set(labels)
    missing = [name for name in names if name not in known]
    if not missing:
        if len(set(names)) < len(names) or (len(known) < len(labels) and max(map(labels.count, names)) > 1):
            raise InputError(f"{what} cannot be matched by name, since a name stands twice")
        return [value[name] for name in names] if is_row else value[list(names)]
    is_unnamed = any(tuple(names) == usual_names(letter, len(names)) for letter in "xuwy")
    has_no_names = all(isinstance(label, Integral) for label in labels)
    if len(missing) == len(names) and (is_unnamed or has_no_names or len(labels) == len(names) == 1):
        return [value[label] for label in labels] if is_row else value
    raise InputError(
        f"{what} lacks {_listed(missing)}; it has {_listed(labels)}. Give each of the model's names, with "
        "NaN for an output that is not measured, or pass an array in the model's order"
    )


def _listed(names: Sequence[Any]) -> str:
    return ", ".join(map(repr, names[:_SHOWN])) + (" and more" if len(names) > _SHOWN else "")
