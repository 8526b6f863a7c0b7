"""Errors as sums over rows, and the overidentification test."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats, Indices

# Windows that nearly coincide leave some contrasts with almost no first-order noise. A test takes
# their variance to be at least this share of what it would be if the windows were apart.
LEAST_VARIANCE = 0.1


@dataclass(frozen=True)
class Influence:
    """Each row's term in the error of a vector, in a piece for each window."""

    pieces: list[tuple[Indices, Floats]]

    @classmethod
    def total(cls, parts: Iterable[Influence]) -> Influence:
        return cls([piece for part in parts for piece in part.pieces])

    def __add__(self, other: Influence) -> Influence:
        return Influence(self.pieces + other.pieces)

    def __matmul__(self, matrix: Floats) -> Influence:
        return Influence([(rows, terms @ matrix) for rows, terms in self.pieces])

    def apart(self) -> Floats:
        """The covariance if no two windows shared a row, as in the paper's limit."""
        return np.sum([terms.T @ terms for _, terms in self.pieces], axis=0)

    def covariance(self) -> Floats:
        held = np.zeros(max(rows.max(initial=0) for rows, _ in self.pieces) + 1, dtype=bool)
        for rows, _ in self.pieces:
            held[rows] = True
        places = np.cumsum(held) - 1
        sums = np.zeros((places[-1] + 1, self.pieces[0][1].shape[1]))
        for rows, terms in self.pieces:
            sums[places[rows]] += terms
        return sums.T @ sums


class Test(NamedTuple):
    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.df, self.statistic)) if self.df else np.nan


NO_TEST = Test(np.nan, 0)


def whitener(covariance: Floats) -> Floats:
    """A matrix A such that A.T @ covariance @ A is the identity."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(np.maximum(values, 1e-12 * values.max() or 1.0))


def leftover(jacobian: Floats) -> Floats:
    """An orthonormal basis of the moments that the unknowns cannot move."""
    return np.linalg.svd(jacobian)[0][:, jacobian.shape[1] :]


def j_test(misfit: Floats, covariance: Floats) -> Test:
    """The arguments are on a scale where windows that were apart would give the identity."""
    if not len(misfit):
        return NO_TEST
    values, vectors = np.linalg.eigh(covariance)
    statistic = np.sum((misfit @ vectors) ** 2 / np.maximum(values, LEAST_VARIANCE))
    return Test(float(statistic), len(misfit))
