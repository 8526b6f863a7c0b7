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


@dataclass(frozen=True)
class SmoothIndex:
    """A weighted sum of the inputs: zero at the boundary, with a spread of one in the table."""

    inputs: Mapping[str, NumericInput]
    weights: Floats
    offset: float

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
        weights /= (_columns(inputs, sample) @ weights).std() or 1
        refused = np.mean(answers < (answers.min() + answers.max()) / 2)
        return cls(inputs, weights, float(np.quantile(columns @ weights, refused)))

    def curve(self, rows: pl.DataFrame, steepness: float) -> Floats:
        """Return a logistic curve in the index, such as a chance that the model might predict."""
        return np.asarray(
            expit(steepness * (_columns(self.inputs, rows) @ self.weights - self.offset))
        )


def _columns(inputs: Mapping[str, NumericInput], rows: pl.DataFrame) -> Floats:
    return np.column_stack([one.clipped(floats(rows[name])) for name, one in inputs.items()])
