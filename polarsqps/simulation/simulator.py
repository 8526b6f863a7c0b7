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
