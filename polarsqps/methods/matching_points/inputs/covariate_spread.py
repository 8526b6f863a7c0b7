"""How the covariates are spread: their quantiles, their coarseness and their evenness."""

from __future__ import annotations

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.windows.kernel_windows import CodedRows
from polarsqps.stats.sampling import (
    effective_size,
    quantiles,
)

# The critical values at 0.1% of the Kolmogorov-Smirnov statistic and of a standard normal.
KOLMOGOROV_LIMIT = 1.95
NORMAL_LIMIT = 3.29
# About this many rows are enough to see the step between a coarse covariate's values.
ROWS_FOR_STEP = 20_000


def medians(rows: CodedRows) -> Floats:
    """(covariates,): the weighted medians."""
    if rows.weights is None:
        return np.median(rows.x, axis=1)
    return np.array([quantiles(x, [0.5], rows.weights)[0] for x in rows.x])


def steps(rows: CodedRows) -> Floats:
    """(covariates,): the gap from a typical row to the next value, such as 1 for whole numbers."""
    found = []
    for x in rows.x[:, :: 1 + len(rows.y) // ROWS_FOR_STEP]:
        values, counts = np.unique(x, return_counts=True)
        # A gap counts by its emptier side, so that one heap of rows does not speak for the rest.
        gaps = np.repeat(np.diff(values), np.minimum(counts[:-1], counts[1:]))
        found.append(np.median(gaps) if len(gaps) else 0.0)
    return np.array(found)


def evenly_spread(rows: CodedRows) -> bool:
    """Whether the covariates pass for uniform and uncorrelated, at each value of the instrument."""
    lows, highs = rows.x.min(axis=1), rows.x.max(axis=1)
    for start, stop in zip(rows.z_starts[:-1], rows.z_starts[1:], strict=True):
        x = rows.x[:, start:stop]
        weights = np.ones(stop - start) if rows.weights is None else rows.weights[start:stop]
        root_size = np.sqrt(effective_size(weights))
        for values, low, high in zip(x, lows, highs, strict=True):
            order = np.argsort(values, kind="stable")
            shares = np.cumsum(weights[order]) / weights.sum()
            distance = np.abs(shares - (values[order] - low) / (high - low)).max()
            if root_size * distance > KOLMOGOROV_LIMIT:
                return False
        if len(x) > 1:
            # A uniform variable on (-1/2, 1/2) has the variance 1/12.
            centred = (x - (lows + highs)[:, None] / 2) / (highs - lows)[:, None]
            correlations = 12 * (centred * weights) @ centred.T / weights.sum()
            if root_size * np.abs(np.triu(correlations, 1)).max() > NORMAL_LIMIT:
                return False
    return True
