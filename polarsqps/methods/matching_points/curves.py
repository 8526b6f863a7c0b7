"""What each level's outcomes at a site say about a trial value of the outcome function.

In the separable model that is the value less their mean, and in the nonseparable one the share of
them below it. Both rise with the value, and a matching pair of sites agrees on them (Theorem MEQ).
Arguments have the levels along their last axis.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.sites import Site


class Curves(Protocol):
    def value(self, y: Floats) -> Floats: ...

    def inverse(self, value: Floats) -> Floats: ...

    def slope(self, y: Floats) -> Floats: ...

    def terms(self, y: Floats) -> Floats:
        """A number for each row, whose mean within a level is `value`."""


class Means:
    def __init__(self, site: Site) -> None:
        self._site, self._means = site, site.means(site.y)

    def value(self, y: Floats) -> Floats:
        return y - self._means

    def inverse(self, value: Floats) -> Floats:
        return value + self._means

    def slope(self, y: Floats) -> Floats:
        return np.ones_like(y)

    def terms(self, y: Floats) -> Floats:
        return y[self._site.d] - self._site.y


class Distributions:
    """Continuous distribution functions, which join the outcomes' quantiles by straight lines.

    They stand for equation 4.7, whose one bandwidth h₀ would blur the short tail of a skewed
    outcome such as earnings.
    """

    def __init__(self, site: Site) -> None:
        self._site, self._tables = site, []
        for level in range(site.levels):
            held = site.d == level
            sample = (site.y[held], site.within[held]) if held.any() else (np.zeros(1), np.ones(1))
            self._tables.append(_tabulate(*sample))

    def value(self, y: Floats) -> Floats:
        return self._read(y, 0, 1)

    def inverse(self, value: Floats) -> Floats:
        return self._read(value, 1, 0)

    def slope(self, y: Floats) -> Floats:
        return self._read(y, 0, 2)

    def terms(self, y: Floats) -> Floats:
        return (self._site.y <= y[self._site.d]).astype(np.float64)

    def _read(self, at: Floats, source: int, target: int) -> Floats:
        columns = (np.interp(at[..., d], t[source], t[target]) for d, t in enumerate(self._tables))
        return np.stack(list(columns), axis=-1)


def _tabulate(y: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Quantiles at evenly spaced normal scores, their shares, and the density at each."""
    order, size = np.argsort(y), 1 / float(weights @ weights)
    y, ranks = y[order], np.cumsum(weights[order]) - weights[order] / 2
    tiny, edge = 1e-9 * (np.ptp(y) or abs(y[0]) or 1), ndtri(1 - 0.5 / (size + 1))
    scores = np.linspace(-edge, edge, int(3 * size ** (1 / 3)))
    low, shares, high = (
        ndtr(np.clip(scores + s * size**-0.2, -edge, edge)) for s in (-1.2, 0, 1.2)
    )
    density = (high - low) / (np.interp(high, ranks, y) - np.interp(low, ranks, y) + tiny)
    nodes = np.concatenate([y[:1], np.interp(shares, ranks, y), y[-1:]])
    nodes += tiny * np.arange(len(nodes))  # ties must not make the function jump
    return nodes, np.concatenate([[0], shares, [1]]), np.pad(density, 1, "edge")
