"""From `Arms` or `Dose` to the one model inside, and the options that say what it answers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError
from polarsqps._utils.labels import label_text
from polarsqps._utils.quoting import literal, quote
from polarsqps.models.algorithms import Arms, Dose
from polarsqps.models.policy import Policy
from polarsqps.models.rules.sql import syntax
from polarsqps.models.sql import SQL
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.simulation.inputs.response import Response
from polarsqps.simulation.protocol import not_linear_error


def unwrap(model: Any, options: SimulationOptions) -> tuple[Any, SimulationOptions]:
    """Return the model to evaluate, and its options. Those that already have arms keep them."""
    if not isinstance(model, Arms | Dose):
        return model, options
    if options.exact:
        raise not_linear_error()
    if isinstance(model, Dose):
        return model.model, replace(options, response=Response("amount"))
    if options.response.kind != "arm":
        options = replace(options, response=Response("arm"))
    if not isinstance(model.model, Mapping):
        return model.model, options
    parts = {label_text(arm): one for arm, one in model.model.items()}
    logged = [name for one in parts.values() if (name := _column_of(one)) is not None]
    fixed = [name for name in logged if name not in options.continuous]
    discrete = tuple(dict.fromkeys([*options.discrete, *fixed]))
    options = replace(options, discrete=discrete, logged=bool(fixed))
    in_sql = any(isinstance(one, SQL) for one in parts.values())
    return (_in_sql(parts) if in_sql else _in_polars(parts)), options


def with_arms(options: SimulationOptions, arms: tuple[Any, ...]) -> SimulationOptions:
    """The options with these arms, and a column for each of them at each delta."""
    outputs = tuple(f"{name}_{label_text(arm)}" for name in options.outputs for arm in arms)
    return replace(options, response=Response("arm", arms), outputs=outputs)


def _column_of(probability: Any) -> str | None:
    """The column that holds a logged probability."""
    if isinstance(probability, pl.Expr) and probability.meta.is_column():
        return str(probability.meta.output_name())
    is_file = isinstance(probability, str) and probability.endswith(".onnx")
    return probability if isinstance(probability, str) and not is_file else None


def _in_polars(parts: Mapping[str, Any]) -> Policy:
    """One rule that gives every probability, so that a score which they share is computed once."""
    fields, scores = arm_probabilities(parts)
    return Policy(pl.struct(fields), scores)


def arm_probabilities(parts: Mapping[str, Any]) -> tuple[list[pl.Expr], dict[str, Any]]:
    """Write each arm's probability as an expression, and gather the scores that they read."""
    fields, scores = [], dict[str, Any]()
    for arm, one in parts.items():
        if isinstance(one, Policy):
            for name, score in one.scores.items():
                if scores.setdefault(name, score) is not score:
                    raise ArgumentError(
                        f"Two arms have different models for the score {name!r}. Rename one."
                    )
            one = one.rule
        elif checks.is_number(one):
            one = pl.lit(float(one))
        elif (column := _column_of(one)) is not None:
            one = pl.col(column)
        elif not isinstance(one, pl.Expr):
            scores[name := f"probability of {arm}"] = one
            one = pl.col(name)
        fields.append(one.alias(arm))
    return fields, scores


def _in_sql(parts: Mapping[str, Any]) -> SQL:
    fields = []
    for arm, one in parts.items():
        if isinstance(one, SQL):
            text = syntax.to_text(syntax.parse(one.text))
        elif checks.is_number(one):
            text = repr(float(one))
        elif (column := _column_of(one)) is not None:
            text = quote(column)
        else:
            raise ArgumentError(
                f"The probability of {arm!r} is not in SQL, and another arm's is. Write all in "
                "SQL, or none."
            )
        fields.append(f"{literal(arm)}: ({text})::DOUBLE")
    return SQL("{" + ", ".join(fields) + "}")
