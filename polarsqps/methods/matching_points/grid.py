"""Propensity scores on a grid of the covariates, which shows where to look for matching points.

Rows are binned once and the bins are smoothed, so no grid-by-rows matrix is formed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.matching_points.sites import Rows, Site
from polarsqps.stats.smoothing import BIWEIGHT

# Nodes along each covariate, by the number of covariates.
NODES = {1: 500, 2: 120, 3: 40, 4: 18}
# The share of rows beyond each end of the search, and the effective rows that a point needs.
EDGE, FEWEST = 0.01, 15


@dataclass(frozen=True)
class Grid:
    axes: list[Floats]
    shares: Floats  # (instrument values, *nodes, levels)
    sizes: Floats  # (instrument values, *nodes)
    bounds: Floats  # (2, covariates), of the search
    open: Flags  # (*nodes,): inside the bounds, with enough rows at every instrument value

    @classmethod
    def of(cls, rows: Rows, widths: Floats) -> Grid:
        count, bounds = NODES[len(widths)], np.quantile(rows.x, [EDGE, 1 - EDGE], axis=1)
        lows = np.maximum(bounds[0] - widths, rows.x.min(axis=1))
        highs = np.minimum(bounds[1] + widths, rows.x.max(axis=1))
        steps = (highs - lows) / (count - 1)
        cells = np.rint((rows.x - lows[:, None]) / steps[:, None])
        inside = ((cells >= 0) & (cells < count)).all(axis=0)
        z = np.repeat(rows.arms, np.diff(rows.starts))
        shape = (len(rows.arms), *[count] * len(widths), rows.levels)
        places = z[inside], *cells[:, inside].astype(np.int64), rows.d[inside]
        sums = np.bincount(np.ravel_multi_index(places, shape), minlength=np.prod(shape))
        sums = sums.reshape(shape).astype(np.float64)
        squares = sums.sum(axis=-1)
        for axis, (step, width) in enumerate(zip(steps, widths, strict=True), 1):
            reach = int(min(width / step, count))
            taps = BIWEIGHT(np.arange(-reach, reach + 1) * step / width)
            sums = ndimage.convolve1d(sums, taps, axis, mode="constant")
            squares = ndimage.convolve1d(squares, taps**2, axis, mode="constant")
        totals = np.maximum(sums.sum(axis=-1), 1e-150)
        sizes = np.where(squares > 0, totals**2 / np.maximum(squares, 1e-300), 0)
        axes = [np.linspace(low, high, count) for low, high in zip(lows, highs, strict=True)]
        free = sizes.min(axis=0) >= FEWEST
        for values, (low, high) in zip(np.ix_(*axes), bounds.T, strict=True):
            free &= (values >= low) & (values <= high)
        return cls(axes, sums / totals[..., None], sizes, bounds, free)

    def starts(self, target: Site, z: int, rows: int) -> list[Floats]:
        """A node in each cluster of near-solutions (appendix A.2), the best first.

        A node is in a cluster if its χ² distance from the target is within 2 log n of the least.
        Of nodes that fit alike, one with more rows is preferred.
        """
        if not self.open.any():
            return []
        gaps = (self.shares[z] - target.shares) ** 2
        noise = 1 / np.maximum(self.sizes[z], 1) + 1 / target.size
        distance = (gaps / target.shares).sum(axis=-1) / noise
        merit = gaps.sum(axis=-1) + 2 * noise * (1 - target.shares @ target.shares)
        near = self.open & (distance <= distance[self.open].min() + 2 * np.log(rows))
        labels, count = ndimage.label(near, np.ones([3] * near.ndim))
        best = ndimage.minimum_position(merit, labels, range(1, count + 1))
        return [
            np.array([axis[place] for axis, place in zip(self.axes, node, strict=True)])
            for node in sorted(best, key=lambda node: merit[node])
        ]

    def along(self, through: Floats, z: int) -> Floats:
        """(nodes, levels): the scores along the first covariate, NaN outside the search."""
        pairs = zip(self.axes[1:], through[1:], strict=True)
        line = (slice(None), *(np.abs(axis - value).argmin() for axis, value in pairs))
        return np.where(self.open[line][:, None], self.shares[z][line], np.nan)
