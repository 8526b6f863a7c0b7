"""Weights and clusters of rows that are all in memory.

For rows that come in parts, `covariance.cluster_sums` does the summing.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError


def named_column(name: Any, argument: str, columns: Collection[str]) -> str | None:
    """Check an argument such as `cluster`, which is the name of one of the columns or None."""
    if name is None:
        return None
    checks.require_columns([checks.one_name(name, argument)], columns, argument)
    return str(name)


def read_weights(column: pl.Series, usable: Flags | None = None) -> Floats:
    """Return sampling weights. None may be negative, and some `usable` row's must be positive."""
    checks.require_numbers(column.name, column.dtype, "the weights")
    weights = floats(column)
    if (weights < 0).any():
        raise DataError(
            f"The weights {column.name!r} include negative values. Correct or drop those rows."
        )
    if not (weights if usable is None else weights[usable]).any():
        raise DataError(
            f"The weights {column.name!r} are zero in every row that can be used. Check them."
        )
    return weights


def require_two_clusters(labels: pl.Series) -> None:
    if labels.n_unique() == 1:
        raise DataError(
            f"Every row that is used lies in one cluster of {labels.name!r}. Cluster by a finer "
            "column."
        )


def group_sums(groups: Indices, terms: Iterable[Floats], count: int = 0) -> Floats:
    """(terms, groups): sum each term, (rows,), within each group, such as a cluster.

    The groups are numbered from 0. The result has at least `count` of them.
    """
    return np.array([np.bincount(groups, term, count) for term in terms], dtype=np.float64)


def add_by_group(sums: Floats, groups: Indices, terms: Iterable[Floats]) -> None:
    """Add more rows to the result of `group_sums`, in place."""
    for total, term in zip(sums, terms, strict=True):
        np.add.at(total, groups, term)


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
