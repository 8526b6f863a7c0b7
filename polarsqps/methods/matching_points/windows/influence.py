"""Influence functions: the sampling error of an estimate, written as a sum over rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.stats.sampling import group_sums


@dataclass(frozen=True)
class Influence:
    """Each row's contribution to the sampling error of a vector of k estimates.

    It is stored in pieces, each from one kernel window. A piece holds the window's row numbers,
    (rows,), and their contributions, (rows, k). A row may appear in several pieces.
    `a + b` is the influence of a sum, and `a @ matrix` that of `estimates @ matrix`.
    """

    pieces: list[tuple[Indices, Floats]]
    clusters: Indices | None  # the cluster of every row, by its number

    @classmethod
    def total(cls, parts: Iterable[Influence]) -> Influence:
        return reduce(add, parts)

    def __add__(self, other: Influence) -> Influence:
        return Influence(self.pieces + other.pieces, self.clusters)

    def __matmul__(self, matrix: Floats) -> Influence:
        return Influence([(rows, terms @ matrix) for rows, terms in self.pieces], self.clusters)

    def unclustered(self) -> Influence:
        return Influence(self.pieces, None)

    def disjoint_covariance(self) -> Floats:
        """The (k, k) covariance of the paper's limit: independent rows, each in one window."""
        return np.sum([terms.T @ terms for _, terms in self.pieces], axis=0)

    def covariance(self) -> Floats:
        """The (k, k) covariance, with contributions summed within each cluster, or else row."""
        rows = np.concatenate([rows for rows, _ in self.pieces])
        units = self.clusters
        if units is None:  # the rows that are used, numbered without gaps
            units = np.cumsum(np.bincount(rows) > 0) - 1
        by_estimate = zip(*(terms.T for _, terms in self.pieces), strict=True)
        sums = group_sums(units[rows], map(np.concatenate, by_estimate))
        return sums @ sums.T
