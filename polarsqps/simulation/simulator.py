"""A model and `simulate`'s arguments, made ready for one table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps import checks
from polarsqps.arrays import Floats, Keys
from polarsqps.errors import ArgumentError, warn
from polarsqps.models.protocol import Evaluator, Model
from polarsqps.models.resolve import resolve
from polarsqps.simulation import keys, loop
from polarsqps.simulation.balls import Balls
from polarsqps.simulation.layout import Layout, lay_out
from polarsqps.simulation.options import Options
from polarsqps.simulation.profile import Profile
from polarsqps.simulation.progress import Progress
from polarsqps.simulation.specimen import Specimen

# The most rows, and values, that are screened at once.
BLOCK_ROWS = 1 << 17
BLOCK_VALUES = 1 << 21


@dataclass(frozen=True)
class Plan:
    """All that can be checked from the schema, before any row is read."""

    model: Model
    options: Options
    schema: pl.Schema

    @classmethod
    def make(cls, model: Any, options: Options, schema: pl.Schema) -> Plan:
        resolved = resolve(model, options.inputs, schema)
        checks.require_columns(resolved.inputs, schema, "the model")
        checks.require_columns(checks.names(options.id, "id"), schema, "id")
        for argument in ("continuous", "discrete", "atoms", "scale"):
            for name in getattr(options, argument):
                if name not in resolved.inputs:
                    raise ArgumentError(
                        f"{argument} names {name!r}, which is not an input of the model. "
                        + checks.nearest(name, resolved.inputs)
                    )
                if argument != "discrete":
                    checks.require_numbers(name, schema[name], f"an input named in {argument}")
        return cls(resolved, options, schema)

    @property
    def columns(self) -> list[str]:
        """What `Simulator.scores` reads."""
        return list(dict.fromkeys([*self.model.inputs, *checks.names(self.options.id, "id")]))

    def measure(self, blocks: Iterable[pl.DataFrame]) -> Simulator:
        """Read the inputs once, to see which move and on what scale."""
        profiles = {
            name: Profile(self.schema[name], self.options.atoms.get(name, ()))
            for name in self.model.inputs
        }
        rows, specimen = 0, Specimen()
        for block in blocks:
            rows += block.height
            for name, profile in profiles.items():
                profile.add(block[name])
            specimen.add(block, {name for name, profile in profiles.items() if profile.has_gaps})
        checks.require_rows(rows)
        layout = lay_out(profiles, self.options, self.model.categorical)
        tried = specimen.rows
        sample = Balls.around(tried, layout, keys.keys_by_position(0, 0, tried.height))
        evaluator = self.model.bind(sample.scaled(max(self.options.deltas)), self.options)
        return Simulator(self.options, layout, evaluator, rows)


@dataclass(frozen=True)
class Simulator:
    options: Options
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

    def scores(self, batch: pl.DataFrame, start: int, progress: Progress) -> Floats:
        """(deltas, rows) for a batch that begins at row `start`. NaN stands for null."""
        options = self.options
        scores = np.empty((len(options.deltas), batch.height))
        blocks = self._blocks(batch, start, scores)
        loop.score(self.evaluator, blocks, options.draws, progress.advance)
        return scores

    def _blocks(
        self, batch: pl.DataFrame, start: int, scores: Floats
    ) -> Iterator[tuple[Balls, Floats]]:
        step = max(1, min(BLOCK_ROWS, BLOCK_VALUES // len(self.layout.schema)))
        for at in range(0, batch.height, step):
            block = batch.slice(at, step)
            balls = Balls.around(block, self.layout, self._keys(block, start + at))
            for delta, row in zip(self.options.deltas, scores, strict=True):
                yield balls.scaled(delta), row[at : at + step]

    def _keys(self, block: pl.DataFrame, start: int) -> Keys:
        if self.options.id is None:
            return keys.keys_by_position(self.options.seed, start, block.height)
        return keys.keys_by_id(self.options.seed, block[self.options.id])
