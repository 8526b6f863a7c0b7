"""The two halves of a table: one to learn from, and one on which to value what was learned."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import normalise
from polarsqps.models.plan import Plan
from polarsqps.simulation.draws import keys
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.sources.derived import DerivedTable
from polarsqps.sources.table import Batches, Table

# A column that is missing in the rows that are held out.
LEARNS = "\0learns"
# The halves must not follow any other use of the same seed.
STREAM = 2021


def with_halves(table: Table, cluster: str | None, seed: int) -> Table:
    """Add the column `LEARNS`. A cluster's rows all fall in one half."""
    reads = [cluster] if cluster else table.schema.names()[:1]
    return DerivedTable(table, [LEARNS], reads, partial(_learns, cluster, seed))


def _learns(cluster: str | None, seed: int, rows: pl.DataFrame, positions: Indices) -> Floats:
    found = keys.keys_by_position(seed, positions)
    if cluster:
        ids = normalise(rows[cluster])
        if len(known := ids.drop_nulls()):
            found[ids.is_not_null().to_numpy()] = keys.keys_by_id(seed, known)
    return np.where(keys.uniforms(found, STREAM) < 0.5, 1.0, np.nan)[:, None]


class HeldOut(Table):
    """The rows of a table with halves that are not learned from."""

    def __init__(self, halves: Table) -> None:
        self._halves, self.in_memory = halves, halves.in_memory
        self.schema = pl.Schema({n: dtype for n, dtype in halves.schema.items() if n != LEARNS})

    def input_stats(self, plan: Plan) -> InputStats:
        return plan.input_stats(self.batches(plan.model.inputs))

    def batches(self, columns: Sequence[str], limit: int | None = None) -> Batches:
        with closing(self._halves.batches([*columns, LEARNS])) as pieces:
            for piece in pieces:
                held = piece.filter(piece[LEARNS].is_null()).drop(LEARNS)
                if limit is not None:
                    held, limit = held.head(limit), limit - held.height
                if held.height:
                    yield held
                if limit is not None and limit <= 0:
                    return
