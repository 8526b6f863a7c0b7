"""Recognise what the user passed as the model."""

from __future__ import annotations

from typing import Any

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, ModelError
from polarsqps.models.fitted import Score, as_score
from polarsqps.models.function import FunctionModel
from polarsqps.models.polars.expression import ALONE, ExpressionModel
from polarsqps.models.policy import Fitted, Policy
from polarsqps.models.sql import SQL
from polarsqps.simulation.protocol import Model


def resolve(model: Any, inputs: tuple[str, ...] | None, schema: pl.Schema) -> Model:
    if isinstance(model, pl.Expr):
        return ExpressionModel(model, {}, inputs, schema)
    if isinstance(model, SQL):
        from polarsqps.models.sql.rule import SQLModel

        return SQLModel(model.text, inputs, schema)
    if isinstance(model, Policy):
        scores = {name: _score(name, value, inputs, schema) for name, value in model.scores.items()}
        policy = ExpressionModel(model.rule, scores, None if scores else inputs, schema)
        if scores and not set(inputs or ()) <= set(policy.inputs):
            raise _other_inputs(policy.inputs)
        return policy
    score = as_score(model, inputs, schema, alone=True)
    if score is None:
        raise _unknown(
            "The model", model, 'a polars expression such as pl.col("x") >= 0, a pq.Policy, '
        )
    same = set(inputs or ()) == set(score.inputs) and not isinstance(score, FunctionModel)
    if inputs not in (None, score.inputs) and not same:
        raise _other_inputs(score.inputs)
    if isinstance(score, FunctionModel):
        return score
    return ExpressionModel(pl.col(ALONE), {ALONE: score}, None, schema)


def _score(name: str, model: Any, inputs: tuple[str, ...] | None, schema: pl.Schema) -> Score:
    if name in schema:
        raise ModelError(
            f"The Policy's score {name!r} is named like a column of the frame, so the rule could "
            "mean either. Rename the score, or drop the column."
        )
    score = as_score(model, inputs, schema, alone=False)
    if score is None:
        raise _unknown(f"The Policy's score {name!r}", model, "")
    checks.require_columns(score.inputs, schema, f"the score {name!r}")
    return score


def _unknown(subject: str, model: Any, others: str) -> ModelError:
    kind = type(model.model if isinstance(model, Fitted) else model).__name__
    return ModelError(
        f"{subject} is a {kind}, which cannot be simulated. Pass {others}a fitted scikit-learn, "
        "LightGBM, XGBoost, CatBoost, ONNX or PyTorch model, or wrap anything else as "
        "pq.Function(model.predict, inputs)."
    )


def _other_inputs(own: tuple[str, ...]) -> ArgumentError:
    return ArgumentError(
        f"inputs differs from the model's own ({checks.listed(own)}). Leave it out; to feed a "
        "fitted model other columns, pass pq.Fitted(model, inputs=[...])."
    )
