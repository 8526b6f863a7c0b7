"""A counterfactual policy: whose dose changes, and by how much."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats

CURVE_POINTS = 200
MOST_KINKS = 600


@dataclass(frozen=True)
class PolicyPoints:
    """A policy for a discrete distribution of the running variable. Every array is (points,)."""

    running: Floats
    mass: Floats  # sums to 1
    change: Floats  # of the dose, d′ - d
    dose: Floats | None  # before the change

    def nodes(self, kinks: Floats | None = None, bandwidth: float = np.inf) -> PolicyPoints:
        """Return the nodes of the integral over the policy, which are the points themselves."""
        return self

    def curve(self) -> PolicyPoints:
        """Return the points at which the effect is reported, which are all of them."""
        return self

    def thinned(self, most: int) -> PolicyPoints:
        """Take evenly spaced quantiles of the points, to stand for them in a bandwidth search."""
        if len(self.running) <= most:
            return self
        order = np.argsort(self.running, kind="stable")
        taken = order[np.searchsorted(np.cumsum(self.mass[order]), (np.arange(most) + 0.5) / most)]
        dose = None if self.dose is None else self.dose[taken]
        return PolicyPoints(self.running[taken], np.full(most, 1 / most), self.change[taken], dose)

    def take(self, part: slice) -> PolicyPoints:
        """Return a range of the points, with their mass as it is."""
        dose = None if self.dose is None else self.dose[part]
        return PolicyPoints(self.running[part], self.mass[part], self.change[part], dose)

    def coordinates(self, general: bool) -> Floats:
        """Return (points, 3) of c, d and d′ for the general form, or else (points, 1) of c."""
        if general and self.dose is not None:
            return np.column_stack([self.running, self.dose, self.dose + self.change])
        return self.running[:, None].copy()


@dataclass(frozen=True)
class PolicyDensity:
    """One change of dose, for a continuous distribution of the running variable."""

    low: float
    high: float
    pdf: Callable[[Floats], Floats]
    cdf: Callable[[Floats], Floats]
    change: float  # of the dose, d′ - d
    dose: float | None  # before the change

    def nodes(self, kinks: Floats | None = None, bandwidth: float = np.inf) -> PolicyPoints:
        """Place Gauss–Legendre nodes between the integrand's kinks.

        Where there are too many kinks for each to matter, the pieces are a small part of
        `bandwidth`, the scale on which the integrand bends.
        """
        length = self.high - self.low
        kinks = np.empty(0) if kinks is None else kinks[(kinks > self.low) & (kinks < self.high)]
        pieces = 32
        if len(kinks) > MOST_KINKS:
            kinks = np.empty(0)
            pieces = int(np.clip(16 * length / bandwidth, 64, 20_000))
        edges = np.unique(np.concatenate([kinks, np.linspace(self.low, self.high, pieces + 1)]))
        edges = edges[np.diff(edges, prepend=-np.inf) > 1e-7 * length]
        roots, weights = np.polynomial.legendre.leggauss(4)
        running = edges[:-1, None] + np.diff(edges)[:, None] * (roots + 1) / 2
        mass = weights * self.pdf(running)
        # Each piece gets its exact probability, which matters where the density is unbounded.
        mass *= (np.diff(self.cdf(edges)) / np.maximum(mass.sum(axis=1), 1e-300))[:, None]
        positive = mass > 0
        return self._points(running[positive], mass[positive] / mass[positive].sum())

    def curve(self) -> PolicyPoints:
        """Return the evenly spaced points at which the effect is reported."""
        running = self.low + (self.high - self.low) * (np.arange(CURVE_POINTS) + 0.5) / CURVE_POINTS
        return self._points(running, np.full(CURVE_POINTS, 1 / CURVE_POINTS))

    def thinned(self, most: int) -> PolicyDensity:
        """Return the policy itself, since a density has no points to thin."""
        return self

    def _points(self, running: Floats, mass: Floats) -> PolicyPoints:
        dose = None if self.dose is None else np.full(len(running), self.dose)
        return PolicyPoints(running, mass, np.full(len(running), self.change), dose)


TargetPolicy = PolicyPoints | PolicyDensity


@dataclass(frozen=True)
class PolicyEffect:
    """A policy's effect as a weighted sum of the outcome's jumps."""

    estimate: float
    variance: float
    weights: Floats  # (cutoffs,)
    curve: Floats  # (2, points): the effect at each point of the policy's curve, and its variance
