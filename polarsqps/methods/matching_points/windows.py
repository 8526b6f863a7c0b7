"""Kernel windows: the rows near a value of the covariates, at one value of the instrument."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.methods.matching_points.influence import Influence
from polarsqps.stats.smoothing import BIWEIGHT


@dataclass(frozen=True)
class CodedRows:
    """The complete rows, with the treatment and the instrument coded from 0.

    They are sorted by the instrument and then by the first covariate, so that bisection finds the
    rows of a window.
    """

    x: Floats  # (covariates, rows)
    y: Floats  # (rows,)
    d: Indices  # (rows,)
    z_starts: Indices  # (instrument values + 1,): the first row of each, and then the row count
    n_levels: int

    @classmethod
    def sort(cls, x: Floats, y: Floats, d: Indices, z: Indices) -> CodedRows:
        order = np.argsort(x[0])
        order = order[np.argsort(z[order].astype(np.int16), kind="stable")]
        return cls(
            x=x.take(order, axis=1),
            y=y[order],
            d=d[order],
            z_starts=np.append(0, np.cumsum(np.bincount(z))),
            n_levels=int(d.max()) + 1,
        )

    @property
    def z_codes(self) -> range:
        return range(len(self.z_starts) - 1)

    def window(self, at: Floats, z: int, bandwidths: Floats) -> LocalWindow:
        """The rows with instrument `z` that a product of biweight kernels at `at` gives weight."""
        start, stop = self.z_starts[z : z + 2]
        ends = at[0] - bandwidths[0], at[0] + bandwidths[0]
        start, stop = start + np.searchsorted(self.x[0, start:stop], ends)
        distances = (self.x[:, start:stop] - at[:, None]) / bandwidths[:, None]
        weights = BIWEIGHT(distances).prod(axis=0)
        inside = np.flatnonzero(weights)
        row_numbers, weights = start + inside, weights[inside]
        return LocalWindow(
            row_numbers=row_numbers,
            weights=weights / weights.sum(),
            y=self.y[row_numbers],
            d=self.d[row_numbers],
            n_levels=self.n_levels,
        )


@dataclass(frozen=True)
class LocalWindow:
    """The rows of one kernel window, and the local estimates that they give."""

    row_numbers: Indices  # positions in `CodedRows`
    weights: Floats  # they sum to 1
    y: Floats
    d: Indices
    n_levels: int

    @property
    def n_rows(self) -> int:
        return len(self.row_numbers)

    @cached_property
    def propensities(self) -> Floats:
        """(levels,): the propensity scores, as each level's share of the weight (equation 4.2)."""
        return np.bincount(self.d, self.weights, self.n_levels).astype(np.float64)

    @cached_property
    def level_counts(self) -> Indices:
        """(levels,): the number of rows of each level."""
        return np.bincount(self.d, minlength=self.n_levels)

    @cached_property
    def effective_size(self) -> float:
        """The number of equally weighted rows that would be as precise."""
        return float(1 / np.square(self.weights).sum()) if len(self.weights) else 0.0

    @cached_property
    def level_weights(self) -> Floats:
        """(rows,): weights that sum to 1 within each level."""
        return self.weights / self.propensities[self.d]

    def level_means(self, values: Floats) -> Floats:
        """(levels,): the weighted mean of (rows,) values in each level, or 0 if it has no rows."""
        return np.bincount(self.d, self.level_weights * values, self.n_levels).astype(np.float64)

    def propensity_influence(self, loadings: Floats) -> Influence:
        """The influence of `propensities @ loadings`, for (levels, k) loadings."""
        centred = loadings - self.propensities @ loadings
        return Influence([(self.row_numbers, self.weights[:, None] * centred[self.d])])

    def mean_influence(self, values: Floats, loadings: Floats) -> Influence:
        """The influence of `level_means(values) @ loadings`, for (levels, k) loadings.

        The residuals are scaled up for the degree of freedom that each mean uses, by at most 2.
        """
        variance_kept = np.maximum(1 - self.level_means(self.level_weights), 0.25)
        residuals = values - self.level_means(values)[self.d]
        terms = self.level_weights * residuals / np.sqrt(variance_kept)[self.d]
        return Influence([(self.row_numbers, terms[:, None] * loadings[self.d])])
