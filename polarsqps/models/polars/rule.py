"""A polars expression, over columns and perhaps scores, evaluated on draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import ModelError
from polarsqps.models.polars import checks as rule_checks
from polarsqps.models.polars.screen import RuleScreen, Verdict
from polarsqps.models.polars.syntax import POLARS_ERRORS, Syntax, calls_python
from polarsqps.models.predictions import Scorer
from polarsqps.simulation import protocol
from polarsqps.simulation.answers import as_column
from polarsqps.simulation.balls import Balls, Draws
from polarsqps.simulation.layout import Layout
from polarsqps.simulation.loop import settle
from polarsqps.simulation.protocol import Evaluator
from polarsqps.simulation.screening import Outline

# Bounding trees costs about this share of evaluating them, so it must settle more rows than that.
# It is tried on a few rows of each block.
BOUNDS_COST = 0.25
TRIAL_ROWS = 128


class Rule(Evaluator):
    """`names` are the columns and scores that it reads."""

    def __init__(
        self,
        expr: pl.Expr,
        syntax: Syntax | None,
        names: tuple[str, ...],
        layout: Layout,
        scorer: Scorer,
    ) -> None:
        self._expr, self._names, self._layout, self._scorer = expr, names, layout, scorer
        self._scores = [name for name in names if name in scorer.scores]
        self._columns = [name for name in names if name not in scorer.scores]
        self._slow = [name for name in self._scores if name not in scorer.compiled]
        self._calls_python = calls_python(expr)
        self._alone = syntax is not None and syntax.kind == "Column" and bool(self._scores)
        self.schema = pl.Schema({**layout.schema, **scorer.dtypes})
        self.moving = {*layout.scales, *scorer.scores}
        self._probes = rule_checks.domain_probes(syntax, self.schema, self.moving) if syntax else []
        self.inputs = scorer.columns(names)
        self.thread_safe = not (self._calls_python or self._slow)
        self.path = self._describe("every draw through polars")

    def _describe(self, rule: str) -> str:
        paths = self._scorer.paths
        if self._alone:
            return paths[self._scores[0]]
        return "; ".join([rule, *(f"{name}: {path}" for name, path in paths.items())])

    @property
    def batch_points(self) -> int:
        if self._slow:
            # A library's `predict` spends from 0.2 to 20 ms on checks and threads at each call.
            return min(protocol.BATCH_VALUES // 2, 16 * protocol.BATCH_VALUES // len(self.inputs))
        if self._scores:
            return protocol.BATCH_VALUES // max(2, len(self._names))
        return 2 * super().batch_points  # a query costs more to start than a call

    def draw(self, balls: Balls, rows: Indices, first: int, count: int) -> Draws:
        return self._scorer.draw(balls, self._names, rows, first, count)

    def answer(self, points: Draws) -> Any:
        shared = len(self._slow) + bool(self._columns) > 1
        scores = {name: self._scorer.value(name, points, shared) for name in self._scores}
        if self._alone:
            return scores[self._scores[0]]
        draws = points.to_polars(self._columns) if self._columns else pl.DataFrame()
        for name, values in scores.items():
            draws.hstack([as_column(values, len(points)).alias(name)], in_place=True)
        probes = self._probes
        alarms = (probe.is_nan().any().alias(str(place)) for place, probe in enumerate(probes))
        try:
            result = draws.select(self._expr.alias("answer"), *alarms)
        except POLARS_ERRORS as error:
            if self._calls_python:  # it may come from the user's own function
                raise
            raise ModelError(
                f"polars failed to evaluate the model on the draws: {error}\nDraws take values "
                "between the table's own; name an input that must not move in discrete=[...]."
            ) from error
        for place, probe in enumerate(probes):
            if result[str(place)][0] and self._probes:
                self._probes = []
                rule_checks.warn_of_domain(probe)
        return result.to_series()


class ScreenedRule(Rule):
    def __init__(
        self, expr: pl.Expr, syntax: Syntax, names: tuple[str, ...], layout: Layout, scorer: Scorer
    ) -> None:
        super().__init__(expr, syntax, names, layout, scorer)
        self.path = self._describe("screening, then polars on the draws that remain")
        self._screen = RuleScreen(syntax, self.schema, self.moving)
        self._remainders: dict[int, Rule] = {}

    def screen(self, balls: Balls, scores: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        verdict = self._judge(balls, trees=self._bounds_pay(balls))
        scores[:] = verdict.yes
        settle(self, balls, np.flatnonzero(verdict.steady), scores)
        return [(self._remainder(key), rows) for key, rows in self._screen.groups(verdict, draws)]

    def outline(self) -> Outline | None:
        return self._screen.outline()

    def _judge(self, balls: Balls, trees: bool) -> Verdict:
        return self._screen.judge(balls, self._scorer.bounds(balls, trees))

    def _bounds_pay(self, balls: Balls) -> bool:
        if not self._scorer.compiled or len(balls) <= 4 * TRIAL_ROWS:
            return True
        trial = balls.take(np.arange(TRIAL_ROWS) * (len(balls) // TRIAL_ROWS))
        without, with_bounds = (len(self._judge(trial, trees).rows) for trees in (False, True))
        return without - with_bounds > BOUNDS_COST * TRIAL_ROWS

    def _remainder(self, key: int) -> Rule:
        if key not in self._remainders:
            rest = self._screen.remainder(key)
            self._remainders[key] = (
                self if rest is None else Rule(*rest, self._layout, self._scorer)
            )
        return self._remainders[key]
