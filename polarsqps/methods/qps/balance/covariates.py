"""The left side of a `balance` formula as numeric columns, with a dummy for each level."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError
from polarsqps.formula.terms import Term
from polarsqps.methods.qps.contrast_table import ContrastTable
from polarsqps.simulation.inputs.column_stats import ColumnStats
from polarsqps.sources.request import ScoredRows

MAX_LEVELS = 200


class Covariates:
    def __init__(self, table: ContrastTable) -> None:
        self._table = table
        self._levels = {term: _levels(table, term) for term in table.spec.outcomes}
        self.names: list[str] = []
        for term, levels in self._levels.items():
            label = table.spec.vocabulary.label(term)
            self.names += [f"{label}[{_spelled(level)}]" for level in levels] or [label]

    def values(self, part: ScoredRows) -> Floats:
        """(covariates, rows), with NaN for missing."""
        columns = []
        for term, levels in self._levels.items():
            column = self._table.left_side(term, part)
            columns += [column == level for level in levels] or [column]
        return np.array([floats(column) for column in columns])

    def standard_deviations(self) -> list[float]:
        stats = [ColumnStats(pl.Float64()) for _ in self.names]
        for values in self._table.kept.map(self.values):
            for one, column in zip(stats, values, strict=True):
                one.add(pl.Series(column))
        return [one.std for one in stats]


def _levels(table: ContrastTable, term: Term) -> list[Any]:
    """A category's levels over all the rows. A number has none."""
    seen = None
    for column in table.kept.map(lambda part: table.left_side(term, part)):
        if column.dtype == pl.Null:
            continue
        if checks.holds_numbers(column.dtype) and not column.name.startswith("C("):
            return []
        values = column.drop_nulls()
        seen = (values if seen is None else pl.concat([seen, values])).unique()
        if len(seen) > MAX_LEVELS:
            _refuse_spelled_numbers(seen)
            raise DataError(f"{column.name!r} has over {MAX_LEVELS} levels. Group them first.")
    if seen is None or seen.is_empty():
        return []
    _refuse_spelled_numbers(seen)
    return seen.sort().to_list()


def _refuse_spelled_numbers(levels: pl.Series) -> None:
    plain_text = levels.dtype == pl.String and not levels.name.startswith("C(")
    if plain_text and checks.spelled_numbers(levels) is not None:
        advice = f"If it holds categories, write C({levels.name})."
        raise checks.stored_as_text(levels.name, advice)


def _spelled(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
