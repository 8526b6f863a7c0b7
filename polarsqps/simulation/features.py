"""The features that a model's preprocessing makes from the table's columns.

Most preprocessing treats each column alone and keeps its order. A box of inputs is then a box of
features, and a tree's threshold on a feature is a threshold on the column.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps.simulation.draws.balls import Balls

Encoder = Callable[[pl.Series], Floats]

# A few roundings, as a share of the result.
DOUBLE_ROUNDING = 2.0**-50
SINGLE_ROUNDING = 2.0**-21


class Step(NamedTuple):
    """A function of one column that never falls. It may turn NaN into a number.

    Attributes:
        function: Takes an array of doubles, and does not change it.
        error: 0 if the function gives the library's own bits and keeps order to the last bit.
            Otherwise the most by which either may fail, for each unit of 1 + |value|.
        least: The function is not defined at or below this value.
        bend: If the function is a straight line but for rounding, that rounding, as a share of
            the value.
    """

    function: Callable[[Floats], Floats]
    error: float = 0.0
    least: float = -np.inf
    bend: float | None = None


def arithmetic(operation: np.ufunc, constant: float, *, single: bool = False) -> Step:
    """Return the step that adds or subtracts a constant, or scales by a positive one."""
    if not np.isfinite(constant) or (operation in (np.multiply, np.divide) and constant <= 0):
        raise ValueError("The step does not keep its column's order.")
    if single:
        return Step(
            lambda x: operation(x.astype(np.float32), np.float32(constant)).astype(np.float64),
            bend=SINGLE_ROUNDING,
        )
    return Step(lambda x: operation(x, np.float64(constant)), bend=DOUBLE_ROUNDING)


def fill_missing(value: float) -> Step:
    return Step(lambda x: np.where(np.isnan(x), value, x), bend=0.0)


TO_SINGLE = Step(lambda x: x.astype(np.float32).astype(np.float64), bend=SINGLE_ROUNDING)


class Feature(NamedTuple):
    """The columns that one feature depends on and, if there is one, perhaps its steps from that."""

    columns: tuple[str, ...]
    steps: tuple[Step, ...] | None = ()  # None if they are not understood

    def then(self, *steps: Step) -> Feature:
        return self if self.steps is None else self._replace(steps=(*self.steps, *steps))

    @property
    def is_straight(self) -> bool:
        return all(step.bend is not None for step in self.steps or ())

    @np.errstate(all="ignore")
    def values(self, column: Floats) -> Floats:
        for step in self.steps or ():
            column = step.function(column)
        return column

    @np.errstate(all="ignore")
    def enclose(self, column: Floats) -> tuple[Floats, Floats]:
        """Bound both the library's feature and its unrounded value. NaN means undefined."""
        slack = DOUBLE_ROUNDING * np.abs(column)
        low, high, undefined = column - slack, column + slack, np.zeros(column.shape, bool)
        for step in self.steps or ():
            undefined |= low <= step.least
            low, high = step.function(low), step.function(high)
            size = np.maximum(np.abs(low), np.abs(high))
            slack = step.error * (1 + size) + (step.bend or DOUBLE_ROUNDING) * size
            low, high = low - slack, high + slack
        return np.where(undefined, np.nan, low), high


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """All the features that one set of trees, or one network, reads.

    Attributes:
        features: What each one is made of.
        transform: Calls the model's own steps at the centres of some balls, and returns a matrix,
            which may be sparse, or a frame. It gives the features of inputs that do not move, so
            their steps need not be understood.
        encoders: For each categorical feature, what turns its values into the model's codes.
        sparse: Whether the steps give a sparse matrix.
    """

    features: Sequence[Feature]
    transform: Callable[[Balls], Any] | None = None
    encoders: Mapping[int, Encoder] = field(default_factory=dict)
    sparse: bool = False

    def moves(self, position: int, moving: Collection[str]) -> bool:
        return any(column in moving for column in self.features[position].columns)

    def to_follow(self, position: int, moving: Collection[str]) -> Feature:
        """Return a feature with the steps that lead to it from its draws, or from `fixed`."""
        feature = self.features[position]
        if self.transform is not None and not self.moves(position, moving):
            return feature._replace(steps=())
        return feature

    def can_follow(self, positions: Collection[int], moving: Collection[str]) -> bool:
        """Return whether the steps to each of these features are understood, or need not be."""
        return all(
            self.to_follow(position, moving).steps is not None
            and not (position in self.encoders and self.moves(position, moving))
            for position in positions
        )

    def fixed(self, balls: Balls, positions: Sequence[int], absent: float = 0.0) -> Floats:
        """Return where the features that do not move start from, as (positions, balls).

        `absent` is what the model reads where a sparse matrix has no entry.
        """
        if not positions:
            return np.empty((0, len(balls)))
        if self.transform is None:
            columns = [balls.held[self.features[position].columns[0]] for position in positions]
        else:
            columns = _columns_of(self.transform(balls), positions, absent)
        pairs = zip(positions, columns, strict=True)
        return np.array([self.encoders.get(k, floats)(column) for k, column in pairs], np.float64)


def _columns_of(table: Any, positions: Sequence[int], absent: float) -> list[pl.Series]:
    """Return some columns of whatever a model's steps gave, with null for missing."""
    if isinstance(table, pl.DataFrame):
        return [table.to_series(position).cast(pl.Float64).fill_nan(None) for position in positions]
    if hasattr(table, "tocsc"):
        entries = table.tocsc()[:, positions].tocoo()
        matrix = np.full(entries.shape, absent, order="F")
        matrix[entries.row, entries.col] = entries.data
    elif hasattr(table, "iloc"):
        matrix = table.iloc[:, positions].to_numpy(np.float64, na_value=np.nan)
    else:
        matrix = np.asarray(table)[:, positions].astype(np.float64)
    return [pl.Series(column, nan_to_null=True) for column in matrix.T]
