"""A polars expression, over columns and perhaps predictions, evaluated on draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import may_overflow
from polarsqps._utils.errors import ModelError
from polarsqps.models import engine_answers, own_answers
from polarsqps.models.predictions import Predictions, by_draw
from polarsqps.models.rules.columns import RuleColumns
from polarsqps.models.rules.polars import checks as rule_checks
from polarsqps.models.rules.polars.screen import RuleScreen, ScreenedRows
from polarsqps.models.rules.polars.syntax import POLARS_ERRORS, Syntax, calls_python
from polarsqps.simulation import protocol
from polarsqps.simulation.answers import as_column
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.loop import settle
from polarsqps.simulation.protocol import Evaluator
from polarsqps.simulation.screening.intervals import Range
from polarsqps.simulation.screening.nodes import Outline

# Bounding trees or a network costs about this share of their draws, so it must settle more rows
# than that. It is tried on a few rows of each block.
BOUNDS_COST = 0.25
TRIAL_ROWS = 128
# Balls among normal scores are wide and get few draws. With more axes than this, their boxes reach
# so many more leaves than their draws do that bounds never pay.
MOST_BOUNDED_ON_RANKS = 3


class PolarsRule(Evaluator):
    """Evaluates an expression at every draw.

    `names` are the columns and predictions that it reads. `written` is the expression as the user
    wrote it, if `expr` had to be changed to suit the draws.
    """

    def __init__(
        self,
        expr: pl.Expr,
        syntax: Syntax | None,
        names: tuple[str, ...],
        *,
        columns: RuleColumns,
        predictions: Predictions,
        written: pl.Expr | None = None,
    ) -> None:
        self._expr = expr
        self._names = names
        self._written = expr if written is None else written
        self._columns = columns
        self._predictions = predictions
        self._predicted = [name for name in names if name in predictions.sources]
        self._column_names = [name for name in names if name not in predictions.sources]
        self._uncompiled = [name for name in self._predicted if name not in predictions.compiled]
        self._calls_python = calls_python(expr)
        self._only_a_prediction = (
            syntax is not None and syntax.kind == "Column" and bool(self._predicted)
        )
        self.schema = pl.Schema({**columns.schema, **predictions.dtypes})
        self.moving = {*columns.layout.scales, *predictions.sources}
        self._partial_functions = (
            rule_checks.partial_functions(syntax, self.schema, self.moving) if syntax else []
        )
        self.inputs = predictions.columns(names)
        self.thread_safe = not self._calls_python and set(self._predicted) <= set(predictions.exact)
        self.path = self._describe("every draw through polars")

    def _describe(self, rule: str) -> str:
        """Describe, for the summary, how the rule and each of its predictions are evaluated."""
        paths = self._predictions.paths
        if self._only_a_prediction:
            return paths[self._predicted[0]]
        return "; ".join([rule, *(f"{name}: {path}" for name, path in paths.items())])

    @property
    def batch_points(self) -> int:
        # With many classes, the raw scores rather than the draws are what fills the memory.
        return max(1, self._points_for_draws() // (1 + self._predictions.raw_scores // 8))

    def _points_for_draws(self) -> int:
        if self._uncompiled:
            # A library's `predict` spends from 0.2 to 20 ms on checks and threads at each call.
            return min(protocol.BATCH_VALUES // 2, 16 * protocol.BATCH_VALUES // len(self.inputs))
        if self._predicted:
            return protocol.BATCH_VALUES // max(2, len(self._names))
        return 2 * super().batch_points  # a query costs more to start than a call

    def draw(self, balls: Balls, rows: Indices, first: int, count: int) -> Draws:
        return self._predictions.draw(balls, self._names, rows, first=first, count=count)

    def answer(self, points: Draws) -> Any:
        if self._only_a_prediction:
            return self._predictions.value(self._predicted[0], points, shared=False)
        names = self._column_names
        draws = self._columns.at_points(points, names) if names else pl.DataFrame()
        return self._evaluate(self._with_predictions(draws, points, self._needed(points)))

    def _needed(self, points: Draws) -> Flags | None:
        """Return the points at which the rule needs more than bounds, or None for all."""
        return None

    def answer_at_rows(self, points: Draws) -> Any:
        table = self._table(points)
        answers = None if table is None else self._written_answers(self._columns.widened(table))
        return self.answer(points) if answers is None else answers

    def verify(self, rows: Balls) -> None:
        """Stop if polars answers otherwise on the table's columns, and warn if they overflow."""
        if not self._columns.retyped(self._column_names):
            return  # the draws have the table's very types
        table = self._table(engine_answers.centres(self, rows))
        assert table is not None
        if (own := self._written_answers(self._columns.widened(table))) is None:
            return
        engine_answers.require_engine_answers(self, rows, own, "polars")
        narrow = {name: table.schema[name] for name in self._column_names}
        narrow = {name: dtype for name, dtype in narrow.items() if may_overflow(dtype)}
        if narrow and (wrapped := self._written_answers(table)) is not None:
            both = (engine_answers.comparable(one, rows) for one in (own, wrapped))
            differing = np.count_nonzero(~own_answers.agree(*both))
            if differing:
                rule_checks.warn_of_overflow(narrow, int(differing), len(rows))

    def _table(self, points: Draws) -> pl.DataFrame | None:
        """Return what the rule reads at the rows themselves, if the table's types differ."""
        table = self._columns.in_table(points, self._column_names)
        return None if table is None else self._with_predictions(table, points)

    def _written_answers(self, table: pl.DataFrame) -> pl.Series | None:
        """Return the user's own expression on the table's own types, or None if it fails there."""
        try:
            return table.select(self._written).to_series()
        except (Exception, *POLARS_ERRORS):  # a function inside it may raise anything
            return None

    def _with_predictions(
        self, columns: pl.DataFrame, points: Draws, needed: Flags | None = None
    ) -> pl.DataFrame:
        """Add the predictions that the rule reads to its columns, in place."""
        readers = len(self._uncompiled) + (1 if self._column_names else 0)
        for name in self._predicted:
            values = self._predictions.value(name, points, shared=readers > 1, needed=needed)
            columns.hstack([as_column(values, len(points)).alias(name)], in_place=True)
        return columns

    def _evaluate(self, draws: pl.DataFrame) -> pl.Series:
        """Evaluate the expression, and warn once if a logarithm, root or power gives NaN."""
        watched = self._partial_functions
        nan_tests = (part.is_nan().any().alias(str(index)) for index, part in enumerate(watched))
        try:
            result = draws.select(self._expr.alias("answer"), *nan_tests)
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
                rule_checks.warn_of_domain(part)
        return result.to_series()


class ScreenedRule(PolarsRule):
    """A rule that is first bounded over each ball, so that only undecided rows need draws."""

    def __init__(
        self,
        expr: pl.Expr,
        syntax: Syntax,
        names: tuple[str, ...],
        *,
        columns: RuleColumns,
        predictions: Predictions,
        written: pl.Expr | None = None,
    ) -> None:
        super().__init__(
            expr, syntax, names, columns=columns, predictions=predictions, written=written
        )
        self.path = self._describe(
            "screening skips the rows far from the boundary, and polars evaluates the rest"
        )
        self._screen = RuleScreen(syntax, self.schema, self.moving, columns)
        self._reduced_rules: dict[int, PolarsRule] = {}

    def screen(self, balls: Balls, qps: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        screened = self._classify(balls, costly=self._bounds_pay(balls))
        if qps.ndim == 1:
            qps[:] = screened.treated
            settle(self, balls, np.flatnonzero(screened.constant), qps)
        else:  # even True and False are labels
            settle(self, balls, np.delete(np.arange(len(balls)), screened.rows), qps)
        return [
            (self._reduced_rule(mask), rows) for mask, rows in self._screen.groups(screened, draws)
        ]

    def outline(self) -> Outline | None:
        return (
            self._screen.outline() if self._columns.layout.response.kind == "probability" else None
        )

    def _needed(self, points: Draws) -> Flags | None:
        if points.predictions.keys().isdisjoint(self._predictions.estimated):
            return None
        bounds = self._predictions.bounds_at(points)
        for name, values in zip(points.moving, points.values, strict=True):
            bounds[name] = Range(by_draw(values, points), by_draw(values, points), np.True_)
        steady = self._screen.is_steady(points.balls.take(points.rows), bounds)
        return np.broadcast_to(~steady, (points.count, len(points.rows))).T.ravel()

    def _classify(self, balls: Balls, costly: bool) -> ScreenedRows:
        return self._screen.classify(balls, self._predictions.bounds(balls, costly))

    def _bounds_pay(self, balls: Balls) -> bool:
        """Return whether bounding trees and networks settles enough trial rows for its cost."""
        if not self._predictions.has_costly_bounds or len(balls.maps) > MOST_BOUNDED_ON_RANKS:
            return False
        if len(balls) <= 4 * TRIAL_ROWS:
            return True
        trial = balls.take(np.arange(TRIAL_ROWS) * (len(balls) // TRIAL_ROWS))
        without, with_bounds = (len(self._classify(trial, costly).rows) for costly in (False, True))
        return without - with_bounds > BOUNDS_COST * TRIAL_ROWS

    def _reduced_rule(self, mask: int) -> PolarsRule:
        """Return the rule made of only the clauses in `mask`."""
        if mask not in self._reduced_rules:
            reduced = self._screen.reduced(mask)
            rule: PolarsRule = self
            if reduced is not None:
                expr, names = reduced
                syntax = Syntax.of(expr)
                shared: dict[str, Any] = {
                    "columns": self._columns,
                    "predictions": self._predictions,
                }
                if syntax is not None and self._predictions.estimated:  # it screens its draws
                    rule = ScreenedRule(expr, syntax, names, **shared)
                else:
                    rule = PolarsRule(expr, syntax, names, **shared)
            self._reduced_rules[mask] = rule
        return self._reduced_rules[mask]
