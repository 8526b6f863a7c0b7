"""A model and `simulate`'s arguments, made ready for one table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices, Keys
from polarsqps._utils.errors import warn
from polarsqps._utils.progress import Progress
from polarsqps.simulation import keys, loop
from polarsqps.simulation.balls import Balls
from polarsqps.simulation.layout import Layout
from polarsqps.simulation.options import SimulationOptions
from polarsqps.simulation.protocol import Evaluator

# The most rows, and values, that are screened at once.
BLOCK_ROWS = 1 << 17
BLOCK_VALUES = 1 << 21


@dataclass(frozen=True)
class Simulator:
    options: SimulationOptions
    layout: Layout
    evaluator: Evaluator
    rows: int  # in the whole table

    def progress(self, rows: int | None = None) -> Progress:
        total = min(self.rows, rows or self.rows) * len(self.options.deltas)
        return Progress(total, self.options.progress)

    def check_ids(self, rows: pl.DataFrame) -> None:
        name = self.options.id
        if name is not None and rows[name].drop_nulls().n_unique() < rows[name].count():
            warn(
                f"The id column {name!r} repeats. Rows with one id share their draws, so their "
                "simulation errors are not independent. Use a column that is unique."
            )

    def scores(self, batch: pl.DataFrame, places: Indices, progress: Progress) -> Floats:
        """(deltas, rows) for the rows at these places in the table. NaN stands for null."""
        deltas = self.options.deltas
        scores = np.empty((batch.height, len(deltas)))
        blocks = (
            (balls.scaled(*deltas), scores[rows].reshape(-1))
            for balls, rows in self._blocks(batch, places, len(deltas))
        )
        loop.score(self.evaluator, blocks, self.options.draws, progress.advance)
        return np.ascontiguousarray(scores.T)

    def own(self, batch: pl.DataFrame) -> Floats:
        """The model's answer for each row as it is."""
        answers = np.empty(batch.height)
        for balls, rows in self._blocks(batch, None, 1):
            loop.settle(self.evaluator, balls, np.arange(len(balls)), answers[rows])
        return answers

    def _blocks(
        self, batch: pl.DataFrame, places: Indices | None, copies: int
    ) -> Iterator[tuple[Balls, slice]]:
        step = max(1, min(BLOCK_ROWS, BLOCK_VALUES // len(self.layout.schema)) // copies)
        for at in range(0, batch.height, step):
            block, rows = batch.slice(at, step), slice(at, at + step)
            unused = np.zeros(block.height, np.uint64)
            row_keys = unused if places is None else self._keys(block, places[rows])
            yield Balls.around(block, self.layout, row_keys), rows

    def _keys(self, block: pl.DataFrame, places: Indices) -> Keys:
        if self.options.id is None:
            return keys.keys_by_position(self.options.seed, places)
        return keys.keys_by_id(self.options.seed, block[self.options.id])
