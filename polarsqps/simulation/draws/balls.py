"""A block of rows as balls, and batches of points drawn from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from numpy.typing import NDArray

from polarsqps._utils.arrays import Flags, Floats, Indices, Keys
from polarsqps._utils.checks import holds_numbers
from polarsqps._utils.columns import floats, normalise, to_pandas
from polarsqps._utils.temporal import from_ticks
from polarsqps.simulation.draws import sampler
from polarsqps.simulation.draws.quantiles import QuantileMap
from polarsqps.simulation.inputs.column_stats import as_stored
from polarsqps.simulation.inputs.layout import Layout


@dataclass(frozen=True)
class Balls:
    """A ball around each of n rows, whose axes are the p inputs that move.

    The balls lie among the inputs' own values, or after `on_ranks` among their normal scores.
    """

    layout: Layout
    block: pl.DataFrame  # the rows as the table has them
    held: dict[str, pl.Series]  # the inputs that do not move
    axes: dict[str, int]  # each moving input's row of `centres`
    centres: Floats  # (p, n), NaN where missing; dates count their ticks
    free: Flags  # (p, n), False where missing or at an atom
    gaps: frozenset[str]  # the moving inputs that have missing values
    radii: Floats  # (p,), one standard deviation in each input's units
    keys: Keys  # (n,)
    deltas: Floats  # (n,), by which each ball's radii are multiplied
    memo: dict[Any, Any] = field(default_factory=dict)  # what every batch of draws needs again
    maps: Sequence[QuantileMap] = ()  # for each axis, if the balls lie among normal scores
    normal_scores: Floats | None = None  # (p, n), those of `centres`
    block_rows: Indices | None = None  # each ball's row of `block`, unless they are in its order

    @classmethod
    def around(cls, block: pl.DataFrame, layout: Layout, keys: Keys) -> Balls:
        """Balls of radius one around the rows. `scaled` gives them their deltas."""
        axes = {name: axis for axis, name in enumerate(layout.scales)}
        centres = np.array([floats(block[name]) for name in axes]).reshape(len(axes), block.height)
        free = ~np.isnan(centres)
        gaps = frozenset(name for name, axis in axes.items() if not free[axis].all())
        for name in layout.atoms.keys() & axes.keys():
            atoms = layout.atoms[name]
            for atom, stored in zip(atoms, as_stored(atoms, block[name].dtype), strict=True):
                at_atom = centres[axes[name]] == stored
                centres[axes[name], at_atom], free[axes[name], at_atom] = atom, False
        held = {name: normalise(block[name]).rechunk() for name in layout.fixed}
        radii = np.array(list(layout.scales.values()))
        return cls(
            layout=layout,
            block=block,
            held=held,
            axes=axes,
            centres=centres,
            free=free,
            gaps=gaps,
            radii=radii,
            keys=keys,
            deltas=np.ones(len(keys)),
        )

    @classmethod
    def at_rows(cls, block: pl.DataFrame, layout: Layout) -> Balls:
        """Balls around rows for which no draws will be made."""
        return cls.around(block, layout, np.zeros(block.height, np.uint64))

    def __len__(self) -> int:
        return len(self.keys)

    def scaled(self, *deltas: float) -> Balls:
        """A ball for each row and delta. A row's lie side by side, and share their unit draws."""
        if len(deltas) == 1:
            return replace(self, deltas=np.full(len(self), deltas[0]))
        repeated = self.take(np.arange(len(self)).repeat(len(deltas)))
        return replace(repeated, deltas=np.tile(deltas, len(self)))

    def on_ranks(self, maps: Sequence[QuantileMap]) -> Balls:
        """Place the balls among the inputs' normal scores, whose unit is that of delta."""
        scores = [
            one.normal_scores(self.centres[axis], self.keys, stream=1 + axis)
            for axis, one in enumerate(maps)
        ]
        return replace(self, maps=maps, normal_scores=np.array(scores), radii=np.ones(len(maps)))

    def at_centres(self) -> Balls:
        """Balls whose every draw is the row itself."""
        return replace(self, free=np.zeros_like(self.free), maps=(), normal_scores=None)

    @property
    def origins(self) -> Floats:
        """(p, n): the centres, in the coordinates in which the draws are made."""
        return self.centres if self.normal_scores is None else self.normal_scores

    def as_points(self, inputs: Sequence[str]) -> Draws:
        """Return the rows themselves as a batch with one point for each."""
        return self.at_centres().draw(inputs, np.arange(len(self)), 0, 1)

    def map_back(self, points: Draws) -> Draws:
        """Turn draws that were made around `origins` into the inputs' own values, in place."""
        if self.maps:
            for name, values in zip(points.moving, points.values, strict=True):
                self.maps[self.axes[name]].map_back(values)
        return points

    def radius(self, name: str) -> Floats:
        """Each ball's half-width along one input, in the coordinates of `origins`."""
        return self.radii[self.axes[name]] * self.deltas

    def bounds(self, name: str) -> tuple[Floats, Floats]:
        """The least and greatest value that a moving input can take in each row's draws."""
        axis = self.axes[name]
        free = self.free[axis]
        reach = self.radius(name) if free.all() else self.radius(name) * free
        low, high = self.origins[axis] - reach, self.origins[axis] + reach
        if self.maps:
            return self.maps[axis].map_back(low), self.maps[axis].map_back(high)
        return low, high

    def take(self, rows: Indices) -> Balls:
        return replace(
            self,
            held={name: column.gather(rows) for name, column in self.held.items()},
            centres=self.centres.take(rows, axis=1),
            free=self.free.take(rows, axis=1),
            keys=self.keys[rows],
            deltas=self.deltas[rows],
            memo={},
            normal_scores=self.origins.take(rows, axis=1) if self.maps else None,
            block_rows=rows if self.block_rows is None else self.block_rows[rows],
        )

    def stored(self, name: str) -> pl.Series:
        """One input at each ball's row, with the values and the type that the table has."""
        column = self.block[name]
        return column if self.block_rows is None else column.gather(self.block_rows)

    def to_polars(self) -> pl.DataFrame:
        """Return the rows themselves as a frame."""
        moving = [
            self.as_dates(name, self.centres[axis], np.arange(len(self)), 1)
            if name in self.layout.temporal
            else pl.Series(name, self.centres[axis], nan_to_null=True)
            for name, axis in self.axes.items()
        ]
        return pl.DataFrame([*moving, *self.held.values()])

    def as_dates(self, name: str, ticks: Floats, rows: Indices, count: int) -> pl.Series:
        """Turn `count` ticks for each of `rows` into a column of the input's own type."""
        dtype = self.layout.temporal[name]
        column = from_ticks(name, ticks, dtype)
        if self.block[name].dtype != dtype or not (np.abs(ticks) >= 2.0**53).any():
            return column
        # A double cannot hold so many ticks exactly, so a point at its row takes the row's value.
        own = self.stored(name).gather(rows.repeat(count))
        return own.zip_with(pl.Series(floats(own) == ticks), column)

    def blank(self, inputs: Sequence[str], rows: Indices, count: int) -> tuple[Draws, Indices]:
        """Room for draws, and for each axis its row in them, or -1 as the kernels expect."""
        if (key := ("places", tuple(inputs))) not in self.memo:
            moving = [name for name in inputs if name in self.axes]
            place = np.full(len(self.axes), -1, np.int64)
            place[[self.axes[name] for name in moving]] = range(len(moving))
            self.memo[key] = moving, place
        moving, place = self.memo[key]
        return Draws(self, rows, count, moving, np.empty((len(moving), len(rows) * count))), place

    def draw(self, inputs: Sequence[str], rows: Indices, first: int, count: int) -> Draws:
        """Draws `first` to `first + count` of each of `rows`, for the named inputs."""
        points, place = self.blank(inputs, rows, count)
        if not points.moving or (count == 1 and not self.free.any()):  # the rows as they are
            for name, target in zip(points.moving, points.values, strict=True):
                target[:] = self.centres[self.axes[name]].take(rows)
            return points
        geometry = self.origins, self.free, self.radii, self.deltas
        sampler.fill(points.values, place, rows, self.keys, *geometry, first, count)
        return self.map_back(points)


@dataclass(frozen=True)
class Draws:
    """A batch of `count` points for each of `rows`, one ball after another."""

    balls: Balls
    rows: Indices
    count: int
    moving: list[str]
    values: Floats  # (len(moving), len(self))
    # The outputs of compiled models, which are computed together with the draws.
    predictions: Mapping[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows) * self.count

    @property
    def layout(self) -> Layout:
        return self.balls.layout

    def copy(self, inputs: Sequence[str]) -> Draws:
        """A copy of some inputs, for a model that might write on what it is given."""
        rows = {name: row for row, name in enumerate(self.moving)}
        moving = [name for name in inputs if name in rows]
        return replace(self, moving=moving, values=self.values[[rows[name] for name in moving]])

    def to_polars(
        self, inputs: Sequence[str], held: Mapping[str, pl.Series] | None = None
    ) -> pl.DataFrame:
        """Return the points as a frame. `held` gives other forms of fixed inputs, for each ball."""
        held = {**self.balls.held, **held} if held else self.balls.held
        drawn = dict(zip(self.moving, self.values, strict=True))
        dates = self._dates(inputs)
        repeated = None if drawn.keys() >= set(inputs) else pl.Series(self.rows.repeat(self.count))
        columns = [
            dates[name]
            if name in dates
            else pl.Series(name, drawn[name], nan_to_null=name in self.balls.gaps)
            if name in drawn
            else held[name].gather(repeated)  # type: ignore[arg-type]
            for name in inputs
        ]
        return columns[0].to_frame().hstack(columns[1:], in_place=True)

    def _dates(self, inputs: Sequence[str]) -> dict[str, pl.Series]:
        """Return the draws of the inputs that are dates, times or durations."""
        if not self.layout.temporal:
            return {}
        return {
            name: self.balls.as_dates(name, ticks, self.rows, self.count)
            for name, ticks in zip(self.moving, self.values, strict=True)
            if name in self.layout.temporal and name in inputs
        }

    def to_numpy(self, inputs: Sequence[str]) -> NDArray[Any]:
        """Return a column-major (points, inputs) array, of objects if an input is not numeric."""
        dates = self._dates(inputs)
        if self.moving == list(inputs) and not dates:
            return self.values.T
        numeric = all(holds_numbers(self.layout.schema[name]) for name in inputs)
        drawn = dict(zip(self.moving, self.values, strict=True))
        matrix = np.empty((len(inputs), len(self)), np.float64 if numeric else object)
        for target, name in zip(matrix, inputs, strict=True):
            if name in drawn:
                target[:] = _objects(dates[name]) if name in dates else drawn[name]
                continue
            held = self.balls.held[name].gather(self.rows)
            if holds_numbers(held.dtype):
                values = floats(held)
            else:  # a fixed date must be comparable with one that moves
                values = _objects(held) if dates and held.dtype.is_temporal() else held.to_numpy()
            target.reshape(-1, self.count)[:] = values[:, None]
        return matrix.T

    def to_pandas(self, inputs: Sequence[str]) -> Any:
        dates = self._dates(inputs)
        if self.moving == list(inputs) and not dates:
            return pd.DataFrame(self.values.T, columns=self.moving, copy=False)
        columns = dict(zip(self.moving, self.values, strict=True))
        columns |= {name: to_pandas(column) for name, column in dates.items()}
        for name in inputs:
            if name not in columns:
                held = self.balls.held[name].gather(self.rows)
                levels = self.layout.levels.get(name)
                columns[name] = to_pandas(held, levels).repeat(self.count)
        return pd.DataFrame({name: columns[name] for name in inputs}, copy=False)


def _objects(column: pl.Series) -> NDArray[Any]:
    """A temporal column as Python's own objects, with their time zone, and None for missing."""
    return np.fromiter(column.to_list(), object, len(column))
