"""The columns that a written rule is evaluated on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from polarsqps._utils.columns import normalise, with_types
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.inputs.layout import Layout


@dataclass(frozen=True)
class RuleColumns:
    """Gives a polars or SQL rule its fixed inputs in the table's own types, so that its engine
    treats them as it would in the table. Numbers that move are Float64, and dates keep their type.

    Draws among normal scores land on the table's own values, and so on any cutoff that is one of
    them. There a Float32 input stays Float32, or its rows would change sides.

    Attributes:
        tested_for_nan: The columns in which the rule itself looks for NaN. In all others NaN is
            read as null.
        plain: The columns that are read as a function gets them, with 64-bit integers and floats
            for decimals.
    """

    layout: Layout
    tested_for_nan: frozenset[str] = frozenset()
    plain: frozenset[str] = frozenset()

    @cached_property
    def schema(self) -> pl.Schema:
        """The types among the draws."""
        layout = self.layout
        own_types = {name: layout.stored[name] for name in layout.fixed if name not in self.plain}
        return pl.Schema({**layout.schema, **own_types, **self._narrowed})

    @cached_property
    def _narrowed(self) -> dict[str, pl.DataType]:
        return self.layout.single_precision(self.layout.scales if self.layout.on_ranks else ())

    def retyped(self, names: Sequence[str]) -> list[str]:
        """Return the named columns whose type among the draws is not the table's."""
        return [name for name in names if self.schema[name] != self.layout.stored[name]]

    def at_points(self, points: Draws, names: Sequence[str]) -> pl.DataFrame:
        """Return the named columns at each point."""
        balls = points.balls
        held = {name: self._held(balls, name) for name in names if name in balls.held}
        frame = points.to_polars(names, held)
        for name in self.tested_for_nan & balls.gaps & set(names):
            is_nan = self._stored(balls, name).cast(pl.Float64).is_nan().fill_null(False)
            at = is_nan.gather(points.rows.repeat(points.count)).arg_true()
            frame.replace_column(names.index(name), frame[name].scatter(at, np.nan))
        return with_types(frame, self._narrowed)

    def at_centres(self, balls: Balls) -> pl.DataFrame:
        """Return every input at the centre of each ball."""
        if not (self.tested_for_nan & balls.gaps or self._narrowed):
            columns = balls.to_polars()
            return pl.DataFrame(
                [self._held(balls, c.name) if c.name in balls.held else c for c in columns]
            )
        names = self.schema.names()
        return self.at_points(balls.as_points(names), names)

    def in_table(self, points: Draws, names: Sequence[str]) -> pl.DataFrame | None:
        """Return the named columns as the table has them, for points that are rows themselves.

        Return None if that would be no different from `at_points`, or if the rows were made up.
        """
        balls = points.balls
        real = all(balls.block[name].dtype == self.layout.stored[name] for name in names)
        if not real or not self.retyped(names):
            return None
        return pl.DataFrame([self._stored(balls, name).gather(points.rows) for name in names])

    def widened(self, table: pl.DataFrame) -> pl.DataFrame:
        """Return the result of `in_table` with the plain columns of integers in 64 bits."""
        return pl.DataFrame(
            [normalise(c) if c.name in self.plain and c.dtype.is_integer() else c for c in table]
        )

    def _held(self, balls: Balls, name: str) -> pl.Series:
        """Return a fixed input for each ball."""
        dtype = self.schema[name]
        keeps_nan = name in self.tested_for_nan and dtype == self.layout.stored[name]
        if keeps_nan or dtype != balls.held[name].dtype:
            return self._stored(balls, name)
        return balls.held[name]

    def _stored(self, balls: Balls, name: str) -> pl.Series:
        """Return an input in the table's type for each ball. Every batch of draws asks for it."""
        key = (name, name in self.tested_for_nan)
        if key not in balls.memo:
            column = balls.stored(name).rechunk()
            nan_is_null = column.dtype.is_float() and name not in self.tested_for_nan
            balls.memo[key] = normalise(column) if nan_is_null else column
        stored: pl.Series = balls.memo[key]
        return stored
