"""What a fit asks of a table, and what it gets back."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Protocol, TypeVar

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Indices
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError
from polarsqps.sources.overlap import KeepRule, ScoreCounts
from polarsqps.sources.scorers import ScoreSets

R = TypeVar("R")


class Monitor(Protocol):
    """Sees every row as it is scored, kept or not. It can be pickled, and copies of it merge."""

    @property
    def recommendations(self) -> Sequence[str] | None:
        """The columns that it compares with the model's answers, or None if it needs whole rows."""

    def add(self, batch: pl.DataFrame, scores: ScoreSets) -> None: ...

    def add_settled(self, column: str, counts: dict[float | str, tuple[int, int]] | None) -> None:
        """Take the counts of rows whose answer was settled, and which `add` therefore never sees.

        Args:
            counts: For each value of the column, its rows with the answer 0 and with the answer 1.
                It is None if the column has more than two values.
        """

    def merge(self, later: Any) -> None: ...


@dataclass(frozen=True)
class ScoredRows:
    """Some rows of the table, with their scores."""

    columns: pl.DataFrame
    scores: ScoreSets

    def __len__(self) -> int:
        return self.columns.height

    def where(self, wanted: Flags) -> ScoredRows:
        if wanted.all():
            return self
        rows = np.flatnonzero(wanted)
        scores = {name: values.take(rows) for name, values in self.scores.items()}
        return ScoredRows(self.columns.filter(wanted), scores)

    def take(self, rows: Indices) -> ScoredRows:
        """Take the rows at these positions, which must increase. A run of them is not copied."""
        is_run = len(rows) and rows[-1] - rows[0] == len(rows) - 1
        at = slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows
        return ScoredRows(self.columns[at], {name: one[at] for name, one in self.scores.items()})

    @staticmethod
    def concat(parts: Sequence[ScoredRows]) -> ScoredRows:
        if len(parts) == 1:
            return ScoredRows(parts[0].columns.rechunk(), parts[0].scores)
        names = parts[0].scores
        scores = {name: np.concatenate([part.scores[name] for part in parts]) for name in names}
        return ScoredRows(pl.concat([part.columns for part in parts], rechunk=True), scores)

    def kept_by(self, rule: KeepRule) -> ScoredRows:
        return self.where(rule.keeps(self.scores, len(self)))


@dataclass
class ScanTotals:
    """What a pass over the table adds up: each rule's counts, and the monitor's sums."""

    counts: dict[KeepRule, ScoreCounts]
    monitor: Any  # a `Monitor`, or None
    checksum: int = 0  # of the kept rows, if the request asks for one

    def merge(self, later: ScanTotals) -> None:
        self.checksum += later.checksum
        for rule, counts in later.counts.items():
            self.counts[rule] += counts
        if self.monitor is not None:
            self.monitor.merge(later.monitor)

    @property
    def rows(self) -> int:
        return next(iter(self.counts.values())).total


@dataclass(frozen=True)
class RowRequest:
    """Asks for some columns and sets of scores, in the rows that at least one rule keeps."""

    columns: tuple[str, ...]
    score_sets: tuple[str, ...]
    rules: tuple[KeepRule, ...]
    weights: str | None = None  # a column that must not be negative
    monitor: Monitor | None = None  # one that has seen no row yet
    with_checksum: bool = False

    @property
    def needs_settled_rows(self) -> bool:
        """Whether it is not enough to count the rows at which all scores are 0, or all are 1."""
        whole_rows = self.monitor is not None and self.monitor.recommendations is None
        return whole_rows or any(rule.keeps_settled_rows for rule in self.rules)

    def no_totals(self) -> ScanTotals:
        return ScanTotals(dict.fromkeys(self.rules, ScoreCounts()), copy.deepcopy(self.monitor))

    def check(self, batch: pl.DataFrame) -> None:
        """Refuse infinite values and negative weights, whether or not their rows are kept."""
        for name in self.columns:
            if name in batch:
                checks.require_finite(batch[name])
        if self.weights in self.columns and (floats(batch[str(self.weights)]) < 0).any():
            raise DataError(
                f"The weights {self.weights!r} include negative values. Correct or drop those rows."
            )

    def keep(self, batch: pl.DataFrame, scores: ScoreSets, totals: ScanTotals) -> pl.DataFrame:
        """Add a batch to the totals, and pack its kept rows in a frame that `unpack` reads."""
        self.check(batch)
        if totals.monitor is not None:
            totals.monitor.add(batch, scores)
        flags = [rule.keeps(scores, batch.height) for rule in self.rules]
        for rule, kept in zip(self.rules, flags, strict=True):
            totals.counts[rule] += rule.count(scores, kept)
        columns = [batch[name] for name in self.columns]
        columns += [pl.Series(scores[name]) for name in self.score_sets]
        packed = pl.DataFrame([column.alias(str(k)) for k, column in enumerate(columns)])
        wanted = reduce(np.logical_or, flags)
        packed = packed if wanted.all() else packed.filter(wanted)
        if self.with_checksum:
            totals.checksum += _checksum(packed)
        return packed

    def unpack(self, packed: pl.DataFrame) -> ScoredRows:
        series, split = packed.get_columns(), len(self.columns)
        columns = [column.alias(name) for name, column in zip(self.columns, series, strict=False)]
        scores = dict(zip(self.score_sets, map(floats, series[split:]), strict=True))
        return ScoredRows(pl.DataFrame(columns), scores)


def _checksum(rows: pl.DataFrame) -> int:
    """Sum the rows' hashes, which gives the same total however the rows are cut into batches."""
    # A category's code depends on the process, and so would its hash.
    hashable = rows.select(pl.exclude(pl.Object)).with_columns(pl.col(pl.Categorical).cast(str))
    return int((hashable.hash_rows().to_numpy() >> np.uint64(32)).sum())


class Parts(Protocol):
    """Frames that lie in pieces, here or on other machines."""

    def map(self, work: Callable[[pl.DataFrame], R], thread_safe: bool = False) -> Iterator[R]:
        """Apply `work` to each piece, and give the results in order."""


@dataclass(frozen=True)
class KeptRows:
    """A table's answer to a `RowRequest`.

    Attributes:
        unpack: Makes rows of each of the parts.
        read_again: Selects the parts anew, unless they are in memory and so outlast the request.
    """

    unpack: Callable[[Any], ScoredRows]
    totals: ScanTotals
    parts: Parts
    read_again: Callable[[], AbstractContextManager[Parts]] | None = None

    @classmethod
    def holding(cls, rows: ScoredRows, totals: ScanTotals) -> KeptRows:
        """Rows that are already in memory."""
        return cls(lambda _: rows, totals, _OnePart())

    def then(self, step: Callable[[ScoredRows], ScoredRows]) -> KeptRows:
        """The rows that `step` makes of each part, which may be sent to other machines."""
        return replace(self, unpack=partial(_on_unpacked, self.unpack, step))

    def map(self, work: Callable[[ScoredRows], R], thread_safe: bool = False) -> Iterator[R]:
        """Apply `work` to each part of the rows, and give the results in order.

        Args:
            thread_safe: Whether `work` may run on several threads at once.
        """
        return self.parts.map(partial(_on_unpacked, self.unpack, work), thread_safe)

    @contextmanager
    def revisited(self) -> Iterator[KeptRows]:
        """Give the same rows again, after the block in which they were selected has ended."""
        with nullcontext(self.parts) if self.read_again is None else self.read_again() as parts:
            yield replace(self, parts=parts)

    def collect(self) -> ScoredRows:
        """All the rows, in memory."""
        return self.unpack(pl.concat(self.parts.map(pl.DataFrame.rechunk)))


class _OnePart:
    def map(self, work: Callable[[pl.DataFrame], R], thread_safe: bool = False) -> Iterator[R]:
        yield work(pl.DataFrame())


def _on_unpacked(
    unpack: Callable[[Any], ScoredRows], work: Callable[[ScoredRows], R], packed: pl.DataFrame
) -> R:
    return work(unpack(packed))
