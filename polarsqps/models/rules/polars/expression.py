"""A polars expression as the algorithm: alone, as a Policy's rule, or around a fitted model."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ModelError, QPSError, warn
from polarsqps.models.fitted import FittedPrediction, PredictionSource
from polarsqps.models.predictions import Predictions
from polarsqps.models.rules import pitfalls
from polarsqps.models.rules.columns import RuleColumns
from polarsqps.models.rules.polars import checks as rule_checks
from polarsqps.models.rules.polars.labels import written_labels
from polarsqps.models.rules.polars.rule import ExactRule, PolarsRule, ScreenedRule
from polarsqps.models.rules.polars.syntax import Syntax, calls_python, root_names
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.inputs.options import SimulationOptions, read_inputs
from polarsqps.simulation.protocol import Evaluator, not_linear_error

# A fitted model that is the whole algorithm becomes a rule that only reads its prediction.
# The prediction has this name, which no column has.
SOLE_PREDICTION = "\0model"


class ExpressionModel:
    """A polars expression over columns and predictions, checked against a table's schema.

    `sources` has the model behind each prediction. The attribute `inputs` lists the features of
    those that the expression reads, and then the columns that it reads itself.
    """

    def __init__(
        self,
        expr: pl.Expr,
        sources: Mapping[str, PredictionSource],
        inputs: tuple[str, ...] | None,
        schema: pl.Schema,
    ) -> None:
        self._expr, self._syntax = expr, Syntax.of(expr)
        schema = pl.Schema({**schema, **dict.fromkeys(sources, pl.Float64())})
        self._schema = schema
        self._read = self._names_read(inputs, schema)
        if not self._read:
            raise pitfalls.no_inputs_error()
        checks.require_columns(self._read, schema, "the model")
        pitfalls.require_listed(self._read, inputs)
        self._sources = {name: source for name, source in sources.items() if name in self._read}
        features = [name for source in self._sources.values() for name in source.inputs]
        columns = [name for name in inputs or self._read if name not in sources]
        self.inputs = read_inputs(list(dict.fromkeys([*features, *columns])))
        self.categorical = rule_checks.text_used_as_text(self._syntax, schema).union(
            *(source.categorical for source in self._sources.values())
        )
        # polars remembers the first types that it gives a Python function, so they must be final.
        types_are_final = not sources and all(schema[name] == pl.Float64 for name in self._read)
        if types_are_final or not calls_python(expr):
            rule_checks.require_row_wise(expr, self._syntax, schema)

    def _names_read(self, inputs: tuple[str, ...] | None, schema: pl.Schema) -> tuple[str, ...]:
        """Return the names of the columns and predictions that the expression reads."""
        if self._syntax is not None:
            return self._syntax.columns(schema)
        if inputs is None and re.search(r"\bcs\.\w+\(", str(self._expr)):
            raise ModelError("The model's selectors hide its columns. Name them with inputs=[...].")
        return tuple(dict.fromkeys([*(inputs or ()), *root_names(self._expr)]))

    def labels(self) -> tuple[Any, ...]:
        source = self._sources.get(SOLE_PREDICTION)
        if isinstance(source, FittedPrediction) and source.predictor.classes:
            return tuple(source.predictor.classes)
        return written_labels(self._expr, self._syntax, self._schema)

    def bind(self, sample: Balls, options: SimulationOptions) -> Evaluator:
        """Check the rule against the types of the draws, and choose how to evaluate it."""
        layout = sample.layout
        predictions = Predictions(
            self._sources, sample, shortcuts=options.shortcuts or options.exact
        )
        # polars lets narrow integers overflow in silence.
        integers = frozenset(name for name, dtype in layout.stored.items() if dtype.is_integer())
        columns = RuleColumns(layout, rule_checks.tested_for_nan(self._syntax), plain=integers)
        # A Python function inside the rule gets the types that any function gets.
        if calls_python(self._expr) or not self._runs_on(columns, predictions):
            columns = replace(columns, plain=frozenset(layout.stored))
        schema = self._schema_of(columns, predictions)
        if self._syntax is not None and set(self._syntax.columns(schema)) != set(self._read):
            raise ModelError(
                "The model selects columns by type or position, and would select others among "
                "the draws. Select them by name."
            )
        expr = rule_checks.runnable(self._expr, self._syntax, schema, layout.response)
        syntax = self._syntax if expr is self._expr else Syntax.of(expr)
        rule_checks.require_row_wise(expr, syntax, schema)
        if syntax is not None:
            pitfalls.warn_of_equality(rule_checks.tested_for_equality(syntax), layout)
        if layout.response.kind == "probability":
            _check_network(self._sources.get(SOLE_PREDICTION), sample)
        if options.exact and syntax is None:
            raise not_linear_error()
        screened = options.shortcuts and syntax is not None
        kind = ExactRule if options.exact else ScreenedRule if screened else PolarsRule
        return kind(expr, syntax, self._read, columns, predictions, written=self._expr)

    def _schema_of(self, columns: RuleColumns, predictions: Predictions) -> pl.Schema:
        types = {**columns.schema, **predictions.dtypes}
        return pl.Schema({name: types[name] for name in self._read})

    def _runs_on(self, columns: RuleColumns, predictions: Predictions) -> bool:
        """Return whether polars takes the rule with these types. It has no powers of decimals."""
        if columns.schema == columns.layout.schema:
            return True  # there is no other choice
        try:
            schema = self._schema_of(columns, predictions)
            rule_checks.runnable(self._expr, self._syntax, schema, columns.layout.response)
        except QPSError:
            return False
        return True

    def verify(self, evaluator: Evaluator, rows: Balls) -> None:
        assert isinstance(evaluator, PolarsRule)
        evaluator.verify(rows)


def _check_network(source: PredictionSource | None, sample: Balls) -> None:
    """Check the single output of a network that is the whole algorithm.

    It is read as the probability of treatment. Values outside [0, 1] are an error, and values
    strictly inside bring a warning, since the user may have left out a cutoff.
    """
    if not isinstance(source, FittedPrediction) or source.predictor.task != "network":
        return
    answers = source.answer(sample.draw(source.inputs, np.arange(len(sample)), 0, 2))
    title = source.predictor.title
    policy = 'pq.Policy(pl.col("score"){}, scores={{"score": model}})'
    if ((answers < 0) | (answers > 1)).any():
        raise ModelError(
            f"The {title} gives values outside [0, 1], as a regressor or a logit "
            f"does, so they are not a decision. Say how they were used: {policy.format(' >= 0')}."
        )
    if ((answers > 0) & (answers < 1)).any():
        warn(
            f"The {title}'s output is read as the probability with which treatment "
            f"was recommended. If it was compared with a cutoff, pass {policy.format(' >= 0.5')}. "
            f"If it did randomise, {policy.format('')} says so."
        )
