"""What every source of rows offers, and the passes that work the same on all of them."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import DataError
from polarsqps.models.plan import Plan
from polarsqps.simulation.options import SimulationOptions
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.overlap import Sieve, Sifted, Tallies
from polarsqps.sources.spill import Spill

Batches = Generator[pl.DataFrame, None, None]
# Batches, each with its scores: (deltas, rows).
Scored = Generator[tuple[pl.DataFrame, Floats], None, None]

# Rows read at a time.
READ_ROWS = 1 << 18
# polars can stop a lazy query only between batches, so none should take much longer than this.
BATCH_SECONDS = 0.25
FIRST_DRAWS = 1 << 14


class Table(ABC):
    schema: pl.Schema
    local = True  # its rows pass through this process
    in_memory = False  # all of them fit, so the kept ones will

    @abstractmethod
    def batches(self, columns: Sequence[str], limit: int | None = None) -> Batches:
        """The rows in order."""

    @abstractmethod
    def measure(self, plan: Plan) -> Simulator:
        """Read the inputs once, to see which move and on what scale."""

    def plan(self, model: Any, options: SimulationOptions) -> Plan:
        """For adding the scores as columns."""
        for output in options.outputs:
            if output in self.schema:
                raise DataError(
                    f"The frame already has a column {output!r}. Drop it, or choose another name "
                    "for the score with name=..."
                )
        return Plan.make(model, options, self.schema)

    @contextmanager
    def sift(self, sieve: Sieve, plan: Plan | None) -> Iterator[Sifted]:
        """Score every row once, and hold those with 0 < score < 1 for as long as this lasts."""
        simulator = None if plan is None else self.measure(plan)
        tallies = sieve.no_tallies(plan)
        with (
            Spill(to_disk=not self.in_memory) as spill,
            closing(self._scored(sieve, plan, simulator, tallies)) as pairs,
        ):
            for batch, scores in pairs:
                spill.append(sieve.sift(batch, scores, simulator, tallies))
            yield Sifted(spill, tallies, simulator)

    def _scored(
        self, sieve: Sieve, plan: Plan | None, simulator: Simulator | None, tallies: Tallies
    ) -> Scored:
        """A source may leave out rows whose score is 0 or 1, if it adds them to `tallies`."""
        with closing(self.batches(sieve.read(plan))) as pieces:
            if simulator is None:
                yield from ((piece, sieve.given(piece)) for piece in pieces)
            else:
                yield from scored(pieces, simulator)

    def lazily(self, plan: Plan) -> pl.LazyFrame:
        """A source of its own, so that polars moves no later step ahead of the simulation."""
        outputs = plan.options.outputs
        schema = pl.Schema({**plan.schema, **dict.fromkeys(outputs, pl.Float64())})

        def source(
            wanted: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
        ) -> Iterator[pl.DataFrame]:
            wanted = schema.names() if wanted is None else wanted
            used = {*wanted, *(() if predicate is None else predicate.meta.root_names())}
            needed = [name for name in plan.schema if name in used or name in plan.columns]
            simulator = None if used.isdisjoint(outputs) else self.measure(plan)
            with closing(self.batches(needed, limit)) as read:
                pieces: Iterator[pl.DataFrame] = read
                if simulator is not None:
                    pairs = scored(read, simulator, limit)
                    pieces = (with_scores(batch, plan.options, scores) for batch, scores in pairs)
                for piece in pieces:
                    kept = piece if predicate is None else piece.filter(predicate)
                    yield pl.DataFrame([kept[name] for name in wanted]) if wanted else kept

        return register_io_source(source, schema=schema, explain_name="qps")


def with_scores(batch: pl.DataFrame, options: SimulationOptions, scores: Floats) -> pl.DataFrame:
    named = zip(options.outputs, scores, strict=True)
    return batch.hstack([pl.Series(name, values, nan_to_null=True) for name, values in named])


def scored(
    pieces: Iterable[pl.DataFrame],
    simulator: Simulator,
    rows: int | None = None,
    *,
    start: int = 0,
    position: str | None = None,
) -> Scored:
    """Score `rows` rows (or all) from `start` on, in batches that each take a moment.

    If some rows are left out, the column `position` says where the others stood.
    """
    step = max(1, FIRST_DRAWS // simulator.options.draws)
    with closing(simulator.progress(rows)) as progress:
        for piece in pieces:
            simulator.check_ids(piece)
            while piece.height:
                batch, piece = piece.head(step), piece.slice(step)
                began = time.monotonic()
                places = (
                    np.arange(start, start + batch.height)
                    if position is None
                    else batch[position].to_numpy()
                )
                scores = simulator.scores(batch, places, progress)
                pace = batch.height / max(time.monotonic() - began, 1e-6)
                start, step = start + batch.height, max(1, min(8 * step, int(pace * BATCH_SECONDS)))
                yield batch, scores
