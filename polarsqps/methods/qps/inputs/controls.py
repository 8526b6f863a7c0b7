"""Smooth functions of the model's inputs, which the estimator controls for.

The instrument is balanced against any of them, so they change no estimand. They take out the part
of the outcome that the inputs explain, which is most of the variance.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats, normalise
from polarsqps.methods.qps.inputs.marginals import Marginal
from polarsqps.simulation.draws.quantiles import QuantileMap

# Whole groups of controls are added while there are no more than so many, or one for so many rows.
MOST_CONTROLS = 64
ROWS_PER_CONTROL = 25
# The normal scores themselves matter most, and are allowed more.
MOST_LINEAR, ROWS_PER_LINEAR = 256, 10
# A fixed input with no more values than this gets a dummy for each.
MOST_LEVELS = 12
# The share of an input's values that is clipped at each end, so that no outlier has leverage.
CLIPPED = 0.005


@dataclass(frozen=True)
class NumericInput:
    """How to make controls from one input that has many values."""

    quantiles: QuantileMap
    limits: tuple[float, float]
    stored_atoms: Floats
    heaps: Floats
    has_gaps: bool
    hole: tuple[float, float] | None
    dtype: pl.DataType

    @classmethod
    def of(cls, marginal: Marginal, quantiles: QuantileMap | None = None) -> NumericInput:
        low, high = marginal.quantiles(np.array([CLIPPED, 1 - CLIPPED]))
        return cls(
            quantiles=quantiles or marginal.quantile_map(),
            limits=(low, high),
            stored_atoms=marginal.stored_atoms,
            heaps=marginal.heaps,
            has_gaps=marginal.has_gaps,
            hole=marginal.hole,
            dtype=marginal.dtype,
        )

    def dummies(self, values: Floats) -> list[Any]:
        """One for a missing value, one for each atom, and one for all the heaps."""
        dummies = [values == atom for atom in self.stored_atoms]
        if self.has_gaps:
            dummies.append(np.isnan(values))
        if len(self.heaps):
            dummies.append(np.isin(values, self.heaps))
        return dummies

    def normal_scores(self, values: Floats) -> Floats:
        """Score ties at their middle rank, and give zero where the input does not move."""
        return self._zero_if_still(self.quantiles.normal_scores(values), values)

    def clipped(self, values: Floats) -> Floats:
        low, high = self.limits
        return self._zero_if_still((values.clip(low, high) - low) / (high - low or 1), values)

    def _zero_if_still(self, control: Floats, values: Floats) -> Floats:
        control[np.isnan(values)] = 0
        for atom in self.stored_atoms:
            control[values == atom] = 0
        return control


@dataclass(frozen=True)
class InputControls:
    """Builds the controls for any rows. It can be pickled."""

    numeric: Mapping[str, NumericInput]
    levels: Mapping[str, list[Any]]  # of the fixed inputs that have few, but for the first

    @classmethod
    def of(cls, sample: pl.DataFrame, numeric: Mapping[str, NumericInput]) -> InputControls:
        """The sample's other columns get dummies, if they have few values."""
        levels = {}
        for column in sample:
            if column.name in numeric or column.dtype.is_nested() or column.dtype == pl.Object:
                continue
            found = _as_labels(column).unique().sort().to_list()
            if 1 < len(found) <= MOST_LEVELS:
                levels[column.name] = found[1:]
        return cls(numeric, levels)

    @classmethod
    def of_any(cls, sample: pl.DataFrame) -> InputControls:
        """Treat each number or date that has many values as numeric."""
        many = (one for one in sample if one.n_unique() > MOST_LEVELS + 1)
        ordered = (
            one for one in many if checks.holds_numbers(one.dtype) or one.dtype.is_temporal()
        )
        return cls.of(sample, {one.name: NumericInput.of(Marginal.of(one, ())) for one in ordered})

    def lines(self, rows: pl.DataFrame) -> Floats:
        """(columns, rows): a constant, each numeric input, and a dummy for each level."""
        numeric = (one.clipped(floats(rows[name])) for name, one in self.numeric.items())
        dummies = (
            _as_labels(rows[name]).eq_missing(level).to_numpy()
            for name, levels in self.levels.items()
            for level in levels
        )
        return np.array([np.ones(rows.height), *numeric, *dummies], np.float64)

    @property
    def columns(self) -> list[str]:
        return [*self.numeric, *self.levels]

    def build(self, rows: pl.DataFrame, *, fitted_rows: int, without: str | None) -> list[Any]:
        """The controls of some rows, each an array.

        Args:
            fitted_rows: The number of rows in the whole regression, which limits the controls.
            without: An input whose polynomials the caller provides.
        """
        values = {name: floats(rows[name]) for name in self.numeric}
        smooth = [name for name in self.numeric if name != without]
        smooth = smooth[: min(MOST_LINEAR, fitted_rows // ROWS_PER_LINEAR)]
        scores = [self.numeric[name].normal_scores(values[name]) for name in smooth]
        controls = list(scores)
        most = min(MOST_CONTROLS, fitted_rows // ROWS_PER_CONTROL)

        def have_room(more: int) -> bool:
            return len(controls) + more <= most

        for name, one in self.numeric.items():
            if len(controls) < fitted_rows // ROWS_PER_LINEAR:
                controls += one.dummies(values[name])
        for name, levels in self.levels.items():
            if have_room(len(levels)):
                labels = _as_labels(rows[name])
                controls += [labels.eq_missing(level).to_numpy() for level in levels]
        count = len(scores)
        if have_room(count):
            controls += [score * score for score in scores]
        if have_room(count):
            controls += [self.numeric[name].clipped(values[name]) for name in smooth]
        if have_room(count * (count - 1) // 2):
            controls += [a * b for a, b in combinations(scores, 2)]
        if have_room(count):
            controls += [score * score * score for score in scores]
        return controls


def _as_labels(column: pl.Series) -> pl.Series:
    """The values in a type that does not depend on where the table lies."""
    numeric = checks.holds_numbers(column.dtype) or column.dtype.is_temporal()
    if numeric:
        return normalise(column.to_physical() if column.dtype.is_temporal() else column).cast(float)
    return column if column.dtype == pl.Binary else column.cast(pl.String)
