"""What every source of rows offers, and the passes that work the same on all of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Indices
from polarsqps._utils.errors import ArgumentError, DataError
from polarsqps._utils.threads import ahead
from polarsqps.models.algorithms import Arms, Dose
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources import lazy_frames
from polarsqps.sources.find_arms import with_arms_found
from polarsqps.sources.request import KeptRows, Parts, RowRequest, ScanTotals
from polarsqps.sources.scorers import (
    ScoredBatches,
    Scorer,
    ScoreSets,
    SimulatedScorer,
    output_sets,
    score_in_batches,
)
from polarsqps.sources.settled import score_for_request
from polarsqps.sources.spill import Spill

R = TypeVar("R")
Batches = Generator[pl.DataFrame, None, None]

# Rows read at a time.
READ_ROWS = 1 << 18


class Table(ABC):
    """Rows that can be read in batches, as often as needed and always in the same order."""

    schema: pl.Schema
    local = True  # its rows pass through this process
    in_memory = False  # all of its rows fit in memory, so the kept ones will

    @abstractmethod
    def batches(self, columns: Sequence[str], limit: int | None = None) -> Batches:
        """Read these columns of every row, or of the first `limit`."""

    @abstractmethod
    def input_stats(self, plan: Plan) -> InputStats:
        """Read the model's inputs once, to see which move and on what scale."""

    def map_batches(
        self, columns: Sequence[str], work: Callable[[pl.DataFrame, Indices], R]
    ) -> Iterator[R]:
        """Apply `work` to each batch and its rows' positions, wherever the rows lie, in order."""
        return in_batches(self.batches(columns), work, start=0)

    def measure(self, plan: Plan) -> Simulator:
        return plan.ready(self.input_stats(plan))

    def scorer(self, plan: Plan, own_answer: bool = False) -> SimulatedScorer:
        return SimulatedScorer(plan, self.input_stats(plan), own_answer)

    def match(self, model: Any, options: SimulationOptions, *, any_answer: bool = False) -> Plan:
        """Check a model against this table's columns. It must answer yes or no, or `any_answer`."""
        if isinstance(model, Arms | Dose) and not any_answer:
            raise ArgumentError(
                f"This method does not take pq.{type(model).__name__}. Here, pass a model that "
                "answers yes or no. To check a covariate's balance, give it to iv as an outcome."
            )
        plan = self._make_plan(model, options)
        response = plan.options.response
        return with_arms_found(self, plan) if response.kind == "arm" and not response.arms else plan

    def _make_plan(self, model: Any, options: SimulationOptions) -> Plan:
        return Plan.make(model, options, self.schema)

    def plan(self, model: Any, options: SimulationOptions) -> Plan:
        """A plan for adding the scores as new columns."""
        plan = self.match(model, options, any_answer=True)
        for output in plan.options.outputs:
            if output in self.schema:
                raise DataError(
                    f"The frame already has a column {output!r}. Drop it, or choose another name "
                    "for the score with name=..."
                )
        return plan

    @contextmanager
    def select(self, request: RowRequest, scorer: Scorer) -> Iterator[KeptRows]:
        """Score every row once, and hold those that the request keeps until the block ends."""
        if self.in_memory:
            with self._select(request, scorer) as kept:
                yield kept
            return
        request = replace(request, with_checksum=True)
        with self._select(request, scorer) as kept:
            yield replace(
                kept, read_again=partial(self._select_again, request, scorer, kept.totals)
            )

    @contextmanager
    def _select_again(
        self, request: RowRequest, scorer: Scorer, before: ScanTotals
    ) -> Iterator[Parts]:
        with ExitStack() as stack:
            try:
                kept = stack.enter_context(self._select(request, scorer))
            except Exception as error:
                raise DataError(
                    "This needs the fit's rows, and the table can no longer be read as it was "
                    f"({error}). Keep its files, connection or cluster as they are, or fit again."
                ) from error
            if (kept.totals.counts, kept.totals.checksum) != (before.counts, before.checksum):
                raise DataError(
                    "This needs the fit's rows, but the table or the model's answers have changed "
                    "since the fit was made. Fit it again."
                )
            yield kept.parts

    @contextmanager
    def _select(self, request: RowRequest, scorer: Scorer) -> Iterator[KeptRows]:
        totals = request.no_totals()
        with (
            Spill(to_disk=not self.in_memory) as spill,
            closing(self._scored_batches(request, scorer, totals)) as batches,
        ):
            for batch, scores in batches:
                spill.append(request.keep(batch, scores, totals))
            yield KeptRows(request.unpack, totals, spill)

    def _scored_batches(
        self, request: RowRequest, scorer: Scorer, totals: ScanTotals
    ) -> ScoredBatches:
        """A source may leave out rows that no rule keeps, if it adds them to `totals`."""
        with closing(self.batches(columns_to_read(request, scorer))) as pieces:
            yield from score_for_request(pieces, scorer, request, totals)

    def lazily(self, plan: Plan) -> pl.LazyFrame:
        """The table with its scores, as a LazyFrame.

        It is a source of its own, so that polars moves no later step ahead of the simulation.
        """
        outputs = plan.options.outputs
        schema = pl.Schema({**plan.schema, **dict.fromkeys(outputs, pl.Float64())})

        def source(
            wanted: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
        ) -> Iterator[pl.DataFrame]:
            wanted = schema.names() if wanted is None else wanted
            used = {*wanted, *(() if predicate is None else predicate.meta.root_names())}
            needed = [name for name in plan.schema if name in used or name in plan.columns]
            scorer = None if used.isdisjoint(outputs) else self.scorer(plan)
            with closing(self.batches(needed, limit)) as read:
                pieces: Iterator[pl.DataFrame] = read
                if scorer is not None:
                    pairs = score_in_batches(read, scorer, rows=limit)
                    pieces = (with_scores(batch, plan.options, scores) for batch, scores in pairs)
                for piece in pieces:
                    kept = piece if predicate is None else piece.filter(predicate)
                    yield pl.DataFrame([kept[name] for name in wanted]) if wanted else kept

        return lazy_frames.from_batches(source, schema)


def in_batches(
    pieces: Batches, work: Callable[[pl.DataFrame, Indices], R], start: int
) -> Iterator[R]:
    """Apply `work` to batches of the pieces, whose first row is at `start`, on several threads."""

    def numbered(start: int) -> Iterator[tuple[pl.DataFrame, Indices]]:
        for piece in pieces:
            for batch in piece.iter_slices(READ_ROWS):
                yield batch, np.arange(start, start + batch.height)
                start += batch.height

    with closing(pieces), closing(ahead(lambda pair: work(*pair), numbered(start), 1)) as results:
        yield from results


def columns_to_read(request: RowRequest, scorer: Scorer) -> list[str]:
    return list(dict.fromkeys([*request.columns, *scorer.columns]))


def with_scores(batch: pl.DataFrame, options: SimulationOptions, scores: ScoreSets) -> pl.DataFrame:
    """The batch with a column for each delta and any arm, under the names that the user chose."""
    return batch.hstack(
        [
            pl.Series(output, scores[name], nan_to_null=True)
            for output, name in zip(options.outputs, output_sets(options), strict=True)
        ]
    )
