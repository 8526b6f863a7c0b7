"""Categorical features, in the types that a model was trained on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.checks import holds_numbers
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError


@dataclass(frozen=True)
class Labels:
    values: tuple[Any, ...] | None = None  # as trained; None where the model does not say
    as_category: bool = False  # the model wants a pandas Categorical
    missing: Any = np.nan  # what stood for a missing label
    strict: bool = False  # the model's library refuses labels that it has not seen

    def codes(self, column: pl.Series) -> Floats:
        """Each value's position among the trained ones, else NaN. Codes stay as they are."""
        if self.values is None:
            return floats(column)
        places = self._places(column)
        return np.where(places < 0, np.nan, places)

    def conform(self, column: pl.Series) -> Any:
        import pandas as pd

        if self.values is None:
            return _whole_if_possible(column)
        places = self._places(column)
        if self.as_category:
            return pd.Categorical.from_codes(places, list(self.values))
        trained = np.array([*self.values, self.missing], dtype=object)
        conformed = trained[places]
        unseen = (places < 0) & column.is_not_null().to_numpy()
        conformed[unseen] = column.filter(unseen).to_list()
        numbers = holds_numbers(column.dtype) and not any(isinstance(v, str) for v in self.values)
        return np.array(conformed.tolist()) if numbers and self.missing is not None else conformed

    def _places(self, column: pl.Series) -> Indices:
        exact = {value: place for place, value in enumerate(self.values or ())}
        spelled = {_spelling(value): place for value, place in exact.items()}
        distinct = column.drop_nulls().unique()
        places = [exact.get(value, spelled.get(_spelling(value), -1)) for value in distinct]
        if self.strict and -1 in places:
            raise DataError(
                f"Column {column.name!r} holds {distinct[places.index(-1)]!r}, a category that the "
                "model was not trained on and refuses. Recode it, or filter out those rows."
            )
        if not places:
            return np.full(len(column), -1)
        return column.replace_strict(distinct, places, default=-1, return_dtype=pl.Int64).to_numpy()


def _spelling(value: Any) -> str:
    """7, 7.0 and "7" are one label."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _whole_if_possible(column: pl.Series) -> Any:
    if column.dtype.is_float() and (column == column.round()).all(ignore_nulls=False):
        column = column.cast(pl.Int64)
    return column.to_numpy()
