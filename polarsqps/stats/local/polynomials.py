"""Weighted least squares on the powers of one variable."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats


@dataclass(frozen=True)
class PolynomialFit:
    """The design of a local polynomial, which serves any outcome."""

    powers: Floats  # (terms, rows), from the power 0
    projection: Floats  # (terms, rows): each coefficient as a weighted sum of the rows

    def residuals(self, values: Floats) -> Floats:
        """Return what the fit leaves of `values`, (columns, rows)."""
        values = values - values[:, :1]
        return values - values @ self.projection.T @ self.powers


def fit_polynomial(
    distances: Floats,
    weights: Floats,
    order: int,
    unit: float = 1.0,
    *,
    may_be_singular: bool = False,
) -> PolynomialFit:
    """Set up a fit around zero. The powers are those of `distances / unit`, best kept within ±1.

    Too few distinct distances raise `LinAlgError`, unless `may_be_singular`. Then the fit has the
    least coefficients that serve.
    """
    powers = np.ones((order + 1, len(distances)))
    for power in range(order):
        powers[power + 1] = powers[power] * distances / unit
    weighted = powers * weights
    gram = weighted @ powers.T
    inverse = np.linalg.pinv(gram, rcond=1e-12) if may_be_singular else np.linalg.inv(gram)
    return PolynomialFit(powers, inverse @ weighted)
