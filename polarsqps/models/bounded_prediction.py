"""A prediction at a batch of draws, from a shortcut that may leave some of them in doubt."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps.simulation.answers import as_column
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.links import Link
from polarsqps.simulation.screening import intervals
from polarsqps.simulation.screening.intervals import Value
from polarsqps.simulation.trees.compiled_model import CompiledModel


@dataclass(frozen=True)
class BoundedPrediction:
    """What the raw scores say of a prediction at each point.

    Attributes:
        link: The link from the raw scores to the prediction.
        values: The link's answers. They are the model's own wherever `bounds` is steady.
        bounds: Bounds on the model's own answers, or None if every value is the model's own.
        first: The number of each ball's first draw in the batch.
    """

    link: Link
    values: NDArray[Any]
    bounds: Value | None
    first: int

    @classmethod
    def of_trees(
        cls, model: CompiledModel, sums: Floats, first: int, link: Link | None = None
    ) -> BoundedPrediction:
        """Bound a prediction from its trees' sums, through `link` or else the model's own."""
        link = link or model.structure.link
        if link.exact and model.has_exact_sums:
            return cls(link, link.apply(sums), None, first)
        return cls.near(link, sums, model.rounding, first)

    @classmethod
    def near(cls, link: Link, scores: Floats, error: Floats, first: int) -> BoundedPrediction:
        """Bound a prediction from scores within `error` of the library's, or NaN if unknown."""
        known = np.isfinite(scores).all(axis=0)
        with np.errstate(all="ignore"):
            values = link.apply(scores if known.all() else np.where(known, scores, 0.0))
            if link.exact and not error.any():
                return cls(link, values, intervals.UNKNOWN._replace(steady=known), first)
            return cls(link, values, link.bounds(scores - error, scores + error), first)

    def in_doubt(self) -> Flags:
        steady = np.True_ if self.bounds is None else self.bounds.steady
        return np.broadcast_to(~steady, len(self.values))

    def as_bounds(self) -> Value:
        """Return the bounds, with the values themselves where those are numbers and certain."""
        value = intervals.UNKNOWN._replace(steady=np.True_) if self.bounds is None else self.bounds
        if self.link.labels is not None or np.ndim(value[0]):
            return value
        numbers = np.where(value.steady, self.values, np.nan).astype(np.float64)
        return intervals.Range(numbers, numbers, value.steady)

    def completed(self, places: Indices, answers: Any, dtype: np.dtype[Any]) -> Any:
        """Return the values in the model's type, with its own `answers` at these places."""
        labels = None if self.link.labels is None else np.array(self.link.labels, dtype)
        if labels is not None and dtype.kind in "OU":  # NumPy's text is slow to convert
            column = as_column(labels, len(labels)).gather(self.values)
            return (
                column.scatter(places, as_column(answers, len(places))) if len(places) else column
            )
        values = (
            self.values.astype(dtype, copy=bool(len(places)))
            if labels is None
            else labels[self.values]
        )
        if len(places):
            values[places] = np.ravel(answers)
        return values

    def holds(self, answers: NDArray[Any]) -> bool:
        """Return whether the model's own answers are all as this estimate says they are."""
        ours = self.completed(np.empty(0, np.int64), None, answers.dtype)
        same = (ours.to_numpy() if isinstance(ours, pl.Series) else ours) == answers
        if self.bounds is None:
            return bool(same.all()) and (
                self.link.labels is not None or self.values.dtype == answers.dtype
            )
        inside = np.True_
        if isinstance(self.bounds, intervals.Range) and self.link.labels is None:
            inside = ~((answers < self.bounds.low) | (answers > self.bounds.high))
        return bool(((same | self.in_doubt()) & inside).all())

    def points_at(self, points: Draws, places: Indices, inputs: tuple[str, ...]) -> Draws:
        """Return some of the points, with the inputs that the model itself needs for them."""
        balls, (owners, draws) = points.balls, np.divmod(places, points.count)
        rows, moving = points.rows[owners], [name for name in inputs if name in balls.axes]
        if not set(moving) <= set(points.moving):  # the trees' kernels keep no draws
            chosen, owners = np.unique(owners, return_inverse=True)
            points = balls.draw(inputs, points.rows[chosen], self.first, points.count)
        axes = [points.moving.index(name) for name in moving]
        values = points.values[np.ix_(axes, owners * points.count + draws)]
        return Draws(balls, rows, 1, moving, values)
