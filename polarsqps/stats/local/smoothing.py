"""Smoothing kernels, and the scale of their rules of thumb."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.stats.sampling import (
    quantiles,
)


@dataclass(frozen=True)
class Kernel:
    """(1 - |u|^inner)^outer where |u| <= 1, and zero elsewhere. Its peak is 1."""

    name: str
    inner: int
    outer: int

    def __call__(self, u: Floats) -> Floats:
        rest = 1 - (u * u if self.inner == 2 else np.abs(u))
        return np.maximum(rest, 0) ** self.outer if self.outer else (rest >= 0).astype(np.float64)

    @property
    def coefficients(self) -> Floats:
        """The coefficients of the powers of |u|, from the lowest, for compiled code."""
        base = [1.0, *[0.0] * (self.inner - 1), -1.0]
        return np.asarray(np.polynomial.polynomial.polypow(base, self.outer), dtype=np.float64)


TRIANGULAR = Kernel("triangular", 1, 1)
UNIFORM = Kernel("uniform", 1, 0)
EPANECHNIKOV = Kernel("epanechnikov", 2, 1)
BIWEIGHT = Kernel("biweight", 2, 2)
# For each order, the polynomial that turns the triangular kernel into the equivalent kernel of a
# local polynomial at a boundary (Fan and Gijbels, 1996).
EQUIVALENT_KERNELS = {0: (2,), 1: (6, -12), 2: (12, -60, 60)}


def spread(values: Floats, weights: Floats | None = None) -> float:
    """The standard deviation, or less if outliers inflate it beside the interquartile range."""
    deviation = (
        values.std() if weights is None else np.sqrt(np.cov(values, aweights=weights, ddof=0))
    )
    quartiles = quantiles(values, [0.25, 0.75], weights)
    return float(min(deviation, np.ptp(quartiles) / 1.349 or deviation))


def even_step(values: Floats) -> float:
    """Return the step of values that lie on an even grid, as whole numbers do, or else 0."""
    distinct = np.unique(values[np.isfinite(values)])
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-6 * np.ptp(distinct)] if len(gaps) else gaps  # the others are rounding
    if not len(gaps):
        return 0.0
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    steps = gaps / step
    is_even = np.abs(steps - np.rint(steps)).max() < 0.02 and np.median(steps) < 2.5
    return step if is_even else 0.0
