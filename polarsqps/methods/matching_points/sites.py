"""The rows near a value of the covariates, at one value of the instrument."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.methods.matching_points.influence import Influence
from polarsqps.stats.smoothing import BIWEIGHT


@dataclass(frozen=True)
class Rows:
    """Sorted by instrument and first covariate. Levels and instrument values count from 0."""

    x: Floats  # (covariates, rows)
    y: Floats
    d: Indices
    starts: Indices  # (instrument values + 1,)
    levels: int

    @classmethod
    def of(cls, x: Floats, y: Floats, d: Indices, z: Indices) -> Rows:
        order = np.argsort(x[0])
        order = order[np.argsort(z[order].astype(np.int16), kind="stable")]
        starts = np.append(0, np.cumsum(np.bincount(z)))
        return cls(x.take(order, axis=1), y[order], d[order], starts, int(d.max()) + 1)

    @property
    def arms(self) -> range:
        return range(len(self.starts) - 1)

    def near(self, at: Floats, z: int, widths: Floats) -> Site:
        start, stop = self.starts[z : z + 2]
        ends = at[0] - widths[0], at[0] + widths[0]
        start, stop = start + np.searchsorted(self.x[0, start:stop], ends)
        weights = BIWEIGHT((self.x[:, start:stop] - at[:, None]) / widths[:, None]).prod(axis=0)
        held = np.flatnonzero(weights)
        places, weights = start + held, weights[held]
        return Site(places, weights / weights.sum(), self.y[places], self.d[places], self.levels)


@dataclass(frozen=True)
class Site:
    places: Indices
    weights: Floats  # they sum to 1
    y: Floats
    d: Indices
    levels: int

    @cached_property
    def shares(self) -> Floats:
        """The propensity scores, equation 4.2."""
        return np.bincount(self.d, self.weights, self.levels).astype(np.float64)

    @cached_property
    def counts(self) -> Indices:
        return np.bincount(self.d, minlength=self.levels)

    @cached_property
    def size(self) -> float:
        """The number of equally weighted rows that would be as precise."""
        return float(1 / np.square(self.weights).sum()) if len(self.weights) else 0.0

    @cached_property
    def within(self) -> Floats:
        """Weights that sum to 1 within each level."""
        return self.weights / self.shares[self.d]

    def means(self, values: Floats) -> Floats:
        """Within each level; zero for a level with no rows."""
        return np.bincount(self.d, self.within * values, self.levels).astype(np.float64)

    def share_errors(self, loadings: Floats) -> Influence:
        """Of `shares @ loadings`."""
        centred = loadings - self.shares @ loadings
        return Influence([(self.places, self.weights[:, None] * centred[self.d])])

    def mean_errors(self, values: Floats, loadings: Floats) -> Influence:
        """Of `means(values) @ loadings`, allowing for the degree of freedom that a mean uses."""
        left = np.maximum(1 - self.means(self.within), 0.25)
        terms = self.within * (values - self.means(values)[self.d]) / np.sqrt(left)[self.d]
        return Influence([(self.places, terms[:, None] * loadings[self.d])])
