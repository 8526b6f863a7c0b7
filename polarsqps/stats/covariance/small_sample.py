"""The small-sample corrections that fixest and pyfixest make by default."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Indices
from polarsqps._utils.errors import EstimationError


class Correction(NamedTuple):
    """A factor for a covariance, and the degrees of freedom of its t and F tests."""

    factor: float = 1.0
    df: int | None = None  # None for the normal and χ² distributions


@dataclass(frozen=True)
class SmallSample:
    """What the corrections need to know of a regression, besides its terms and clusters."""

    rows: int
    partialled: int = 0  # coefficients that were taken out beforehand, such as fixed effects
    # Residuals that are scaled up by their leverage already allow for the coefficients.
    has_leverage: bool = False

    def correction(self, terms: int, clusters: tuple[int, ...]) -> Correction:
        """n / (n - k) with n - k degrees of freedom, for n rows and k coefficients.

        With G clusters it is (n - 1) / (n - k) × G / (G - 1), with G - 1. With two ways of
        clustering, G is the smaller count.
        """
        coefficients = terms + self.partialled
        left = self.rows - coefficients
        if self.has_leverage:
            factor = 1.0
        elif left > 0:
            factor = (self.rows - 1 if clusters else self.rows) / left
        else:
            raise EstimationError(
                f"Too few rows for small_sample=True: {self.rows:,} are kept for {coefficients:,} "
                "coefficients and fixed effects. Use fewer terms, or absorb less."
            )
        if not clusters:
            return Correction(factor, max(left, 1))
        fewest = min(clusters)
        return Correction(factor * fewest / (fewest - 1), fewest - 1)


def counted_effects(groups: Sequence[Indices], clusters: Sequence[Indices]) -> int:
    """The coefficients that absorbed factors stand for, the intercept among them.

    A factor that is nested in the clusters adds none, since clustered errors allow for it.
    """
    crossing = [codes for codes in groups if not any(nested(codes, one) for one in clusters)]
    return 1 + sum(int(codes.max()) for codes in crossing) if groups else 0


def nested(groups: Indices, clusters: Indices) -> bool:
    """Whether each group lies inside one cluster."""
    cluster_of = np.empty(groups.max() + 1, np.int64)
    cluster_of[groups] = clusters
    return bool((cluster_of[groups] == clusters).all())
