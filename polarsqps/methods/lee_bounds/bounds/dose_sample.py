"""The rows, results, kernel and trimming that the estimators with and without covariates share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps.methods.lee_bounds.bounds.score_control import ScoreControl
from polarsqps.stats.local.smoothing import EPANECHNIKOV, spread
from polarsqps.stats.sampling import group_sums

# The kernel has unit variance, so it reaches √5 bandwidths each way.
REACH = 5**0.5
PEAK = 0.75 / REACH
# An upper bound is minus the lower bound of minus the outcome. Pairs are (lower, upper).
SIGNS = np.array([-1.0, 1.0])
EVERY_ROW = slice(None)


@dataclass(frozen=True)
class DoseSample:
    """The rows as arrays, with their folds and the grid of doses.

    The labels of a discrete treatment are numbered, and its bandwidth is zero.
    """

    y: Floats  # (rows,), zero where it is not seen
    selected: Flags  # (rows,), whether the outcome is seen
    dose: Floats  # (rows,)
    fold: Indices  # (rows,)
    folds: int
    grid: Floats  # (doses,)
    discrete: bool
    nu: float  # ν, a further share to trim
    weights: Floats | None = None  # (rows,); only those of a `control` can be negative
    cluster: Indices | None = None  # (rows,), numbered from zero
    control: ScoreControl | None = None  # the regression on the QPS that gave the weights

    def take(self, rows: Indices | Flags) -> DoseSample:
        names = "y", "selected", "dose", "fold", "weights", "cluster"
        columns = {name: v[rows] for name in names if (v := getattr(self, name)) is not None}
        control = None if self.control is None else self.control.take(rows)
        return replace(self, **columns, control=control)

    def weighted(self, values: Floats, rows: Indices | slice = EVERY_ROW) -> Floats:
        """The values, (..., rows), times those rows' weights."""
        return values if self.weights is None else values * self.weights[rows]

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.weights))

    def independent_parts(self, influence: Floats) -> Floats:
        """Turn the rows' shares of some errors, (errors, rows), into shares that are independent.

        These belong to rows or to clusters, and their squares add up to a variance.
        """
        if self.control is not None:
            influence = self.control.corrected(influence)
        return influence if self.cluster is None else group_sums(self.cluster, influence)

    def variance(self, influence: Floats, rows: Indices | slice = EVERY_ROW) -> float:
        """The variance of an estimate, from the shares that these rows have in its error."""
        if self.cluster is not None or self.control is not None:
            whole = np.zeros((1, len(self.y)))
            whole[0, rows] = influence
            influence = self.independent_parts(whole)
        return float(np.square(influence).sum())

    def variance_of_mean(self, values: Floats) -> float:
        shares = self.weighted(np.ones(len(values)))
        return self.variance(shares * (values - self.mean(values)) / shares.sum())

    @cached_property
    def heaps(self) -> Floats:
        """The values that a quarter or more of the seen outcomes share, as zero often is."""
        seen = self.y[self.selected]
        candidates = np.unique(np.quantile(seen, np.arange(1, 8) / 8, method="inverted_cdf"))
        return candidates[[4 * np.count_nonzero(seen == one) >= len(seen) for one in candidates]]

    @cached_property
    def pilot(self) -> float:
        return 0.0 if self.discrete else pilot_bandwidth(self.dose)

    @cached_property
    def all_selected(self) -> bool:
        """Whether every outcome is seen, so that nothing is trimmed."""
        return bool(self.selected.all())


@dataclass(frozen=True)
class BoundEstimates:
    """The bounds at each dose of the grid, and the shares from which they come."""

    values: Floats  # (doses, 2)
    variances: Floats  # (doses, 2)
    selection: Floats  # (doses,), s(d): the share whose outcome is seen
    selection_variances: Floats  # (doses,)
    kept: Floats  # (doses,), p: the share of the selected that trimming keeps
    always_takers: float  # π, their share
    always_takers_variance: float
    sufficient: Floats  # (doses,): the share of rows for which each is sufficient
    # From a dose's index to (2, rows or clusters): their shares of the error in its two bounds.
    influence: Callable[[int], Floats]


def pilot_bandwidth(doses: Floats) -> float:
    """h₁ = 1.05 σ (n / 10)^(-1/5): section 5's rule, with its ten folds."""
    return float(1.05 * spread(doses) * (len(doses) / 10) ** -0.2)


def kernel_weights(distance: Floats, bandwidth: Floats | float) -> Floats:
    """The Epanechnikov kernel K_h, or an indicator of no distance if the bandwidth is zero."""
    if not np.any(bandwidth):
        return (distance == 0).astype(np.float64)
    return EPANECHNIKOV(distance / (REACH * bandwidth)) * (PEAK / bandwidth)


def pseudo_outcome(y: Floats, quantile: Floats, kept: Floats | float, sign: float) -> Floats:
    """Values whose mean is that of the top (sign 1) or bottom (sign -1) share `kept` of y.

    For the top they are quantile + max(y - quantile, 0) / kept, which trims ties in proportion.
    Unlike y × 1{y >= quantile} / kept, this has the same mean to first order if the quantile is
    off, and it shifts with the outcome.
    """
    beyond = quantile + sign * np.maximum(sign * (y - quantile), 0) / kept
    return np.where(np.less(kept, 1), beyond, y)
