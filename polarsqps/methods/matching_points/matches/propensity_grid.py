"""Propensity scores on a grid of the covariates, which shows where to look for matching points.

Rows are binned once and the bins are smoothed, so no grid-by-rows matrix is formed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.matching_points.windows.kernel_windows import CodedRows, LocalWindow
from polarsqps.stats.local.smoothing import BIWEIGHT

# The number of nodes along each covariate, by the number of covariates.
NODES_PER_AXIS = {1: 500, 2: 120, 3: 40, 4: 18}
# The share of rows beyond each end of the search.
TAIL_SHARE = 0.01
# The rows that a window needs for a point to be matched there. On the grid, effective rows count.
FEWEST_ROWS_TO_MATCH = 15


@dataclass(frozen=True)
class PropensityGrid:
    """Kernel estimates of the propensity scores at every node and instrument value."""

    axes: list[Floats]  # the nodes along each covariate
    propensities: Floats  # (instrument values, *nodes, levels)
    effective_sizes: Floats  # (instrument values, *nodes)
    centres: Floats  # (instrument values, *nodes): each window's mean of the first covariate
    bounds: Floats  # (2, covariates): the lower and upper ends of the search
    searchable: Flags  # (*nodes,): inside the bounds, with enough rows at every instrument value

    @classmethod
    def estimate(cls, rows: CodedRows, bandwidths: Floats) -> PropensityGrid:
        n_nodes = NODES_PER_AXIS[len(bandwidths)]
        bounds = np.quantile(rows.x, [TAIL_SHARE, 1 - TAIL_SHARE], axis=1)
        lows = np.maximum(bounds[0] - bandwidths, rows.x.min(axis=1))
        highs = np.minimum(bounds[1] + bandwidths, rows.x.max(axis=1))
        spacings = (highs - lows) / (n_nodes - 1)
        axes = [np.linspace(low, high, n_nodes) for low, high in zip(lows, highs, strict=True)]

        counts, squares = _bin_weights(rows, lows, spacings, n_nodes)
        propensities, effective_sizes, centres = _smooth_bins(counts, squares, axes, bandwidths)
        searchable = effective_sizes.min(axis=0) >= FEWEST_ROWS_TO_MATCH
        for nodes, (low, high) in zip(np.ix_(*axes), bounds.T, strict=True):
            searchable &= (nodes >= low) & (nodes <= high)
        return cls(
            axes=axes,
            propensities=propensities,
            effective_sizes=effective_sizes,
            centres=centres,
            bounds=bounds,
            searchable=searchable,
        )

    def starting_points(self, target: LocalWindow, z: int, n_rows: int) -> list[Floats]:
        """Nodes where the propensity scores at `z` are near those of `target`, the best first.

        There is one for each connected cluster of near-solutions (appendix A.2). A node is a
        near-solution if its χ² distance from the target is within 2 log n of the least. Of nodes
        that fit alike, one with more rows is preferred.
        """
        if not self.searchable.any():
            return []
        wanted = target.propensities
        squared_gaps = (self.propensities[z] - wanted) ** 2
        noise = 1 / np.maximum(self.effective_sizes[z], 1) + 1 / target.effective_size
        distance = (squared_gaps / wanted).sum(axis=-1) / noise
        distance /= target.design_effect
        cutoff = distance[self.searchable].min() + 2 * np.log(n_rows)
        near = self.searchable & (distance <= cutoff)
        clusters, n_clusters = ndimage.label(near, np.ones([3] * near.ndim))

        loss = squared_gaps.sum(axis=-1) + 2 * noise * (1 - wanted @ wanted)
        best_nodes = ndimage.minimum_position(loss, clusters, range(1, n_clusters + 1))
        return [
            np.array([axis[index] for axis, index in zip(self.axes, node, strict=True)])
            for node in sorted(best_nodes, key=lambda node: loss[node])
        ]

    def spans(self, propensities: Floats, z: int) -> bool:
        """Whether each level's propensity score, taken alone, is within the range found at `z`."""
        found = self.propensities[z][self.searchable]
        in_range = (found.min(axis=0) <= propensities) & (propensities <= found.max(axis=0))
        return bool(in_range.all())

    def along_first_covariate(self, through: Floats, z: int, recentre: bool) -> Floats:
        """(nodes, levels): the propensity scores on a line of nodes, NaN outside the search.

        The other covariates are held at the nodes nearest to the point `through`. With
        `recentre`, each kernel mean is placed at its rows' centre of mass, as a local line does.
        """
        others = zip(self.axes[1:], through[1:], strict=True)
        line = (slice(None), *(np.abs(axis - value).argmin() for axis, value in others))
        scores, shown = self.propensities[z][line], self.searchable[line]
        if recentre and shown.any():
            centres = self.centres[z][line][shown]
            scores = np.column_stack([np.interp(self.axes[0], centres, p) for p in scores[shown].T])
        return np.where(shown[:, None], scores, np.nan)


def _bin_weights(
    rows: CodedRows, lows: Floats, spacings: Floats, n_nodes: int
) -> tuple[Floats, Floats]:
    """The sums of the weights, and of their squares, of the rows that are nearest to each node.

    Each is (instrument values, *nodes, levels).
    """
    nearest = np.rint((rows.x - lows[:, None]) / spacings[:, None])
    inside = ((nearest >= 0) & (nearest < n_nodes)).all(axis=0)
    z = np.repeat(rows.z_codes, np.diff(rows.z_starts))
    shape = (len(rows.z_codes), *[n_nodes] * len(lows), rows.n_levels)
    indices = z[inside], *nearest[:, inside].astype(np.int64), rows.d[inside]
    cells = np.ravel_multi_index(indices, shape)

    def sums(weights: Floats | None) -> Floats:
        return np.bincount(cells, weights, int(np.prod(shape))).reshape(shape).astype(np.float64)

    if rows.weights is None:
        counts = sums(None)
        return counts, counts
    return sums(rows.weights[inside]), sums(rows.weights[inside] ** 2)


def _smooth_bins(
    counts: Floats, squares: Floats, axes: list[Floats], bandwidths: Floats
) -> tuple[Floats, Floats, Floats]:
    """Convolve binned weights and their squares with the kernel, one covariate at a time.

    Returns:
        The propensity scores, shaped like `counts`; the effective sizes (Σw)² / Σw²; and the means
        of the first covariate. The last two lack the axis of levels.
    """
    weights, squared_weights = counts, squares.sum(axis=-1)
    moments = counts.sum(axis=-1) * np.ix_(*axes)[0]
    for axis, (nodes, bandwidth) in enumerate(zip(axes, bandwidths, strict=True), 1):
        spacing = np.ptp(nodes) / (len(nodes) - 1)
        radius = int(min(bandwidth / spacing, len(nodes)))
        kernel = BIWEIGHT(np.arange(-radius, radius + 1) * spacing / bandwidth)
        weights = ndimage.convolve1d(weights, kernel, axis, mode="constant")
        moments = ndimage.convolve1d(moments, kernel, axis, mode="constant")
        squared_weights = ndimage.convolve1d(squared_weights, kernel**2, axis, mode="constant")
    totals = np.maximum(weights.sum(axis=-1), 1e-150)
    sizes = np.where(squared_weights > 0, totals**2 / np.maximum(squared_weights, 1e-300), 0)
    return weights / totals[..., None], sizes, moments / totals
