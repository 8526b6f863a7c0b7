"""Categorical features, in the types that a model was trained on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.checks import holds_numbers
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError, ModelError

# Starts the name of a feature that a pipeline computes, which is no column of the table.
COMPUTED = "\0"


class UnknownCategoriesError(ModelError):
    """Neither the model nor the table says how a column's labels were coded in training."""


@dataclass(frozen=True)
class Categories:
    """The values of one categorical feature, and the form in which the model takes them."""

    values: tuple[Any, ...] | None = None  # as trained; None where the model does not say
    as_category: bool = False  # the model wants a pandas Categorical
    missing: Any = np.nan  # what stood for a missing label
    strict: bool = False  # the model's library refuses labels that it has not seen

    @classmethod
    def of_encoder(cls, categories: Any) -> Categories:
        """Read one of the arrays in which scikit-learn's encoders list what they have seen."""
        values = categories.tolist()
        present = tuple(value for value in values if value is not None and value == value)
        return cls(present, missing=None if None in values else np.nan)

    def codes(self, column: pl.Series) -> Floats:
        """Return each value's position among the trained ones, or NaN if it has none.

        If the trained values are unknown, the column is taken to hold codes already.
        """
        if self.values is None:
            return floats(column)
        positions = self._positions(column)
        return np.where(positions < 0, np.nan, positions)

    def as_trained(self, column: pl.Series) -> Any:
        """Return the column as the array or pandas Categorical that the model was trained on."""
        if self.values is None:
            return _whole_if_possible(column)
        positions = self._positions(column)
        if self.as_category:
            return pd.Categorical.from_codes(positions, list(self.values))
        trained = np.array([*self.values, self.missing], dtype=object)
        conformed = trained[positions]
        unseen = (positions < 0) & column.is_not_null().to_numpy()
        conformed[unseen] = column.filter(unseen).to_list()
        numbers = holds_numbers(column.dtype) and not any(isinstance(v, str) for v in self.values)
        return np.array(conformed.tolist()) if numbers and self.missing is not None else conformed

    def _positions(self, column: pl.Series) -> Indices:
        """Return each value's position among the trained ones; as in pandas, -1 is missing."""
        exact = {value: position for position, value in enumerate(self.values or ())}
        spelled = {_spelling(value): position for value, position in exact.items()}
        distinct = column.drop_nulls().unique()
        positions = [exact.get(value, spelled.get(_spelling(value), -1)) for value in distinct]
        if self.strict and -1 in positions:
            raise DataError(
                f"Column {column.name!r} holds {distinct[positions.index(-1)]!r}, a category that "
                "the model was not trained on and refuses. Recode it, or filter out those rows."
            )
        if not positions:
            return np.full(len(column), -1)
        return column.replace_strict(
            distinct, positions, default=-1, return_dtype=pl.Int64
        ).to_numpy()


def _spelling(value: Any) -> str:
    """Return a text form in which 7, 7.0 and "7" are the same category."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _whole_if_possible(column: pl.Series) -> Any:
    """Return the column as an array, of integers if all its values are whole numbers."""
    if column.dtype.is_float() and (column == column.round()).all(ignore_nulls=False):
        column = column.cast(pl.Int64)
    return column.to_numpy()
