"""Weighted linear regressions on the covariates, within each group of a window's rows.

A kernel mean describes the centre of mass of its rows. That is not the window's own point where
the covariates are skewed or coarse, or at the edge of the data. The regression's value there is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.stats.sampling import group_sums

# Offsets are in bandwidths. Those whose variance is below this have a single value, and no slope.
LEAST_VARIANCE = 1e-10
# The limit on extrapolation, as a squared Mahalanobis distance from the rows' centre of mass. At
# the edge of evenly spread data the distance is 2.2.
MOST_LEVERAGE = 6.0


@dataclass(frozen=True)
class LocalLinear:
    """The design of the regressions, which serves any outcome."""

    groups: Indices  # (rows,)
    weights: Floats  # (rows,), summing to 1 within each group
    centres: Floats  # (groups, covariates): the mean offsets
    deviations: Floats  # (covariates, rows): the offsets less their group's centre
    precisions: Floats  # (groups, covariates, covariates): the offsets' inverse covariances

    @classmethod
    def design(
        cls, offsets: Floats, weights: Floats, groups: Indices, n_groups: int
    ) -> LocalLinear:
        """Set up the regressions. `offsets`, (covariates, rows), are from the window's point."""
        centres = group_sums(groups, offsets * weights, n_groups).T
        deviations = offsets - centres.T.take(groups, axis=1)
        covariances = np.stack(
            [group_sums(groups, deviations * (weights * one), n_groups).T for one in deviations], 1
        )
        variances, axes = np.linalg.eigh(covariances)
        inverses = (variances > LEAST_VARIANCE) / np.maximum(variances, LEAST_VARIANCE)
        precisions = np.einsum("gak,gk,gbk->gab", axes, inverses, axes)
        return cls(groups, weights, centres, deviations, precisions)

    def intercept_weights(self) -> Floats:
        """(rows,): weights whose sum with an outcome is its group's fit at the window's point."""
        tilts = np.einsum("gab,gb->ga", self.precisions, self.centres)
        leverages = (tilts * self.centres).sum(axis=1, keepdims=True)
        tilts *= MOST_LEVERAGE / np.maximum(leverages, MOST_LEVERAGE)
        return self.weights * (1 - self._along(tilts))

    def slopes(self, values: Floats) -> Floats:
        """(groups, covariates): the change in (rows,) values for each bandwidth."""
        products = self.deviations * (self.weights * self._demeaned(values))
        covariances = group_sums(self.groups, products, len(self.centres)).T
        return np.einsum("gab,gb->ga", self.precisions, covariances)

    def residuals(self, values: Floats) -> Floats:
        return self._demeaned(values) - self._along(self.slopes(values))

    def _demeaned(self, values: Floats) -> Floats:
        return values - np.bincount(self.groups, self.weights * values)[self.groups]

    def _along(self, slopes: Floats) -> Floats:
        """(rows,): each row's deviations times its group's (groups, covariates) slopes."""
        return (self.deviations * slopes.T.take(self.groups, axis=1)).sum(axis=0)
