"""Jumps at the cutoffs, with their covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats

# The places of the responses. A sharp design has only the outcome.
OUTCOME = 0
DOSE = 1
BASIS = slice(2, None)


@dataclass(frozen=True)
class TridiagonalCovariance:
    """A covariance across cutoffs. It is tridiagonal because only neighbouring windows overlap."""

    own: Floats  # (cutoffs,), the variances
    shared: Floats  # (cutoffs - 1,), between each cutoff and the next

    def times(self, matrix: Floats) -> Floats:
        """Multiply the covariance by a matrix, (cutoffs, k)."""
        product = self.own[:, None] * matrix
        product[1:] += self.shared[:, None] * matrix[:-1]
        product[:-1] += self.shared[:, None] * matrix[1:]
        return product

    def variance(self, weights: Floats) -> float:
        """Return the variance of a weighted sum over the cutoffs (equations 14 and 26)."""
        return max(float(weights @ self.times(weights[:, None])[:, 0]), 0.0)

    def dense(self) -> Floats:
        """Return the whole matrix, (cutoffs, cutoffs)."""
        return np.diag(self.own) + np.diag(self.shared, 1) + np.diag(self.shared, -1)


@dataclass(frozen=True)
class Jumps:
    """The jump in each response at each cutoff.

    The responses are the outcome and, in a fuzzy design, the dose and the basis's columns.
    """

    values: Floats  # (cutoffs, responses)
    own: Floats  # (cutoffs, responses, responses), the covariance at each cutoff
    shared: Floats  # (cutoffs - 1, responses, responses), with the next cutoff; symmetric

    def covariance(self, combination: Floats) -> TridiagonalCovariance:
        """Return the covariance across cutoffs of a linear combination of the responses' jumps.

        Args:
            combination: (responses,) for all cutoffs, or (cutoffs, responses).
        """
        combination = np.broadcast_to(combination, self.values.shape)
        return TridiagonalCovariance(
            np.maximum(np.einsum("ja,jab,jb->j", combination, self.own, combination), 0),
            np.einsum("ja,jab,jb->j", combination[:-1], self.shared, combination[1:]),
        )

    def effects(self) -> tuple[Floats, TridiagonalCovariance]:
        """Return each cutoff's effect, (cutoffs,), and their covariance.

        The effect is the outcome's jump. In a fuzzy design it is divided by the dose's jump, is NaN
        where that is zero, and has its covariance by the delta method.
        """
        if self.values.shape[1] == 1:
            return self.values[:, OUTCOME], self.covariance(np.ones(1))
        dose_jumps = np.where(self.values[:, DOSE] == 0, np.nan, self.values[:, DOSE])
        ratios = self.values[:, OUTCOME] / dose_jumps
        gradient = np.zeros_like(self.values)
        gradient[:, OUTCOME] = 1 / dose_jumps
        gradient[:, DOSE] = -ratios / dose_jumps
        return ratios, self.covariance(gradient)
