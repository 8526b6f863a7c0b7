"""The arms of a model that does not show them, found from its answers on the table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import polars as pl

from polarsqps._utils.arrays import Indices
from polarsqps._utils.errors import ModelError
from polarsqps.models.algorithms import checked_arms
from polarsqps.models.plan import Plan
from polarsqps.models.unwrap import with_arms
from polarsqps.simulation import loop
from polarsqps.simulation.arm_answers import names_its_arms
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.simulation.inputs.response import MAX_ARMS
from polarsqps.simulation.simulator import Simulator


class _Rows(Protocol):
    """The methods of a `Table` that the search needs."""

    def input_stats(self, plan: Plan) -> InputStats: ...

    def map_batches(
        self, columns: Sequence[str], work: Callable[[pl.DataFrame, Indices], Any]
    ) -> Iterator[Any]: ...


def with_arms_found(table: _Rows, plan: Plan) -> Plan:
    """The plan with the labels that the model gives to any row, in sorted order."""
    finder, found = _Finder(plan, table.input_stats(plan)), set[Any]()
    for labels in table.map_batches(plan.model.inputs, finder):
        if isinstance(labels, list):  # the names of a row of probabilities, which have an order
            return replace(plan, options=with_arms(plan.options, checked_arms(labels)))
        found |= labels
        if len(found) > MAX_ARMS:
            break
    return replace(plan, options=with_arms(plan.options, checked_arms(sorted(found))))


class _Finder:
    """Gives the labels of a batch of rows. It can be pickled."""

    def __init__(self, plan: Plan, stats: InputStats) -> None:
        self._plan, self._stats = plan, stats

    @cached_property
    def _simulator(self) -> Simulator:
        return self._plan.ready(self._stats)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._plan, self._stats)

    def __call__(self, batch: pl.DataFrame, _: Indices) -> set[Any] | list[str]:
        labels: set[Any] = set()
        for balls, _rows in self._simulator.blocks(batch, None):
            for answers in loop.own_labels(self._simulator.evaluator, balls):
                if isinstance(answers, pl.Series):
                    labels.update(answers.drop_nulls().unique().head(MAX_ARMS + 1))
                elif names_its_arms(answers):
                    return answers.columns
                else:
                    raise ModelError(
                        f"The model returns {answers.width} probabilities and does not name their "
                        "arms. Name them in order, as in pq.Arms(model, labels=[...])."
                    )
        return labels
