"""A model for each group of rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import ModelError
from polarsqps._utils.labels import label_codes
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.inputs.input_stats import TRIAL_ROWS
from polarsqps.simulation.inputs.options import SimulationOptions, read_inputs
from polarsqps.simulation.protocol import Evaluator, Model


class GroupedModel:
    """A `ByGroup`, matched to a schema. A ball has the moving inputs of all its models as axes."""

    def __init__(self, column: str, models: Mapping[Any, Model], schema: pl.Schema) -> None:
        checks.require_columns([column], schema, "ByGroup")
        self._column, self._models = column, models
        read = [name for model in models.values() for name in model.inputs]
        self.inputs = read_inputs(list(dict.fromkeys([*read, column])))
        self.categorical = {column}.union(*(model.categorical for model in models.values()))
        nested = (model.grouping for model in models.values() if isinstance(model, GroupedModel))
        self.grouping: tuple[str, ...] = tuple(dict.fromkeys(sum(nested, (column,))))

    def labels(self) -> tuple[Any, ...]:
        each = [model.labels() for model in self._models.values()]
        return tuple(dict.fromkeys(sum(each, ()))) if all(each) else ()

    def bind(self, sample: Balls, options: SimulationOptions) -> Evaluator:
        """Bind the model of each group in `sample`, which has rows of every group in the table."""
        if self._column in sample.axes:
            raise ModelError(f"{self._column!r} names the groups, so leave it out of continuous.")
        keys, bound = list(self._models), {}
        for key, rows in _groups(sample, self._column, keys, np.arange(len(sample))):
            model = self._models[key]
            tried = rows if isinstance(model, GroupedModel) else rows[: 2 * TRIAL_ROWS]
            bound[key] = model.bind(sample.take(tried), options)
        return GroupedEvaluator(self._column, bound, self.inputs)

    def verify(self, evaluator: Evaluator, rows: Balls) -> None:
        assert isinstance(evaluator, GroupedEvaluator)
        for key, own in evaluator.groups(rows, np.arange(len(rows))):
            self._models[key].verify(evaluator.evaluators[key], rows.take(own))


class GroupedEvaluator(Evaluator):
    """Hands each row to its group's evaluator."""

    def __init__(
        self, column: str, evaluators: Mapping[Any, Evaluator], inputs: tuple[str, ...]
    ) -> None:
        self.column, self.evaluators, self.inputs = column, evaluators, inputs
        self.thread_safe = all(one.thread_safe for one in evaluators.values())
        paths = "; ".join(dict.fromkeys(one.path for one in evaluators.values()))
        self.path = f"{len(evaluators)} models by {column}: {paths}"

    def groups(self, balls: Balls, rows: Indices) -> list[tuple[Any, Indices]]:
        return _groups(balls, self.column, list(self.evaluators), rows)

    def parts(self, balls: Balls, rows: Indices) -> list[tuple[Evaluator, Indices]]:
        groups = self.groups(balls, rows)
        return [part for key, own in groups for part in self.evaluators[key].parts(balls, own)]

    def screen(self, balls: Balls, qps: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        remaining = []
        for key, own in self.groups(balls, np.arange(len(balls))):
            scores = qps[own]
            parts = self.evaluators[key].screen(balls.take(own), scores, draws)
            qps[own] = scores
            remaining += [(part, own[rows]) for part, rows in parts]
        return remaining

    def answer(self, points: Draws) -> Any:
        raise AssertionError("The evaluators that `parts` and `screen` return answer instead.")


def _groups(balls: Balls, column: str, keys: list[Any], rows: Indices) -> list[tuple[Any, Indices]]:
    """The rows of each group that has any, or an error that names the groups with no model."""
    values = balls.held[column].gather(rows)
    codes = label_codes(values, keys)
    if (codes < 0).any():
        absent = values.filter(codes < 0).unique(maintain_order=True).to_list()
        raise ModelError(
            f"ByGroup has no model for {checks.listed(absent)} in {column!r}. Add one, or filter "
            "out those rows."
        )
    order = np.argsort(codes, kind="stable")
    pieces = np.split(rows[order], np.cumsum(np.bincount(codes, minlength=len(keys)))[:-1])
    return [(key, own) for key, own in zip(keys, pieces, strict=True) if len(own)]
