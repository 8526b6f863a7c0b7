"""Conversions that make a column's values independent of the type that stores them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from polarsqps._utils.arrays import Floats, Indices


def normalise(column: pl.Series) -> pl.Series:
    """NaN becomes null, decimals become floats, and integers widen so that none overflows."""
    dtype = column.dtype
    if dtype.is_float():
        return column.fill_nan(None) if math.isnan(column.sum()) else column  # a sum is quickest
    if dtype.is_decimal() or dtype == pl.Null:
        return column.cast(pl.Float64)
    if dtype.is_integer() and dtype not in (pl.UInt64, pl.Int128, pl.UInt128):
        return column.cast(pl.Int64)
    return column


def may_overflow(dtype: pl.DataType) -> bool:
    """Whether ordinary arithmetic can leave an integer type: it is narrow, or has no sign."""
    return dtype.is_unsigned_integer() or dtype in (pl.Int8, pl.Int16, pl.Int32)


def floats(column: pl.Series) -> Floats:
    """The values in double precision, with NaN for missing. The array may be read-only."""
    dtype = column.dtype
    if isinstance(dtype, pl.Boolean) and not column.has_nulls():
        return column.to_numpy().astype(np.float64)  # several times quicker than polars' cast
    return (column if isinstance(dtype, pl.Float64) else column.cast(pl.Float64)).to_numpy()


def take(frame: pl.DataFrame, rows: Indices) -> pl.DataFrame:
    """Some rows of a frame. Taken column by column, they wait for none of polars' busy threads."""
    at = pl.Series(rows).cast(pl.get_index_type())
    return pl.DataFrame([column[at] for column in frame])


def evenly_spaced(frame: pl.DataFrame, most: int) -> pl.DataFrame:
    """At most `most` rows, from across the frame. `gather_every` is slow on many columns."""
    return frame[np.arange(0, frame.height, 1 + frame.height // most)]


def stretches(column: pl.Series, most: int) -> Iterator[tuple[int, int]]:
    """Cut a column's positions into ranges of at most so many rows, each a start and a stop.

    They end where its chunks do, unless those are short, so that each can be read without a copy.
    """
    lengths = column.chunk_lengths()
    start = 0
    for end in accumulate(lengths if len(column) >= len(lengths) * most // 8 else [len(column)]):
        yield from ((at, min(at + most, end)) for at in range(start, end, most))
        start = end


def with_types(frame: pl.DataFrame, types: Mapping[str, pl.DataType]) -> pl.DataFrame:
    """Cast the columns that `types` names, if the frame has them. No name is read as a pattern."""
    if types.keys().isdisjoint(frame.columns):
        return frame
    return pl.DataFrame([column.cast(types.get(column.name, column.dtype)) for column in frame])


def to_pandas(column: pl.Series, levels: Sequence[Any] | None = None) -> Any:
    """Return the values for a column of a pandas frame. `levels` makes them categorical."""
    if levels is not None:
        codes = column.cast(pl.String).replace_strict(levels, range(len(levels)), default=-1)
        return pd.Categorical.from_codes(codes.to_numpy().astype(np.int64), list(levels))
    if isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone:
        return column.to_pandas().array
    return column.to_numpy()
