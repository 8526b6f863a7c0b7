"""Weights that compare the two recommendations at the same QPS.

A deterministic rule leaves no overlap given the score: z is 1 above a score of about a half, and 0
below. So no propensity can be inverted. Narita and Yata (2021) control for the score linearly
instead, and their coefficient of z is a difference of two weighted means. With r the residual of z
on the score, a row weighs r where z is 1 and -r where it is 0.

Both arms then have the same total weight and the same mean score. Where the algorithm randomises
with probability p the weights are 1 - p and p. At a cutoff they are those of a line's intercept,
which carry each arm to the boundary and are negative far from it. The same weights give each arm's
share selected and its distribution of outcomes, which is all that Lee's bounds need.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.errors import EstimationError

# A residual is never quite zero, so that a row's term can be had back from its weighted term.
LEAST_RESIDUAL = 1e-12


@dataclass(frozen=True)
class ScoreControl:
    """The regression of the recommendation on a constant, the QPS and any controls."""

    basis: Floats  # (rows, rank): those columns, orthonormal under the user's weights
    residuals: Floats  # (rows,)
    weights: Floats  # (rows,), the user's

    @classmethod
    def fit(cls, z: Floats, controls: Floats, weights: Floats, name: str) -> ScoreControl:
        """z is 0 or 1, `controls` is (rows, columns), and `name` is z's in an error."""
        design = np.column_stack([np.ones(len(z)), controls])
        values, vectors = np.linalg.eigh(design.T @ (design * weights[:, None]))
        independent = values > 1e-10 * values[-1]
        basis = design @ (vectors[:, independent] / np.sqrt(values[independent]))
        residuals = z - basis @ (basis.T @ (weights * z))
        if np.average(residuals**2, weights=weights) < 1e-9:
            raise EstimationError(
                f"{name!r} does not vary once the score and any controls are held fixed, so its "
                "two values cannot be compared. Raise delta or draws, or drop a control."
            )
        residuals[np.abs(residuals) < LEAST_RESIDUAL] = LEAST_RESIDUAL
        return cls(basis, residuals, weights)

    def take(self, rows: Indices | Flags) -> ScoreControl:
        return ScoreControl(self.basis[rows], self.residuals[rows], self.weights[rows])

    def arm_weights(self, z: Floats) -> Floats:
        """(rows,): each row's weight in the mean of its own arm."""
        return self.weights * self.residuals * (2 * z - 1)

    def corrected(self, influence: Floats) -> Floats:
        """(errors, rows): the influence on weighted means, given that the weights are estimated.

        Each row's term loses its projection on the controls, as an outcome does in a regression.
        """
        projection = (influence / self.residuals) @ self.basis @ self.basis.T
        return influence - self.weights * self.residuals * projection
