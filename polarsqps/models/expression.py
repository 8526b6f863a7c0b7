"""A polars expression as the algorithm."""

from __future__ import annotations

import re

import numpy as np
import polars as pl

from polarsqps import checks
from polarsqps.arrays import Floats, Indices
from polarsqps.errors import ArgumentError, ModelError
from polarsqps.models import rule_checks
from polarsqps.models.protocol import Evaluator
from polarsqps.models.rule_screen import RuleScreen
from polarsqps.models.syntax import POLARS_ERRORS, Syntax, calls_python
from polarsqps.simulation.answers import tally
from polarsqps.simulation.balls import Balls, Points
from polarsqps.simulation.layout import Layout
from polarsqps.simulation.options import Options, read_inputs


class ExpressionModel:
    def __init__(self, expr: pl.Expr, inputs: tuple[str, ...] | None, schema: pl.Schema) -> None:
        self._expr, self._syntax = expr, Syntax.of(expr)
        self._read = self._columns(inputs, schema)
        if not self._read:
            raise ModelError(
                "The model reads no column, so no input moves. If it is a plain randomised trial, "
                'put its probability in a column p and fit "y ~ [d ~ z] | p".'
            )
        checks.require_columns(self._read, schema, "the model")
        if absent := [name for name in self._read if inputs is not None and name not in inputs]:
            raise ArgumentError(
                f"The model reads {checks.listed(absent)}, which inputs leaves out. An expression "
                "needs no inputs; to hold a column fixed, name it in discrete=[...]."
            )
        self.inputs = read_inputs(inputs or self._read)
        self.categorical = rule_checks.text_used_as_text(self._syntax, schema)
        rule_checks.require_row_wise(expr, self._syntax, schema)

    def _columns(self, inputs: tuple[str, ...] | None, schema: pl.Schema) -> tuple[str, ...]:
        if self._syntax is not None:
            return self._syntax.columns(schema)
        if inputs is None and re.search(r"\bcs\.\w+\(", str(self._expr)):
            raise ModelError("The model's selectors hide its columns. Name them with inputs=[...].")
        return tuple(dict.fromkeys([*(inputs or ()), *self._expr.meta.root_names()]))

    def bind(self, layout: Layout, options: Options) -> Evaluator:
        schema = layout.schema
        if self._syntax is not None and set(self._syntax.columns(schema)) != set(self._read):
            raise ModelError(
                "The model selects columns by type or position, and would select others among "
                "the draws. Select them by name."
            )
        expr = rule_checks.runnable(self._expr, self._syntax, schema)
        syntax = self._syntax if expr is self._expr else Syntax.of(expr)
        rule_checks.require_row_wise(expr, syntax, schema)
        if syntax is not None:
            rule_checks.warn_of_equality(syntax, layout)
        if options.shortcuts and syntax is not None:
            return ScreenedRule(expr, syntax, self.inputs, layout)
        return Rule(expr, syntax, self.inputs, layout)


class Rule(Evaluator):
    path = "every draw through polars"

    def __init__(
        self, expr: pl.Expr, syntax: Syntax | None, inputs: tuple[str, ...], layout: Layout
    ) -> None:
        self.inputs, self.thread_safe = inputs, not calls_python(expr)
        self._expr = expr
        moving = set(layout.scales)
        self._probes = rule_checks.domain_probes(syntax, layout.schema, moving) if syntax else []

    @property
    def batch_points(self) -> int:
        return 2 * super().batch_points  # a query costs more to start than a call

    def answer(self, points: Points) -> pl.Series:
        draws = points.to_polars(self.inputs)
        probes = self._probes
        alarms = (probe.is_nan().any().alias(str(place)) for place, probe in enumerate(probes))
        try:
            result = draws.select(self._expr.alias("answer"), *alarms)
        except POLARS_ERRORS as error:
            if not self.thread_safe:  # it may come from the user's own function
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
    path = "screening, then polars on the draws that remain"

    def __init__(
        self, expr: pl.Expr, syntax: Syntax, inputs: tuple[str, ...], layout: Layout
    ) -> None:
        super().__init__(expr, syntax, inputs, layout)
        self._layout = layout
        self._screen = RuleScreen(syntax, layout.schema, layout.scales)
        self._remainders: dict[int, Rule] = {}

    def screen(self, balls: Balls, scores: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        verdict = self._screen.judge(balls)
        scores[:] = verdict.yes
        if len(steady := np.flatnonzero(verdict.steady)):
            # Screening shows only that a row's draws all agree. The answer is the model's own.
            scores[steady] = tally(self.answer(balls.at_centres(steady)), len(steady), 1).total
        return [(self._remainder(key), rows) for key, rows in self._screen.groups(verdict, draws)]

    def _remainder(self, key: int) -> Rule:
        if key not in self._remainders:
            rest = self._screen.remainder(key)
            self._remainders[key] = self if rest is None else Rule(*rest, self._layout)
        return self._remainders[key]
