"""polars frames as streams of batches, and `simulate` over them."""

from __future__ import annotations

import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, TypeVar

import polars as pl
from polars.io.plugins import register_io_source

from polarsqps.arrays import Floats
from polarsqps.errors import DataError
from polarsqps.simulation.options import Options
from polarsqps.simulation.simulator import Plan, Simulator

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)
# Batches, each with its scores: (deltas, rows).
Scored = Generator[tuple[pl.DataFrame, Floats], None, None]

# Scales are summed over blocks of exactly this many rows, so every source gives the same bits.
SCALE_ROWS = 1 << 16
# Rows read from a lazy frame at a time.
READ_ROWS = 1 << 18
# polars can stop a lazy query only between batches, so none should take much longer than this.
BATCH_SECONDS = 0.25
FIRST_DRAWS = 1 << 14


def batches(frame: pl.DataFrame | pl.LazyFrame, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
    """The rows in order: an eager frame at once, a lazy one a piece at a time."""
    if isinstance(frame, pl.DataFrame):
        yield pl.DataFrame([frame.get_column(name) for name in columns])
    else:
        # By position, since polars would read a name such as "*" or "^a$" as a pattern.
        places = {name: place for place, name in enumerate(frame.collect_schema())}
        chosen = frame.select(pl.nth([places[name] for name in columns]))
        yield from chosen.collect_batches(chunk_size=READ_ROWS, engine="streaming")


def _blocks(pieces: Iterable[pl.DataFrame], size: int) -> Iterator[pl.DataFrame]:
    rest = None
    for piece in pieces:
        rest = piece if rest is None else pl.concat([rest, piece], rechunk=False)
        while rest.height >= size:
            yield rest.head(size)
            rest = rest.slice(size)
    if rest is not None:
        yield rest


def measure(frame: pl.DataFrame | pl.LazyFrame, plan: Plan) -> Simulator:
    return plan.measure(_blocks(batches(frame, plan.model.inputs), SCALE_ROWS))


def simulate(frame: Frame, model: Any, options: Options) -> Frame:
    schema = frame.collect_schema()
    for output in options.outputs:
        if output in schema:
            raise DataError(
                f"The frame already has a column {output!r}. Drop it, or choose another name "
                "for the score with name=..."
            )
    plan = Plan.make(model, options, schema)
    if isinstance(frame, pl.LazyFrame):
        return _lazily(frame, plan)
    simulator = measure(frame, plan)
    simulator.check_ids(frame)
    with closing(simulator.progress()) as progress:
        return _with_scores(frame, options, simulator.scores(frame, 0, progress))


def _with_scores(batch: pl.DataFrame, options: Options, scores: Floats) -> pl.DataFrame:
    named = zip(options.outputs, scores, strict=True)
    return batch.hstack([pl.Series(name, values, nan_to_null=True) for name, values in named])


def _lazily(frame: pl.LazyFrame, plan: Plan) -> pl.LazyFrame:
    """The frame as a source of its own, so that no later step is moved ahead of the simulation."""
    outputs = plan.options.outputs
    schema = pl.Schema({**plan.schema, **dict.fromkeys(outputs, pl.Float64())})

    def source(
        wanted: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        wanted = schema.names() if wanted is None else wanted
        used = {*wanted, *(() if predicate is None else predicate.meta.root_names())}
        needed = [name for name in plan.schema if name in used or name in plan.columns]
        pieces = batches(frame if limit is None else frame.head(limit), needed)
        if not used.isdisjoint(outputs):
            pairs = scored(pieces, measure(frame, plan), limit)
            pieces = (_with_scores(batch, plan.options, scores) for batch, scores in pairs)
        for piece in pieces:
            kept = piece if predicate is None else piece.filter(predicate)
            yield pl.DataFrame([kept.get_column(name) for name in wanted]) if wanted else kept

    return register_io_source(source, schema=schema, explain_name="qps")


def scored(
    pieces: Iterable[pl.DataFrame], simulator: Simulator, limit: int | None = None
) -> Scored:
    """Score a table's first `limit` rows, in batches that each take a moment."""
    start, step = 0, max(1, FIRST_DRAWS // simulator.options.draws)
    with closing(simulator.progress(limit)) as progress:
        for piece in pieces:
            simulator.check_ids(piece)
            while piece.height:
                batch, piece = piece.head(step), piece.slice(step)
                began = time.monotonic()
                scores = simulator.scores(batch, start, progress)
                pace = batch.height / max(time.monotonic() - began, 1e-6)
                start, step = start + batch.height, max(1, min(8 * step, int(pace * BATCH_SECONDS)))
                yield batch, scores
