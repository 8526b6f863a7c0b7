"""A counterfactual policy: whose dose changes, and by how much."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats

CURVE_POINTS = 200
MOST_KINKS = 600


@dataclass(frozen=True)
class Points:
    x: Floats
    mass: Floats  # sums to 1
    change: Floats
    dose: Floats | None  # before the change

    def nodes(self, kinks: Floats, width: float) -> Points:
        return self

    def curve(self) -> Points:
        return self

    def thinned(self, most: int) -> Points:
        """Evenly spaced quantiles of the points, which stand for them in a search."""
        if len(self.x) <= most:
            return self
        order = np.argsort(self.x, kind="stable")
        taken = order[np.searchsorted(np.cumsum(self.mass[order]), (np.arange(most) + 0.5) / most)]
        dose = None if self.dose is None else self.dose[taken]
        return Points(self.x[taken], np.full(most, 1 / most), self.change[taken], dose)

    def coordinates(self, general: bool) -> Floats:
        """(points, 1) for c, or (points, 3) for c, d and d′."""
        if general and self.dose is not None:
            return np.column_stack([self.x, self.dose, self.dose + self.change])
        return self.x[:, None].copy()


@dataclass(frozen=True)
class Spread:
    """One change of dose, for a continuous distribution of scores."""

    low: float
    high: float
    pdf: Callable[[Floats], Floats]
    cdf: Callable[[Floats], Floats]
    change: float
    dose: float | None

    def nodes(self, kinks: Floats, width: float) -> Points:
        """Gauss–Legendre nodes between the integrand's kinks. Where there are too many kinks for
        each to matter, the pieces are a small part of `width`, the scale on which it bends."""
        length = self.high - self.low
        kinks = kinks[(kinks > self.low) & (kinks < self.high)]
        pieces = 32
        if len(kinks) > MOST_KINKS:
            kinks, pieces = kinks[:0], int(np.clip(16 * length / width, 64, 20_000))
        edges = np.unique(np.concatenate([kinks, np.linspace(self.low, self.high, pieces + 1)]))
        edges = edges[np.diff(edges, prepend=-np.inf) > 1e-7 * length]
        places, weights = np.polynomial.legendre.leggauss(4)
        x = edges[:-1, None] + np.diff(edges)[:, None] * (places + 1) / 2
        mass = weights * self.pdf(x)
        # Each piece gets its exact probability, which matters where the density is unbounded.
        mass *= (np.diff(self.cdf(edges)) / np.maximum(mass.sum(axis=1), 1e-300))[:, None]
        return self._points(x[mass > 0], mass[mass > 0] / mass[mass > 0].sum())

    def curve(self) -> Points:
        x = self.low + (self.high - self.low) * (np.arange(CURVE_POINTS) + 0.5) / CURVE_POINTS
        return self._points(x, np.full(CURVE_POINTS, 1 / CURVE_POINTS))

    def thinned(self, most: int) -> Spread:
        return self

    def _points(self, x: Floats, mass: Floats) -> Points:
        dose = None if self.dose is None else np.full(len(x), self.dose)
        return Points(x, mass, np.full(len(x), self.change), dose)


@dataclass(frozen=True)
class Evaluation:
    """A policy's effect as a weighted sum of the outcome's jumps."""

    estimate: float
    variance: float
    weights: Floats  # (cutoffs,)
    curve: Floats  # (2, points): the effect at each point of the policy's curve, and its variance
