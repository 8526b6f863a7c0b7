"""Kernel windows: the rows near a value of the covariates, at one value of the instrument."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps.methods.matching_points.windows.influence import Influence
from polarsqps.stats.local.linear import LocalLinear
from polarsqps.stats.local.smoothing import BIWEIGHT
from polarsqps.stats.sampling import count_clusters

# A local linear propensity score is kept above this share of the kernel mean, and so above zero.
LEAST_PROPENSITY_SHARE = 0.1
# How far, in bandwidths, a local line may stop short of its point and count as reaching it.
MOST_OFFSET = 0.05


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
    weights: Floats | None  # (rows,): the sampling weights, all positive
    clusters: Indices | None  # (rows,)
    linear: bool = False  # whether windows fit local lines, in place of the paper's local constants

    @classmethod
    def sort(
        cls,
        x: Floats,
        y: Floats,
        d: Indices,
        z: Indices,
        *,
        weights: Floats | None,
        clusters: Indices | None,
    ) -> CodedRows:
        order = np.argsort(x[0])
        order = order[np.argsort(z[order].astype(np.int16), kind="stable")]
        return cls(
            x=x.take(order, axis=1),
            y=y[order],
            d=d[order],
            z_starts=np.append(0, np.cumsum(np.bincount(z))),
            n_levels=int(d.max()) + 1,
            weights=None if weights is None else weights[order],
            clusters=None if clusters is None else clusters[order],
        )

    @property
    def z_codes(self) -> range:
        return range(len(self.z_starts) - 1)

    def count_clusters(self, rows: Flags | Indices) -> int | None:
        """The number of clusters among some rows, or None if the rows are not clustered."""
        return None if self.clusters is None else count_clusters(self.clusters[rows])

    def window(self, at: Floats, z: int, bandwidths: Floats) -> LocalWindow:
        """The rows with instrument `z` that a product of biweight kernels at `at` gives weight."""
        start, stop = self.z_starts[z : z + 2]
        ends = at[0] - bandwidths[0], at[0] + bandwidths[0]
        start, stop = start + np.searchsorted(self.x[0, start:stop], ends)
        distances = (self.x[:, start:stop] - at[:, None]) / bandwidths[:, None]
        weights = BIWEIGHT(distances).prod(axis=0)
        inside = np.flatnonzero(weights)
        row_numbers, weights = start + inside, weights[inside]
        if self.weights is not None:
            weights *= self.weights[row_numbers]
        return LocalWindow(
            row_numbers=row_numbers,
            clusters=self.clusters,
            kernel_weights=weights / weights.sum(),
            offsets=distances if len(inside) == stop - start else distances[:, inside],
            y=self.y[row_numbers],
            d=self.d[row_numbers],
            n_levels=self.n_levels,
            linear=self.linear,
        )


@dataclass(frozen=True)
class LocalWindow:
    """The rows of one kernel window, and the local estimates that they give."""

    row_numbers: Indices  # positions in `CodedRows`
    clusters: Indices | None  # of all the rows in `CodedRows`
    kernel_weights: Floats  # times any sampling weights; they sum to 1
    offsets: Floats  # (covariates, rows): from the window's point, in bandwidths
    y: Floats
    d: Indices
    n_levels: int
    linear: bool

    @property
    def n_rows(self) -> int:
        return len(self.row_numbers)

    @cached_property
    def weights(self) -> Floats:
        """(rows,): the weights of a mean at the window's point. Linear ones may be negative."""
        if not self.linear:
            return self.kernel_weights
        one_group = np.zeros_like(self.d)
        design = LocalLinear.design(self.offsets, self.kernel_weights, one_group, 1)
        return design.intercept_weights()

    @property
    def reaches_point(self) -> bool:
        """Whether the rows are spread enough for a local line to reach the window's point."""
        return not self.linear or bool((np.abs(self.offsets @ self.weights) <= MOST_OFFSET).all())

    @cached_property
    def propensities(self) -> Floats:
        """(levels,): the propensity scores, as each level's share of the weight (equation 4.2)."""
        if not self.linear or not self.n_rows:
            return self._kernel_shares
        shares = np.bincount(self.d, self.weights, self.n_levels)
        shares = np.maximum(shares, LEAST_PROPENSITY_SHARE * self._kernel_shares)
        return shares / shares.sum()

    @cached_property
    def level_counts(self) -> Indices:
        """(levels,): the number of rows of each level."""
        return np.bincount(self.d, minlength=self.n_levels)

    @cached_property
    def effective_size(self) -> float:
        """The number of equally weighted rows that would be as precise."""
        return float(1 / np.square(self.weights).sum()) if len(self.weights) else 0.0

    @cached_property
    def design_effect(self) -> float:
        """How many times clustering multiplies the propensity scores' variance, and at least 1."""
        if self.clusters is None or np.count_nonzero(self.level_counts) < 2:
            return 1.0
        influence = self.propensity_influence(np.eye(self.n_levels))
        ratio = np.trace(influence.covariance()) / np.trace(influence.disjoint_covariance())
        return max(float(ratio), 1.0)

    @cached_property
    def level_weights(self) -> Floats:
        """(rows,): weights that sum to 1 within each level."""
        return self.level_lines.intercept_weights() if self.linear else self._level_kernel_weights

    @cached_property
    def level_lines(self) -> LocalLinear:
        """The regressions on the covariates within each level."""
        return LocalLinear.design(self.offsets, self._level_kernel_weights, self.d, self.n_levels)

    def level_means(self, values: Floats) -> Floats:
        """(levels,): the weighted mean of (rows,) values in each level, or 0 if it has no rows."""
        return np.bincount(self.d, self.level_weights * values, self.n_levels).astype(np.float64)

    def off_centre_bias(self, values: Floats) -> Floats:
        """(levels,): the bias of kernel means, as a level leans to where it is more common.

        The offset of the whole window is left out. With evenly spread covariates it is noise.
        """
        leanings = self.level_lines.centres - self.offsets @ self.kernel_weights
        return (self.level_lines.slopes(values) * leanings).sum(axis=1)

    def propensity_influence(self, loadings: Floats) -> Influence:
        """The influence of `propensities @ loadings`, for (levels, k) loadings."""
        centred = loadings - self.propensities @ loadings
        return self._influence(self.weights[:, None] * centred[self.d])

    def mean_influence(self, values: Floats, loadings: Floats) -> Influence:
        """The influence of `level_means(values) @ loadings`, for (levels, k) loadings.

        The residuals are scaled up for the degrees of freedom that each fit uses, by at most 2.
        """
        if self.linear:
            n_coefficients, residuals = 1 + len(self.offsets), self.level_lines.residuals(values)
        else:
            n_coefficients, residuals = 1, values - self.level_means(values)[self.d]
        variance_used = n_coefficients * self.level_means(self._level_kernel_weights)
        variance_kept = np.maximum(1 - variance_used, 0.25)
        terms = self.level_weights * residuals / np.sqrt(variance_kept)[self.d]
        return self._influence(terms[:, None] * loadings[self.d])

    @cached_property
    def _kernel_shares(self) -> Floats:
        return np.bincount(self.d, self.kernel_weights, self.n_levels).astype(np.float64)

    @cached_property
    def _level_kernel_weights(self) -> Floats:
        return self.kernel_weights / self._kernel_shares[self.d]

    def _influence(self, terms: Floats) -> Influence:
        return Influence([(self.row_numbers, terms)], self.clusters)
