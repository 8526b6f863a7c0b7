"""Influence functions: the sampling error of an estimate, written as a sum over rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.stats.sampling import add_by_group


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
        pieces = self.pieces
        if self.clusters is not None:
            pieces = [(self.clusters[rows], terms) for rows, terms in pieces]
        used = np.zeros(max(units.max(initial=0) for units, _ in pieces) + 1, dtype=bool)
        for units, _ in pieces:
            used[units] = True
        position_among_used = np.cumsum(used) - 1
        sums = np.zeros((pieces[0][1].shape[1], position_among_used[-1] + 1))
        for units, terms in pieces:
            add_by_group(sums, position_among_used[units], terms.T)
        return sums @ sums.T
