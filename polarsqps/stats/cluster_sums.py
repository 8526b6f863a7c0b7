"""Sums by cluster over rows that come in parts."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.scratch import Scratch

# Clusters held in memory. The pairs of two-way clustering can be as many as the rows.
MOST = 1 << 19


def by_cluster(rows: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    return rows.group_by(keys, maintain_order=True).agg(pl.col("^sum .*$").sum())


class ClusterSums(Scratch):
    """Once there are too many, sums go to files by a hash of the cluster."""

    def __init__(self, keys: Sequence[str], rows: int) -> None:
        super().__init__()
        self.keys, self._buckets = keys, 1 + rows // MOST
        self._pieces: list[pl.DataFrame] = []
        self._files: dict[int, list[Path]] = defaultdict(list)

    def add(self, sums: pl.DataFrame) -> None:
        self._pieces.append(sums)
        if sum(piece.height for piece in self._pieces) > MOST:
            self._pieces = [by_cluster(pl.concat(self._pieces), self.keys)]
            if self._pieces[0].height > MOST // 2 and self._buckets > 1:
                self._flush()

    def _flush(self) -> None:
        sums = pl.concat(self._pieces)
        # 0.0 and -0.0 are one cluster, and polars hashes them alike.
        bucket = (sums.select(self.keys).hash_rows() % self._buckets).alias("bucket")
        for (key,), some in sums.with_columns(bucket).group_by("bucket"):
            paths = self._files[key]
            paths.append(self.write(f"{key}-{len(paths)}", some.drop("bucket")))
        self._pieces = []

    def _totals(self) -> Iterator[pl.DataFrame]:
        if not self._files:
            yield pl.concat(self._pieces)
            return
        if self._pieces:
            self._flush()
        for key in sorted(self._files):
            yield pl.read_parquet(self._files[key], glob=False)

    def meat(self, equations: int, pairs: Sequence[tuple[int, int]]) -> tuple[Floats, int]:
        """The sum of each cluster's outer product, (pairs, basis, basis), and their number."""
        meats, count = [], 0
        for pieces in self._totals():
            sums = by_cluster(pieces, self.keys).drop(self.keys).to_numpy()
            stacked = sums.T.reshape(equations, -1, len(sums))
            meats.append([stacked[i] @ stacked[j].T for i, j in pairs])
            count += len(sums)
        return np.sum(meats, axis=0), count


def as_keys(labels: Iterable[pl.Series]) -> list[pl.Series]:
    return [column.alias(f"key {place}") for place, column in enumerate(labels)]


def clustered(
    cells: Iterable[pl.DataFrame],
    ways: int,
    rows: int,
    equations: int,
    pairs: Sequence[tuple[int, int]],
) -> tuple[Floats, tuple[int, ...]]:
    """The sums' covariance, and the number of clusters each way. With `rows` 0, no file is used.

    Two ways: each way's covariance, less that of the pairs (Cameron, Gelbach and Miller, 2011).
    """
    groupings = [["key 0"], ["key 1"], ["key 0", "key 1"]][: 2 * ways - 1]
    with ExitStack() as stack:
        sums = [stack.enter_context(ClusterSums(keys, rows)) for keys in groupings]
        for piece in cells:
            for one in sums:
                one.add(by_cluster(piece, one.keys))
        meats, counts = zip(*(one.meat(equations, pairs) for one in sums), strict=True)
    return (meats[0] if ways == 1 else meats[0] + meats[1] - meats[2]), counts[:ways]
