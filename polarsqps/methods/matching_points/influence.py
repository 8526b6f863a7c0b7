"""Influence functions: the sampling error of an estimate, written as a sum over rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats, Indices


@dataclass(frozen=True)
class Influence:
    """Each row's contribution to the sampling error of a vector of k estimates.

    It is stored in pieces, each from one kernel window. A piece holds the window's row numbers,
    (rows,), and their contributions, (rows, k). A row may appear in several pieces.
    `a + b` is the influence of a sum, and `a @ matrix` that of `estimates @ matrix`.
    """

    pieces: list[tuple[Indices, Floats]]

    @classmethod
    def total(cls, parts: Iterable[Influence]) -> Influence:
        return cls([piece for part in parts for piece in part.pieces])

    def __add__(self, other: Influence) -> Influence:
        return Influence(self.pieces + other.pieces)

    def __matmul__(self, matrix: Floats) -> Influence:
        return Influence([(rows, terms @ matrix) for rows, terms in self.pieces])

    def disjoint_covariance(self) -> Floats:
        """The (k, k) covariance if no two windows shared a row, as in the paper's limit."""
        return np.sum([terms.T @ terms for _, terms in self.pieces], axis=0)

    def covariance(self) -> Floats:
        """The (k, k) covariance, with each row's contributions summed over its windows."""
        used = np.zeros(max(rows.max(initial=0) for rows, _ in self.pieces) + 1, dtype=bool)
        for rows, _ in self.pieces:
            used[rows] = True
        position_among_used = np.cumsum(used) - 1
        n_estimates = self.pieces[0][1].shape[1]
        sums = np.zeros((position_among_used[-1] + 1, n_estimates))
        for rows, terms in self.pieces:
            sums[position_among_used[rows]] += terms
        return sums.T @ sums
