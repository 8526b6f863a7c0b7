"""Outcome curves: increasing functions of a candidate outcome, one for each level in a window.

In the separable model a curve is the candidate less the level's mean outcome. In the nonseparable
model it is the share of the level's outcomes below the candidate. At the true outcome function, the
two windows of a match give the same number (Theorem MEQ).
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps.methods.matching_points.windows.kernel_windows import LocalWindow

# A mass point is a value with at least this many of a level's rows and this share of its weight. It
# is the least or the greatest value, or else outweighs both of its neighbours this many times.
MASS_POINT_ROWS = 5
MASS_POINT_SHARE = 0.02
MASS_POINT_RATIO = 5


class OutcomeCurves(Protocol):
    """One window's curves. `value`, `inverse` and `slope` take and return (..., levels) arrays."""

    mass_points: list[Floats]  # for each level, the outcomes at which its curve jumps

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
        self.mass_points = [np.empty(0)] * window.n_levels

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
        levels = [_level_table(window, level) for level in range(window.n_levels)]
        self._tables = [table for table, _ in levels]
        self.mass_points = [masses for _, masses in levels]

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
    found = np.empty(at.shape)
    for level, (x, y) in enumerate(knots):
        found[..., level] = np.interp(at[..., level], x, y)
    return found


def _level_table(window: LocalWindow, level: int) -> tuple[_QuantileTable, Floats]:
    """One level's distribution and its mass points. A level with no rows is put at zero."""
    rows = np.flatnonzero(window.d == level)
    if not len(rows):
        return _tabulate(np.zeros(1), np.ones(1), 1.0, tied=False), np.empty(0)
    y, weights = window.y[rows], window.level_weights[rows]
    # This is summed before sorting. The sieve's search magnifies a change in its last bit, so
    # another order would move estimates that users have already published.
    size = max(1 / float(weights @ weights), 1.0)
    order = np.argsort(y)
    y, weights = y[order], weights[order]
    starts = np.flatnonzero(np.append(True, y[1:] != y[:-1]))
    if len(starts) == len(y):
        return _tabulate(y, weights, size, tied=False), np.empty(0)

    values, counts = y[starts], np.diff(starts, append=len(y))
    shares = np.add.reduceat(weights, starts)
    is_mass = _are_mass_points(counts, shares)
    rest = shares[~is_mass].sum()
    if rest < MASS_POINT_SHARE:  # too little is left to have a distribution of its own
        return _tabulate(y, weights, size, tied=False), values[is_mass]
    tied = bool(np.median(counts[~is_mass]) > 1)
    table = _tabulate(values[~is_mass], shares[~is_mass] / rest, max(size * rest, 1.0), tied=tied)
    return _add_jumps(table, values[is_mass], shares[is_mass]), values[is_mass]


def _are_mass_points(counts: Indices, shares: Floats) -> Flags:
    """Flag the mass points among sorted distinct values, which have these rows and weights."""
    stands_out = np.ones(len(counts), dtype=bool)
    stands_out[1:-1] = counts[1:-1] >= MASS_POINT_RATIO * np.maximum(counts[:-2], counts[2:])
    return stands_out & (counts >= MASS_POINT_ROWS) & (shares >= MASS_POINT_SHARE)


def _add_jumps(table: _QuantileTable, values: Floats, shares: Floats) -> _QuantileTable:
    """Mix a table's distribution with mass points that have these shares of the whole."""
    quantiles, rest = table.quantiles, 1 - shares.sum()
    probabilities, densities = rest * table.probabilities, rest * table.densities
    for value, share in zip(values, shares, strict=True):
        place = int(np.searchsorted(quantiles, value))
        below = np.interp(value, quantiles, probabilities)
        before, after = probabilities[:place], probabilities[place:]
        probabilities = np.concatenate([before, [below, below + share], after + share])
        densities = np.insert(densities, [place, place], np.interp(value, quantiles, densities))
        quantiles = np.insert(quantiles, [place, place], value)
    quantiles = quantiles + 1e-9 * np.ptp(quantiles) * np.arange(len(quantiles))
    return _QuantileTable(quantiles, probabilities, densities)


def _tabulate(y: Floats, weights: Floats, effective_size: float, *, tied: bool) -> _QuantileTable:
    """Tabulate a weighted sample at probabilities that are evenly spaced on the probit scale.

    The density at a knot is a difference of probabilities over the difference of their quantiles.

    Args:
        y: (values,), sorted.
        weights: (values,), summing to 1. Those of a local line may be negative.
        tied: Whether the values are rounded, so that each stands for those up to half-way to the
            next.
    """
    # Sorting makes the function increase despite negative weights (Chernozhukov et al., 2010).
    midranks = np.sort(np.cumsum(weights) - weights / 2)
    if tied and len(y) > 1:
        y = np.concatenate([[1.5 * y[0] - 0.5 * y[1]], y, [1.5 * y[-1] - 0.5 * y[-2]]])
        midranks = np.concatenate([[0], np.clip(midranks, 0, 1), [1]])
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
