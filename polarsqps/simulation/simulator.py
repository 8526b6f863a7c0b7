"""A model and `simulate`'s arguments, made ready for one table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices, Keys
from polarsqps._utils.columns import take
from polarsqps._utils.errors import warn
from polarsqps._utils.memory import reuse_freed_arrays
from polarsqps._utils.progress import Progress
from polarsqps.simulation import loop
from polarsqps.simulation.draws import keys
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.draws.quantiles import QuantileMap
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.simulation.protocol import Evaluator
from polarsqps.simulation.split_rule import SplitRule, Verdicts

# The most rows, and values, that are screened at once.
BLOCK_ROWS = 1 << 17
BLOCK_VALUES = 1 << 21
# A smaller table is scored in less time than it takes to compile the loop of a `SplitRule`.
LARGE_ROWS = 1 << 19


@dataclass(frozen=True)
class Simulator:
    """Scores batches of one table's rows with one model."""

    options: SimulationOptions
    layout: Layout
    evaluator: Evaluator
    rows: int  # in the whole table
    unit: float = 1.0  # a typical spread of the answers, if they are amounts

    def __post_init__(self) -> None:
        reuse_freed_arrays()

    def progress(self, rows: int | None = None) -> Progress:
        """A bar that counts each row once for each delta."""
        total = min(self.rows, rows or self.rows) * len(self.options.deltas)
        return Progress(total, self.options.progress)

    def check_ids(self, rows: pl.DataFrame) -> None:
        """Warn if the column that keys the draws repeats among these rows."""
        name = self.options.id
        if name is not None and rows[name].drop_nulls().n_unique() < rows[name].count():
            warn(
                f"The id column {name!r} repeats. Rows with one id share their draws, so their "
                "simulation errors are not independent. Use a column that is unique."
            )

    def scores(self, batch: pl.DataFrame, positions: Indices, progress: Progress) -> Floats:
        """Return the scores of the rows that stand at these positions in the table.

        The shape is (deltas, rows) or (deltas, rows, arms), and NaN stands for null.
        """
        if self.split_rule is None:
            return self._evaluated(batch, positions, progress)
        deltas, draws = self.options.deltas, self.options.draws
        verdicts = self.settle(batch, max(deltas))
        scores, others = np.empty((len(deltas), batch.height)), verdicts.in_doubt()
        scores[:] = verdicts.yes
        progress.advance((batch.height - len(others)) * len(deltas))
        in_doubt = batch if len(others) == batch.height else take(batch, others)
        for balls, rows in self.blocks(in_doubt, positions[others], len(deltas)):
            scores[:, others[rows]] = self.split_rule.scores(
                balls, deltas, draws, progress.advance
            ).T
        return scores

    @cached_property
    def split_rule(self) -> SplitRule | None:
        """The model as a rule that needs its engine for few draws, if it is one and that pays."""
        if self.rows < LARGE_ROWS or self.options.exact or not self.options.shortcuts:
            return None
        return SplitRule.of(self.evaluator, self.layout)

    def settle(
        self, batch: pl.DataFrame, delta: float, maps: Sequence[QuantileMap] = ()
    ) -> Verdicts:
        """Check the rows' ids, and find the rows whose balls lie on one side of the rule."""
        assert self.split_rule is not None
        if self.options.id is not None:
            keys.require_ids(batch[self.options.id])
        return self.split_rule.settle(batch, delta, maps)

    def _evaluated(self, batch: pl.DataFrame, positions: Indices, progress: Progress) -> Floats:
        deltas, shape = self.options.deltas, self.options.response.shape
        scores = np.empty((batch.height, len(deltas), *shape))
        blocks = (
            (balls.scaled(*deltas), scores[rows].reshape(-1, *shape))
            for balls, rows in self.blocks(batch, positions, len(deltas))
        )
        loop.score(self.evaluator, blocks, self.options.draws, progress.advance)
        return np.ascontiguousarray(scores.swapaxes(0, 1))

    def own_answers(self, batch: pl.DataFrame) -> Floats:
        """The model's answer for each row as it is: (rows,), or (rows, arms)."""
        answers = np.empty((batch.height, *self.options.response.shape))
        for balls, rows in self.blocks(batch, None, 1):
            answers[rows] = self.answers_at(balls)
        return answers

    def probe(self, batch: pl.DataFrame) -> Floats:
        """Return the answer at each row as one number, in which to look for jumps.

        A jump that matters is not much less than 1.
        """
        return self.as_probe(self.own_answers(batch))

    def as_probe(self, answers: Floats) -> Floats:
        if answers.ndim == 2:  # uneven steps, so that changes in two arms do not cancel
            return np.asarray((answers * np.arange(answers.shape[1]) ** 1.1).sum(axis=1))
        return answers * (100 / self.unit) if self.options.response.kind == "amount" else answers

    def answers_at(self, balls: Balls) -> Floats:
        """The model's answer at each ball's row."""
        return loop.own_answers(self.evaluator, balls)

    def blocks(
        self, batch: pl.DataFrame, positions: Indices | None, copies: int = 1
    ) -> Iterator[tuple[Balls, slice]]:
        """The batch as balls, in blocks that stay small when each row gets `copies` of its ball."""
        width = max(len(self.layout.schema), self.options.response.width)
        step = max(1, min(BLOCK_ROWS, BLOCK_VALUES // width) // copies)
        for at in range(0, batch.height, step):
            block, rows = batch.slice(at, step), slice(at, at + step)
            if positions is None:
                yield Balls.at_rows(block, self.layout), rows
            else:
                row_keys = row_keys_of(block, positions[rows], self.options)
                yield Balls.around(block, self.layout, row_keys), rows


def row_keys_of(rows: pl.DataFrame, positions: Indices, options: SimulationOptions) -> Keys:
    """The random keys of the rows that stand at these positions in the table."""
    if options.id is None:
        return keys.keys_by_position(options.seed, positions)
    return keys.keys_by_id(options.seed, rows[options.id])
