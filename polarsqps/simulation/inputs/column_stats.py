"""Running facts about one input column: its spread and how many values it takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.temporal import tick_limits

# A whole-number input with at most this many values is held fixed.
FEW = 10


class ColumnStats:
    """The mean, the standard deviation and the first few distinct values of one column.

    The column is added in blocks. The same blocks give the same bits, however polars has chunked
    them. Missing values and `atoms` are left out of the statistics. Dates count their ticks.
    """

    def __init__(self, dtype: pl.DataType, atoms: Sequence[float] = ()) -> None:
        self.dtype = dtype
        self.distinct: set[float] = set()  # complete up to FEW values
        self.spells_numbers = dtype == pl.String
        self.has_gaps = False
        self.has_infinite_dates = False  # DuckDB's, which are their type's least and greatest
        self._atoms = as_stored(atoms, dtype)
        self._labels: set[str] = set()
        self.count, self.mean, self._squares = 0, 0.0, 0.0

    @property
    def std(self) -> float:
        """The standard deviation, with the divisor n."""
        return math.sqrt(self._squares / self.count) if self.count else 0.0

    @property
    def levels(self) -> tuple[str, ...] | None:
        """The categories of an Enum or Categorical column, and None for any other type."""
        if isinstance(self.dtype, pl.Enum):
            return tuple(self.dtype.categories)
        return tuple(sorted(self._labels)) if self.dtype == pl.Categorical else None

    def add(self, column: pl.Series) -> None:
        """Add the next block of the column."""
        self.has_gaps |= column.has_nulls()
        if checks.holds_numbers(self.dtype) or self.dtype.is_temporal():
            self._add_numbers(column)
        elif self.dtype == pl.Categorical:
            self._labels.update(column.drop_nulls().unique())
        elif self.spells_numbers:
            spelled = checks.spelled_numbers(column)
            self.spells_numbers = spelled is not None
            if spelled is not None:
                # Spellings that polars cannot read, such as "1,5", each count as one more value.
                self._add_distinct(floats(spelled.head(FEW + 1).cast(pl.Float64, strict=False)))

    @np.errstate(all="ignore")
    def _add_numbers(self, column: pl.Series) -> None:
        values = floats(column)
        if len(self._atoms):
            values = values[~np.isin(values, self._atoms)]
        if self.dtype in (pl.Date, pl.Datetime):
            self.has_infinite_dates |= bool((np.abs(values) >= tick_limits(self.dtype)[1]).any())
        total = values.sum()
        if not np.isfinite(total):
            checks.require_finite(column)
            gaps = np.isnan(values)
            self.has_gaps |= bool(gaps.any())
            values = values[~gaps]
            total = values.sum()
        if not len(values):
            return
        # A few values usually exceed FEW already, which saves sorting the whole block.
        self._add_distinct(values[:256])
        self._add_distinct(values)
        mean = total / len(values)
        deviations = values - mean
        self.include(len(values), mean, np.square(deviations, out=deviations).sum())

    def include(self, count: int, mean: float, squares: float) -> None:
        """Add `count` values with this mean and this sum of squared deviations from it.

        This is Chan, Golub and LeVeque's update, which is accurate far from the origin.
        """
        gap, total = mean - self.mean, max(1, self.count + count)
        self._squares += squares + gap * (gap * (self.count * count / total))
        self.mean += gap * (count / total)
        self.count += count

    def merge(self, other: ColumnStats) -> None:
        """Add the statistics of another part of the same column."""
        self.include(other.count, other.mean, other._squares)
        self._add_distinct(np.array(list(other.distinct)))
        self._labels |= other._labels
        self.spells_numbers &= other.spells_numbers
        self.has_gaps |= other.has_gaps
        self.has_infinite_dates |= other.has_infinite_dates

    def without_moments(self) -> ColumnStats:
        """Reset the count, mean and variance in place, and return self.

        This is for an engine that passes only some values to `add`, and computes the moments
        itself.
        """
        self.count, self.mean, self._squares = 0, 0.0, 0.0
        return self

    def _add_distinct(self, values: Floats) -> None:
        if len(self.distinct) <= FEW:
            self.distinct.update(np.unique(values, equal_nan=False)[: FEW + 1].tolist())


def as_stored(values: Sequence[float], dtype: pl.DataType) -> Floats:
    """Round the values as a column of this type would: 0.1 is another number in Float32."""
    if not len(values):
        return np.empty(0)
    return floats(pl.Series(values, dtype=pl.Float64).cast(dtype if dtype.is_float() else float))
