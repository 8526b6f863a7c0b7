"""Recognise what the user passed as the model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, ModelError
from polarsqps._utils.labels import plain_label
from polarsqps.models.algorithms import ByGroup
from polarsqps.models.fitted import FittedPrediction, PredictionSource, as_prediction_source
from polarsqps.models.function import FunctionModel
from polarsqps.models.grouped import GroupedModel
from polarsqps.models.policy import Fitted, Policy
from polarsqps.models.rules.polars.expression import SOLE_PREDICTION, ExpressionModel
from polarsqps.models.rules.sql.conventions import Database
from polarsqps.models.rules.sql.model import SQLModel
from polarsqps.models.sql import SQL
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.simulation.inputs.response import Response
from polarsqps.simulation.protocol import Model


def resolve(
    model: Any, options: SimulationOptions, schema: pl.Schema, database: Database | None = None
) -> Model:
    """Turn whatever the user passed as the algorithm into a `Model` of a table with this schema."""
    model, inputs = groups_outermost(model), options.inputs
    if isinstance(model, ByGroup):
        models = {key: resolve(one, options, schema, database) for key, one in model.models.items()}
        return GroupedModel(model.column, models, schema)
    if isinstance(model, pl.Expr):
        return ExpressionModel(model, {}, inputs, schema)
    if isinstance(model, SQL):
        return SQLModel(model.text, inputs, schema, database)
    if isinstance(model, Policy):
        return _resolve_policy(model, inputs, schema)
    return _resolve_single_model(model, inputs, schema, options.response)


def single_models(model: Any) -> list[Any]:
    """The models that the user passed, one for each group if there are groups."""
    if not isinstance(model := groups_outermost(model), ByGroup):
        return [model]
    return [single for one in model.models.values() for single in single_models(one)]


def groups_outermost(model: Any) -> Any:
    """Rewrite a Policy that has a model of a score for each group as a Policy for each group."""
    if isinstance(model, Policy):
        for score in model.scores.values():
            if isinstance(score, ByGroup):
                return _policy_by_group(model, score.column)
    return model


def _policy_by_group(policy: Policy, column: str) -> ByGroup:
    grouped = {
        name: score.models
        for name, score in policy.scores.items()
        if isinstance(score, ByGroup) and score.column == column
    }
    first, *others = grouped.values()
    policies = {
        key: Policy(policy.rule, {**policy.scores, **{n: one[key] for n, one in grouped.items()}})
        for key in first
        if all(key in other for other in others)
    }
    return ByGroup(column, policies)


def _resolve_policy(policy: Policy, inputs: tuple[str, ...] | None, schema: pl.Schema) -> Model:
    """Resolve a rule over predictions. `inputs` serves the models that have no feature names."""
    sources = {
        name: _policy_source(name, model, inputs, schema) for name, model in policy.scores.items()
    }
    if not sources:
        return ExpressionModel(policy.rule, {}, inputs, schema)
    resolved = ExpressionModel(policy.rule, sources, None, schema)
    if not set(inputs or ()) <= set(resolved.inputs):
        raise _other_inputs_error(resolved.inputs)
    return resolved


def _resolve_single_model(
    model: Any, inputs: tuple[str, ...] | None, schema: pl.Schema, response: Response
) -> Model:
    """Resolve a function or a fitted model that is the whole algorithm."""
    source = as_prediction_source(
        model,
        inputs,
        schema,
        is_algorithm=response.kind == "probability",
        names_arms=response.kind == "arm",
    )
    if source is None:
        raise _unknown_model_error(
            "The model", model, 'a polars expression such as pl.col("x") >= 0, a pq.Policy, '
        )
    if isinstance(source, FunctionModel):
        if inputs not in (None, source.inputs):
            raise _other_inputs_error(source.inputs)
        return source
    # A fitted model knows the order of its features, so `inputs` may list them in any order.
    if inputs is not None and set(inputs) != set(source.inputs):
        raise _other_inputs_error(source.inputs)
    rule = pl.col(SOLE_PREDICTION)
    assert isinstance(source, FittedPrediction)
    predictor = source.predictor
    if response.kind == "arm" and predictor.task == "regressor":
        raise ModelError(
            f"The {predictor.title} is a regressor, so it names no arm. Turn its prediction into "
            "labels in a pq.Policy or, if it is an amount, pass pq.Dose(model)."
        )
    if response.kind != "probability" and source.output == "probability":
        raise ModelError(
            f"The {predictor.title} would give one class's probability, which is neither an arm "
            "nor an amount. Pass it without treat=, or turn it into one in a pq.Policy."
        )
    if response.kind == "arm" and len(predictor.classes or ()) == 2:
        no, yes = map(plain_label, predictor.classes or ())
        rule = pl.when(rule).then(pl.lit(yes)).otherwise(pl.lit(no))
    return ExpressionModel(rule, {SOLE_PREDICTION: source}, None, schema)


def _policy_source(
    name: str, model: Any, inputs: tuple[str, ...] | None, schema: pl.Schema
) -> PredictionSource:
    """Check and wrap one entry of a Policy's `scores`."""
    if name in schema:
        raise ModelError(
            f"The Policy's score {name!r} is named like a column of the frame, so the rule could "
            "mean either. Rename the score, or drop the column."
        )
    source = as_prediction_source(model, inputs, schema, is_algorithm=False)
    if source is None:
        raise _unknown_model_error(f"The Policy's score {name!r}", model, "")
    checks.require_columns(source.inputs, schema, f"the score {name!r}")
    return source


def _unknown_model_error(subject: str, model: Any, others: str) -> ModelError:
    if isinstance(model, Mapping):
        return ModelError(
            f"{subject} is a mapping. For a probability for each arm pass pq.Arms(mapping), and "
            "for a model for each group pass pq.ByGroup(column, mapping)."
        )
    kind = type(model.model if isinstance(model, Fitted) else model).__name__
    return ModelError(
        f"{subject} is a {kind}, which cannot be simulated. Pass {others}a fitted scikit-learn, "
        "LightGBM, XGBoost, CatBoost, ONNX or PyTorch model, or wrap anything else as "
        "pq.Function(model.predict, inputs)."
    )


def _other_inputs_error(own: tuple[str, ...]) -> ArgumentError:
    return ArgumentError(
        f"inputs differs from the model's own ({checks.listed(own)}). Leave it out; to feed a "
        "fitted model other columns, pass pq.Fitted(model, inputs=[...])."
    )
