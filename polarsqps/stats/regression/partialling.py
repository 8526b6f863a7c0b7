"""Many well-scaled controls, taken out of a regression's columns (Frisch, Waugh and Lovell).

This works from cross-products, which is quick and accurate enough for controls that the package
builds itself. Any of them that is nearly collinear with others is left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from polarsqps._utils.arrays import Floats

# A control is left out if earlier ones leave less than this share of its variance.
COLLINEAR = 1e-7
# A column counts as constant if its variance is below this share of its mean square.
CONSTANT = 1e-22


@dataclass(frozen=True)
class Scatter:
    """Weighted means of some columns, and their cross-products about those means."""

    weight: float
    means: Floats  # (columns,)
    products: Floats  # (columns, columns)

    @classmethod
    def of(cls, columns: Floats, weights: Floats) -> Scatter:
        """`columns` is (columns, rows), and is overwritten."""
        weight = float(weights.sum())
        means = columns @ weights / weight
        columns -= means[:, None]
        columns *= np.sqrt(weights)
        return cls(weight, means, columns @ columns.T)

    def merge(self, other: Scatter) -> Scatter:
        """The scatter of both sets of rows (Chan, Golub and LeVeque, 1983)."""
        weight, gap = self.weight + other.weight, other.means - self.means
        between = np.outer(gap, gap) * (self.weight * other.weight / weight)
        means = self.means + gap * (other.weight / weight)
        return Scatter(weight, means, self.products + other.products + between)

    def first(self, count: int) -> Scatter:
        """Keep only the first so many columns."""
        return Scatter(self.weight, self.means[:count], self.products[:count, :count])

    def scaled(self, factor: float) -> Scatter:
        """Multiply every row's weight by a factor."""
        return Scatter(self.weight * factor, self.means, self.products * factor)

    @property
    def correlations(self) -> Floats:
        """The correlations. A constant column's are all zero, even with itself."""
        inverse = np.divide(1, self.lengths, np.zeros(len(self.means)), where=self.lengths > 0)
        return self.products * np.outer(inverse, inverse)

    @property
    def lengths(self) -> Floats:
        squares = np.diag(self.products)
        return np.sqrt(np.where(squares > CONSTANT * self.weight * self.means**2, squares, 0.0))

    def independent(self, given: Sequence[int], wanted: Sequence[int], novelty: float) -> list[int]:
        """The wanted columns that are not collinear with the given ones or with earlier ones.

        Args:
            novelty: The least share of a column's variance that the given ones must leave.
        """
        order = [*given, *wanted]
        rest = self.correlations[np.ix_(order, order)]
        chosen, allowed = [], np.ones(len(order), bool)
        for k, column in enumerate(order):
            if k == len(given):
                allowed = np.diag(rest) >= novelty
            if allowed[k] and rest[k, k] > COLLINEAR:
                rest[k:, k:] -= np.outer(rest[k:, k], rest[k, k:] / rest[k, k])
                if k >= len(given):
                    chosen.append(column)
        return chosen


@dataclass(frozen=True)
class Partialling:
    """The weighted regressions of some columns on centred controls."""

    used: list[int]  # the controls' positions
    means: Floats  # (used,)
    to_basis: Floats  # (used, used): gives orthonormal controls from the centred ones
    slopes: Floats  # (columns, used), on the orthonormal controls

    @classmethod
    def solve(cls, scatter: Scatter, used: list[int], columns: Sequence[int]) -> Partialling:
        correlations, lengths = scatter.correlations, scatter.lengths
        inverse = np.zeros((0, 0))
        if used:
            factor = np.linalg.cholesky(correlations[np.ix_(used, used)])
            inverse = solve_triangular(factor, np.eye(len(used)), lower=True)
        slopes = lengths[columns, None] * correlations[np.ix_(columns, used)] @ inverse.T
        return cls(used, scatter.means[used], inverse / lengths[used], slopes)

    def rest(self, scatter: Scatter) -> Scatter:
        """Give the scatter of the columns once the controls are out, from their scatter before."""
        return Scatter(
            scatter.weight, scatter.means, scatter.products - self.slopes @ self.slopes.T
        )

    def apply(self, controls: Floats, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The values less the controls' part in them, which keeps their means, and the leverage.

        Args:
            controls: (all controls, rows)
            values: (columns, rows)
        """
        centred = controls[self.used]
        centred -= self.means[:, None]
        basis = self.to_basis @ centred
        return values - self.slopes @ basis, weights * np.einsum("ij,ij->j", basis, basis)
