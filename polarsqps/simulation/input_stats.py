"""Statistics of a model's inputs, gathered in one pass over the table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl

from polarsqps._utils.columns import normalise
from polarsqps.simulation.column_stats import ColumnStats

# The most rows of the first block that the model is tried on.
TRIAL_ROWS = 128


class InputStats:
    """The statistics of each input, and a few rows on which to try the model before the run."""

    def __init__(self, schema: pl.Schema, atoms: Mapping[str, Sequence[float]]) -> None:
        self.columns = {
            name: ColumnStats(dtype, atoms.get(name, ())) for name, dtype in schema.items()
        }
        self.rows = 0
        self._evenly_spaced: pl.DataFrame | None = None
        self._first_missing: dict[str, pl.DataFrame] = {}

    def add(self, block: pl.DataFrame) -> None:
        """Add the next block of rows."""
        self.rows += block.height
        if self._evenly_spaced is None and block.height:
            self._evenly_spaced = block.gather_every(1 + block.height // TRIAL_ROWS)
        for name, column in self.columns.items():
            column.add(block[name])
            if column.has_gaps and name not in self._first_missing:
                self._first_missing[name] = block[
                    normalise(block[name]).is_null().arg_true().head(1)
                ]

    def merge(self, later: InputStats) -> None:
        """Add the statistics of rows that come later in the table."""
        self.rows += later.rows
        self._evenly_spaced = (
            later._evenly_spaced if self._evenly_spaced is None else self._evenly_spaced
        )
        self._first_missing = {**later._first_missing, **self._first_missing}
        for name, column in self.columns.items():
            column.merge(later.columns[name])

    @property
    def trial_rows(self) -> pl.DataFrame:
        """Rows from across the first block, and for each input the first row that lacks it."""
        assert self._evenly_spaced is not None
        return pl.concat([self._evenly_spaced, *self._first_missing.values()])
