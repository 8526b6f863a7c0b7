"""Segments of a table, as a small tree of tests on columns, in polars, in SQL and in words."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Indices
from polarsqps._utils.quoting import literal, quote

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Criterion:
    """That a column is `above` a value, or `among` some. A missing value does not meet it."""

    column: str
    above: Any = None
    among: tuple[Any, ...] = ()
    has_missing: bool = False
    has_nan: bool = False  # which both polars and DuckDB put above every number

    def expr(self) -> pl.Expr:
        column = pl.col(self.column)
        if self.among:
            return column == self.among[0] if len(self.among) == 1 else column.is_in(self.among)
        return (column > self.above) & column.is_not_nan() if self.has_nan else column > self.above

    def sql(self) -> str:
        column = quote(self.column)
        if self.among:
            return f"{column} IN ({', '.join(map(sql_value, self.among))})"
        test = f"{column} > {sql_value(self.above)}"
        return f"{test} AND NOT isnan({column})" if self.has_nan else test

    def words(self, is_met: bool) -> str:
        if self.among:
            listed = ", ".join(map(repr, self.among))
            verb = "is" if is_met else "is not"
            return f"{self.column} {verb} {'one of ' * (len(self.among) > 1)}{listed}"
        missing = " or is missing" if self.has_missing and not is_met else ""
        return f"{self.column} {'>' if is_met else '<='} {self.above}{missing}"


@dataclass(frozen=True)
class Segments(Generic[T]):
    """One segment with its `value`, or else a criterion and the segments on each side of it."""

    value: T | None = None
    split: tuple[Criterion, Segments[T], Segments[T]] | None = None

    def folded(self, leaf: Callable[[T], R], join: Callable[[Criterion, R, R], R]) -> R:
        """Work from the segments up to the root. Those that meet a criterion come first."""
        if self.split is None:
            assert self.value is not None
            return leaf(self.value)
        criterion, met, unmet = self.split
        return join(criterion, met.folded(leaf, join), unmet.folded(leaf, join))

    def mapped(self, change: Callable[[T], R]) -> Segments[R]:
        """Change each value, and join the neighbours that then agree."""
        return self.folded(lambda value: Segments(change(value)), _joined)

    def expr(self, leaf: Callable[[T], pl.Expr]) -> pl.Expr:
        return self.folded(
            leaf, lambda test, met, unmet: pl.when(test.expr()).then(met).otherwise(unmet)
        )

    def sql(self, leaf: Callable[[T], str]) -> str:
        return self.folded(
            leaf, lambda test, met, unmet: f"CASE WHEN {test.sql()} THEN {met} ELSE {unmet} END"
        )

    def described(self, path: tuple[tuple[Criterion, bool], ...] = ()) -> Iterator[tuple[str, T]]:
        """Give each segment's description and its value."""
        if self.split is None:
            assert self.value is not None
            needed = (step for k, step in enumerate(path) if not _is_implied(step, path[k + 1 :]))
            yield " and ".join(test.words(met) for test, met in needed) or "all rows", self.value
            return
        criterion, met, unmet = self.split
        yield from met.described((*path, (criterion, True)))
        yield from unmet.described((*path, (criterion, False)))

    def numbers(self: Segments[int], rows: pl.DataFrame) -> Indices:
        """Find each row's segment, where the values number the segments."""
        found = rows.select(self.expr(pl.lit)).to_series().to_numpy()
        return np.broadcast_to(found, rows.height).astype(np.int64)


def _joined(test: Criterion, met: Segments[T], unmet: Segments[T]) -> Segments[T]:
    """Leave out a criterion if the segments on one of its sides would serve for both."""
    if _given(unmet, test, is_met=True) == met:
        return unmet
    return met if _given(met, test, is_met=False) == unmet else Segments(split=(test, met, unmet))


def _given(segments: Segments[T], known: Criterion, *, is_met: bool) -> Segments[T]:
    """Follow the first thresholds that a known one on the same column decides."""
    while segments.split is not None:
        test, met, unmet = segments.split
        if test.among or test.column != known.column or (test.above < known.above) != is_met:
            break
        segments = met if is_met else unmet
    return segments


def _is_implied(step: tuple[Criterion, bool], later: tuple[tuple[Criterion, bool], ...]) -> bool:
    """Say whether a later criterion on the same column makes this one needless."""
    test, is_met = step
    ways = [met for other, met in later if other.column == test.column]
    return (True if test.among else is_met) in ways


class Move(NamedTuple):
    """What is to stand in the place of a condition: the condition `source`, with new cutoffs."""

    source: int
    is_opposite: bool  # whether it is to be negated
    shifts: Segments[float]  # of the cutoff, in the margin's units


def shifted(cutoff: float, shift: float) -> float:
    """Add a shift to a cutoff, with no trace of binary fractions and no needless decimal point."""
    total = float(f"{cutoff + shift:.12g}") if abs(cutoff + shift) > 1e-12 * abs(shift) else 0.0
    return int(total) if isinstance(cutoff, int) and total.is_integer() else total


def sql_value(value: Any) -> str:
    if isinstance(value, timedelta):
        return f"to_microseconds({value // timedelta(microseconds=1)})"
    return repr(value) if isinstance(value, int | float) else literal(str(value))
