"""What one pass over a table's inputs learns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl

from polarsqps._utils.columns import normalise
from polarsqps.simulation.column_stats import ColumnStats

SPREAD_ROWS = 128


class InputStats:
    """Each input's statistics, and a few rows on which to try the model before the run.

    Those are rows from across the first block, and for each input the first row that lacks it.
    """

    def __init__(self, schema: pl.Schema, atoms: Mapping[str, Sequence[float]]) -> None:
        self.columns = {
            name: ColumnStats(dtype, atoms.get(name, ())) for name, dtype in schema.items()
        }
        self.rows = 0
        self._spread: pl.DataFrame | None = None
        self._lacking: dict[str, pl.DataFrame] = {}

    def add(self, block: pl.DataFrame) -> None:
        self.rows += block.height
        if self._spread is None and block.height:
            self._spread = block.gather_every(1 + block.height // SPREAD_ROWS)
        for name, column in self.columns.items():
            column.add(block[name])
            if column.has_gaps and name not in self._lacking:
                self._lacking[name] = block[normalise(block[name]).is_null().arg_true().head(1)]

    def merge(self, later: InputStats) -> None:
        self.rows += later.rows
        self._spread = later._spread if self._spread is None else self._spread
        self._lacking = {**later._lacking, **self._lacking}
        for name, column in self.columns.items():
            column.merge(later.columns[name])

    @property
    def trial_rows(self) -> pl.DataFrame:
        assert self._spread is not None
        return pl.concat([self._spread, *self._lacking.values()])
