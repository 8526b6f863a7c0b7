"""A table with more columns, which are computed as its rows are read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.sources.table import READ_ROWS, Batches, Table


class DerivedTable(Table):
    """Adds columns of numbers, which cost nothing in a pass that asks for none of them.

    Args:
        names: The new columns.
        reads: The columns from which they are computed.
        compute: Gives (rows, names) from those columns and the rows' positions.
    """

    def __init__(
        self,
        table: Table,
        names: Sequence[str],
        reads: Sequence[str],
        compute: Callable[[pl.DataFrame, Indices], Floats],
    ) -> None:
        self._table, self._names, self._reads, self._compute = table, names, reads, compute
        self.schema = pl.Schema({**table.schema, **dict.fromkeys(names, pl.Float64())})
        self.in_memory = table.in_memory

    def input_stats(self, plan: Plan) -> InputStats:
        return self._table.input_stats(plan)

    def batches(self, columns: Sequence[str], limit: int | None = None) -> Batches:
        stored = [name for name in columns if name not in self._names]
        if len(stored) == len(columns):
            yield from self._table.batches(columns, limit)
            return
        start, wanted = 0, list(dict.fromkeys([*stored, *self._reads]))
        with closing(self._table.batches(wanted, limit)) as pieces:
            for batch in (some for piece in pieces for some in piece.iter_slices(READ_ROWS)):
                values = self._compute(batch, np.arange(start, start + batch.height))
                found = batch.to_dict() | {
                    name: pl.Series(name, column, nan_to_null=True)
                    for name, column in zip(self._names, values.T, strict=True)
                }
                start += batch.height
                yield pl.DataFrame([found[name] for name in columns])
