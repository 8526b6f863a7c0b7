"""Weights and clusters of rows that are all in memory.

For rows that come in parts, `covariance.cluster_sums` does the summing.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices


def group_sums(groups: Indices, terms: Iterable[Floats], count: int = 0) -> Floats:
    """(terms, groups): sum each term, (rows,), within each group, such as a cluster.

    The groups are numbered from 0. The result has at least `count` of them.
    """
    return np.array([np.bincount(groups, term, count) for term in terms], dtype=np.float64)


def cluster_numbers(labels: pl.Series) -> Indices:
    """Number the clusters from 0, without gaps."""
    return labels.to_physical().rank("dense").to_numpy().astype(np.int64) - 1


def count_clusters(clusters: Indices) -> int:
    """Count the distinct numbers among some rows' clusters."""
    return int(np.count_nonzero(np.bincount(clusters)))


def effective_size(weights: Floats) -> float:
    """The number of equally weighted rows that would be as precise (Kish, 1965)."""
    return float(weights.sum() ** 2 / (weights @ weights))


def quantiles(values: Floats, shares: Sequence[float], weights: Floats | None) -> Floats:
    """Interpolated quantiles, which with equal weights are those of `np.quantile`."""
    if weights is None:
        return np.asarray(np.quantile(values, shares))
    order = np.argsort(values)
    midranks = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(shares, (midranks - midranks[0]) / np.ptp(midranks), values[order])
