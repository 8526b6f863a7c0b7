"""Checks of users' arguments and columns, shared by every method.

A check of an argument takes its value and its name. It returns the value in a standard type, or
raises an `ArgumentError` that names the argument.
"""

from __future__ import annotations

import difflib
import math
import numbers
import reprlib
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError, DataError

_NUMBER = r"^\s*[-+]?[$€£]?[-+]?[0-9.,]*[0-9]\.?([eE][-+]?[0-9]+)?\s*%?\s*$"
_BLANK = r"(?i)^\s*(|\.|-|na|n/a|nan|null|none)\s*$"


def brief(value: Any) -> str:
    """A repr short enough for a message."""
    return reprlib.repr(value)


def listed(items: Iterable[Any], most: int = 12) -> str:
    """Quoted items for a message, cut off after `most`."""
    quoted = [repr(item) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest known name, or else lists some."""
    folded = {other.casefold().strip(): other for other in known}
    if close := difflib.get_close_matches(name.casefold().strip(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {listed(folded.values())}." if folded else "There are none."


def require_columns(wanted: Iterable[str], columns: Collection[str], user: str) -> None:
    """Refuse a column that `user`, an argument or the model, names and the frame lacks."""
    for name in wanted:
        if name not in columns:
            raise DataError(
                f"The frame has no column {name!r}, which {user} needs. {nearest(name, columns)}"
            )


def require_rows(count: int) -> None:
    if count == 0:
        raise DataError("The frame is empty: it has no rows. Check the filters that produced it.")


def names(value: Any, argument: str) -> tuple[str, ...]:
    """None, one column name or several, as a tuple."""
    if value is None:
        return ()
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    items = tuple(value) if several else (value,)
    if not all(isinstance(item, str) for item in items):
        raise ArgumentError(
            f"{argument} must be a column name or a list of names, not {brief(value)}. "
            "Put the values in a column of the frame and pass its name."
        )
    if len(set(items)) < len(items):
        twice = next(item for item in items if items.count(item) > 1)
        raise ArgumentError(f"{argument} names {twice!r} twice. List each column once.")
    return tuple(map(str, items))


def one_name(value: Any, argument: str) -> str:
    """Require one column name."""
    if not isinstance(value, str) or not value:
        raise ArgumentError(f"{argument} must be one column name, not {brief(value)}.")
    return value


def by_column(value: Any, argument: str, example: str) -> dict[str, Any]:
    """None or a mapping from column names, as a dict."""
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise ArgumentError(
            f"{argument} must map column names to values, as in {argument}={example}, "
            f"not {brief(value)}."
        )
    return dict(value)


def is_number(value: Any) -> bool:
    """Whether this is one finite real number. True and False are not."""
    real = isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)
    return real and abs(float(value) if isinstance(value, Decimal) else value) < math.inf


def positive(value: Any, argument: str, example: str) -> float:
    """Require a positive, finite number. The message offers `example` as a good one."""
    if not is_number(value) or value <= 0:
        raise ArgumentError(
            f"{argument} must be a positive, finite number such as {example}, not {brief(value)}."
        )
    return float(value)


def whole(value: Any, argument: str, low: int, high: int) -> int:
    """Require a whole number from `low` to `high`, both included."""
    if not is_number(value) or value != int(value) or not low <= value <= high:
        raise ArgumentError(
            f"{argument} must be a whole number from {low:,} to the limit of {high:,}, "
            f"not {brief(value)}."
        )
    return int(value)


def finite(value: Any, argument: str) -> float:
    if not is_number(value):
        raise ArgumentError(f"{argument} must be a finite number, not {brief(value)}.")
    return float(value)


def several(value: Any) -> list[Any] | None:
    """Return the items of a list, array or series, and None for anything else."""
    if isinstance(value, str | bytes | Mapping | pl.DataFrame) or not isinstance(value, Iterable):
        return None
    return list(value) if getattr(value, "ndim", 1) else None


def number_list(value: Any, argument: str) -> Floats:
    """One finite number or several, as an array."""
    items = several(value)
    items = [value] if items is None else items
    if not items or not all(map(is_number, items)):
        raise ArgumentError(f"{argument} must be one or more finite numbers, not {brief(value)}.")
    return np.array(items, dtype=np.float64)


def level(value: Any) -> float:
    """Require a confidence level strictly between 0 and 1."""
    if not is_number(value) or not 0 < value < 1:
        raise ArgumentError(f"level must lie between 0 and 1, as 0.95 does, not {brief(value)}.")
    return float(value)


def flag(value: Any, argument: str) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ArgumentError(f"{argument} must be True or False, not {brief(value)}.")
    return bool(value)


def choice(value: Any, argument: str, allowed: Collection[str]) -> str:
    """Require one of the `allowed` strings."""
    if not isinstance(value, str) or value not in allowed:
        raise ArgumentError(f"{argument} must be one of {listed(allowed)}, not {brief(value)}.")
    return value


def holds_numbers(dtype: pl.DataType) -> bool:
    """Return whether a type can be read as floats, as Boolean and Null can too."""
    return dtype.is_numeric() or dtype in (pl.Boolean, pl.Null)


def require_numbers(name: str, dtype: pl.DataType, role: str) -> None:
    """Refuse a column that is not numeric. `role` says what it is used as, for the message."""
    if dtype == pl.String:
        raise stored_as_text(name, f"It is {role}, which must be numeric.")
    if not holds_numbers(dtype):
        raise DataError(
            f"Column {name!r} has type {dtype}, but as {role} it must be numeric. "
            "Convert it to numbers first."
        )


def require_finite(column: pl.Series) -> None:
    """Refuse a column with infinite values. Missing values are allowed."""
    if column.dtype.is_float() and not math.isfinite(column.sum()) and column.is_infinite().any():
        raise DataError(
            f"Column {column.name!r} holds infinite values. Filter out those rows, or make the "
            f"values missing: pl.when(pl.col({column.name!r}).is_finite())"
            f".then(pl.col({column.name!r}))."
        )


def spelled_numbers(text: pl.Series) -> pl.Series | None:
    """The distinct values of a text column, if all but the blank ones spell numbers."""
    distinct = text.drop_nulls().unique()
    distinct = distinct.filter(~distinct.str.contains(_BLANK))
    return distinct if distinct.str.contains(_NUMBER).all() else None


def stored_as_text(name: str, advice: str) -> DataError:
    """Return the error for a text column where numbers are needed."""
    return DataError(
        f"Column {name!r} is stored as text. If it holds numbers, convert it first: "
        f"with_columns(pl.col({name!r}).cast(pl.Float64)). {advice}"
    )
