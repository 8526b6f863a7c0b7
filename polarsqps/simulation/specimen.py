"""A few rows on which to try a model before the run."""

from __future__ import annotations

import polars as pl

from polarsqps.columns import normalise

SPREAD_ROWS = 128


class Specimen:
    """Rows from across the first block, and for each input the first row that lacks it."""

    def __init__(self) -> None:
        self._pieces: list[pl.DataFrame] = []
        self._lacking: set[str] = set()

    def add(self, block: pl.DataFrame, incomplete: set[str]) -> None:
        """`incomplete` names the inputs that have had a missing value so far."""
        rows = [] if self._pieces else list(range(0, block.height, 1 + block.height // SPREAD_ROWS))
        for name in incomplete - self._lacking:
            rows.append(normalise(block[name]).is_null().arg_true()[0])
        self._lacking |= incomplete
        if rows:
            self._pieces.append(block[sorted(set(rows))])

    @property
    def rows(self) -> pl.DataFrame:
        return pl.concat(self._pieces)
