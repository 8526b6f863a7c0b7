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
    """A covariance across cutoffs. Windows overlap their neighbours only."""

    own: Floats  # (cutoffs,)
    shared: Floats  # (cutoffs - 1,), between each cutoff and the next

    def times(self, matrix: Floats) -> Floats:
        product = self.own[:, None] * matrix
        product[1:] += self.shared[:, None] * matrix[:-1]
        product[:-1] += self.shared[:, None] * matrix[1:]
        return product

    def variance(self, weights: Floats) -> float:
        """Of a weighted sum: equations 14 and 26."""
        return max(float(weights @ self.times(weights[:, None])[:, 0]), 0.0)

    def dense(self) -> Floats:
        return np.diag(self.own) + np.diag(self.shared, 1) + np.diag(self.shared, -1)


@dataclass(frozen=True)
class Jumps:
    """The responses are the outcome and, in a fuzzy design, the dose and the basis."""

    values: Floats  # (cutoffs, responses)
    own: Floats  # (cutoffs, responses, responses)
    shared: Floats  # (cutoffs - 1, responses, responses), symmetric in the last two

    def covariance(self, mix: Floats) -> TridiagonalCovariance:
        """Of a combination of the responses: one for all cutoffs, or one for each."""
        mix = np.broadcast_to(mix, self.values.shape)
        return TridiagonalCovariance(
            np.maximum(np.einsum("ja,jab,jb->j", mix, self.own, mix), 0),
            np.einsum("ja,jab,jb->j", mix[:-1], self.shared, mix[1:]),
        )

    def effects(self) -> tuple[Floats, TridiagonalCovariance]:
        """Each cutoff's jump, or in a fuzzy design its ratio to the jump in the dose."""
        if self.values.shape[1] == 1:
            return self.values[:, 0], self.covariance(np.ones(1))
        first = np.where(self.values[:, 1] == 0, np.nan, self.values[:, 1])
        ratios, gradient = self.values[:, 0] / first, np.zeros_like(self.values)
        gradient[:, 0], gradient[:, 1] = 1 / first, -ratios / first
        return ratios, self.covariance(gradient)
