"""The groups into which the argument `by` divides a table's rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats, normalise
from polarsqps._utils.errors import DataError
from polarsqps._utils.labels import MISSING, label_text
from polarsqps.sources.table import Table

MOST_GROUPS = 100
# A numeric column with more values than this is cut at these quantiles.
MOST_NUMBERS, QUANTILES = 12, (0.25, 0.5, 0.75)
# The quantiles are those of about so many rows, which the golden ratio spreads over the table.
QUANTILE_ROWS, GOLDEN_RATIO = 1 << 18, (5**0.5 - 1) / 2
# A cut is rounded to as few digits as move no more than this share of the rows across it.
MOST_MOVED = 0.002


@dataclass(frozen=True, eq=False)
class Groups:
    """A column's values, or ranges of them. A group is known by its position among `values`.

    Attributes:
        values: What the column `group` of a result shows for each.
        sizes: The rows of the table in each.
        cuts: For ranges, the greatest value of each but the last.
        ungrouped: The rows that have no value.
    """

    column: str
    values: pl.Series
    sizes: tuple[int, ...]
    ungrouped: int
    cuts: Floats | None = None

    def __len__(self) -> int:
        return len(self.values)

    def label(self, group: int) -> str:
        return label_text(self.values[group])

    def name(self, group: int) -> str:
        """Write a group for a sentence, as in "region = north" or "age over 60"."""
        return f"{self.column} {'= ' if self.cuts is None else ''}{self.label(group)}"

    def codes(self, rows: pl.DataFrame) -> Indices:
        """Give each row's group, or `MISSING`."""
        column = _comparable(rows[self.column])
        if self.cuts is not None:
            return _range_codes(self.cuts, floats(column))
        codes = column.replace_strict(self.values, range(len(self)), default=MISSING)
        return codes.cast(pl.Int64).to_numpy()

    def split(self, rows: pl.DataFrame) -> Iterator[Indices]:
        """Give the positions of each group's rows, in increasing order."""
        codes = self.codes(rows).astype(np.int8)  # which NumPy sorts in linear time
        order = np.argsort(codes, kind="stable")
        ends = np.searchsorted(codes[order], np.arange(len(self) + 1))
        return (order[start:end] for start, end in pairwise(ends))


def find_groups(table: Table, column: str) -> Groups:
    """Read one column of the table, to find its groups and count their rows."""
    checks.require_columns([column], table.schema, "by")
    dtype = table.schema[column]
    if dtype.is_nested() or dtype in (pl.Object, pl.Binary):
        raise DataError(
            f"Column {column!r} has type {dtype}, which cannot label groups. Use numbers or text."
        )
    most, rows = MOST_NUMBERS if dtype.is_numeric() else MOST_GROUPS, 0
    counts = _value_counts(column, most, pl.DataFrame(schema={column: dtype}), None)[0]
    for more, height in table.map_batches([column], partial(_value_counts, column, most)):
        counts = pl.concat([counts, more]).group_by("value").sum().head(most + 1)
        rows += height
        if counts.height > MOST_GROUPS:
            raise DataError(
                f"by={column!r} has more than {MOST_GROUPS} values, which are too many groups. "
                "Join the rarer ones, or cut the column into ranges."
            )
    checks.require_rows(rows)
    if counts.height > most:
        return _quantile_groups(table, column, rows)
    if counts.height < 2:
        held = f"only the value {checks.brief(counts['value'][0])}" if counts.height else "no value"
        raise DataError(f"by={column!r} has {held}, so it makes no groups. Name another column.")
    counts = counts.sort(pl.col("value").cast(dtype) if dtype == pl.Enum else "value")
    return Groups(column, counts["value"], tuple(counts["rows"]), rows - int(counts["rows"].sum()))


def _comparable(column: pl.Series) -> pl.Series:
    """Convert a column to a type that does not depend on where the table lies."""
    column = column.alias("value")  # polars would read some names as patterns
    is_category = column.dtype in (pl.Categorical, pl.Enum)
    return column.cast(pl.String) if is_category else normalise(column)


def _value_counts(column: str, most: int, batch: pl.DataFrame, _: Any) -> tuple[pl.DataFrame, int]:
    checks.require_finite(batch[column])
    counts = _comparable(batch[column]).drop_nulls().value_counts(name="rows")
    return counts.head(most + 1).cast({"rows": pl.Int64}), batch.height


def _quantile_groups(table: Table, column: str, rows: int) -> Groups:
    """Cut a numeric column at round numbers near its quantiles. Tied rows stay together."""
    share, sample = QUANTILE_ROWS / rows, np.empty(0)
    while len(sample) < QUANTILE_ROWS / 16 and (share < 16 or not len(sample)):  # for rare values
        pieces = table.map_batches([column], partial(_sampled, column, share))
        sample, share = np.sort(np.concatenate(list(pieces))), 16 * share
    quantiles = np.quantile(sample, QUANTILES, method="inverted_cdf")
    below_greatest = sample[sample < sample[-1]].max(initial=sample[0])
    cuts = np.unique([_rounded(min(one, below_greatest), sample) for one in quantiles])
    texts = [f"{int(cut):,}" if cut.is_integer() else f"{float(cut):,}" for cut in cuts]
    between = [f"over {low} to {high}" for low, high in pairwise(texts)]
    labels = pl.Series([f"up to {texts[0]}", *between, f"over {texts[-1]}"])
    sizes = np.sum(list(table.map_batches([column], partial(_range_sizes, column, cuts))), axis=0)
    return Groups(column, labels, tuple(sizes[1:].tolist()), int(sizes[0]), cuts)


def _sampled(column: str, share: float, batch: pl.DataFrame, positions: Indices) -> Floats:
    values = floats(batch[column])
    return values[(positions * GOLDEN_RATIO % 1 < share) & ~np.isnan(values)]


def _rounded(cut: float, sample: Floats) -> float:
    """Find the number with the fewest digits that parts a sorted sample nearly as `cut` does."""
    wanted = np.searchsorted(sample, cut, side="right")
    for digits in range(2, 17):
        short = float(f"{cut:.{digits}g}") + 0.0
        below = np.searchsorted(sample, short, side="right")
        if abs(below - wanted) <= MOST_MOVED * len(sample) and below < len(sample):
            return short
    return float(cut)


def _range_codes(cuts: Floats, values: Floats) -> Indices:
    return np.where(np.isnan(values), MISSING, np.searchsorted(cuts, values))


def _range_sizes(column: str, cuts: Floats, batch: pl.DataFrame, _: Indices) -> Indices:
    """Count the rows that have no value, and then those in each range."""
    return np.bincount(_range_codes(cuts, floats(batch[column])) - MISSING, minlength=len(cuts) + 2)
