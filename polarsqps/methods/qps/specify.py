"""A formula, checked against a table."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, DataError
from polarsqps.formula.parse import Specification, parse
from polarsqps.formula.qps_term import QPSTerm
from polarsqps.formula.terms import Term
from polarsqps.methods.qps.settings import Settings
from polarsqps.models.algorithms import Dose
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.sources.table import Table


def specify(
    table: Table, formula: str, scope: dict[str, Any], settings: Settings, **flags: bool
) -> tuple[Specification, Plan | None]:
    """Parse a formula, and do as `planned` does."""
    return planned(table, parse(formula, table.schema, scope), settings, **flags)


def planned(
    table: Table,
    spec: Specification,
    settings: Settings,
    *,
    numeric_outcomes: bool = True,
    any_answer: bool = False,
) -> tuple[Specification, Plan | None]:
    """Check a formula's terms, and plan its simulation unless its scores are a column.

    The specification comes back without the model, since it may be sent to other machines. With
    `any_answer`, the model may be `Arms` or a `Dose`.
    """
    check_settings(settings, spec.qps, table.schema)
    if numeric_outcomes:
        _check_outcomes(spec, table.schema)
    qps = spec.qps
    options = _options_for_estimator(spec, settings)
    plan = None if options is None else table.match(qps.model, options, any_answer=any_answer)
    return replace(spec, qps=QPSTerm(qps.name)), plan


def _options_for_estimator(spec: Specification, settings: Settings) -> SimulationOptions | None:
    """The simulation's options, marked if they are for the recentred estimator."""
    options, estimator = spec.qps.options, settings.estimator
    if options is None:
        if estimator in ("margins", "recentred"):
            raise ArgumentError(
                f'estimator="{estimator}" needs the model itself, not a column of scores. End the '
                "formula with | qps(model)."
            )
        return None
    if isinstance(spec.qps.model, Dose):
        if estimator == "narita_yata":
            raise ArgumentError(
                'estimator="narita_yata" is for a model that answers yes or no. Leave it out.'
            )
    elif options.deltas and estimator not in ("margins", "recentred"):
        return options
    if estimator == "narita_yata":
        raise ArgumentError('estimator="narita_yata" needs a delta, as in qps(model, delta=0.1).')
    if estimator == "margins" and (options.draws_given or options.seed_given):
        raise ArgumentError('estimator="margins" makes no draws. Leave out draws and seed.')
    in_terms = spec.vocabulary.words(
        [*spec.outcomes, *spec.exogenous, *spec.endogenous, *spec.instruments]
    )
    refused = {
        'cov="unadjusted"': settings.cov == "unadjusted",
        "saturate=True": settings.saturate,
        'draws="exact"': options.exact,
        f"a term that uses {spec.qps.name!r}": any(
            spec.vocabulary.references[word].column == spec.qps.name for word in in_terms
        ),
    }
    for what, asked in refused.items():
        if asked:
            raise ArgumentError(
                f"The estimators that need no delta weight their rows and have no single score, "
                f"so they cannot take {what}. Leave that out, or use the paper's estimator with "
                "qps(model, delta=0.1)."
            )
    return replace(options, recentred=True)


def treatment_column(spec: Specification, schema: pl.Schema) -> str | None:
    """The first treatment in brackets, if it is a plain numeric column."""
    reference = spec.vocabulary.references.get(str(spec.endogenous[0]))
    if reference is None or reference.column == spec.qps.name:
        return None
    return reference.column if checks.holds_numbers(schema[reference.column]) else None


def table_columns(spec: Specification, settings: Settings, *outcomes: Term) -> tuple[str, ...]:
    """The columns that fits of these outcomes read, apart from the QPS."""
    in_formula = [name for name in spec.columns(outcomes) if name != spec.qps.name]
    return tuple(dict.fromkeys([*in_formula, *settings.columns]))


def check_settings(settings: Settings, qps: QPSTerm, schema: pl.Schema) -> None:
    for argument, names in settings.columns_by_argument.items():
        checks.require_columns(names, schema, argument)
        if qps.options is not None and qps.name in names:
            raise DataError(
                f"{argument} names {qps.name!r}, which is also the new score's name. Give "
                "the score another, with qps(..., name=...)."
            )
    for name in (*settings.cluster, *settings.absorb):
        if schema[name].is_nested() or schema[name] == pl.Object:
            raise DataError(
                f"Column {name!r} has type {schema[name]}, which cannot label groups. "
                "Use numbers or text."
            )
    if qps.options is None:
        checks.require_numbers(qps.name, schema[qps.name], "the score")
    if settings.weights is not None:
        checks.require_numbers(settings.weights, schema[settings.weights], "the weights")


def _check_outcomes(spec: Specification, schema: pl.Schema) -> None:
    for word in spec.vocabulary.words(spec.outcomes):
        reference = spec.vocabulary.references[word]
        if reference.use == "term" and reference.column in schema:
            checks.require_numbers(reference.column, schema[reference.column], "an outcome")
