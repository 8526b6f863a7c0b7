"""Weighted polynomial fits near one cutoff, in NumPy.

They serve the jumps with covariates, weights or clusters, the MSE-optimal bandwidth and the plot.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.methods.thresholds.rows import SortedRows
from polarsqps.stats.local.smoothing import Kernel

# A combination of covariates with less than this share of its variance left is redundant.
REDUNDANT = 1e-10


@dataclass(frozen=True)
class SideFit:
    """Weighted least squares on the powers of the distance from a cutoff, on one side of it."""

    part: slice  # of the sorted rows
    weights: Floats  # (rows,)
    unit: float  # the distance of the farthest row, which keeps the powers well scaled
    powers: Floats  # (terms, rows), of the signed distance in that unit
    projection: Floats  # (terms, rows): each coefficient as a weighted sum of the rows

    @classmethod
    def of(
        cls, rows: SortedRows, part: slice, cutoff: float, width: float, order: int, kernel: Kernel
    ) -> SideFit:
        """Set up the fit for a range of rows. It raises `LinAlgError` if they are too few."""
        distances = rows.running[part] - cutoff
        unit = float(max(-distances[0], distances[-1]))
        powers = np.ones((order + 1, len(distances)))
        for power in range(order):
            powers[power + 1] = powers[power] * distances / unit
        weights = rows.kernel_weights(part, cutoff, width, kernel)
        weighted = powers * weights
        return cls(part, weights, unit, powers, np.linalg.inv(weighted @ powers.T) @ weighted)

    def residuals(self, values: Floats) -> Floats:
        """Return what the fit leaves of `values`, (columns, rows)."""
        values = values - values[:, :1]
        return values - values @ self.projection.T @ self.powers

    def cluster_sums(self, clusters: Indices, influence: Floats, size: int) -> Floats:
        """Sum `influence`, (columns, rows), in each cluster, with the usual small-sample factor.

        Args:
            clusters: (rows,), numbered from 0 to below `size`.
        """
        terms, count = self.powers.shape
        present = np.count_nonzero(np.bincount(clusters))
        factor = (count - 1) / max(count - terms, 1) * present / max(present - 1, 1)
        return np.sqrt(factor) * np.array([np.bincount(clusters, row, size) for row in influence])


def side_fits(
    rows: SortedRows, window: Indices, cutoff: float, width: float, order: int, kernel: Kernel
) -> list[SideFit]:
    """Set up the fits below and above a cutoff. `window` is its row of `FirstStep.windows`."""
    start, middle, stop = window.tolist()
    parts = slice(start, middle), slice(middle, stop)
    return [SideFit.of(rows, part, cutoff, width, order, kernel) for part in parts]


def covariate_slopes(rows: SortedRows, sides: Sequence[SideFit]) -> tuple[Floats, int]:
    """Regress the responses on the covariates and on each side's polynomial.

    The sides share the slopes, as in Calonico, Cattaneo, Farrell and Titiunik (2019). A covariate
    that adds nothing in these rows, such as a level that none of them has, gets no slope.

    Returns:
        The slopes, (responses, covariates), and the number of covariates that add something.
    """
    count = len(rows.covariates)
    if not count:
        return np.zeros((len(rows.responses), 0)), 0
    gram, cross = np.zeros((count, count)), np.zeros((len(rows.responses), count))
    squares = np.zeros(count)
    for side in sides:
        covariates = rows.covariates[:, side.part]
        left = side.residuals(covariates)
        gram += left * side.weights @ left.T
        cross += side.residuals(rows.responses[:, side.part]) * side.weights @ left.T
        squares += (covariates - covariates[:, :1]) ** 2 @ side.weights
    varies = np.diag(gram) > REDUNDANT * squares
    scales = varies / np.sqrt(np.where(varies, np.diag(gram), 1))
    sizes, directions = np.linalg.eigh(gram * np.outer(scales, scales))
    kept = sizes > REDUNDANT
    whitening = scales[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
    return cross @ whitening @ whitening.T, int(kept.sum())


def net_of_covariates(rows: SortedRows, part: slice, slopes: Floats) -> Floats:
    """Return the responses in a range of rows, less what the covariates explain."""
    return rows.responses[:, part] - slopes @ rows.covariates[:, part]
