"""A smooth function of the inputs that follows the model's decisions, to stand in for a score."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps.methods.qps.inputs.controls import NumericInput

# The index reads no more inputs than this.
MOST_INPUTS = 256
# The discriminant's slope for the halves of a normal variable, and the most that it may be beyond.
NORMAL_SLOPE, MOST_SEPARATION = 4.39, 2.5


@dataclass(frozen=True)
class SmoothIndex:
    """A weighted sum of the inputs: zero at the boundary, with a spread of one in the table."""

    inputs: Mapping[str, NumericInput]
    weights: Floats
    offset: float
    separation: float  # of the two sides along it, where one is that of a normal variable's halves

    @classmethod
    def of(
        cls,
        inputs: Mapping[str, NumericInput],
        near: pl.DataFrame,
        answers: Floats,
        sample: pl.DataFrame,
    ) -> SmoothIndex:
        """Regress the answers on the inputs near the boundary. `sample` is of the whole table."""
        inputs = dict(list(inputs.items())[:MOST_INPUTS])
        columns = _columns(inputs, near)
        weights = np.linalg.lstsq((columns - columns.mean(axis=0)), answers - answers.mean())[0]
        in_table = _columns(inputs, sample) @ weights
        spread = in_table.std() or 1
        weights, in_table = weights / spread, in_table / spread
        refused = np.mean(answers < (answers.min() + answers.max()) / 2)
        offset = float(np.quantile(columns @ weights, refused))
        return cls(inputs, weights, offset, _separation(in_table, offset))

    def curve(self, rows: pl.DataFrame, steepness: float) -> Floats:
        """Return a logistic curve in the index, such as a chance that the model might predict.

        It is steeper if the sides are well separated, as the log odds of two normal kinds are.
        """
        index = _columns(self.inputs, rows) @ self.weights - self.offset
        return np.asarray(expit(steepness * self.separation**2 * index))


def _separation(index: Floats, offset: float) -> float:
    """Find the slope of the log odds by which linear discriminant analysis tells the two sides."""
    low, high = index[index < offset], index[index >= offset]
    if not (len(low) and len(high)):
        return 1.0
    within = (len(low) * low.var() + len(high) * high.var()) / len(index)
    return float(
        np.clip((high.mean() - low.mean()) / (within + 1e-9) / NORMAL_SLOPE, 1, MOST_SEPARATION)
    )


def _columns(inputs: Mapping[str, NumericInput], rows: pl.DataFrame) -> Floats:
    return np.column_stack([one.clipped(floats(rows[name])) for name, one in inputs.items()])
