"""A polars expression, over columns and perhaps predictions, evaluated on draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import may_overflow
from polarsqps._utils.errors import ModelError
from polarsqps.models import verify
from polarsqps.models.predictions import Predictions, by_draw
from polarsqps.models.rules import pitfalls
from polarsqps.models.rules.columns import RuleColumns
from polarsqps.models.rules.polars import checks as rule_checks
from polarsqps.models.rules.polars.clauses import Clauses, group_rows
from polarsqps.models.rules.polars.syntax import POLARS_ERRORS, Syntax, calls_python
from polarsqps.models.rules.polars.translate import PolarsTranslation
from polarsqps.models.rules.settle import settle_by_bounds, settle_exactly
from polarsqps.simulation import protocol
from polarsqps.simulation.answers import as_column
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.protocol import Evaluator
from polarsqps.simulation.screening import nodes
from polarsqps.simulation.screening.intervals import Range, Value
from polarsqps.simulation.screening.nodes import RuleTree

# Bounding trees or a network costs about this share of their draws, so it must settle more rows
# than that. It is tried on a few rows of each block.
BOUNDS_COST = 0.25
TRIAL_ROWS = 128
# Balls among normal scores are wide and get few draws. With more axes than this, their boxes reach
# so many more leaves than their draws do that bounds never pay.
MOST_BOUNDED_ON_RANKS = 3


@dataclass(eq=False)
class PolarsRule(Evaluator):
    """Evaluates an expression at every draw.

    Attributes:
        names: The columns and predictions that the expression reads.
        written: The expression as the user wrote it, before any change to suit the draws.
    """

    expr: pl.Expr
    syntax: Syntax | None
    names: tuple[str, ...]
    columns: RuleColumns
    predictions: Predictions
    written: pl.Expr

    def __post_init__(self) -> None:
        syntax, predictions = self.syntax, self.predictions
        self._predicted = [name for name in self.names if name in predictions.sources]
        self._column_names = [name for name in self.names if name not in predictions.sources]
        self._uncompiled = [name for name in self._predicted if name not in predictions.compiled]
        self._calls_python = calls_python(self.expr)
        self._only_a_prediction = (
            syntax is not None and syntax.kind == "Column" and bool(self._predicted)
        )
        self._schema = pl.Schema({**self.columns.schema, **predictions.dtypes})
        self._moving = {*self.columns.layout.scales, *predictions.sources}
        self._partial_functions = (
            rule_checks.partial_functions(syntax, self._schema, self._moving) if syntax else []
        )
        self.inputs = predictions.columns(self.names)
        self.thread_safe = not self._calls_python and set(self._predicted) <= predictions.exact
        self.path = self._describe("every draw through polars")

    def _describe(self, rule: str) -> str:
        """Describe, for the summary, how the rule and each of its predictions are evaluated."""
        paths = self.predictions.paths
        if self._only_a_prediction:
            return paths[self._predicted[0]]
        return "; ".join([rule, *(f"{name}: {path}" for name, path in paths.items())])

    @property
    def batch_points(self) -> int:
        # With many classes, the raw scores rather than the draws are what fills the memory.
        return max(1, self._points_for_draws() // (1 + self.predictions.raw_scores // 8))

    def _points_for_draws(self) -> int:
        if self._uncompiled:
            # A library's `predict` spends from 0.2 to 20 ms on checks and threads at each call.
            return min(protocol.BATCH_VALUES // 2, 16 * protocol.BATCH_VALUES // len(self.inputs))
        if self._predicted:
            return protocol.BATCH_VALUES // max(2, len(self.names))
        return 2 * super().batch_points  # a query costs more to start than a call

    def draw(self, balls: Balls, rows: Indices, first: int, count: int) -> Draws:
        return self.predictions.draw(balls, self.names, rows, first=first, count=count)

    def answer(self, points: Draws) -> Any:
        if self._only_a_prediction:
            return self.predictions.value(self._predicted[0], points, shared=False)
        return self._evaluate(self.frame_at(points))

    def frame_at(self, points: Draws) -> pl.DataFrame:
        """Return the columns and predictions that the rule reads, at each point."""
        names = self._column_names
        draws = self.columns.at_points(points, names) if names else pl.DataFrame()
        return self._with_predictions(draws, points, self._needed(points))

    def _needed(self, points: Draws) -> Flags | None:
        """Return the points at which the rule needs more than bounds, or None for all."""
        return None

    def answer_at_rows(self, points: Draws) -> Any:
        table = self._table(points)
        answers = None if table is None else self._written_answers(self.columns.widened(table))
        return self.answer(points) if answers is None else answers

    def verify(self, rows: Balls) -> None:
        """Stop if polars answers otherwise on the table's columns, and warn if they overflow."""
        if not self.columns.retyped(self._column_names):
            return  # the draws have the table's very types
        table = self._table(verify.centres(self, rows))
        assert table is not None
        if (own := self._written_answers(self.columns.widened(table))) is None:
            return
        verify.require_engine_answers(self, rows, own, "polars")
        narrow = {name: table.schema[name] for name in self._column_names}
        narrow = {name: dtype for name, dtype in narrow.items() if may_overflow(dtype)}
        if narrow and (wrapped := self._written_answers(table)) is not None:
            both = (verify.comparable(one, rows) for one in (own, wrapped))
            differing = np.count_nonzero(~verify.agree(*both))
            if differing:
                rule_checks.warn_of_overflow(narrow, int(differing), len(rows))

    def _table(self, points: Draws) -> pl.DataFrame | None:
        """Return what the rule reads at the rows themselves, if the table's types differ."""
        table = self.columns.in_table(points, self._column_names)
        return None if table is None else self._with_predictions(table, points)

    def _written_answers(self, table: pl.DataFrame) -> pl.Series | None:
        """Return the user's own expression on the table's own types, or None if it fails there."""
        try:
            return table.select(self.written).to_series()
        except (Exception, *POLARS_ERRORS):  # a function inside it may raise anything
            return None

    def _with_predictions(
        self, columns: pl.DataFrame, points: Draws, needed: Flags | None = None
    ) -> pl.DataFrame:
        """Add the predictions that the rule reads to its columns, in place."""
        readers = len(self._uncompiled) + (1 if self._column_names else 0)
        for name in self._predicted:
            values = self.predictions.value(name, points, shared=readers > 1, needed=needed)
            columns.hstack([as_column(values, len(points)).alias(name)], in_place=True)
        return columns

    def _evaluate(self, draws: pl.DataFrame) -> pl.Series:
        """Evaluate the expression, and warn once if a logarithm, root or power gives NaN."""
        watched = self._partial_functions
        nan_tests = (part.is_nan().any().alias(str(index)) for index, part in enumerate(watched))
        try:
            result = draws.select(self.expr.alias("answer"), *nan_tests)
        except POLARS_ERRORS as error:
            if self._calls_python:  # it may come from the user's own function
                raise
            raise ModelError(
                f"polars failed to evaluate the model on the draws: {error}\nDraws take values "
                "between the table's own; name an input that must not move in discrete=[...]."
            ) from error
        for index, part in enumerate(watched):
            # Another thread may have warned, and emptied the list, in the meantime.
            if result[str(index)][0] and self._partial_functions:
                self._partial_functions = []
                pitfalls.warn_of_domain(part)
        return result.to_series()


class ScreenedRule(PolarsRule):
    """A rule that is first bounded over each ball, so that only undecided rows need draws."""

    def __post_init__(self) -> None:
        super().__post_init__()
        assert self.syntax is not None
        self.path = self._describe(
            "screening skips the rows far from the boundary, and polars evaluates the rest"
        )
        translation = PolarsTranslation(self.syntax, self._schema, self._moving)
        self._boolean = translation.dtypes[self.syntax] == pl.Boolean
        self._tree = RuleTree(
            translation.root, translation.literals(), translation.evaluate, self.columns.at_centres
        )
        self._clauses = Clauses(self.syntax, translation, self._schema)
        self._reduced_rules: dict[int, PolarsRule] = {}

    def screen(self, balls: Balls, qps: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        bounds, drops_out = self._bound(balls, costly=self._bounds_pay(balls))
        groups = group_rows(settle_by_bounds(self, bounds, balls, qps), drops_out, draws)
        return [(self._reduced_rule(mask), rows) for mask, rows in groups]

    def condition(self) -> RuleTree | None:
        return self._tree if self._boolean else None

    def _needed(self, points: Draws) -> Flags | None:
        if points.predictions.keys().isdisjoint(self.predictions.estimated):
            return None
        bounds = self.predictions.bounds_at(points)
        for name, values in zip(points.moving, points.values, strict=True):
            bounds[name] = Range(by_draw(values, points), by_draw(values, points), np.True_)
        leaves = self._tree.leaves(points.balls.take(points.rows), bounds)
        steady = nodes.bound(self._tree.root, leaves).steady
        return np.broadcast_to(~steady, (points.count, len(points.rows))).T.ravel()

    def _bound(self, balls: Balls, costly: bool) -> tuple[Value, list[Flags]]:
        return self._clauses.bound(self._tree.leaves(balls, self.predictions.bounds(balls, costly)))

    def _bounds_pay(self, balls: Balls) -> bool:
        """Return whether bounding trees and networks settles enough trial rows for its cost."""
        if not self.predictions.has_costly_bounds or len(balls.maps) > MOST_BOUNDED_ON_RANKS:
            return False
        if len(balls) <= 4 * TRIAL_ROWS:
            return True
        trial = balls.take(np.arange(TRIAL_ROWS) * (len(balls) // TRIAL_ROWS))
        (without, _), (with_bounds, _) = self._bound(trial, False), self._bound(trial, True)
        return bool(np.mean(with_bounds.steady) - np.mean(without.steady) > BOUNDS_COST)

    def _reduced_rule(self, mask: int) -> PolarsRule:
        """Return the rule made of only the clauses in `mask`."""
        if mask not in self._reduced_rules:
            rule: PolarsRule = self
            if (reduced := self._clauses.reduced(mask)) is not None:
                expr, names = reduced
                syntax = Syntax.of(expr)
                screens_its_draws = syntax is not None and self.predictions.estimated
                kind = ScreenedRule if screens_its_draws else PolarsRule
                rule = kind(expr, syntax, names, self.columns, self.predictions, written=expr)
            self._reduced_rules[mask] = rule
        return self._reduced_rules[mask]


class ExactRule(ScreenedRule):
    """A rule that is one linear inequality, so that no row needs draws."""

    def _describe(self, rule: str) -> str:
        return "closed form"

    def screen(self, balls: Balls, qps: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        settle_exactly(self, self._tree, balls, qps, partial(self.predictions.linear_form, balls))
        return []
