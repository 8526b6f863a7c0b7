"""A model and `simulate`'s arguments, made ready for one table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps import checks
from polarsqps.arrays import Floats, Indices, Keys
from polarsqps.errors import ArgumentError, warn
from polarsqps.models.protocol import Evaluator, Model
from polarsqps.models.resolve import resolve
from polarsqps.simulation import keys, loop
from polarsqps.simulation.balls import Balls
from polarsqps.simulation.layout import Layout, lay_out
from polarsqps.simulation.options import Options
from polarsqps.simulation.progress import Progress
from polarsqps.simulation.survey import Survey

# The most rows, and values, that are screened at once.
BLOCK_ROWS = 1 << 17
BLOCK_VALUES = 1 << 21


@dataclass(frozen=True)
class Plan:
    """All that can be checked from the schema, before any row is read."""

    model: Model
    options: Options
    schema: pl.Schema
    passed: Any  # the model as the user passed it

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
        return cls(resolved, options, schema, model)

    @property
    def columns(self) -> list[str]:
        """What `Simulator.scores` reads."""
        return list(dict.fromkeys([*self.model.inputs, *checks.names(self.options.id, "id")]))

    def survey(self, blocks: Iterable[pl.DataFrame] = ()) -> Survey:
        inputs = pl.Schema({name: self.schema[name] for name in self.model.inputs})
        survey = Survey(inputs, self.options.atoms)
        for block in blocks:
            survey.add(block)
        return survey

    def ready(self, survey: Survey) -> Simulator:
        """Settle which inputs move and on what scale, and try the model."""
        checks.require_rows(survey.rows)
        layout = lay_out(survey.profiles, self.options, self.model.categorical)
        tried = survey.specimen
        sample = Balls.around(tried, layout, keys.keys_by_position(0, np.arange(tried.height)))
        evaluator = self.model.bind(sample.scaled(max(self.options.deltas)), self.options)
        return Simulator(self.options, layout, evaluator, survey.rows)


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

    def scores(self, batch: pl.DataFrame, places: Indices, progress: Progress) -> Floats:
        """(deltas, rows) for the rows at these places in the table. NaN stands for null."""
        options = self.options
        scores = np.empty((len(options.deltas), batch.height))
        blocks = self._blocks(batch, places, scores)
        loop.score(self.evaluator, blocks, options.draws, progress.advance)
        return scores

    def _blocks(
        self, batch: pl.DataFrame, places: Indices, scores: Floats
    ) -> Iterator[tuple[Balls, Floats]]:
        step = max(1, min(BLOCK_ROWS, BLOCK_VALUES // len(self.layout.schema)))
        for at in range(0, batch.height, step):
            block = batch.slice(at, step)
            balls = Balls.around(block, self.layout, self._keys(block, places[at : at + step]))
            for delta, row in zip(self.options.deltas, scores, strict=True):
                yield balls.scaled(delta), row[at : at + step]

    def _keys(self, block: pl.DataFrame, places: Indices) -> Keys:
        if self.options.id is None:
            return keys.keys_by_position(self.options.seed, places)
        return keys.keys_by_id(self.options.seed, block[self.options.id])
