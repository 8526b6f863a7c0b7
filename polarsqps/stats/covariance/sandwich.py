"""One function for each covariance.

An estimate's error is a matrix, the bread, times a sum over the rows of instrument × residual. Each
function here estimates the covariance of that sum, the meat, with no small-sample correction.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import EstimationError
from polarsqps.stats.covariance.cluster_sums import ClusterSums, GroupTotals

# With so few instruments and controls, one product for all equations beats one for each.
NARROW = 8

Pairs = Sequence[tuple[int, int]]


@dataclass(frozen=True)
class MomentConditions:
    """Some rows' instruments and weighted residuals, in equations that share their instruments."""

    instruments: Floats  # (instruments, rows), the controls among them
    residuals: Floats  # (equations, rows)
    clusters: Sequence[pl.Series] = ()  # each row's label, for each way of clustering
    units: Indices | None = None  # rows with the same unit are one row of the table


@dataclass(frozen=True)
class FittedRows:
    """What a covariance may ask of a fit whose rows need not all be in memory.

    Attributes:
        each: Applies a function to the `MomentConditions` of each part of the rows, in order. The
            function may be sent to other machines.
        pairs: The pairs of equations whose covariance is wanted.
        residual_covariance: (equations, equations), if the instruments are orthonormal.
        spill_rows: The number of rows, if sums by cluster may go to temporary files.
    """

    each: Callable[[Callable[[MomentConditions], Any]], Iterable[Any]]
    pairs: Pairs
    instruments: int
    equations: int
    ways: int = 0
    residual_covariance: Floats | None = None
    spill_rows: int = 0


class Meat(NamedTuple):
    matrices: Floats  # (pairs, instruments, instruments)
    clusters: tuple[int, ...] = ()  # how many there are, for each way of clustering


def unadjusted(rows: FittedRows) -> Meat:
    """σ² Z'Z, for homoskedastic errors. The instruments are orthonormal, so Z'Z is the identity."""
    assert rows.residual_covariance is not None
    variances = np.array([rows.residual_covariance[pair] for pair in rows.pairs])
    return Meat(variances[:, None, None] * np.eye(rows.instruments))


def robust(rows: FittedRows) -> Meat:
    """Σ e² z z' over the rows: HC0 (White, 1980)."""
    return Meat(np.asarray(sum(rows.each(partial(_outer_products, rows.pairs)))))


def clustered(rows: FittedRows) -> Meat:
    """Σ s s' over the clusters, where s is a cluster's sum of e z (Liang and Zeger, 1986).

    With two ways of clustering it is each way's meat, less that of the cells in which the two
    cross (Cameron, Gelbach and Miller, 2011).
    """
    groupings = [(0,)] if rows.ways == 1 else [(0,), (1,), (0, 1)]
    with ExitStack() as stack:
        sums = [stack.enter_context(ClusterSums(len(ways), rows.spill_rows)) for ways in groupings]
        for cells in rows.each(_cell_totals):
            for ways, running in zip(groupings, sums, strict=True):
                running.add(cells.by(ways))
        meats = [_cluster_meat(running.totals(), rows) for running in sums]
    counts = tuple(meat.clusters[0] for meat in meats[: rows.ways])
    require_clusters(counts)
    if rows.ways == 1:
        return meats[0]
    return Meat(meats[0].matrices + meats[1].matrices - meats[2].matrices, counts)


# The values of `cov`. linearmodels knows each by the same name.
COVARIANCES: dict[str, Callable[[FittedRows], Meat]] = {
    "robust": robust,
    "unadjusted": unadjusted,
    "clustered": clustered,
}


class Summands(NamedTuple):
    """Some rows' shares of several sums, with their clusters."""

    values: Floats  # (sums, rows)
    clusters: Sequence[pl.Series] = ()


def covariance_of_sums(
    each: Callable[[Callable[[Any], Any]], Iterable[Any]],
    summands: Callable[[Any], Summands],
    *,
    sums: int,
    ways: int,
    spill_rows: int,
) -> Meat:
    """The covariance of sums with mean zero, which is clustered if `ways` is 1 or 2.

    Args:
        each: Applies a function to each part of the rows.
        summands: Gives a part's shares of the sums.
    """
    rows = FittedRows(
        lambda work: each(partial(_on_summands, summands, work)),
        pairs=[(0, 0)],
        instruments=sums,
        equations=1,
        ways=ways,
        spill_rows=spill_rows,
    )
    return clustered(rows) if ways else robust(rows)


def variances_of_sums(
    each: Callable[[Callable[[Any], Any]], Iterable[Any]],
    summands: Callable[[Any], Summands],
    *,
    sums: int,
    ways: int,
    spill_rows: int,
) -> Floats:
    """The diagonal of `covariance_of_sums`, for sums that are too many for the whole matrix."""
    if not ways:
        return np.asarray(np.sum(list(each(partial(_sums_of_squares, summands))), axis=0))
    rows = FittedRows(
        lambda work: each(partial(_on_each_sum, summands, work)),
        pairs=[(k, k) for k in range(sums)],
        instruments=1,
        equations=sums,
        ways=ways,
        spill_rows=spill_rows,
    )
    return clustered(rows).matrices.ravel()


def _sums_of_squares(summands: Callable[[Any], Summands], part: Any) -> Floats:
    values = summands(part).values
    return np.asarray(np.einsum("ij,ij->i", values, values))


def _on_each_sum(
    summands: Callable[[Any], Summands], work: Callable[[MomentConditions], Any], part: Any
) -> Any:
    values, clusters = summands(part)
    return work(MomentConditions(np.ones((1, values.shape[1])), values, clusters))


def _on_summands(
    summands: Callable[[Any], Summands], work: Callable[[MomentConditions], Any], part: Any
) -> Any:
    values, clusters = summands(part)
    return work(MomentConditions(values, np.ones((1, values.shape[1])), clusters))


def sandwich(bread: Floats, meat: Floats) -> Floats:
    """bread @ meat @ bread', made exactly symmetric."""
    covariance = bread @ meat @ bread.T
    return np.asarray((covariance + covariance.T) / 2)


def by_unit(values: Floats, units: Indices | None) -> Floats:
    """Add up the columns of (sums, rows) that belong to one row of the table."""
    return values if units is None else np.array([np.bincount(units, one) for one in values])


def require_clusters(counts: tuple[int, ...]) -> None:
    if 1 in counts:
        raise EstimationError(
            "All kept rows lie in one cluster, so clustered errors do not exist. Cluster by a "
            "finer column, or leave cluster out."
        )


def _outer_products(pairs: Pairs, conditions: MomentConditions) -> Floats:
    instruments, residuals = conditions.instruments, conditions.residuals
    width, equations = len(instruments), len(residuals)
    if width > NARROW and conditions.units is None:
        meats = {
            (i, j): instruments * (residuals[i] * residuals[j]) @ instruments.T
            for i, j in set(pairs)
        }
        return np.stack([meats[pair] for pair in pairs])
    products = (residuals[:, None] * instruments).reshape(equations * width, -1)
    products = by_unit(products, conditions.units)
    whole = (products @ products.T).reshape(equations, width, equations, width)
    return np.stack([whole[i, :, j] for i, j in pairs])


def _cell_totals(conditions: MomentConditions) -> GroupTotals:
    products = (z * residual for residual in conditions.residuals for z in conditions.instruments)
    return GroupTotals.of(conditions.clusters, products)


def _cluster_meat(totals: Iterator[Floats], rows: FittedRows) -> Meat:
    matrices, count = np.zeros((len(rows.pairs), rows.instruments, rows.instruments)), 0
    for some in totals:
        by_equation = some.reshape(rows.equations, rows.instruments, -1)
        matrices += [by_equation[i] @ by_equation[j].T for i, j in rows.pairs]
        count += some.shape[1]
    return Meat(matrices, (count,))
