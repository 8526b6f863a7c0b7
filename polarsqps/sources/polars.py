"""polars frames, eager and lazy."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeVar

import numpy as np
import polars as pl

from polarsqps._utils.errors import QPSError
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.sources import lazy_frames, table
from polarsqps.sources.file_errors import raise_if_file_at_fault
from polarsqps.sources.table import Batches, Table, with_scores

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)

# Scales are summed over blocks of exactly this many rows, so eager and lazy give the same bits.
SCALE_ROWS = 1 << 16


class PolarsTable(Table):
    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame
        self.in_memory = isinstance(frame, pl.DataFrame)
        with self._naming_files():
            self.schema = frame.collect_schema()

    def batches(self, columns: Sequence[str], limit: int | None = None) -> Batches:
        frame = self._frame if limit is None else self._frame.head(limit)
        if isinstance(frame, pl.DataFrame):
            yield pl.DataFrame([frame[name] for name in columns])
            return
        # By position, since polars would read a name such as "*" or "^a$" as a pattern.
        positions = {name: position for position, name in enumerate(self.schema)}
        chosen = frame.select(pl.nth([positions[name] for name in columns]))
        with self._naming_files():
            yield from lazy_frames.to_batches(chosen, table.READ_ROWS)

    def input_stats(self, plan: Plan) -> InputStats:
        return plan.input_stats(blocks(self.batches(plan.model.inputs)))

    @contextmanager
    def _naming_files(self) -> Iterator[None]:
        try:
            yield
        except (OSError, pl.exceptions.PolarsError) as error:
            if isinstance(self._frame, pl.LazyFrame) and not isinstance(error, QPSError):
                raise_if_file_at_fault(self._frame, error)
            raise


def blocks(pieces: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Cut the rows into blocks of `SCALE_ROWS` and a remainder."""
    rest = None
    for piece in pieces:
        rest = piece if rest is None else pl.concat([rest, piece], rechunk=False)
        while rest.height >= SCALE_ROWS:
            yield rest.head(SCALE_ROWS)
            rest = rest.slice(SCALE_ROWS)
    if rest is not None:
        yield rest


def simulate(frame: Frame, model: Any, options: SimulationOptions) -> Frame:
    """The frame with a column of scores for each delta."""
    source = PolarsTable(frame)
    plan = source.plan(model, options)
    if isinstance(frame, pl.LazyFrame):
        return source.lazily(plan)
    scorer = source.scorer(plan)
    scorer.check(frame)
    with closing(scorer.progress()) as progress:
        scores = scorer.scores(frame, np.arange(frame.height), progress)
    return with_scores(frame, plan.options, scores)
