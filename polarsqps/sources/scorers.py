"""Where a fit's scores come from: a simulation, or a column of the table."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError
from polarsqps._utils.progress import Progress
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.simulation.inputs.response import Response
from polarsqps.simulation.split_rule import Verdicts

# Sets of scores by name, each with a value for every row of a batch and NaN for none.
ScoreSets = dict[str, Floats]
ScoredBatches = Generator[tuple[pl.DataFrame, ScoreSets], None, None]

# The name of the set that holds the model's answer at each row itself.
OWN_ANSWER = "own answer"
# The name of the set that the user gave as a column.
GIVEN = "given"

# polars can stop a lazy query only between batches, so none should take much longer than this.
BATCH_SECONDS = 0.25
FIRST_DRAWS = 1 << 14
MOST_ROWS = 1 << 22


class Scorer(ABC):
    """Gives named sets of scores for batches of rows. It can be pickled, to be sent to workers."""

    columns: list[str]  # those that it reads
    first_batch: int | None = None  # rows to begin with, or None if scoring takes no time

    @abstractmethod
    def scores(self, batch: pl.DataFrame, positions: Indices, progress: Progress) -> ScoreSets:
        """The scores of the rows that stand at these positions in the table."""

    def progress(self, rows: int | None = None) -> Progress:
        """A progress bar for so many rows, or for the whole table."""
        return Progress(0, show=False)

    def progress_per_row(self) -> int:
        return 0

    def check(self, rows: pl.DataFrame) -> None:  # noqa: B027
        """Look over some rows before they are cut into batches."""

    @property
    def settles(self) -> bool:
        """Whether `settle` may be called."""
        return False

    def settle(self, batch: pl.DataFrame) -> Verdicts:
        """Find rows at which the model gives 0, or 1, as it does throughout every ball."""
        raise NotImplementedError


class NoScorer(Scorer):
    """Gives no scores, for a request that wants only columns."""

    def __init__(self) -> None:
        self.columns = []

    def scores(self, batch: pl.DataFrame, positions: Indices, progress: Progress) -> ScoreSets:
        return {}


class ColumnScorer(Scorer):
    """One set of scores, named `GIVEN`, which is a column of the table."""

    def __init__(self, column: str) -> None:
        self.columns = [column]

    def scores(self, batch: pl.DataFrame, positions: Indices, progress: Progress) -> ScoreSets:
        (column,) = self.columns
        values = floats(batch[column])
        if len(outside := values[(values < 0) | (values > 1)]):
            raise DataError(
                f"The score column {column!r} holds {float(outside[0])!r}, which is outside "
                "[0, 1]. Pass a column of probabilities, such as the one that simulate adds."
            )
        return {GIVEN: values}


class SimulatedScorer(Scorer):
    """The QPS at each delta, under the name `at_delta(delta)`, and `OWN_ANSWER` if it is wanted."""

    def __init__(self, plan: Plan, stats: InputStats, own_answer: bool = False) -> None:
        self.plan, self.stats, self._own_answer = plan, stats, own_answer
        self.simulator = plan.ready(stats)
        self.columns = plan.columns
        self.first_batch = max(1, FIRST_DRAWS // plan.options.draws)

    def __reduce__(self) -> tuple[Any, ...]:
        """A simulator holds locks and compiled tables, so each worker builds its own."""
        return type(self), (self.plan, self.stats, self._own_answer)

    def scores(self, batch: pl.DataFrame, positions: Indices, progress: Progress) -> ScoreSets:
        sets: ScoreSets = {}
        at_each_delta = self.simulator.scores(batch, positions, progress)
        for delta, scores in zip(self.plan.options.deltas, at_each_delta, strict=True):
            sets |= named(at_delta(delta), scores)
        if self._own_answer:
            sets |= named(OWN_ANSWER, self.simulator.own_answers(batch))
        return sets

    def progress(self, rows: int | None = None) -> Progress:
        return self.simulator.progress(rows)

    def progress_per_row(self) -> int:
        return len(self.plan.options.deltas)

    def check(self, rows: pl.DataFrame) -> None:
        self.simulator.check_ids(rows)

    @property
    def settles(self) -> bool:
        return self.simulator.split_rule is not None

    def settle(self, batch: pl.DataFrame) -> Verdicts:
        return self.simulator.settle(batch, max(self.plan.options.deltas))


def at_delta(delta: float) -> str:
    """The name of the set that holds the QPS at this delta."""
    return f"delta {delta!r}"


def of_arm(name: str, arm: int) -> str:
    """The name of the set that holds one arm's part of another set."""
    return f"{name}, arm {arm}"


def with_arm_sets(names: Sequence[str], response: Response) -> tuple[str, ...]:
    """List these sets, and any arms' parts of each."""
    arms = range(len(response.arms))
    return (*names, *(of_arm(name, arm) for name in names for arm in arms))


def named(name: str, scores: Floats) -> ScoreSets:
    """The sets for scores of shape (rows,) or (rows, arms).

    With arms there is a set for each, and `name` itself holds the greatest in size. So a rule that
    keeps a yes/no model's rows by that name keeps the rows where some two arms are in reach.
    """
    if scores.ndim == 1:
        return {name: scores}
    by_arm = np.ascontiguousarray(scores.T)
    sets = {of_arm(name, arm): values for arm, values in enumerate(by_arm)}
    return {name: np.abs(by_arm).max(axis=0), **sets}


def output_sets(options: SimulationOptions) -> list[str]:
    """The name of the set that each of the columns `options.outputs` holds."""
    names, arms = map(at_delta, options.deltas), range(len(options.response.arms))
    return [of_arm(name, arm) for name in names for arm in arms] if arms else list(names)


def score_in_batches(
    pieces: Iterable[pl.DataFrame],
    scorer: Scorer,
    *,
    rows: int | None = None,
    start: int = 0,
    position_column: str | None = None,
    quiet: bool = False,
) -> ScoredBatches:
    """Score the pieces of a table in batches that each take a moment.

    Args:
        rows: How many rows there are to score, if not the whole table.
        start: The position of the first row in the table.
        position_column: If some rows are left out, the column that says where the others stood.
        quiet: Show no progress bar.
    """

    def numbered(start: int) -> Iterator[tuple[pl.DataFrame, Indices]]:
        for piece in pieces:
            scorer.check(piece)
            if position_column is not None:
                yield piece, piece[position_column].to_numpy()
                continue
            for part in piece.iter_slices(MOST_ROWS):
                yield part, np.arange(start, start + part.height)
                start += part.height

    with closing(Progress(0, show=False) if quiet else scorer.progress(rows)) as progress:
        yield from timed_batches(numbered(start), scorer, progress)


def timed_batches(
    pieces: Iterable[tuple[pl.DataFrame, Indices]], scorer: Scorer, progress: Progress
) -> ScoredBatches:
    """Score some rows, given with their positions, in batches of about `BATCH_SECONDS`."""
    size = scorer.first_batch
    for piece, positions in pieces:
        done = 0
        while done < piece.height:
            batch = piece.slice(done, size)
            began = time.monotonic()
            scores = scorer.scores(batch, positions[done : done + batch.height], progress)
            if size is not None:
                rows_per_second = batch.height / max(time.monotonic() - began, 1e-6)
                size = max(1, min(8 * size, int(rows_per_second * BATCH_SECONDS)))
            done += batch.height
            yield batch, scores
