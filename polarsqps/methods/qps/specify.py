"""A formula, checked against a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl
from formulaic.parser.types import Term

from polarsqps._utils import checks
from polarsqps._utils.errors import (
    DataError,
)
from polarsqps.formula.parse import Specification, parse
from polarsqps.formula.score import Score
from polarsqps.methods.qps.replay import Roles
from polarsqps.methods.qps.settings import Settings
from polarsqps.models.plan import Plan
from polarsqps.sources.table import Table


def specify(
    table: Table, formula: str, scope: dict[str, Any], settings: Settings, numeric: bool = True
) -> tuple[Specification, Plan | None]:
    """The specification comes without the model, since it may be sent to other machines."""
    spec = parse(formula, table.schema, scope)
    _check_names(spec, settings, table.schema, numeric)
    score = spec.score
    plan = None if score.options is None else Plan.make(score.model, score.options, table.schema)
    return replace(spec, score=Score(score.name)), plan


def roles_in(spec: Specification, schema: pl.Schema) -> Roles:
    def numeric(terms: Sequence[Term]) -> tuple[str, ...]:
        found = (spec.vocabulary.references.get(str(term)) for term in terms)
        names = (reference.column for reference in found if reference is not None)
        return tuple(n for n in names if n != spec.score.name and checks.holds_numbers(schema[n]))

    treatments = numeric(spec.endogenous[:1])
    return Roles(
        numeric(spec.instruments or spec.exogenous),
        next(iter(treatments), None),
        bool(spec.endogenous),
    )


def columns_of(spec: Specification, settings: Settings, *outcomes: Term) -> tuple[str, ...]:
    others = [name for names in settings.columns.values() for name in names]
    return tuple(dict.fromkeys([*spec.columns(outcomes), *others]))


def _check_names(spec: Specification, settings: Settings, schema: pl.Schema, numeric: bool) -> None:
    score = spec.score
    for argument, names in settings.columns.items():
        checks.require_columns(names, schema, argument)
        if score.options is not None and score.name in names:
            raise DataError(
                f"{argument} names {score.name!r}, which is also the new score's name. Give "
                "the score another, with qps(..., name=...)."
            )
    for name in (*settings.cluster, *settings.absorb):
        if schema[name].is_nested() or schema[name] == pl.Object:
            raise DataError(
                f"Column {name!r} has type {schema[name]}, which cannot label groups. "
                "Use numbers or text."
            )
    if score.options is None:
        checks.require_numbers(score.name, schema[score.name], "the score")
    if settings.weights is not None:
        checks.require_numbers(settings.weights, schema[settings.weights], "the weights")
    for word in spec.vocabulary.words(spec.outcomes) if numeric else ():
        reference = spec.vocabulary.references[word]
        if reference.use == "term" and reference.column in schema:
            checks.require_numbers(reference.column, schema[reference.column], "an outcome")
