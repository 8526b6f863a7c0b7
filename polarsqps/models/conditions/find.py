"""Find the conditions of any algorithm that has them, in each group if it has groups."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import duckdb
import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.labels import label_text
from polarsqps.models.algorithms import ByGroup
from polarsqps.models.conditions.base import (
    MOST_CONDITIONS,
    Condition,
    Conditions,
    NoMargins,
    Split,
)
from polarsqps.models.conditions.classifier import ClassifierCondition, decision_of
from polarsqps.models.conditions.polars import PolarsConditions
from polarsqps.models.conditions.segments import Move
from polarsqps.models.conditions.sql import SQLConditions
from polarsqps.models.grouped import GroupedEvaluator
from polarsqps.models.plan import Plan
from polarsqps.models.rules.polars.expression import SOLE_PREDICTION
from polarsqps.models.rules.polars.rule import PolarsRule
from polarsqps.models.rules.polars.syntax import POLARS_ERRORS
from polarsqps.models.rules.sql.rule import SQLRule
from polarsqps.simulation import loop
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.protocol import Evaluator

# With more groups than this, their first conditions count as one, as do their second, and so on.
MOST_GROUPS = 12


def find_conditions(
    evaluator: Evaluator, points: Draws, moving: Collection[str]
) -> tuple[Conditions, Split]:
    """Find the conditions on the `moving` inputs, and split a sample of rows by them."""
    if isinstance(evaluator, GroupedEvaluator):
        return GroupedConditions.find(evaluator, points, moving)
    try:
        if isinstance(evaluator, SQLRule):
            in_sql = SQLConditions(evaluator, evaluator.frame_at(points), moving)
            return in_sql, in_sql.split(evaluator, points)
        if not isinstance(evaluator, PolarsRule):
            raise NoMargins("a function gives only its answer, and no score")
        if decision_of(evaluator) is not None:
            return ClassifierCondition.find(evaluator, points)
        if SOLE_PREDICTION in evaluator.predictions.sources:
            raise NoMargins("the model's answer is not one score against one threshold")
        frame = evaluator.frame_at(points)
        written = PolarsConditions(evaluator, frame.schema, moving)
        return written, written.split_frame(frame, points)
    except (duckdb.Error, *POLARS_ERRORS) as error:
        reason = str(error).splitlines()[0]
        raise NoMargins(
            f"a side of a comparison cannot be computed for every row ({reason})"
        ) from error


def at_rows(plan: Plan) -> Plan:
    """Hold every input fixed, so that the model gets the rows in the table's own types."""
    options = replace(plan.options, at_rows_only=True, shortcuts=False, continuous=(), scale={})
    return replace(plan, options=replace(options, exact=False))


def as_points(balls: Balls, rows: Indices | None = None) -> Draws:
    """Make points of rows whose inputs are all held fixed."""
    return balls.draw(list(balls.held), np.arange(len(balls)) if rows is None else rows, 0, 1)


@dataclass(frozen=True)
class GroupedConditions:
    """The conditions of each group's model. `first` has each group's place among `items`."""

    groups: Mapping[object, Conditions]
    first: Mapping[object, int]
    items: Sequence[Condition]

    @classmethod
    def find(
        cls, evaluator: GroupedEvaluator, points: Draws, moving: Collection[str]
    ) -> tuple[GroupedConditions, Split]:
        groups, splits = {}, {}
        for key, rows in evaluator.groups(points.balls, points.rows):
            own = as_points(points.balls, rows)
            groups[key], splits[key] = find_conditions(evaluator.evaluators[key], own, moving)
        counts = [len(one.items) for one in groups.values()]
        if len(groups) <= MOST_GROUPS and sum(counts) <= MOST_CONDITIONS:
            first = dict(zip(groups, np.cumsum([0, *counts]).tolist(), strict=False))
            items = [
                item._replace(label=f"{evaluator.column} = {label_text(key)}: {item.label}")
                for key, one in groups.items()
                for item in one.items
            ]
        elif len(set(counts)) == 1:
            first, alike = (
                dict.fromkeys(groups, 0),
                zip(*(g.items for g in groups.values()), strict=True),
            )
            items = [_merged(some, evaluator.column) for some in alike]
        else:
            raise NoMargins("the groups are many, and their rules have different conditions")
        found = cls(groups, first, items)
        return found, found._joined(evaluator, points, splits)

    def split(self, evaluator: Evaluator, points: Draws) -> Split:
        assert isinstance(evaluator, GroupedEvaluator)
        splits = {
            key: self.groups[key].split(evaluator.evaluators[key], as_points(points.balls, rows))
            for key, rows in evaluator.groups(points.balls, points.rows)
            if key in self.groups
        }
        return self._joined(evaluator, points, splits)

    def moved(self, model: Any, moves: Mapping[int, Move], schema: pl.Schema) -> ByGroup:
        models = dict(model.models)
        for key, conditions in self.groups.items():
            first = self.first[key]
            own = {
                position - first: move._replace(source=move.source - first)
                for position, move in moves.items()
                if first <= position < first + len(conditions.items)
            }
            if own:
                models[key] = conditions.moved(models[key], own, schema)
        return ByGroup(model.column, models)

    def _joined(
        self, evaluator: GroupedEvaluator, points: Draws, splits: Mapping[object, Split]
    ) -> Split:
        """Put the groups' rows back in order. A group too rare to be sampled has no margins."""
        shape = len(self.items), len(points)
        answers = np.empty((len(points), *points.layout.response.shape))
        margins, holds, places = np.full(shape, np.nan), np.zeros(shape, bool), {}
        for key, rows in evaluator.groups(points.balls, points.rows):
            at = places[key] = np.searchsorted(points.rows, rows)
            if (split := splits.get(key)) is None:
                answers[at] = loop.own_answers(evaluator.evaluators[key], points.balls.take(rows))
                continue
            own = slice(self.first[key], self.first[key] + len(split.margins))
            answers[at], margins[own, at], holds[own, at] = (
                split.answers,
                split.margins,
                split.holds,
            )

        def flipped(conditions: Sequence[int]) -> Floats:
            changed = answers.copy()
            for key, split in splits.items():
                own = [k - self.first[key] for k in conditions]
                if own := [k for k in own if 0 <= k < len(split.margins)]:
                    changed[places[key]] = split.flipped(own)
            return changed

        return Split(answers, margins, holds, flipped)


def _merged(conditions: Sequence[Condition], column: str) -> Condition:
    """Describe the conditions that stand at one place in each group's rule."""
    inputs = tuple(dict.fromkeys(name for one in conditions for name in one.inputs))
    return Condition(
        label=f"{conditions[0].label}, and its like for each {column}",
        inputs=inputs,
        unit=conditions[0].unit,
        is_predicted=any(one.is_predicted for one in conditions),
    )
