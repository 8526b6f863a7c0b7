"""Recognise what the user passed as the model."""

from __future__ import annotations

from typing import Any

import polars as pl

from polarsqps import checks
from polarsqps.errors import ArgumentError, ModelError
from polarsqps.models.expression import ExpressionModel
from polarsqps.models.function import Function, FunctionModel
from polarsqps.models.protocol import Model


def resolve(model: Any, inputs: tuple[str, ...] | None, schema: pl.Schema) -> Model:
    if isinstance(model, pl.Expr):
        return ExpressionModel(model, inputs, schema)
    if isinstance(model, Function):
        if inputs not in (None, model.inputs):
            raise ArgumentError(
                f"inputs differs from the Function's own ({checks.listed(model.inputs)}). "
                "Name them in one place."
            )
        return FunctionModel(model)
    if callable(model):
        if inputs is None:
            raise ModelError(
                "The model is a function, so its input columns are not known. "
                'Name them with inputs=["x1", "x2"].'
            )
        return FunctionModel(Function(model, inputs, frame="polars"))
    raise ModelError(
        f"The model is a {type(model).__name__}, which cannot be simulated. Pass a polars "
        'expression such as pl.col("x") >= 0, a function with inputs=[...], or a pq.Function.'
    )
