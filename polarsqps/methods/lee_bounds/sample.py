"""What both estimators take and give, and the kernel and trimming that they share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps.stats.smoothing import EPANECHNIKOV, spread

# The kernel has unit variance, so it reaches √5 bandwidths each way.
REACH = 5**0.5
PEAK = 0.75 / REACH
# An upper bound is minus the lower bound of minus the outcome. Pairs are (lower, upper).
SIGNS = np.array([-1.0, 1.0])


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

    def take(self, rows: Indices | Flags) -> DoseSample:
        columns = {name: getattr(self, name)[rows] for name in ("y", "selected", "dose", "fold")}
        return replace(self, **columns)

    @cached_property
    def pilot(self) -> float:
        """The pilot bandwidth h₁ = 1.05 σ (n / 10)^(-1/5): section 5's rule, with its ten folds."""
        return 0.0 if self.discrete else 1.05 * spread(self.dose) * (len(self.y) / 10) ** -0.2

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
    # From a dose's index to (2, rows): each row's share of the error in its two bounds.
    influence: Callable[[int], Floats]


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
