"""A block of rows as balls, and batches of points drawn from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polarsqps.arrays import Flags, Floats, Indices, Keys
from polarsqps.checks import holds_numbers
from polarsqps.columns import floats, normalise, to_pandas
from polarsqps.simulation import sampler
from polarsqps.simulation.layout import Layout
from polarsqps.simulation.profile import as_stored


@dataclass(frozen=True)
class Balls:
    """n rows with p moving inputs."""

    layout: Layout
    held: dict[str, pl.Series]  # the inputs that do not move
    axes: dict[str, int]  # each moving input's row of `centres`
    centres: Floats  # (p, n), NaN where missing
    free: Flags  # (p, n), False where missing or at an atom
    gaps: frozenset[str]  # the moving inputs that have missing values
    radii: Floats  # (p,), in each input's units
    keys: Keys  # (n,)

    @classmethod
    def around(cls, block: pl.DataFrame, layout: Layout, keys: Keys) -> Balls:
        """Balls of one standard deviation."""
        axes = {name: axis for axis, name in enumerate(layout.scales)}
        centres = np.stack([floats(block[name]) for name in axes])
        free = ~np.isnan(centres)
        gaps = frozenset(name for name, axis in axes.items() if not free[axis].all())
        for name in layout.atoms.keys() & axes.keys():
            atoms = layout.atoms[name]
            for atom, stored in zip(atoms, as_stored(atoms, block[name].dtype), strict=True):
                at_atom = centres[axes[name]] == stored
                centres[axes[name], at_atom], free[axes[name], at_atom] = atom, False
        held = {name: normalise(block[name]).rechunk() for name in layout.fixed}
        radii = np.array(list(layout.scales.values()))
        return cls(layout, held, axes, centres, free, gaps, radii, keys)

    def __len__(self) -> int:
        return len(self.keys)

    def scaled(self, delta: float) -> Balls:
        return replace(self, radii=self.radii * delta)

    def bounds(self, name: str) -> tuple[Floats, Floats]:
        """The least and greatest value that a moving input can take in each row's draws."""
        axis = self.axes[name]
        free = self.free[axis]
        reach = self.radii[axis] if free.all() else self.radii[axis] * free
        return self.centres[axis] - reach, self.centres[axis] + reach

    def draw(self, inputs: Sequence[str], rows: Indices, first: int, count: int) -> Points:
        """Draws `first` to `first + count` of each of `rows`, for the named inputs."""
        moving = [name for name in inputs if name in self.axes]
        place = np.full(len(self.axes), -1, np.int64)
        place[[self.axes[name] for name in moving]] = range(len(moving))
        values = np.empty((len(moving), len(rows) * count))
        sampler.fill(
            values, place, rows, self.keys, self.centres, self.free, self.radii, first, count
        )
        return Points(self, rows, count, moving, values)

    def at_centres(self, rows: Indices) -> Points:
        """The rows themselves, as one point each."""
        return Points(self, rows, 1, list(self.axes), self.centres.take(rows, axis=1))


@dataclass(frozen=True)
class Points:
    """`count` points for each of `rows`, one ball after another, in the form a model wants."""

    balls: Balls
    rows: Indices
    count: int
    moving: list[str]
    values: Floats  # (len(moving), len(self))

    def __len__(self) -> int:
        return len(self.rows) * self.count

    def to_polars(self, inputs: Sequence[str]) -> pl.DataFrame:
        drawn = dict(zip(self.moving, self.values, strict=True))
        repeated = None if drawn.keys() >= set(inputs) else pl.Series(self.rows.repeat(self.count))
        columns = [
            pl.Series(name, drawn[name], nan_to_null=name in self.balls.gaps)
            if name in drawn
            else self.balls.held[name].gather(repeated)  # type: ignore[arg-type]
            for name in inputs
        ]
        return columns[0].to_frame().hstack(columns[1:], in_place=True)

    def to_numpy(self, inputs: Sequence[str]) -> NDArray[Any]:
        """(points, inputs), column-major: floats, or objects if an input is not numeric."""
        if self.moving == list(inputs):
            return self.values.T
        numeric = all(holds_numbers(self.balls.layout.schema[name]) for name in inputs)
        drawn = dict(zip(self.moving, self.values, strict=True))
        matrix = np.empty((len(inputs), len(self)), np.float64 if numeric else object)
        for target, name in zip(matrix, inputs, strict=True):
            if name in drawn:
                target[:] = drawn[name]
                continue
            held = self.balls.held[name].gather(self.rows)
            values = floats(held) if holds_numbers(held.dtype) else held.to_numpy()
            target.reshape(-1, self.count)[:] = values[:, None]
        return matrix.T

    def to_pandas(self, inputs: Sequence[str]) -> Any:
        import pandas as pd

        if self.moving == list(inputs):
            return pd.DataFrame(self.values.T, columns=self.moving, copy=False)
        columns = dict(zip(self.moving, self.values, strict=True))
        for name in inputs:
            if name not in columns:
                held = self.balls.held[name].gather(self.rows)
                levels = self.balls.layout.levels.get(name)
                columns[name] = to_pandas(held, levels).repeat(self.count)
        return pd.DataFrame({name: columns[name] for name in inputs}, copy=False)
