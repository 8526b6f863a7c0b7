"""Passes over a table's inputs that give the same answer however its rows are cut into batches."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices, Keys
from polarsqps._utils.columns import take
from polarsqps.methods.qps.groups import Groups
from polarsqps.methods.qps.inputs.marginals import KnotCounts, Marginal
from polarsqps.models.plan import Plan
from polarsqps.simulation.draws.quantiles import QuantileMap
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.simulation.simulator import row_keys_of
from polarsqps.sources.table import Table

# The sample has about so many rows, or fewer if they are wide.
SAMPLE_ROWS = 1 << 16
SAMPLE_VALUES = 1 << 24


@dataclass(frozen=True)
class RowSample:
    """The rows with the least random keys, in the order of those keys.

    Any first rows of it are therefore a random sample too. A small table is taken whole.
    """

    inputs: pl.DataFrame
    clusters: pl.DataFrame  # a column for each way of clustering
    positions: Indices  # in the table
    rows_per_sampled: float
    group_column: pl.Series | None = None


def random_sample(
    table: Table, plan: Plan, rows: int, cluster: Sequence[str], groups: Groups | None = None
) -> RowSample:
    share = min(SAMPLE_ROWS, SAMPLE_VALUES // len(plan.columns)) / rows
    work = partial(_sampled, plan.options, min(int(share * 2**64), 2**64 - 1))
    columns = list(dict.fromkeys([*plan.columns, *cluster, *([groups.column] if groups else [])]))
    pieces, keys, places = zip(*table.map_batches(columns, work), strict=True)
    order = np.argsort(np.concatenate(keys), kind="stable")[: 2 * SAMPLE_ROWS]
    sample, positions = pl.concat(pieces, rechunk=True)[order], np.concatenate(places)[order]
    if sample.is_empty():  # every row has one of a few ids
        (sample,), positions = table.batches(columns, limit=1), np.zeros(1, np.int64)
    inputs, clusters = (
        pl.DataFrame([sample[n] for n in names]) for names in (plan.columns, cluster)
    )
    by = None if groups is None else sample[groups.column]
    return RowSample(inputs, clusters, positions, rows / sample.height, by)


def _sampled(
    options: SimulationOptions, greatest_key: int, batch: pl.DataFrame, positions: Indices
) -> tuple[pl.DataFrame, Keys, Indices]:
    keys = row_keys_of(batch, positions, options)
    chosen = np.flatnonzero(keys <= np.uint64(greatest_key))
    return batch[chosen], keys[chosen], positions[chosen]


def exact_maps(
    table: Table, marginals: Sequence[Mapping[str, Marginal]], groups: Groups | None = None
) -> list[dict[str, QuantileMap]]:
    """Make quantile maps with the sample's knots and the table's counts.

    Args:
        marginals: Those of each group, or one for the whole table.
    """
    knots = [
        {name: (one.quantile_map().knots, one.stored_atoms) for name, one in own.items()}
        for own in marginals
    ]
    names = [name for own in marginals for name in own] + ([groups.column] if groups else [])
    batches = table.map_batches(list(dict.fromkeys(names)), partial(_knot_counts, knots, groups))
    totals = next(batches)
    for more in batches:
        totals = {key: counts.merge(more[key]) for key, counts in totals.items()}
    return [
        {name: totals[k, name].quantile_map(knots[k][name][0], own[name].atoms) for name in own}
        for k, own in enumerate(marginals)
    ]


def _knot_counts(
    knots: Sequence[Mapping[str, tuple[Floats, Floats]]],
    groups: Groups | None,
    batch: pl.DataFrame,
    _: Indices,
) -> dict[tuple[int, str], KnotCounts]:
    parts = [batch] if groups is None else (take(batch, rows) for rows in groups.split(batch))
    return {
        (k, name): KnotCounts.of(rows[name], *own[name])
        for k, (own, rows) in enumerate(zip(knots, parts, strict=True))
        for name in own
    }
