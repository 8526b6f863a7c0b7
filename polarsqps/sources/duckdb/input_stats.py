"""The inputs' statistics over a whole table, worked out inside DuckDB."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils import checks, temporal
from polarsqps.simulation.inputs.column_stats import FEW, ColumnStats, as_stored
from polarsqps.simulation.inputs.input_stats import TRIAL_ROWS, InputStats
from polarsqps.sources.duckdb.column_types import ColumnTypes
from polarsqps.sources.duckdb.names import quote

# With more distinct values than this, some are enough to tell what a column holds.
MOST_DISTINCT = 10_000


class _Aggregates(NamedTuple):
    """One column's aggregates: first as SQL, and then as DuckDB's answers."""

    has_gaps: Any
    distinct: Any = "NULL"  # an estimate, and only if the first rows left the question open
    present: Any = "0"
    finite: Any = "0"
    mean: Any = "0"  # about the mean of the first rows, so that no digits are lost
    variance: Any = "0"


class _Column:
    """One input, whose statistics so far are those of the first rows."""

    def __init__(self, name: str, stats: ColumnStats, atoms: Sequence[float]) -> None:
        self.name, self.stats, self.origin = name, stats, stats.mean
        self.numeric = checks.holds_numbers(stats.dtype) or stats.dtype.is_temporal()
        if stats.dtype.is_temporal():
            self.value = _ticks(name, stats.dtype)
        else:
            self.value = _number(name) if self.numeric else quote(name)
        self.is_missing = f"{self.value} IS NULL"
        if atoms:
            listed = ", ".join(map(_double, as_stored(atoms, stats.dtype)))
            self.value = f"(CASE WHEN {self.value} NOT IN ({listed}) THEN {self.value} END)"

    def aggregates(self) -> _Aggregates:
        value, sql = self.value, _Aggregates(has_gaps=f"bool_or({self.is_missing})")
        if len(self.stats.distinct) <= FEW if self.numeric else self.stats.spells_numbers:
            sql = sql._replace(distinct=f"approx_count_distinct({value})")
        if not self.numeric:
            return sql
        shifted = f"(CASE WHEN isfinite({value}) THEN {value} - {_double(self.origin)} END)"
        return sql._replace(
            present=f"count({value})",
            finite=f"count({shifted})",
            mean=f"avg({shifted})",
            variance=f"var_pop({shifted})",
        )

    def distinct_values(self, rows: Any, estimate: int) -> Any:
        """A relation of its values. If they are too many to list, a sample of them stands in."""
        rows = rows.filter(f"{self.value} IS NOT NULL")
        if estimate > MOST_DISTINCT:
            rows = rows.filter(f"hash({quote(self.name)}) % {1 + estimate // 1000} = 0")
        return rows.distinct()


def complete_stats(
    stats: InputStats,
    atoms: Mapping[str, Sequence[float]],
    relation: Any,
    types: ColumnTypes,
) -> None:
    """Extend statistics of the first rows to the whole relation."""
    columns = [_Column(name, one, atoms.get(name, ())) for name, one in stats.columns.items()]
    queries = [sql for column in columns for sql in column.aggregates()]
    ((rows, *answers),) = relation.aggregate(", ".join(["count(*)", *queries])).fetchall()
    width = len(_Aggregates._fields)
    found = [_Aggregates(*answers[at : at + width]) for at in range(0, len(answers), width)]

    all_inputs = types.select(list(stats.columns))
    for column, answer in zip(columns, found, strict=True):
        if column.stats.dtype.is_temporal():
            column.stats.has_infinite_dates |= answer.finite < answer.present
        elif answer.finite < answer.present:
            checks.require_finite(pl.Series(column.name, [np.inf]))
        if answer.has_gaps and not column.stats.has_gaps:
            stats.add(types.read(relation.filter(column.is_missing).project(all_inputs).limit(1)))
    for column, answer in zip(columns, found, strict=True):
        if answer.distinct is not None:
            values = column.distinct_values(relation.project(quote(column.name)), answer.distinct)
            column.stats.add(types.read(values.project(types.select([column.name]))).to_series())
        mean = column.origin + (answer.mean or 0)
        squares = answer.present * (answer.variance or 0)
        column.stats.without_moments().include(answer.present, mean, squares)
    stats.rows = rows


def add_later_groups(stats: InputStats, relation: Any, types: ColumnTypes) -> None:
    """Add some rows of each group that the first rows lack."""
    if not stats.grouping:
        return
    keys = ", ".join(map(quote, stats.grouping))
    # `min_by` keeps the same rows on any number of threads, and holds no more than these.
    inputs = relation.project(types.select(list(stats.columns))).set_alias("inputs")
    some = inputs.aggregate(f"min_by(inputs, hash(inputs), {TRIAL_ROWS}) AS rows", keys)
    rows = some.limit(MOST_DISTINCT).project("unnest(rows) AS one").project("one.*")
    stats.add_groups(types.read(rows))


def _number(name: str) -> str:
    """Return SQL for a column as a double, with NULL for NaN."""
    return f"nullif({quote(name)}::DOUBLE, 'nan'::DOUBLE)"


def _double(value: float) -> str:
    """Return SQL for a double that keeps every bit."""
    return f"'{float(value)!r}'::DOUBLE"


def _ticks(name: str, dtype: pl.DataType) -> str:
    """Return SQL for the number that polars stores for a date, time or interval, as a double."""
    # DuckDB has few functions of timestamps in seconds or milliseconds.
    column = f"{quote(name)}::TIMESTAMP" if dtype == pl.Datetime("ms") else quote(name)
    if dtype == pl.Date:
        count = f"epoch({column}) / {temporal.SECONDS_PER_DAY}"
    else:
        count = f"epoch_{getattr(dtype, 'time_unit', 'ns')}({column})::DOUBLE"
    if dtype not in (pl.Date, pl.Datetime):
        return f"({count})"
    return (
        f"(CASE WHEN isfinite({column}) THEN {count} WHEN isinf({column}) THEN 'inf'::DOUBLE END)"
    )
