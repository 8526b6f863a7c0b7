"""A polars expression as the algorithm: alone, as a Policy's rule, or standing for one score."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ModelError, warn
from polarsqps.models.fitted import FittedScore, Score
from polarsqps.models.polars import checks as rule_checks
from polarsqps.models.polars.exact import ExactRule
from polarsqps.models.polars.rule import Rule, ScreenedRule
from polarsqps.models.polars.syntax import Syntax, calls_python
from polarsqps.models.predictions import Scorer
from polarsqps.simulation.balls import Balls
from polarsqps.simulation.options import SimulationOptions, read_inputs
from polarsqps.simulation.protocol import Evaluator, not_linear

# The name of the one score of a fitted model that is the whole algorithm.
ALONE = "\0model"


class ExpressionModel:
    def __init__(
        self,
        expr: pl.Expr,
        scores: Mapping[str, Score],
        inputs: tuple[str, ...] | None,
        schema: pl.Schema,
    ) -> None:
        self._expr, self._syntax = expr, Syntax.of(expr)
        schema = pl.Schema({**schema, **dict.fromkeys(scores, pl.Float64())})
        self._read = self._names(inputs, schema)
        if not self._read:
            raise rule_checks.reads_nothing()
        checks.require_columns(self._read, schema, "the model")
        rule_checks.require_listed(self._read, inputs)
        self._scores = {name: score for name, score in scores.items() if name in self._read}
        fed = [name for score in self._scores.values() for name in score.inputs]
        columns = [name for name in inputs or self._read if name not in scores]
        self.inputs = read_inputs(list(dict.fromkeys([*fed, *columns])))
        self.categorical = rule_checks.text_used_as_text(self._syntax, schema).union(
            *(score.categorical for score in self._scores.values())
        )
        # polars remembers the first types that it gives a Python function, so they must be final.
        final = not scores and all(schema[name] == pl.Float64 for name in self._read)
        if final or not calls_python(expr):
            rule_checks.require_row_wise(expr, self._syntax, schema)

    def _names(self, inputs: tuple[str, ...] | None, schema: pl.Schema) -> tuple[str, ...]:
        if self._syntax is not None:
            return self._syntax.columns(schema)
        if inputs is None and re.search(r"\bcs\.\w+\(", str(self._expr)):
            raise ModelError("The model's selectors hide its columns. Name them with inputs=[...].")
        return tuple(dict.fromkeys([*(inputs or ()), *self._expr.meta.root_names()]))

    def bind(self, sample: Balls, options: SimulationOptions) -> Evaluator:
        layout = sample.layout
        scorer = Scorer(self._scores, sample, options.shortcuts or options.exact)
        types = {**layout.schema, **scorer.dtypes}
        schema = pl.Schema({name: types[name] for name in self._read})
        if self._syntax is not None and set(self._syntax.columns(schema)) != set(self._read):
            raise ModelError(
                "The model selects columns by type or position, and would select others among "
                "the draws. Select them by name."
            )
        expr = rule_checks.runnable(self._expr, self._syntax, schema)
        syntax = self._syntax if expr is self._expr else Syntax.of(expr)
        rule_checks.require_row_wise(expr, syntax, schema)
        if syntax is not None:
            rule_checks.warn_of_equality(rule_checks.tested_for_equality(syntax), layout)
        _check_network(self._scores.get(ALONE), sample)
        if options.exact:
            if syntax is None:
                raise not_linear()
            return ExactRule(expr, syntax, self._read, layout, scorer)
        if options.shortcuts and syntax is not None:
            return ScreenedRule(expr, syntax, self._read, layout, scorer)
        return Rule(expr, syntax, self._read, layout, scorer)


def _check_network(score: Score | None, sample: Balls) -> None:
    """A network's one output, passed alone, is taken for the probability of treatment."""
    if not isinstance(score, FittedScore) or score.predictor.task != "network":
        return
    answers = score.answer(sample.draw(score.inputs, np.arange(len(sample)), 0, 2))
    policy = 'pq.Policy(pl.col("score"){}, scores={{"score": model}})'
    if ((answers < 0) | (answers > 1)).any():
        raise ModelError(
            f"The {score.predictor.title} gives values outside [0, 1], as a regressor or a logit "
            f"does, so they are not a decision. Say how they were used: {policy.format(' >= 0')}."
        )
    if ((answers > 0) & (answers < 1)).any():
        warn(
            f"The {score.predictor.title}'s output is read as the probability with which treatment "
            f"was recommended. If it was compared with a cutoff, pass {policy.format(' >= 0.5')}. "
            f"If it did randomise, {policy.format('')} says so."
        )
