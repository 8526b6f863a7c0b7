"""For each level in a window, an increasing function of a candidate value of the outcome function.

In the separable model it is the candidate less the level's mean outcome. In the nonseparable model
it is the share of the level's outcomes below the candidate. At the true outcome function, the two
windows of a match give the same number (Theorem MEQ).
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.windows import LocalWindow


class OutcomeCurves(Protocol):
    """One window's curves. `value`, `inverse` and `slope` take and return (..., levels) arrays."""

    def value(self, y: Floats) -> Floats: ...

    def inverse(self, value: Floats) -> Floats: ...

    def slope(self, y: Floats) -> Floats: ...

    def row_terms(self, y: Floats) -> Floats:
        """(rows,): numbers whose mean within each level estimates `value(y)`, for (levels,) y."""


class MeanCurves:
    """The separable model's curves: the candidate less each level's mean outcome."""

    def __init__(self, window: LocalWindow) -> None:
        self._window = window
        self._means = window.level_means(window.y)

    def value(self, y: Floats) -> Floats:
        return y - self._means

    def inverse(self, value: Floats) -> Floats:
        return value + self._means

    def slope(self, y: Floats) -> Floats:
        return np.ones_like(y)

    def row_terms(self, y: Floats) -> Floats:
        return y[self._window.d] - self._window.y


class DistributionCurves:
    """The nonseparable model's curves: each level's distribution function of the outcome.

    They join weighted quantiles by straight lines. This replaces equation 4.7, whose one bandwidth
    h₀ would blur the short tail of a skewed outcome such as earnings.
    """

    def __init__(self, window: LocalWindow) -> None:
        self._window = window
        self._tables = [_level_table(window, level) for level in range(window.n_levels)]

    def value(self, y: Floats) -> Floats:
        return _interpolate(y, ((table.quantiles, table.probabilities) for table in self._tables))

    def inverse(self, value: Floats) -> Floats:
        knots = ((table.probabilities, table.quantiles) for table in self._tables)
        return _interpolate(value, knots)

    def slope(self, y: Floats) -> Floats:
        return _interpolate(y, ((table.quantiles, table.densities) for table in self._tables))

    def row_terms(self, y: Floats) -> Floats:
        return (self._window.y <= y[self._window.d]).astype(np.float64)


class _QuantileTable(NamedTuple):
    """A distribution function and its density, at some knots. Each field is (knots,)."""

    quantiles: Floats
    probabilities: Floats
    densities: Floats


def _interpolate(at: Floats, knots: Iterable[tuple[Floats, Floats]]) -> Floats:
    """Interpolate (..., levels) values linearly, each level between its own knots (x, y)."""
    columns = [np.interp(at[..., level], x, y) for level, (x, y) in enumerate(knots)]
    return np.stack(columns, axis=-1)


def _level_table(window: LocalWindow, level: int) -> _QuantileTable:
    """One level's distribution. A level with no rows gets a point mass at zero."""
    in_level = window.d == level
    if not in_level.any():
        return _tabulate(np.zeros(1), np.ones(1))
    return _tabulate(window.y[in_level], window.level_weights[in_level])


def _tabulate(y: Floats, weights: Floats) -> _QuantileTable:
    """Tabulate a weighted sample at probabilities that are evenly spaced on the probit scale.

    The density at a knot is a difference of probabilities over the difference of their quantiles.

    Args:
        y: (rows,)
        weights: (rows,), summing to 1.
    """
    effective_size = 1 / float(weights @ weights)
    order = np.argsort(y)
    y = y[order]
    midranks = np.cumsum(weights[order]) - weights[order] / 2
    tiny = 1e-9 * (np.ptp(y) or abs(y[0]) or 1)

    largest_probit = ndtri(1 - 0.5 / (effective_size + 1))
    probits = np.linspace(-largest_probit, largest_probit, int(3 * effective_size ** (1 / 3)))
    half_width = 1.2 * effective_size**-0.2
    below, probabilities, above = (
        ndtr(np.clip(probits + shift, -largest_probit, largest_probit))
        for shift in (-half_width, 0, half_width)
    )
    spacings = np.interp(above, midranks, y) - np.interp(below, midranks, y) + tiny

    quantiles = np.concatenate([y[:1], np.interp(probabilities, midranks, y), y[-1:]])
    quantiles += tiny * np.arange(len(quantiles))  # ties must not make the function jump
    return _QuantileTable(
        quantiles=quantiles,
        probabilities=np.concatenate([[0], probabilities, [1]]),
        densities=np.pad((above - below) / spacings, 1, "edge"),
    )
