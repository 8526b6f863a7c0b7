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
class Sample:
    """The labels of a discrete treatment are numbered, and its bandwidth is zero."""

    y: Floats  # zero where it is not seen
    selected: Flags
    dose: Floats
    fold: Indices
    folds: int
    grid: Floats
    discrete: bool
    nu: float

    def take(self, rows: Indices | Flags) -> Sample:
        kept = {name: getattr(self, name)[rows] for name in ("y", "selected", "dose", "fold")}
        return replace(self, **kept)

    @cached_property
    def pilot(self) -> float:
        """h₁, the rule of thumb of section 5 with its ten folds."""
        return 0.0 if self.discrete else 1.05 * spread(self.dose) * (len(self.y) / 10) ** -0.2

    @cached_property
    def whole(self) -> bool:
        """Whether every outcome is seen."""
        return bool(self.selected.all())


def kernel(distance: Floats, width: Floats | float) -> Floats:
    """K_h, or an indicator where the bandwidth is zero."""
    if not np.any(width):
        return (distance == 0).astype(np.float64)
    return EPANECHNIKOV(distance / (REACH * width)) * (PEAK / width)


def pseudo_outcome(y: Floats, quantile: Floats, kept: Floats | float, sign: float) -> Floats:
    """Its mean is that of the top (or bottom) share `kept`, with ties trimmed in proportion.

    Unlike y × 1{y >= quantile} / kept, it has the same mean to first order if the quantile is off,
    and it shifts with the outcome.
    """
    beyond = quantile + sign * np.maximum(sign * (y - quantile), 0) / kept
    return np.where(np.less(kept, 1), beyond, y)


@dataclass(frozen=True)
class Bounds:
    values: Floats  # (doses, 2)
    variances: Floats  # (doses, 2)
    selection: Floats  # (doses, 2): the share selected, and its variance
    kept: Floats  # (doses,), p: the share of the selected that trimming keeps
    always: tuple[float, float]  # π, the share of always-takers, and its variance
    sufficient: Floats  # (doses,): the share of rows for which each is sufficient
    influence: Callable[[int], Floats]  # of a dose's bounds, (2, rows); errors are their sums
