"""Passes over a table's inputs that give the same answer however its rows are cut into batches."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices, Keys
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


def random_sample(table: Table, plan: Plan, rows: int, cluster: Sequence[str]) -> RowSample:
    share = min(SAMPLE_ROWS, SAMPLE_VALUES // len(plan.columns)) / rows
    work = partial(_sampled, plan.options, min(int(share * 2**64), 2**64 - 1))
    columns = list(dict.fromkeys([*plan.columns, *cluster]))
    pieces, keys, places = zip(*table.map_batches(columns, work), strict=True)
    order = np.argsort(np.concatenate(keys), kind="stable")[: 2 * SAMPLE_ROWS]
    sample, positions = pl.concat(pieces, rechunk=True)[order], np.concatenate(places)[order]
    if sample.is_empty():  # every row has one of a few ids
        (sample,), positions = table.batches(columns, limit=1), np.zeros(1, np.int64)
    inputs, clusters = (
        pl.DataFrame([sample[n] for n in names]) for names in (plan.columns, cluster)
    )
    return RowSample(inputs, clusters, positions, rows / sample.height)


def _sampled(
    options: SimulationOptions, greatest_key: int, batch: pl.DataFrame, positions: Indices
) -> tuple[pl.DataFrame, Keys, Indices]:
    keys = row_keys_of(batch, positions, options)
    chosen = np.flatnonzero(keys <= np.uint64(greatest_key))
    return batch[chosen], keys[chosen], positions[chosen]


def exact_maps(table: Table, marginals: Mapping[str, Marginal]) -> dict[str, QuantileMap]:
    """Quantile maps with the sample's knots, and the whole table's counts."""
    knots = {name: one.quantile_map().knots for name, one in marginals.items()}
    atoms = {name: one.stored_atoms for name, one in marginals.items()}
    batches = table.map_batches(list(knots), partial(_knot_counts, knots, atoms))
    totals = next(batches)
    for more in batches:
        totals = {name: counts.merge(more[name]) for name, counts in totals.items()}
    return {name: totals[name].quantile_map(knots[name], marginals[name].atoms) for name in knots}


def _knot_counts(
    knots: Mapping[str, Floats], atoms: Mapping[str, Floats], batch: pl.DataFrame, _: Indices
) -> dict[str, KnotCounts]:
    return {name: KnotCounts.of(batch[name], knots[name], atoms[name]) for name in knots}
