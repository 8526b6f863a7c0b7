"""An algorithm as each row's chance of each arm. Yes and no are two arms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import ArgumentError, ModelError
from polarsqps.models.algorithms import Arms, Dose
from polarsqps.simulation.answers import tally
from polarsqps.simulation.inputs.options import read_options
from polarsqps.sources.derived import DerivedTable
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.table import Table


class Chances(NamedTuple):
    """An algorithm that has been matched to a table."""

    arms: tuple[Any, ...]  # none if it answers yes or no
    inputs: tuple[str, ...]
    at_rows: Callable[[pl.DataFrame], Floats]  # (rows, arms); for yes or no, the chance of no first

    @classmethod
    def of(cls, table: Table, model: Any, inputs: Any = None) -> Chances:
        if isinstance(model, Dose):
            raise ArgumentError("A pq.Dose cannot be valued. Pass a yes/no model, or pq.Arms.")
        if (constant := _constant(model)) is not None:
            arms, chances = constant
            return cls(arms, (), lambda rows: np.tile(chances, (rows.height, 1)))
        options = replace(read_options(1, inputs=inputs, shortcuts=False), at_rows_only=True)
        plan = table.match(model, options, any_answer=True)
        answers, arms = table.measure(plan).own_answers, plan.options.response.arms
        at_rows = answers if arms else lambda rows: yes_or_no(answers(rows))
        return cls(tuple(arms), tuple(plan.columns), at_rows)

    def added_to(self, table: Table, role: str) -> tuple[Table, ChanceColumns]:
        """Add a column for each arm, so that the model is asked about each row only once."""
        names = [f"\0{role} {arm}" for arm in range(len(self.arms) or 2)]
        reads = self.inputs or table.schema.names()[:1]
        derived = DerivedTable(table, names, reads, lambda rows, _: self.at_rows(rows))
        return derived, ChanceColumns(self.arms, self.inputs, names)


class ChanceColumns(NamedTuple):
    """The columns that hold an algorithm's chances."""

    arms: tuple[Any, ...]
    inputs: tuple[str, ...]
    names: Sequence[str]

    def read(self, part: ScoredRows) -> Floats:
        return np.column_stack([floats(part.columns[name]) for name in self.names])


def yes_or_no(chances: Floats) -> Floats:
    return np.column_stack([1 - chances, chances])


def _constant(model: Any) -> tuple[tuple[Any, ...], Floats] | None:
    """Return the arms and chances of an algorithm that reads no column."""
    inner = model.model if isinstance(model, Arms) else model
    if isinstance(inner, pl.Expr) and inner.meta.is_literal(allow_aliasing=True):
        value = pl.select(inner).to_series()
        if isinstance(model, Arms) or not checks.holds_numbers(value.dtype):
            return (value.item(),), np.ones(1)
        return (), yes_or_no(np.asarray(tally(value, 1, 1).total, np.float64))[0]
    if not (isinstance(inner, Mapping) and all(map(checks.is_number, inner.values()))):
        return None
    chances = np.array(list(inner.values()), np.float64)
    if (chances < 0).any() or abs(chances.sum() - 1) > 1e-6:
        raise ModelError(f"The arms' probabilities, {checks.brief(dict(inner))}, must add up to 1.")
    return tuple(inner), chances
