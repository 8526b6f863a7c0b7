"""Sums by cluster over rows that come in parts."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.scratch import Scratch

# Clusters held in memory. The pairs of two-way clustering can be as many as the rows.
MOST = 1 << 19


@dataclass(frozen=True)
class GroupTotals:
    """A row for each group: its labels in the first `ways` columns, and then its totals."""

    frame: pl.DataFrame
    ways: int

    @classmethod
    def of(cls, labels: Sequence[pl.Series], terms: Iterable[Floats]) -> GroupTotals:
        """Add up each term within groups. A row that lacks a label belongs to none."""
        columns = [*labels, *map(pl.Series, terms)]
        frame = pl.DataFrame([column.alias(str(k)) for k, column in enumerate(columns)])
        if any(label.has_nulls() for label in labels):
            frame = frame.drop_nulls()
        return cls(frame, len(labels)).by(range(len(labels)))

    @classmethod
    def combined(cls, pieces: Sequence[pl.DataFrame], ways: int) -> GroupTotals:
        return cls(pl.concat(pieces), ways).by(range(ways))

    def by(self, ways: Iterable[int]) -> GroupTotals:
        """The totals for the groups that some of the labels define."""
        labels = [self.frame.columns[way] for way in ways]
        terms = pl.col(self.frame.columns[self.ways :])
        # polars' own sum by group adds in an order that varies, and so would the last digits.
        lists = self.frame.group_by(labels, maintain_order=True).agg(terms)
        return GroupTotals(lists.with_columns(terms.list.sum()), len(labels))

    def values(self) -> Floats:
        """(terms, groups)"""
        return self.frame[:, self.ways :].to_numpy().T


class ClusterSums(Scratch):
    """Running totals by cluster. Once they are too many, they go to files by a hash of the label.

    Args:
        ways: The number of labels that define a cluster.
        rows: The rows to come, which sets the number of files. With 0, no file is used.
    """

    def __init__(self, ways: int, rows: int) -> None:
        super().__init__()
        self._ways = ways
        self._buckets = 1 + rows // MOST
        self._pieces: list[pl.DataFrame] = []
        self._files: dict[int, list[Path]] = defaultdict(list)

    def add(self, totals: GroupTotals) -> None:
        self._pieces.append(totals.frame)
        if sum(piece.height for piece in self._pieces) > MOST:
            self._pieces = [GroupTotals.combined(self._pieces, self._ways).frame]
            if self._pieces[0].height > MOST // 2 and self._buckets > 1:
                self._flush()

    def totals(self) -> Iterator[Floats]:
        """Arrays of (terms, clusters), which between them hold each cluster once."""
        if not self._files:
            yield GroupTotals.combined(self._pieces, self._ways).values()
            return
        if self._pieces:
            self._flush()
        for bucket in sorted(self._files):
            stored = pl.read_parquet(self._files[bucket], glob=False)
            yield GroupTotals.combined([stored], self._ways).values()

    def _flush(self) -> None:
        totals = pl.concat(self._pieces)
        # 0.0 and -0.0 are one cluster, and polars hashes them alike.
        buckets = (totals[:, : self._ways].hash_rows() % self._buckets).alias("bucket")
        for (bucket,), some in totals.with_columns(buckets).group_by("bucket"):
            paths = self._files[bucket]
            paths.append(self.write(f"{bucket}-{len(paths)}", some.drop("bucket")))
        self._pieces = []
