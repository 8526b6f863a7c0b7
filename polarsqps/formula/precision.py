"""Comparisons at the precision in which a column is stored.

The Float32 nearest to 2.3 is 2.29999995. polars finds it equal to 2.3, but once it is widened to
double precision it lies below, and every row at such a cutoff would change sides.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from formulaic.transforms import TRANSFORMS

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats

_NUMPY_TYPES: dict[pl.DataType, Any] = {pl.Float32(): np.float32, pl.Float16(): np.float16}


def is_narrow(dtype: pl.DataType | None) -> bool:
    """Whether a type is a float of less than double precision."""
    return dtype in _NUMPY_TYPES


def common_type(dtypes: Iterable[pl.DataType]) -> pl.DataType:
    """The narrow float that polars gives to arithmetic on these types, or else Float64."""
    columns = [pl.Series(dtype=dtype) for dtype in dtypes]
    if not any(is_narrow(c.dtype) for c in columns) or any(c.dtype.is_decimal() for c in columns):
        return pl.Float64()
    return reduce(operator.add, sorted(columns, key=lambda c: not is_narrow(c.dtype))).dtype


def rounded(values: Any, dtype: pl.DataType) -> Floats:
    """The numbers as a column of this type would store them."""
    with np.errstate(over="ignore"):
        return np.asarray(values, _NUMPY_TYPES.get(dtype, np.float64)).astype(np.float64)


def as_typed(values: Any, dtype: pl.DataType) -> Floats:
    """The shortest decimals that this type stores as these numbers: 2.3 for 2.29999995."""
    stored = rounded(values, dtype)
    if not is_narrow(dtype):
        return stored
    distinct, places = np.unique(stored, return_inverse=True)
    shortest = distinct.astype(_NUMPY_TYPES[dtype]).astype(str).astype(np.float64)
    return np.where(distinct == distinct.round(), distinct, shortest)[places].reshape(stored.shape)


def typed_values(column: pl.Series) -> list[Any]:
    """A column's values as a user would type them."""
    if not is_narrow(column.dtype):
        return column.to_list()
    return list(as_typed(floats(column), column.dtype).tolist())


def as_level(value: Any, dtype: pl.DataType) -> Any:
    """A user's value in the form that `typed_values` gives to the level which equals it."""
    return as_typed(value, dtype).item() if is_narrow(dtype) and checks.is_number(value) else value


@dataclass(frozen=True)
class InPolars:
    """Computes arithmetic or a comparison as polars would on the stored columns."""

    code: str  # in the operands v0, v1, ...
    dtypes: tuple[pl.DataType | None, ...]  # to which each operand is cast back, if any

    def __call__(self, *operands: Any) -> Any:
        named = {f"v{place}": operand for place, operand in enumerate(operands)}
        vectors = {name: value for name, value in named.items() if np.ndim(value)}
        if vectors and all(_is_numeric_column(value) for value in vectors.values()):
            try:
                values = self._evaluate(named)
            except (pl.exceptions.PolarsError, TypeError):
                pass  # polars has no such operation, as for a Decimal times a Boolean
            else:
                indexes = (v.index for v in operands if isinstance(v, pd.Series))
                return pd.Series(values, index=next(indexes, None))
        return eval(self.code, {}, named)

    def _evaluate(self, named: dict[str, Any]) -> Any:
        columns, operands = [], {}
        for (name, value), dtype in zip(named.items(), self.dtypes, strict=True):
            if np.ndim(value):
                columns.append(
                    _restored(pl.Series(name, np.asarray(value), nan_to_null=True), dtype)
                )
                operands[name] = pl.col(name)
            else:
                operands[name] = pl.lit(value, dtype if isinstance(value, float) else None)
        rows = pl.DataFrame(columns)
        # polars rounds a quotient differently in a frame of one row.
        padded = pl.concat([rows, rows]) if rows.height == 1 else rows
        result = padded.select(eval(self.code, {}, operands)).to_series().head(rows.height)
        if result.dtype == pl.Boolean:
            return result.fill_null("!=" in self.code).to_numpy()  # as NaN compares in NumPy
        return floats(result)


def _is_numeric_column(value: Any) -> bool:
    return np.ndim(value) == 1 and np.asarray(value).dtype.kind in "biuf"


def _restored(column: pl.Series, dtype: pl.DataType | None) -> pl.Series:
    """Cast floats back to the type that stored them, unless they are not values of that type."""
    if dtype is None or not column.dtype.is_float():
        return column
    # By way of text, 2.3 becomes the decimal 2.3 however many places the type has.
    stored = (column.cast(pl.String) if dtype.is_decimal() else column).cast(dtype, strict=False)
    return stored if is_narrow(dtype) or stored.cast(pl.Float64).equals(column) else column


def rounded_bounds(dtype: pl.DataType, value: Any) -> Any:
    """Round the floats that a method such as `between` compares with a narrow column."""
    if isinstance(value, list | tuple | set):
        return [rounded_bounds(dtype, item) for item in value]
    return rounded(value, dtype).item() if type(value) is float else value


def narrow_categories(
    dtype: pl.DataType, data: Any, contrasts: Any = None, *, levels: Any = None, **more: Any
) -> Any:
    """Apply C(...) to a narrow column, and name its levels 2.3 rather than 2.299999952316284."""
    if data.dtype.kind == "f":
        data = pd.Series(as_typed(data, dtype), index=data.index)
    if isinstance(getattr(contrasts, "base", None), float | np.floating):
        contrasts = copy.copy(contrasts)
        contrasts.base = as_level(contrasts.base, dtype)
    if levels is not None:
        levels = [v if isinstance(v, int) else as_level(v, dtype) for v in levels]
    return TRANSFORMS["C"](data, contrasts, levels=levels, **more)
